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


def _thrown_out(state, chance, noise):
    """The state drawn inward, or with this chance thrown out of the cube."""
    thrown = noise[0] < 2 * chance - 1
    return [0.5 * state[0] + 0.1 * noise[1] + 3 * thrown, *(0.5 * x for x in state[1:])]


def sharp_jumps(state, noise):
    """A risk that jumps from 0 to 0.1 across a line, and to 0.5 across a circle."""
    x, y = state
    return _thrown_out(state, np.where(x**2 + y**2 > 1.2, 0.5, 0.1 * (x + 0.6 * y > -0.1)), noise)


def off_centre_jumps(state, noise):
    """A ball of high risk and a slab of low risk, both far from the middle and from the faces."""
    x, y, z = state
    in_ball = (x - 0.35) ** 2 + (y + 0.4) ** 2 + (z - 0.2) ** 2 < 0.3
    return _thrown_out(state, np.where(in_ball, 0.7, 0.15 * (np.abs(x + 0.5) < 0.2)), noise)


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
    "SharpJumps": (sharp_jumps, 2, _cube(2)),
    "OffCentreJumps": (off_centre_jumps, 2, _cube(3)),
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
