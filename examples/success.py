"""The success rate of a goal-reaching task, with its failures by kind."""

import gymnasium as gym

import safegym


def make_env():
    """A car that must climb out of a valley, with a noisy throttle and 120 steps of time."""
    return safegym.ActionNoise(gym.make("MountainCarContinuous-v0", max_episode_steps=120), 0.6)


def swing(observation):
    """Push the way that the car is moving."""
    return [1.0 if observation[1] >= 0 else -1.0]


certificate = safegym.certify(
    make_env,
    swing,
    success="terminated",
    unsafe={"hit the wall": "obs[0] <= -1.2 and previous(obs[1]) < -0.04", "too fast": "held(abs(obs[1]) > 0.065, 3)"},
    method=safegym.Episodes(episodes=300),
    seed=0,
)
print(certificate)
