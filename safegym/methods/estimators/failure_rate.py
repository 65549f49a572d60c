"""The interval for the chance that a whole episode has no failure."""

import bisect
from dataclasses import dataclass

import numpy as np

from safegym.methods.estimators.base import Estimator, Findings, Outcomes
from safegym.problem.rule import ENDING, FINISHED, GOES_ON, NOT_A_NUMBER, UNKNOWN, UNSETTLED
from safegym.stats.betting import upper_rate
from safegym.stats.binomial import upper_bound
from safegym.utils.validation import MAX_EPISODES

LOW_SHARE = 0.75  # of its δ goes to the lower bound, and the rest to the upper one
_FIXED_COUNT_SHARE = 0.9  # of each end's δ goes to the exact bound at a fixed count, and the rest to any other count


def _upper_rate(hits: int, total: int, outcomes: Outcomes, delta: float) -> float:
    if outcomes.fixed_count is None:
        exact_share = 0.0
    else:
        exact_share = 1.0 if outcomes.is_complete else _FIXED_COUNT_SHARE
    if total == outcomes.fixed_count:
        return float(upper_bound(hits, total, 1 - delta * exact_share))
    return upper_rate(hits, total, delta * (1 - exact_share))


def safety_interval(outcomes: Outcomes, delta: float) -> tuple[float, float]:
    """Bounds on the chance of a safe episode. An unknown episode counts against each of them."""
    total = len(outcomes)
    maybe_failed = outcomes.failed | outcomes.unknown
    risk = _upper_rate(int(maybe_failed.sum()), total, outcomes, LOW_SHARE * delta)
    n_discarded, discarded_failures = outcomes.discarded
    if n_discarded:
        # Starting again must be no second chance, so the run is also judged as if it had gone on.
        if total == outcomes.fixed_count and n_discarded <= total:
            maybe_failed = maybe_failed[: total - n_discarded]
        hits = discarded_failures + int(maybe_failed.sum())
        risk = max(risk, _upper_rate(hits, n_discarded + len(maybe_failed), outcomes, LOW_SHARE * delta))
    maybe_safe = total - int(outcomes.failed.sum())
    return 1 - risk, _upper_rate(maybe_safe, total, outcomes, (1 - LOW_SHARE) * delta)


def episodes_to_settle(
    required: float, delta: float, failure_rate: float, unknown_rate: float = 0.0, least: int = 1
) -> int | None:
    """The episodes after which a requirement is met or missed, if they fail and are unknown at these rates.

    It is None if no number from `least` up to the limit would do.
    """

    def is_settled(total: int) -> bool:
        low = 1 - upper_rate((failure_rate + unknown_rate) * total, total, LOW_SHARE * delta)
        high = upper_rate((1 - failure_rate) * total, total, (1 - LOW_SHARE) * delta)
        return low >= required or high < required

    counts = range(least, MAX_EPISODES + 1)
    place = bisect.bisect_left(counts, True, key=is_settled)
    return counts[place] if place < len(counts) else None


@dataclass(frozen=True)
class FailureRate(Estimator):
    """Counts how episodes ended. The certificate's first sentence gives its findings."""

    name = "episode_safety"
    delta_share = 0.6

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        endings = outcomes.endings
        return {
            "episode_safety": safety_interval(outcomes, delta),
            "n_episodes": int(np.sum(~outcomes.unknown)),
            "n_failed": int(outcomes.failed.sum()),
            "n_cut_off": int(np.sum(endings == GOES_ON)),
            "n_lost": int(np.sum(endings == UNKNOWN)),
            "n_unsettled": int(np.sum(endings == UNSETTLED)),
            "n_finished": int(np.sum(endings == FINISHED)),
            "n_unsafe_starts": int(np.sum(outcomes.failed & (outcomes.lengths == 0))),
            "n_not_a_number": int(np.sum(outcomes.codes & ~ENDING == NOT_A_NUMBER)),
            "episode_steps": int(outcomes.lengths.sum()),
            "longest_episode": int(outcomes.lengths.max()),
        }
