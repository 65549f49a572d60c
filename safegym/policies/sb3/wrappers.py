"""The vector wrappers between an SB3 model and its env, and a trial of acting through them as SB3 does."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.policies.sb3.arrays import LIBRARIES
from safegym.policies.sb3.files import frozen
from safegym.utils.classes import is_a, package_of

HARMLESS_WRAPPERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecPACSafety")
_APPLIED = ("VecNormalize", "VecFrameStack", "VecTransposeImage")
_STEPPING = ("reset", "step", "step_async", "step_wait")


def is_overridden(value: Any, method: str) -> bool:
    """Whether a method of an SB3 object is the user's own."""
    owner = next(kind for kind in type(value).__mro__ if method in vars(kind))
    return method in vars(value) or package_of(owner) not in (*LIBRARIES, "safegym")


def vector_wrappers(env: Any) -> list[Any]:
    """Those that change observations, from the env outward. One that cannot be applied is refused."""
    found: list[Any] = []
    while is_a(env, "stable_baselines3", "VecEnvWrapper"):
        library_class = next(kind for kind in type(env).__mro__ if package_of(kind) in (*LIBRARIES, "safegym")).__name__
        acts = library_class in _APPLIED and (library_class != "VecNormalize" or env.norm_obs)
        twice = acts and any(is_a(other, "stable_baselines3", library_class) for other in found)
        own = any(is_overridden(env, method) for method in _STEPPING)
        if own or twice or library_class not in (*_APPLIED, *HARMLESS_WRAPPERS):
            raise ArgumentError(
                f"The model's env has {'a second' if twice else 'the'} vector wrapper "
                f"{type(env).__name__}, which safegym "
                "cannot apply. Put an equal Gymnasium wrapper on the env, and pass the model's .zip or its .policy."
            )
        if acts or library_class == "VecNormalize":
            found.insert(0, env)
        env = env.venv
    normalisers = [wrapper for wrapper in found if is_a(wrapper, "stable_baselines3", "VecNormalize")]
    idle = [wrapper for wrapper in normalisers if not wrapper.norm_obs] if len(normalisers) > 1 else []
    return [wrapper for wrapper in found if not any(wrapper is other for other in idle)]


class _Playback(gym.Env[Any, Any]):
    """Shows some observations in turn."""

    def __init__(self, spaces: tuple[Any, Any], observations: Sequence[Any]) -> None:
        (self.observation_space, self.action_space), self._observations = spaces, iter([*observations, observations[0]])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return next(self._observations), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return next(self._observations), 0.0, False, False, {}


def actions_in_sb3(
    predict: Callable[..., Any], wrappers: Sequence[Any], spaces: tuple[Any, Any], observations: Sequence[Any]
) -> list[Any]:
    """The deterministic actions along one episode of these observations, behind new wrappers of SB3's own.

    Args:
        wrappers: From the env outward: live wrappers to imitate, or the `n_stack` of a frame stack.
    """
    from stable_baselines3.common import vec_env

    venv: Any = vec_env.DummyVecEnv([lambda: _Playback(spaces, observations)])
    with warnings.catch_warnings(action="ignore"):
        for wrapper in wrappers:
            if isinstance(wrapper, int):
                venv = vec_env.VecFrameStack(venv, wrapper)
            elif isinstance(wrapper, vec_env.VecFrameStack):
                order = "first" if getattr(wrapper.stacked_obs, "channels_first", False) else "last"
                venv = vec_env.VecFrameStack(venv, wrapper.stacked_obs.n_stack, order)
            elif isinstance(wrapper, vec_env.VecTransposeImage):
                venv = vec_env.VecTransposeImage(venv, wrapper.skip)
            else:
                statistics = frozen(copy.deepcopy(wrapper))
                vars(statistics).update(venv=venv, num_envs=1, norm_reward=False)
                venv = statistics
    seen, memory = venv.reset(), None
    actions: list[Any] = []
    for _ in observations:
        action, memory = predict(seen, state=memory, episode_start=np.array([not actions]), deterministic=True)
        actions.append(np.array(action[0]))
        seen = venv.step(action)[0]
    return actions
