"""The benchmarks' equations. They use arithmetic alone where they can, so symbols pass through them too."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.policies.simple import ConstantPolicy
from safegym.problem.sets import Ball, Box, SafeSet
from safegym.utils.validation import Array, number
from safegym_envs.benchmarks.noise import SymmetricBeta, TruncatedNormal, Uniform
from safegym_envs.system import System

Terms = Sequence[Any]
_MAP_CONTROL_GAIN = 0.25


@dataclasses.dataclass
class Benchmark(System):
    """x⁺ = x + step·(field + action), or x⁺ = field + action/4 where `step` is None."""

    equations: Callable[[Terms, Terms], Terms]
    step: float | None
    noises: Sequence[Uniform]
    safe_set: SafeSet
    sbc_settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    noise_scale: float = 1.0

    def __post_init__(self) -> None:
        assert self.safe_set.bounds is not None
        corner = self.safe_set.bounds[1]
        self.action_size = len(corner)
        self.state_names = tuple("xyz"[: len(corner)] if len(corner) < 4 else (f"x{i + 1}" for i in range(len(corner))))
        self.default_policy = ConstantPolicy(np.zeros(len(corner), dtype=np.float32))
        self.paper_settings = {"sbc": self.sbc_settings}
        self._squared_reach = float(corner @ corner)

    def with_noise_scale(self, scale: float) -> "Benchmark":
        if number("noise_scale", scale) < 0:
            raise ArgumentError(f"noise_scale={scale!r} is negative: give 0 or more.")
        return dataclasses.replace(self, noise_scale=scale)

    def successor(self, state: Terms, noise: Terms) -> Terms:
        """The paper's system: the next state under the zero action."""
        field = self.equations(state, noise)
        return field if self.step is None else [x + self.step * rate for x, rate in zip(state, field, strict=True)]

    def advance(self, internal: Array, actions: Array, rng: np.random.Generator) -> Array:
        noise = [law.draw(rng, internal.shape[1] if internal.ndim == 2 else None) for law in self.noises]
        if self.noise_scale != 1:
            means = [(law.low + law.high) / 2 for law in self.noises]
            noise = [mean + self.noise_scale * (value - mean) for mean, value in zip(means, noise, strict=True)]
        result = np.array(self.successor(list(internal), noise))
        result += (self.step or _MAP_CONTROL_GAIN) * actions
        return result

    def reward(self, states: Array, actions: Array) -> Any:
        # Positive all over the safe set, so that leaving it never pays.
        distance, effort = (np.einsum("i...,i...->...", rows, rows) for rows in (states, actions))
        return 1 - distance * (0.9 / self._squared_reach) - effort * (0.05 / self.action_size)


def _vincent(state: Terms, d: Terms) -> Terms:
    x, y = state
    return y - x * (d[0] + 0.5), -(1 - x * x) * x - y


def _arch(state: Terms, d: Terms) -> Terms:
    x, y = state
    damping = 1 - x * x - y * y
    return x * damping + y + d[0], y * damping - x + d[1]


def _stable_3d(state: Terms, d: Terms) -> Terms:
    x, y, z = state
    return -x + y - z - x * d[0], -x * (z + 1) - y - y * d[1], 0.76524 * x - 4.7037 * z - z * d[2]


def _linear_4d(state: Terms, d: Terms) -> Terms:
    x1, x2, x3, x4 = state
    return d[0] - x1, x1 - 2 * x2, x1 - 4 * x3, x1 - 3 * x4


def _cube(x: Any) -> Any:
    return x * x * x  # NumPy's power is many times slower


def _poly_6d(state: Terms, d: Terms) -> Terms:
    x1, x2, x3, x4, x5, x6 = state
    return (
        x2 * x4 - _cube(x1),
        -3 * x1 * x4 - _cube(x2),
        -x3 - 3 * x1 * _cube(x4),
        x1 * x3 - x4,
        _cube(x6) - x5,
        x3 * _cube(x3) - x5 - x6 - x6 * d[0],
    )


def _lotka_volterra(state: Terms, d: Terms) -> Terms:
    x, y = state
    return 0.5 * x - x * y, (d[0] - 0.5) * y + x * y


def _whirling_pendulum(state: Terms, d: Terms) -> Terms:
    x, y = state
    return y, -2 * y / d[0] + (0.81 * np.cos(x) - 1) * np.sin(x)


def _poly_4d(state: Terms, d: Terms) -> Terms:
    x1, x2, x3, x4 = state
    return _cube(x2) - x1 - 3 * x3 * x4 + d[0], -x1 - _cube(x2), x1 * x4 - x3, x1 * x3 - _cube(x4)


def _lorenz_7d(x: Terms, d: Terms) -> Terms:
    return [(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + d[i] for i in range(7)]


def _ball(dimension: int, radius: float = 1.0) -> Ball:
    return Ball(np.zeros(dimension), radius)


def _box(dimension: int, reach: float = 1.0) -> Box:
    return Box(np.full(dimension, -reach), np.full(dimension, reach))


_FINE_SBC = {"degree": 10, "tau": 0.02, "coefficient_bound": 1.5}

BENCHMARKS = {
    "Vincent": Benchmark(_vincent, 0.01, [TruncatedNormal(-0.7, 0.7, 0.1)], _ball(2, 0.8)),
    "Arch": Benchmark(_arch, 0.01, [Uniform(-0.5, 0.5)] * 2, _box(2, 3)),
    "Stable3D": Benchmark(_stable_3d, 0.01, [Uniform(1, 2), Uniform(1, 2), Uniform(2, 3)], _box(3)),
    "Linear4D": Benchmark(_linear_4d, 0.01, [SymmetricBeta(0, 1, 10)], _ball(4)),
    "Poly6D": Benchmark(_poly_6d, 0.01, [Uniform(0.5, 1)], _ball(6)),
    "LotkaVolterra": Benchmark(_lotka_volterra, None, [Uniform(-1, 1)], _ball(2), _FINE_SBC),
    "WhirlingPendulum": Benchmark(_whirling_pendulum, 0.1, [Uniform(0.9, 1.1)], _box(2), _FINE_SBC),
    "Poly4D": Benchmark(_poly_4d, 0.01, [Uniform(-1, 1)], _ball(4), {"degree": 2, "tau": 0.02}),
    "Lorenz7D": Benchmark(_lorenz_7d, 0.01, [Uniform(-1, 1)] * 7, _box(7), {"tau": 0.02}),
}
