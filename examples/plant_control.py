"""Certify the starts of a python-control system under its own LQR. Needs `pip install control`."""

import control
import gymnasium as gym
import numpy as np

import safegym
from safegym_envs import Plant

# An inverted pendulum near its top. The first input is the motor's torque, and the second a disturbance.
pendulum = control.ss([[0, 1], [9.81, -0.1]], [[0, 0], [1, 1]], np.eye(2), 0)
gains = control.lqr(pendulum.A, pendulum.B[:, :1], np.diag([10, 1]), 0.1)[0]

plant = Plant(
    pendulum,
    ["angle (rad)", "rate (rad/s)"],
    gym.spaces.Box(-3.0, 3.0, (1,)),  # the motor saturates, so the linear analysis no longer holds
    disturbance=lambda rng, count: rng.normal(0, 0.5, (count, 1)),
    dt=0.05,
    substeps=2,
    safe_set=safegym.Box([-0.5, -1.5], [0.5, 1.5]),
    batched=True,
)


def regulator(states):
    """State feedback, for many states at once."""
    return -states @ gains.T


regulator.batched = True
print(safegym.safe_starts(plant, regulator, horizon=60, budget=150_000, seed=0))
