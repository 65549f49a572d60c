"""What a filter needs of an env, and what a filtered policy must keep of the original's task."""

import copy
from collections.abc import Mapping

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.models.action_filter import Actions
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state, numbers_of
from safegym.studies.repair.policies import limits_of
from safegym.studies.trial import Trial
from safegym.utils.arrays import first_leaf

MOST_OBSERVED = 512  # numbers
MOST_ACTIONS = 256  # discrete ones, or numbers in a continuous one
_NO_LIMIT = 1e15  # a limit of an action that is further out is taken for none
_MASK_KEY = "action_mask"  # where Gymnasium and PettingZoo put one


def _holds_an_image(space: gym.Space[object]) -> bool:
    if isinstance(space, gym.spaces.Dict):
        return any(map(_holds_an_image, space.values()))
    if isinstance(space, gym.spaces.Tuple):
        return any(map(_holds_an_image, space))
    axes = len(space.shape or ())
    return isinstance(space, gym.spaces.Box) and (axes > 2 or (axes == 2 and space.dtype == np.uint8))


def _has_masks(live: LiveEnvs) -> bool:
    first = live.first
    if isinstance(first, BatchedEnv):
        offers_masks = first.masks() is not None
        start = first.started
    else:
        offers_masks = first.env.has_wrapper_attr("action_masks")
        with live.noise.borrowed(), live.activity.in_user_code():
            start = first.reset(0)
    parts = (start.obs, start.info) if start else ()
    is_given_masks = any(isinstance(part, Mapping) and _MASK_KEY in part for part in parts)
    return live.policy.needs_masks or offers_masks or is_given_masks


def check_can_be_filtered(live: LiveEnvs) -> int:
    """Refuse an env whose observations or actions no filter handles. Returns the axes of an observation."""
    space = live.first.observation_space
    if _holds_an_image(space):
        raise ArgumentError(
            f"The observation ({space!s:.100}) holds an image, and the filter is a small network that reads a few "
            "numbers. Wrap the env and the policy so that the observation is a vector of features."
        )
    example = copy.deepcopy(space).sample()
    count = len(flat_state(example))
    if not 0 < count == len(numbers_of(example)) <= MOST_OBSERVED:
        raise ArgumentError(
            f"The observation has {count:,} numbers, and a filter reads from 1 to the limit of {MOST_OBSERVED}. Wrap "
            "the env and the policy so that the observation is a short vector of features."
        )
    if _has_masks(live):
        raise ArgumentError(
            "The env or the policy has action masks, and the filter might pick an action that a mask forbids. Use "
            "Shield with a fallback policy that heeds them."
        )
    low, high = limits_of(live.action_space)
    size = int(high[0] - low[0] + 1) if isinstance(live.action_space, gym.spaces.Discrete) else len(low)
    if size > MOST_ACTIONS:
        raise ArgumentError(
            f"{live.action_space!s:.100} has {size:,} actions; the limit for a filter is {MOST_ACTIONS}."
        )
    return int(np.ndim(first_leaf(example)))


def actions_of(trial: Trial) -> Actions:
    """The env's actions. Where it sets no limit, one lies a little beyond the largest that this trial took."""
    space = trial.stream.live.action_space
    low, high = limits_of(space)
    taken = [records.trace.actions for records in trial.records if records.trace and records.trace.actions.size]
    largest = np.abs(np.concatenate([np.zeros((1, len(low))), *taken])).max(axis=0)
    reach = np.where(largest > 0, 1.5 * largest, 1.0)
    low = np.where(low > -_NO_LIMIT, low, np.minimum(high, 0) - reach)
    high = np.where(high < _NO_LIMIT, high, np.maximum(low, 0) + reach)
    return Actions(low, high, isinstance(space, gym.spaces.Discrete))


def mean_returns(original: Trial, filtered: Trial) -> tuple[float, float]:
    """The mean returns over the episodes that both ran to their end."""
    count = min(len(original), len(filtered))
    known = ~(original.outcomes.unknown[:count] | filtered.outcomes.unknown[:count])
    if not known.any():
        return np.nan, np.nan
    return float(original.column("return")[:count][known].mean()), float(
        filtered.column("return")[:count][known].mean()
    )


def task_given_up(original: Trial, filtered: Trial, return_loss: float) -> str | None:
    """How a filtered policy does its task worse than allowed on the same episodes, in words. None if it does not."""
    before, after = mean_returns(original, filtered)
    if np.isnan(after):
        return "the limits left no episode to measure its return on, and a larger budget would"
    if after < before - return_loss * abs(before):
        return f"its mean return was {after:.4g} against {before:.4g}, and return_loss is {return_loss:g}"
    if original.stream.rule.success:
        count = min(len(original), len(filtered))
        missed_before, missed_after = (
            count - int(one.column("succeeded")[:count].sum()) for one in (original, filtered)
        )
        if missed_after > missed_before:
            return f"it missed success in {missed_after:,} of {count:,} episodes, against {missed_before:,}"
    return None
