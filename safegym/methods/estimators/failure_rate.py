"""The interval for the chance that a whole episode has no failure."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safegym.methods.estimators.base import Estimator, Findings, Outcomes
from safegym.problem.rule import ENDING, FINISHED, GOES_ON, NOT_A_NUMBER, UNKNOWN, UNSETTLED
from safegym.stats.betting import PLANNED_SHARE, upper_rate, upper_rate_with_a_plan
from safegym.stats.binomial import upper_bound
from safegym.utils.validation import MAX_EPISODES, Array

LOW_SHARE = 0.75  # of its δ goes to the lower bound, and the rest to the upper one
_FIXED_COUNT_SHARE = 0.9  # of each end's δ goes to the exact bound at a fixed count, and the rest to any other count


def _planned_counts(outcomes: Outcomes) -> tuple[Array, Array]:
    """Where each stretch of episodes begins, and the count in all that the episodes before it lead one to expect."""
    limits = outcomes.planned_limits
    assert limits is not None and limits.budget is not None
    firsts = 2 ** np.arange((len(outcomes) - 1).bit_length())
    mean_steps = np.cumsum(outcomes.steps.clip(1))[firsts - 1] / firsts
    planned = np.minimum(limits.budget / mean_steps, limits.episodes or np.inf)
    return np.append(0, firsts), np.append(np.inf, planned)


def _upper_rate(hits: int, total: int, outcomes: Outcomes, delta: float, is_one_look: bool) -> float:
    """A bound from the counts alone: exact at a count that was fixed, and else a confidence sequence."""
    if outcomes.fixed_count is None:
        return upper_rate(hits, total, delta * (1 - PLANNED_SHARE if outcomes.planned_limits else 1))
    if is_one_look:  # an episode that was not run counts as a hit
        missing = max(0, outcomes.fixed_count - total)
        return float(upper_bound(hits + missing, total + missing, 1 - delta))
    if total == outcomes.fixed_count:
        return float(upper_bound(hits, total, 1 - delta * _FIXED_COUNT_SHARE))
    return upper_rate(hits, total, delta * (1 - _FIXED_COUNT_SHARE))


def _upper_rate_of(is_hit: Array, outcomes: Outcomes, delta: float, is_one_look: bool) -> float:
    if outcomes.planned_limits is None:
        return _upper_rate(int(is_hit.sum()), len(is_hit), outcomes, delta, is_one_look)
    firsts, planned = _planned_counts(outcomes)
    hits = np.add.reduceat(is_hit, firsts, dtype=int)
    return upper_rate_with_a_plan(hits, np.diff(firsts, append=len(is_hit)), planned, delta)


def safety_interval(outcomes: Outcomes, delta: float, lower_bound_only: bool = False) -> tuple[float, float]:
    """Bounds on the chance of a safe episode. An unknown episode counts against each of them."""
    total = len(outcomes)
    is_one_look = outcomes.is_complete or lower_bound_only
    low_delta = delta if lower_bound_only else LOW_SHARE * delta
    maybe_failed = outcomes.failed | outcomes.unknown
    risk = _upper_rate_of(maybe_failed, outcomes, low_delta, is_one_look)
    n_discarded, discarded_failures = outcomes.discarded
    if n_discarded:
        # Starting again must be no second chance, so the run is also judged as if it had gone on.
        if (total == outcomes.fixed_count or is_one_look) and n_discarded <= (outcomes.fixed_count or 0):
            maybe_failed = maybe_failed[: (outcomes.fixed_count or 0) - n_discarded]
        hits = discarded_failures + int(maybe_failed.sum())
        risk = max(risk, _upper_rate(hits, n_discarded + len(maybe_failed), outcomes, low_delta, is_one_look))
    if lower_bound_only:
        return 1 - risk, 1.0
    return 1 - risk, _upper_rate_of(~outcomes.failed, outcomes, (1 - LOW_SHARE) * delta, is_one_look)


def least_count(is_enough: Callable[[int], bool], least: int = 1) -> int | None:
    """The fewest episodes, from `least` up to the limit, that are enough. None if no number is."""
    counts = range(least, MAX_EPISODES + 1)
    place = bisect.bisect_left(counts, True, key=is_enough)
    return counts[place] if place < len(counts) else None


@dataclass(frozen=True)
class FailureRate(Estimator):
    """Counts how episodes ended. The certificate's first sentence gives its findings."""

    name = "episode_safety"
    delta_share = 0.6

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        endings = outcomes.endings
        return {
            "episode_safety": safety_interval(outcomes, delta, self.settings.lower_bound_only),
            "n_episodes": int(np.sum(~outcomes.unknown)),
            "n_failed": int(outcomes.failed.sum()),
            "n_cut_off": int(np.sum(endings == GOES_ON)),
            "n_lost": int(np.sum(endings == UNKNOWN)),
            "n_unsettled": int(np.sum(endings == UNSETTLED)),
            "n_finished": int(np.sum(endings == FINISHED)),
            "n_unsafe_starts": int(np.sum(outcomes.failed & (outcomes.lengths == 0))),
            "n_not_a_number": int(np.sum(outcomes.codes & ~ENDING == NOT_A_NUMBER)),
            "episode_steps": int(outcomes.steps.sum()),
            "longest_episode": int(outcomes.steps.max()),
        }
