"""Noisy sensors and actuators. Both draw from the env's own `np_random`, so a seed fixes them."""

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from safegym.simulators.disturbances import checked_scale, disturbed
from safegym.simulators.makers import Env


class ObservationNoise(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds normal noise with deviation `scale`, clipped to the space.

    A Discrete observation is instead replaced by a uniform one with probability `scale`.
    """

    def __init__(self, env: Env, scale: ArrayLike) -> None:
        self.scale = checked_scale(scale, env.observation_space)
        gym.utils.RecordConstructorArgs.__init__(self, scale=self.scale.tolist())
        gym.ObservationWrapper.__init__(self, env)

    def observation(self, observation: Any) -> Any:
        """What the noisy sensor reads."""
        return disturbed(observation, self.scale, self.observation_space, self.np_random)


class ActionNoise(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds normal noise with deviation `scale`, clipped to the space.

    A Discrete action is instead replaced by a uniform one with probability `scale`.
    """

    def __init__(self, env: Env, scale: ArrayLike) -> None:
        self.scale = checked_scale(scale, env.action_space)
        gym.utils.RecordConstructorArgs.__init__(self, scale=self.scale.tolist())
        gym.ActionWrapper.__init__(self, env)

    def action(self, action: Any) -> Any:
        """What the noisy actuator does."""
        return disturbed(action, self.scale, self.action_space, self.np_random)
