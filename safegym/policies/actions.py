"""Asking the policy for actions, and refusing those that an env would misread."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.policies.base import Masked, Memory, Policy
from safegym.simulators.makers import Env
from safegym.simulators.states import flat_state
from safegym.utils.arrays import first_leaf, is_tensor, rows_of, to_numpy
from safegym.utils.validation import Array, show_state


def plainly_valid(actions: Any, space: gym.Space[Any]) -> bool:
    """Whether a batch of actions is the usual array, which needs no closer look. It is asked at every step."""
    if type(actions) is not np.ndarray or not actions.size:
        return False
    if type(space) is gym.spaces.Box:
        return actions.dtype.kind == "f" and actions.shape[1:] == space.shape and math.isfinite(actions.sum())
    if type(space) is gym.spaces.Discrete and actions.dtype.kind == "i" and actions.ndim == 1:
        least, most = actions.item(actions.argmin()), actions.item(actions.argmax())  # quicker than min and max
        first = int(space.start)
        return bool(first <= least and most < first + int(space.n))
    return False


def checked_actions(actions: Any, space: gym.Space[Any], observations: Any) -> Any:
    """A batch of actions as an array of the space's shape. Composite spaces pass as they are."""
    if plainly_valid(actions, space):
        return actions
    actions = [to_numpy(action) for action in actions] if isinstance(actions, list) else to_numpy(actions)
    if not space.shape and not isinstance(space, gym.spaces.Discrete | gym.spaces.Box):
        return actions
    try:
        array: Array = np.asarray(actions).reshape(len(actions), *(space.shape or ()))
        finite = np.isfinite(array)
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"The policy returned {actions[0]!r:.200}, which does not fit the action space {space}. "
            "Return one action of that shape, and nothing with it."
        ) from error
    if isinstance(space, gym.spaces.Box):
        valid, array = finite, array if array.dtype.kind == "f" else array.astype(space.dtype)
    else:
        valid, whole = finite, np.where(finite, array, 0).astype(np.int64)
        if isinstance(space, gym.spaces.Discrete):
            valid = (whole == array) & (whole >= space.start) & (whole < space.start + space.n)
        array = whole
    if not valid.all():
        row = int(np.flatnonzero(~valid.reshape(len(array), -1).all(axis=1))[0])
        seen = observations[row] if isinstance(observations, list) else rows_of(observations, row)
        raise ArgumentError(
            f"The policy returned {show_state(np.asarray(actions[row], dtype=float))} for the observation "
            f"{show_state(flat_state(seen))}. Make it return a finite action in {space}, never NaN."
        )
    return array


def same_actions(first: Array, second: Array) -> Array:
    """For each row, whether two actions differ by no more than a batch's rounding or a solver's tolerance explains."""
    if first.shape != second.shape:
        return np.zeros(len(first), dtype=bool)
    return np.asarray(np.isclose(first, second, rtol=1e-3, atol=1e-4, equal_nan=True).all(axis=1))


def policy_input(policy: Policy, env: Env, observation: Any) -> Any:
    """What the policy is given for an observation that the env has just returned."""
    if not (policy.needs_masks and env.has_wrapper_attr("action_masks")):
        return observation
    return Masked(observation, np.array(env.get_wrapper_attr("action_masks")()))


def decide(policy: Policy, space: gym.Space[Any], observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
    """The actions for a list of observations, each ready for `env.step`."""
    actions, memory = policy.act_on_list(observations, memory)
    return ready_actions(actions, space, list(observations)), memory


def ready_actions(actions: Any, space: gym.Space[Any], observations: list[Any]) -> Any:
    """A policy's actions, one for each of some single envs. An env that gives tensors gets tensors as they are."""
    if isinstance(actions, dict | tuple):
        actions = [rows_of(actions, row) for row in range(len(observations))]
    elif type(actions) is list and type(actions[0]) is np.ndarray and actions[0].shape == space.shape:
        actions = np.array(actions)
    checked = checked_actions(actions, space, observations)
    gives_tensors = type(observations[0]) is not np.ndarray and is_tensor(first_leaf(observations[0]))
    if gives_tensors and is_tensor(first_leaf(actions[0])):
        return actions
    return checked.tolist() if isinstance(space, gym.spaces.Discrete) else checked
