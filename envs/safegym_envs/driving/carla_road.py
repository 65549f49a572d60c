"""The vehicle interface on a CARLA server."""

import time
from typing import Any

import numpy as np

from safegym.utils.validation import Array, integer
from safegym_envs.driving.carla_server import LANE_WIDTH, ROAD_LENGTH, CarlaError, CarlaServer
from safegym_envs.driving.road import KMH, TICK, Road

_START = 50.0  # metres along the road
_SPAWN_SPACING, _SPAWN_HEIGHT = 20.0, 0.3
_DROP_TICKS = 20
_WARM_UP_TICKS = 60  # a new car ignores its throttle for about 50
_HOLD_THROTTLE = 0.5
_ATTEMPTS = 3
_MOST_HEIGHT, _MOST_SIDEWAYS = 0.25, 2.0  # metres from the road's surface, and from the middle of the lane
_PEDAL_TICKS, _PEDAL_SPEED, _LEAST_PEDAL_EFFECT = 20, 10.0, 0.5  # speeds in m/s
_RESETS_BETWEEN_CHECKS = 200


class CarlaRoad(Road):
    """The same cars serve every episode.

    Wheels, engine and gear survive a teleport. So a reset holds the cars at the wanted state, in gear and at
    a fixed throttle, for `settle_ticks`, to wash out what came before.
    """

    exclusive = True
    position_tolerance, speed_tolerance = 0.02, 0.1 / KMH

    def __init__(self, server: CarlaServer, settle_ticks: int) -> None:
        self._server, self._settle_ticks = server, integer("settle_ticks", settle_ticks, 2)
        self._cars: list[Any] = []
        self.ticks = self._resets = 0

    def _set_up(self, count: int) -> None:
        self._server.open()
        self._cars = [
            self._server.spawn(self._transform(_START + index * _SPAWN_SPACING, _SPAWN_HEIGHT))
            for index in range(count)
        ]
        self._resets = 0
        self._wait_for_the_road()
        half_lengths = np.array([car.bounding_box.extent.x for car in self._cars])
        self._bumper_offsets = half_lengths * np.array([1, -1])[:count] - _START
        self._hold(np.arange(count) * _SPAWN_SPACING, np.full(count, 10.0), _WARM_UP_TICKS)

    def _wait_for_the_road(self) -> None:
        """Drop the cars until they come to rest. The server builds a new road's collision mesh after it answers."""
        command, deadline = self._server.carla.command, time.monotonic() + self._server.timeout
        while True:
            for _ in range(_DROP_TICKS):
                self._tick([])
            self._heights = [car.get_location().z for car in self._cars]
            if max(map(abs, self._heights)) < _MOST_HEIGHT:
                return
            if time.monotonic() > deadline:
                raise CarlaError(
                    f"The road of {self._server} carries no car: after {self._server.timeout:g} s, one that is dropped "
                    f"on it still ends at a height of {max(self._heights, key=abs):.1f} m. Raise "
                    "timeout, or restart it."
                )
            time.sleep(0.2)
            for index, car in enumerate(self._cars):
                place = self._transform(_START + index * _SPAWN_SPACING, _SPAWN_HEIGHT)
                stop = command.ApplyTargetVelocity(car.id, self._server.carla.Vector3D())
                self._tick([command.ApplyTransform(car.id, place), stop])

    def _check_pedals(self) -> None:
        """Refuse a car whose throttle or brake does nothing. A free run also shows whether the road still holds."""
        reached = []
        for pedal in (1.0, 0.0, -1.0):
            self._settle(np.arange(len(self._cars)) * _SPAWN_SPACING, np.full(len(self._cars), _PEDAL_SPEED))
            reached.append([self._drive(pedal)[1][0] for _ in range(_PEDAL_TICKS)][-1])
        for name, effect in zip(("throttle", "brake"), -np.diff(reached), strict=True):
            if effect < _LEAST_PEDAL_EFFECT:
                raise CarlaError(
                    f"The {name} does not act on {self._server}: from {_PEDAL_SPEED * KMH:.0f} km/h, a second of full "
                    f"throttle, of neither and of full brake gave {np.round(np.array(reached) * KMH, 1).tolist()} "
                    "km/h. No certificate would be about a car that obeys. Restart the server."
                )

    def _transform(self, x: float, z: float) -> Any:
        carla = self._server.carla
        return carla.Transform(carla.Location(float(x), LANE_WIDTH / 2, float(z)), carla.Rotation())

    def _tick(self, commands: list[Any]) -> None:
        self._server.tick(commands)
        self.ticks += 1

    def _measure(self) -> tuple[Array, Array]:
        places = [car.get_location() for car in self._cars]
        centres = np.array([place.x for place in places])
        if not ((centres > 1) & (centres < ROAD_LENGTH - _START)).all():  # a lost actor reads as 0
            raise CarlaError(f"A car is off the {ROAD_LENGTH:.0f} m road of {self._server}. Use shorter episodes.")
        for place in places:
            if not (abs(place.z) < _MOST_HEIGHT and abs(place.y - LANE_WIDTH / 2) < _MOST_SIDEWAYS):
                raise CarlaError(
                    f"A car has left its lane on {self._server}: it is {place.y - LANE_WIDTH / 2:.1f} m "
                    "from the middle "
                    f"and {place.z:.1f} m above the road. The scenario assumes neither. Restart the server."
                )
        return centres + self._bumper_offsets, np.array([car.get_velocity().length() for car in self._cars])

    def _impose_speed(self, car: Any, speed: float) -> list[Any]:
        carla = self._server.carla
        control = carla.VehicleControl(throttle=_HOLD_THROTTLE, manual_gear_shift=True, gear=1)
        return [
            carla.command.ApplyTargetVelocity(car.id, carla.Vector3D(float(speed), 0, 0)),
            carla.command.ApplyTargetAngularVelocity(car.id, carla.Vector3D()),
            carla.command.ApplyVehicleControl(car.id, control),
        ]

    def _hold(self, positions: Array, speeds: Array, ticks: int) -> tuple[Array, Array]:
        """Teleport at every tick. The tick itself moves the cars, so each command makes up for the last one's error."""
        sent_positions, self._sent_speeds = positions - speeds * TICK, speeds.copy()
        for _ in range(ticks):
            commands = []
            for index, car in enumerate(self._cars):
                place = self._transform(sent_positions[index] - self._bumper_offsets[index], self._heights[index])
                commands += [
                    self._server.carla.command.ApplyTransform(car.id, place),
                    *self._impose_speed(car, self._sent_speeds[index]),
                ]
            self._tick(commands)
            measured = self._measure()
            sent_positions += np.clip(positions - measured[0], -1, 1)
            self._sent_speeds += np.clip(speeds - measured[1], -1, 1)
        return measured

    def _settle(self, positions: Array, speeds: Array) -> tuple[Array, Array]:
        for _ in range(_ATTEMPTS):
            at, moving = self._hold(positions, speeds, self._settle_ticks)
            misses = np.abs(at - positions).max(), np.abs(moving - speeds).max()
            if misses[0] <= self.position_tolerance and misses[1] <= self.speed_tolerance:
                return at, moving
        raise CarlaError(
            f"A reset to {np.round(speeds * KMH, 1).tolist()} km/h missed by {misses[0]:.3f} m and "
            f"{misses[1] * KMH:.2f} km/h after {_ATTEMPTS} attempts on {self._server}. Skipping it would change "
            "the distribution. Raise settle_ticks, and run scripts/carla_self_check.py."
        )

    def _drive(self, pedal: float) -> tuple[Array, Array]:
        carla = self._server.carla
        control = carla.VehicleControl(throttle=max(pedal, 0), brake=max(-pedal, 0))
        commands = [carla.command.ApplyVehicleControl(self._cars[0].id, control)]
        for leader, speed in zip(self._cars[1:], self._sent_speeds[1:], strict=True):
            commands += self._impose_speed(leader, speed)
        self._tick(commands)
        return self._measure()

    def place(self, positions: Array, speeds: Array) -> tuple[Array, Array]:
        with self._server.guarded():
            if not self._server.is_open:
                self._set_up(len(positions))
            if self._resets % _RESETS_BETWEEN_CHECKS == 0:
                self._check_pedals()
            self._resets += 1
            return self._settle(positions, speeds)

    def tick(self, positions: Array, speeds: Array, pedal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        with self._server.guarded():
            if not self._server.is_open:
                raise CarlaError(f"The env has let go of {self._server}. Call reset to connect again.")
            return self._drive(float(pedal))

    def close(self) -> None:
        self._server.close()
        self._cars = []
