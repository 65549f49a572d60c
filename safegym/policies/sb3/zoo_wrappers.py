"""Wrappers that make today's envs behave as they did for the zoo's agents."""

from typing import Any

import gymnasium as gym
import numpy as np

from safegym.simulators.layers import Info, layers
from safegym.utils.classes import is_a

CONTACT_FORCES = 84  # the last numbers that Ant and Humanoid observe


class WithoutContactForces(gym.ObservationWrapper[Any, Any, Any]):
    """Holds the contact forces at zero, as the MuJoCo release did that some agents were trained on."""

    def observation(self, observation: Any) -> Any:
        """The observation with its contact forces at zero."""
        return np.concatenate([observation[:-CONTACT_FORCES], np.zeros(CONTACT_FORCES, dtype=observation.dtype)])


def life_counter(env: Any) -> Any:
    """SB3's wrapper that makes each life of a game an episode, if the env has it."""
    return next((layer for layer in layers(env) if is_a(layer, "stable_baselines3", "EpisodicLifeEnv")), None)


class WholeGames(gym.Wrapper[Any, Any, Any, Any]):
    """Makes a whole game one episode again. Between its lives, the wrappers beneath do what they did in training."""

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Begin a new game, also in the middle of one."""
        life_counter(self.env).was_real_done = True
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Take a step. Only the end of the game is a termination."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated and not life_counter(self.env).was_real_done:
            observation, terminated = self.env.reset()[0], False
        return observation, reward, terminated, truncated, info
