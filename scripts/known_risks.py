"""Systems whose risks are known exactly, for trials of `choose` and `envelope`."""

import gymnasium as gym
import numpy as np

ONE = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)


class Gamble(gym.Env):
    """One step, which fails with the chance that the action names. Policies share their luck in half of the seeds."""

    observation_space, action_space = ONE, gym.spaces.Box(0.0, 1.0, (2,), np.float64)
    unsafe = "terminated"

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        chance, own_luck = action
        luck, is_own = self.np_random.random(2)
        failed = (luck + own_luck * 1e6 * luck * (is_own < 0.5)) % 1 < chance
        return np.zeros(1), 0.0, bool(failed), True, {}


def gamblers(rates, rng):
    """A policy for each failure rate, by name."""
    actions = np.column_stack([rates, 0.1 + 0.9 * rng.random(len(rates))])
    return {str(index): lambda observation, action=action: action for index, action in enumerate(actions)}


def checkpoint_rates(rng):
    """The failure rates of twenty checkpoints of one training run."""
    return np.minimum(1, 0.06 + 0.5 * np.exp(-np.arange(20) / 2.5) + np.abs(rng.normal(0, 0.08, 20)))


def slope_risk(load, wind):
    """The chance that an episode of `Slope` fails."""
    return 0.002 + 0.998 / (1 + np.exp(9 - 14 * load**2 - 12 * np.abs(wind)))


class Slope(gym.Env):
    """One step, whose risk rises with the load and the wind. The colour shows, and is harmless."""

    observation_space = action_space = ONE
    unsafe = "terminated"

    def __init__(self, load=0.0, wind=0.0, colour=0.5):
        self.load, self.wind, self.colour = load, wind, colour

    @staticmethod
    def default_policy(observation):
        return np.zeros(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.array([self.load + self.wind + self.colour]), {}

    def step(self, action):
        return np.zeros(1), 0.0, bool(self.np_random.random() < slope_risk(self.load, self.wind)), True, {}


SLOPE_RANGES = {"load": (0, 1), "wind": (-1, 1), "colour": (0, 1)}


def mean_slope_risk(ranges):
    """The chance of failure over a box."""
    middles = (np.arange(200) + 0.5) / 200
    load, wind = (low + middles * (high - low) for low, high in (ranges["load"], ranges["wind"]))
    return slope_risk(load[:, None], wind).mean()


def largest_slope_volume(allowed):
    """The share of the whole that the largest box with at most this risk holds."""
    ends = np.linspace(0.01, 1, 100)
    risks = slope_risk(ends[:, None] - 0.005, ends - 0.005).cumsum(axis=0).cumsum(axis=1) / np.outer(ends, ends) / 1e4
    return np.outer(ends, ends)[risks <= allowed].max()
