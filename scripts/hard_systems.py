"""Systems that are awkward for a risk model, registered as `hard/...-v0` for the tightness benchmark."""

import functools

import gymnasium as gym
import numpy as np

from safegym import Ball, Box, Region
from safegym_envs.benchmarks.noise import Uniform
from safegym_envs.benchmarks.systems import Benchmark
from safegym_envs.env import SystemEnv, SystemVectorEnv

_rng = np.random.default_rng(0)
_HIDDEN, _BIAS, _OUTPUT = (_rng.normal(size=(32, 4)), _rng.normal(size=32) / 2, _rng.normal(size=(4, 32)) / 32**0.5)


def jumps(state, noise):
    """A push outward that switches on in alternate cells of a grid."""
    x, y = state
    pushed = (np.floor(2 * x) + np.floor(2 * y)) % 2
    return x * (0.7 + 0.5 * pushed) + 0.1 * noise[0], 0.8 * y + 0.1 * noise[1]


def relu_feedback(state, noise):
    """A random ReLU network in the loop."""
    hidden = np.maximum((np.array(state).T @ _HIDDEN.T + _BIAS), 0)
    return list(0.7 * np.array(state) + 0.15 * (hidden @ _OUTPUT.T).T + 0.1 * np.array(noise))


def two_modes(state, noise):
    """Small noise, and one time in five a large kick."""
    x, y = state
    return 0.8 * x + 0.05 * noise[0] + 0.6 * (noise[1] > 0.6) * y, 0.85 * y + 0.05 * noise[2]


def chain(state, noise):
    """Coupled coordinates in any dimension."""
    return [0.95 * x + 0.05 * np.sin(3 * state[i - 1]) + 0.04 * noise[i] for i, x in enumerate(state)]


def spiral(state, noise):
    """A noisy rotation, for a set whose margin tells nothing."""
    x, y = state
    return 0.9 * x - 0.3 * y + 0.1 * noise[0], 0.3 * x + 0.9 * y + 0.1 * noise[1]


def _cube(dimension):
    return Box(-np.ones(dimension), np.ones(dimension))


_SIGN_ONLY = Region(lambda states: np.sign(1 - np.abs(states).sum(axis=-1)), Box([-9, -9], [9, 9]))
_SYSTEMS = {
    "Jumps": (jumps, 2, _cube(2)),
    "ReluFeedback": (relu_feedback, 4, _cube(4)),
    "TwoModes": (two_modes, 3, Ball([0, 0], 1)),
    "Chain17D": (chain, 17, _cube(17)),
    "Chain60D": (chain, 60, _cube(60)),
    "NoMargin": (spiral, 2, _SIGN_ONLY),
}


def _make(kind, name, **options):
    equations, noises, safe_set = _SYSTEMS[name]
    return kind(Benchmark(equations, None, [Uniform(-1, 1)] * noises, safe_set), **options)


IDS = [f"hard/{name}-v0" for name in _SYSTEMS]
for _name in _SYSTEMS:
    gym.register(
        f"hard/{_name}-v0",
        entry_point=functools.partial(_make, SystemEnv, _name),
        vector_entry_point=functools.partial(_make, SystemVectorEnv, _name),
    )
