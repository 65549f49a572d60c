"""A stack of wrappers over a base env."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.utils.arrays import to_numpy
from safegym.utils.classes import is_a, package_of

Info = dict[str, Any]

# Wrappers that only keep books, and are no part of the system. Sampling must not fill their logs.
_PASSED_OVER = {"OrderEnforcing", "PassiveEnvChecker", "RecordVideo", "RenderCollection", "HumanRendering"}
_BOOKKEEPERS = {
    "gymnasium": {*_PASSED_OVER, "RecordEpisodeStatistics", "DictInfoToList"},
    "stable_baselines3": {"Monitor", "VecMonitor", "VecVideoRecorder", "VecCheckNan"},
    "safegym": {"PACSafetyWrapper", "VectorPACSafetyWrapper", "VecPACSafety", "EndOfEpisodeTap"},
}
_FLAG_TYPES = (bool, np.bool_)
_TIME_LIMITS = {("gymnasium", "TimeLimit"), ("rl_zoo3", "PatchedTimeLimit")}


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the base env."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [env, *layers(env.env)]
    return [env, *layers(env.venv)] if is_a(env, "stable_baselines3", "VecEnvWrapper") else [env]


def base_of(env: Any) -> Any:
    """The innermost layer. Unlike `unwrapped`, it stops at a `Vary`, whose own env may be made again at any reset."""
    return layers(env)[-1]


def keeps_books(layer: object) -> bool:
    """Whether a wrapper is known to change nothing but `info`. A subclass may, so it does not count."""
    return type(layer).__name__ in _BOOKKEEPERS.get(package_of(type(layer)), ())


def is_plain_time_limit(layer: object) -> bool:
    """Whether a wrapper is Gymnasium's `TimeLimit`, or the one that importing RL Zoo puts in its place."""
    return (package_of(type(layer)), type(layer).__name__) in _TIME_LIMITS


def system_wrappers(env: Any) -> list[Any]:
    """The wrappers that are part of the system, from the outside in."""
    return [layer for layer in layers(env)[:-1] if not keeps_books(layer) and not is_plain_time_limit(layer)]


def stateful_layers(env: Any) -> list[Any]:
    """The base env, and the wrappers that are part of the system from the inside out. `Vary` stands for its env."""
    base = base_of(env)
    inner = stateful_layers(base.inner) if is_a(base, "safegym", "Vary") else [base]
    return [*inner, *reversed(system_wrappers(env))]


def env_attribute(env: Any, name: str) -> Any:
    """The outermost attribute of this name that is not None."""
    return next((found for layer in layers(env) if (found := getattr(layer, name, None)) is not None), None)


def time_limit_of(env: Any) -> int | None:
    """The shortest `TimeLimit` in the stack. It counts the steps of its own layer, which a wrapper may spread out."""
    limits = [layer._max_episode_steps for layer in layers(env) if is_a(layer, "gymnasium", "TimeLimit")]
    own = [layer for layer in layers(env) if is_a(layer, "safegym", "Vary") or is_a(layer, "safegym_envs", "Plant")]
    limits += [layer.time_limit for layer in own if layer.time_limit]
    return min(limits, default=None)


def one_flag(name: str, flag: Any) -> bool:
    """`terminated` or `truncated` as a bool. Python would take a flag for each agent for true, whatever they say."""
    flags = np.asarray(to_numpy(flag))
    if isinstance(flag, Mapping) or flags.size != 1:
        raise ArgumentError(
            f"step returned {name}={flag!r:.100}, and an episode has one ending. For several agents, wrap the env so "
            f"that {name} is one flag, such as whether all of them are done."
        )
    return bool(flags.item())


def five_values(result: Any) -> Any:
    """What a step returned, in Gymnasium's form. Safety-Gymnasium's third value, the cost, goes into `info`."""
    if len(result) == 5:
        if type(result[2]) in _FLAG_TYPES and type(result[3]) in _FLAG_TYPES:
            return result
        observation, reward, terminated, truncated, info = result
    elif len(result) == 4:
        observation, reward, done, info = result
        truncated = one_flag("done", done) and bool(info.get("TimeLimit.truncated"))
        terminated = one_flag("done", done) and not truncated
    elif len(result) == 6:
        observation, reward, cost, terminated, truncated, info = result
        info = {**info, "cost": cost}
    else:
        raise ArgumentError(
            f"step returned {len(result)} values. Return observation, reward, terminated, truncated and info."
        )
    return observation, reward, one_flag("terminated", terminated), one_flag("truncated", truncated), info


def _is_passed_over(layer: object) -> bool:
    return keeps_books(layer) and type(layer).__name__ in _PASSED_OVER


@contextlib.contextmanager
def silenced(env: Any) -> Iterator[Any]:
    """Keep the bookkeeping wrappers from writing, and yield the layer to step. All stay where they are in the stack.

    Those that add to `info` go on doing so, from logs of their own that are thrown away afterwards.
    """
    bookkeepers = [layer for layer in layers(env)[:-1] if keeps_books(layer)]
    saved = [dict(vars(layer)) for layer in bookkeepers]
    try:
        for layer in reversed(bookkeepers):
            _silence(layer)
        yield next(layer for layer in layers(env) if not _is_passed_over(layer))
    finally:
        for layer, attributes in zip(bookkeepers, saved, strict=True):
            vars(layer).clear()
            vars(layer).update(attributes)


def _silence(layer: Any) -> None:
    attributes = vars(layer)
    if _is_passed_over(layer):
        attributes.update(step=layer.env.step, reset=layer.env.reset, render=layer.env.render)
        return
    attributes.update({name: copy.copy(log) for name, log in attributes.items() if isinstance(log, list | deque)})
    if "results_writer" in attributes:
        attributes.update(results_writer=None, allow_early_resets=True)
    if "record_video_trigger" in attributes:
        attributes.update(record_video_trigger=lambda step: False, recording=False)
    if "_tracker" in attributes:
        attributes["_tracker"] = attributes["_tracker"].quiet_copy()
