"""A stack of wrappers over a base env."""

from typing import Any

import gymnasium as gym

from safegym.errors import ArgumentError
from safegym.helpers.objects import package_of
from safegym.simulators.makers import Env

Info = dict[str, Any]

# Wrappers that only keep books. They are no part of the system, and sampling must not fill their logs.
_BOOKKEEPERS = {
    "gymnasium": {
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "HumanRendering",
    },
    "stable_baselines3": {"Monitor"},
    "safegym": {"PACSafetyWrapper", "StateTap", "EndOfEpisodeTap"},
}


def layers(env: Env) -> list[Any]:
    """The wrappers from the outside in, then the base env."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def keeps_books(layer: object) -> bool:
    """Whether a wrapper is known to change nothing. A subclass may, so it does not count."""
    return type(layer).__name__ in _BOOKKEEPERS.get(package_of(type(layer)), ())


def system_wrappers(env: Env) -> list[Any]:
    """The wrappers that are part of the system, from the outside in."""
    return [layer for layer in layers(env)[:-1] if not keeps_books(layer) and type(layer) is not gym.wrappers.TimeLimit]


def env_attribute(env: Env, name: str) -> Any:
    """The outermost attribute of this name that is not None."""
    return next((found for layer in layers(env) if (found := getattr(layer, name, None)) is not None), None)


def time_limit_of(env: Env) -> int | None:
    """The shortest `TimeLimit` in the stack."""
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    return min(limits, default=None)


def five_values(result: Any) -> Any:
    """What a step returned, in Gymnasium's form. Safety-Gymnasium's third value, the cost, goes into `info`."""
    if len(result) == 5:
        return result
    if len(result) != 6:
        raise ArgumentError(
            f"step returned {len(result)} values. Return observation, reward, terminated, truncated and info."
        )
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}
