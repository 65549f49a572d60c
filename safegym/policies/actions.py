"""Asking the policy for actions, and refusing those that an env would misread."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.policies.base import Masked, Memory, Policy
from safegym.simulators.makers import Env
from safegym.simulators.states import flat_state


def checked_actions(actions: Any, space: gym.Space[Any], observations: Any) -> Any:
    """A batch of actions as an array of the space's shape. Composite spaces pass as they are."""
    if type(space) is gym.spaces.Box and type(actions) is np.ndarray and actions.dtype.kind == "f":
        if actions.shape[1:] == space.shape and math.isfinite(
            actions.sum()
        ):  # the usual case, which runs at every step
            return actions
    elif not space.shape and not isinstance(space, gym.spaces.Discrete | gym.spaces.Box):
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
        raise ArgumentError(
            f"The policy returned {show_state(np.asarray(actions[row], dtype=float))} for the observation "
            f"{show_state(flat_state(observations[row]))}. Make it return a finite action in {space}, never NaN."
        )
    return array


def policy_input(policy: Policy, env: Env, observation: Any) -> Any:
    """What the policy is given for an observation that the env has just returned."""
    if not (policy.needs_masks and env.has_wrapper_attr("action_masks")):
        return observation
    return Masked(observation, np.array(env.get_wrapper_attr("action_masks")()))


def decide(policy: Policy, space: gym.Space[Any], observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
    """The actions for a list of observations, each ready for `env.step`."""
    actions, memory = policy.act_on_list(observations, memory)
    if type(space) is gym.spaces.Discrete:
        chosen, first = actions.tolist() if type(actions) is np.ndarray else actions, int(space.start)
        if set(map(type, chosen)) == {int} and first <= min(chosen) and max(chosen) < first + int(space.n):
            return chosen, memory
    actions = checked_actions(actions, space, observations)
    return (actions.tolist() if isinstance(space, gym.spaces.Discrete) else actions), memory
