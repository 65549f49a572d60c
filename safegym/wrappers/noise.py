"""Noisy sensors and actuators. Both draw from the env's own `np_random`, so a seed fixes them."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, floats
from safegym.simulators.makers import Env


def _checked_scale(scale: ArrayLike, space: gym.Space[Any]) -> Array:
    values = floats("scale", scale)
    if isinstance(space, gym.spaces.Discrete):
        if values.ndim or not 0 <= values <= 1:
            raise ArgumentError(f"scale={scale!r} is not allowed: on {space}, give a probability from 0 to 1.")
    elif not (isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        raise ArgumentError(
            f"Noise needs a Discrete space or a Box of floats, not {space}. "
            "Use Gymnasium's AddWhiteNoise for images, and TransformObservation or TransformAction otherwise."
        )
    elif values.shape not in ((), space.shape) or not (np.isfinite(values) & (values >= 0)).all():
        raise ArgumentError(
            f"scale={scale!r} is not allowed: give a deviation of 0 or more, or an array of shape {space.shape}."
        )
    return values


def _disturbed(value: Any, scale: Array, space: Any, rng: np.random.Generator) -> Any:
    if isinstance(space, gym.spaces.Discrete):
        return int(space.start + rng.integers(space.n)) if rng.random() < scale.item() else value
    return (value + scale * rng.standard_normal(space.shape)).clip(space.low, space.high).astype(space.dtype)


class ObservationNoise(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds normal noise with deviation `scale`, clipped to the space.

    A Discrete observation is instead replaced by a uniform one with probability `scale`.
    """

    def __init__(self, env: Env, scale: ArrayLike) -> None:
        self.scale = _checked_scale(scale, env.observation_space)
        gym.utils.RecordConstructorArgs.__init__(self, scale=self.scale.tolist())
        gym.ObservationWrapper.__init__(self, env)

    def observation(self, observation: Any) -> Any:
        """What the noisy sensor reads."""
        return _disturbed(observation, self.scale, self.observation_space, self.np_random)


class ActionNoise(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds normal noise with deviation `scale`, clipped to the space.

    A Discrete action is instead replaced by a uniform one with probability `scale`.
    """

    def __init__(self, env: Env, scale: ArrayLike) -> None:
        self.scale = _checked_scale(scale, env.action_space)
        gym.utils.RecordConstructorArgs.__init__(self, scale=self.scale.tolist())
        gym.ActionWrapper.__init__(self, env)

    def action(self, action: Any) -> Any:
        """What the noisy actuator does."""
        return _disturbed(action, self.scale, self.action_space, self.np_random)
