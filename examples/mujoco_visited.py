"""Certify a MuJoCo policy with a noisy sensor on the states that it visits. Needs `gymnasium[mujoco]`."""

import gymnasium as gym
import numpy as np

import safegym

GAINS = np.array([0.3, 6.0, 0.5, 0.8])  # an SB3 model can take this policy's place


def make_env():
    """The inverted pendulum, in short episodes so that each sampled state is cheap."""
    return safegym.ObservationNoise(gym.make("InvertedPendulum-v5", max_episode_steps=50), 0.05)


def policy(observation):
    """Linear feedback on the cart's position, the pole's angle and their rates."""
    return np.clip([GAINS @ observation], -3, 3)


certificate = safegym.certify(
    make_env,
    policy,
    safe_set=safegym.NotTerminated(),
    states="visited",
    horizon=5,
    method=safegym.Calibrated(state_fraction=0.9, confidence=0.999, budget=30_000),
    seed=0,
)
print(certificate)
