"""The vehicle interface on a CARLA server."""

from typing import Any

import numpy as np

from safegym.helpers.validation import Array, integer
from safegym_envs.driving.carla_server import LANE_WIDTH, ROAD_LENGTH, CarlaError, CarlaServer
from safegym_envs.driving.road import KMH, TICK, Road

_START = 50.0  # metres along the road
_SPAWN_SPACING, _SPAWN_HEIGHT = 20.0, 0.3
_DROP_TICKS = 20
_WARM_UP_TICKS = 60  # a new car ignores its throttle for about 50
_HOLD_THROTTLE = 0.5
_ATTEMPTS = 3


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
        self.ticks = 0

    def _set_up(self, count: int) -> None:
        self._server.open()
        self._cars = [
            self._server.spawn(self._transform(_START + index * _SPAWN_SPACING, _SPAWN_HEIGHT))
            for index in range(count)
        ]
        for _ in range(_DROP_TICKS):
            self._tick([])
        self._heights = [car.get_location().z for car in self._cars]
        half_lengths = np.array([car.bounding_box.extent.x for car in self._cars])
        self._bumper_offsets = half_lengths * np.array([1, -1])[:count] - _START
        self._hold(np.arange(count) * _SPAWN_SPACING, np.full(count, 10.0), _WARM_UP_TICKS)

    def _transform(self, x: float, z: float) -> Any:
        carla = self._server.carla
        return carla.Transform(carla.Location(float(x), LANE_WIDTH / 2, float(z)), carla.Rotation())

    def _tick(self, commands: list[Any]) -> None:
        self._server.tick(commands)
        self.ticks += 1

    def _measure(self) -> tuple[Array, Array]:
        centres = np.array([car.get_location().x for car in self._cars])
        if not ((centres > 1) & (centres < ROAD_LENGTH - _START)).all():  # a lost actor reads as 0
            raise CarlaError(f"A car is off the {ROAD_LENGTH:.0f} m road of {self._server}. Use shorter episodes.")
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

    def place(self, positions: Array, speeds: Array) -> tuple[Array, Array]:
        with self._server.guarded():
            if not self._server.is_open:
                self._set_up(len(positions))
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

    def tick(self, positions: Array, speeds: Array, pedal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        with self._server.guarded():
            if not self._server.is_open:
                raise CarlaError(f"The env has let go of {self._server}. Call reset to connect again.")
            carla = self._server.carla
            control = carla.VehicleControl(throttle=max(float(pedal), 0), brake=max(-float(pedal), 0))
            commands = [carla.command.ApplyVehicleControl(self._cars[0].id, control)]
            for leader, speed in zip(self._cars[1:], self._sent_speeds[1:], strict=True):
                commands += self._impose_speed(leader, speed)
            self._tick(commands)
            return self._measure()

    def close(self) -> None:
        self._server.close()
        self._cars = []
