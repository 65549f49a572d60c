"""The built-in vehicle: a stochastic longitudinal model. It is not CARLA."""

import math
from typing import Any

import numpy as np

from safegym.utils.validation import Array
from safegym_envs.driving.road import KMH, TICK, Road

# Acceleration (m/s²) of a Tesla Model 3 in CARLA by pedal and speed, from the calibration published in
# Robotics010/carla_autoware_bridge. Where that gives a range, this is its middle.
TABLE_SPEEDS_KMH = (20.0, 40.0, 50.0)
PEDAL_TABLE = {
    0.0: (-2.05, -3.675, -4.1),
    0.5: (0.98, -0.09, -0.65),
    0.7: (2.12, 1.52, 1.15),
    0.8: (2.83, 2.40, 2.05),
    -0.3: (-3.69, -5.2, -6.0),
    -0.8: (-6.5, -8.0, -9.26),
}
# The table says nothing of noise. These ranges are a choice: a factor on the acceleration, and a push.
_GAIN_NOISE, _PUSH_NOISE = 0.1, 0.3
_GRAVITY = 9.81


def _terms(pedal: Any, speed: Any) -> list[Any]:
    throttle, brake = np.maximum(pedal, 0), np.maximum(-pedal, 0)
    return [1.0, speed, throttle, throttle * speed, brake, brake * speed]


_COEFFICIENTS = (
    np.linalg.lstsq(
        np.array([_terms(pedal, speed / KMH) for pedal in PEDAL_TABLE for speed in TABLE_SPEEDS_KMH]),
        np.ravel(list(PEDAL_TABLE.values())),
    )[0]
    .round(6)
    .tolist()
)


def mean_acceleration(pedal: Any, speed: Any) -> Any:
    """The least-squares fit to the table. Above 50 km/h it is an extrapolation."""
    return sum(coefficient * term for coefficient, term in zip(_COEFFICIENTS, _terms(pedal, speed), strict=True))


class ModelRoad(Road):
    """Any number of copies at once, along the second axis. `driving.make_env` explains its arguments."""

    def __init__(self, engine: float = 1.0, brakes: float = 1.0, slope: float = 0.0, noise_scale: float = 1.0) -> None:
        self._engine = engine
        self._brakes = brakes
        self._pull = _GRAVITY * slope / math.hypot(1, slope)
        self._noise_scale = noise_scale

    def place(self, positions: Array, speeds: Array) -> tuple[Array, Array]:
        return positions, speeds

    def tick(self, positions: Array, speeds: Array, pedal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        gain, push = self._noise_scale * rng.uniform(-1, 1, (2, *speeds.shape[1:]))
        pedal = pedal * np.where(pedal > 0, self._engine, self._brakes)
        acceleration = mean_acceleration(pedal, speeds[0]) * (1 + _GAIN_NOISE * gain) + _PUSH_NOISE * push
        after = speeds.copy()
        after[0] = np.maximum(speeds[0] + TICK * (acceleration - self._pull), 0)
        return positions + TICK * (speeds + after) / 2, after
