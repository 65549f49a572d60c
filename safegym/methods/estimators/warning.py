"""The warning: a threshold on the score of the short-term risk estimate, and bounds on how often it is right and wrong.

The threshold is set on episodes that the model was not fitted on. On the later ones it is fixed, so whether a safe
episode is flagged, and whether a failed one is flagged in time, are independent flips of two coins.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.stats.betting import upper_rate
from safegym.stats.rounding import between
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Table
from safegym.utils.validation import Array

LEAST_FAILED = 3  # among the episodes that certify it
# The threshold is set on enough episodes to hold this many safe ones, within these multiples of the fitting episodes.
_SETTING_SAFE = 200
_LEAST_SETTING, _MOST_SETTING = 0.5, 1.4


class EarlyWarning(Frozen):
    """The certified rates of the warning flag, each as (low, high).

    Attributes:
        caught: The share of failed episodes in which it rises at least `lead` steps before the failure.
        false_warnings: The share of safe episodes in which it ever rises.
        n_caught, n_failed, n_warned, n_safe: The counts behind those.
    """

    lead: int
    caught: tuple[float, float]
    false_warnings: tuple[float, float]
    n_caught: int
    n_failed: int
    n_warned: int
    n_safe: int


def lowest_scores(records: EpisodeRecords, scores: Array, lead: int) -> Array:
    """For each episode, its lowest score, and its lowest at least `lead` steps before its end."""
    firsts = np.cumsum(records.lengths) - records.lengths
    early = np.maximum(records.lengths - lead + 1, 0)
    # Each episode is cut in two: the steps at which a warning is in time, and the rest.
    cuts = np.column_stack([firsts, firsts + early]).ravel()
    of_parts = np.minimum.reduceat(np.append(scores, np.inf), cuts).reshape(-1, 2)
    of_parts[np.column_stack([early, records.lengths - early]) == 0] = np.inf
    return np.column_stack([of_parts.min(axis=1), of_parts[:, 0]])


def safe_episodes_needed(false_warnings: float) -> int:
    """The fewest safe episodes that can place a threshold for this share of false warnings."""
    return max(5, math.ceil(1 / false_warnings) - 1)


@dataclass(frozen=True)
class Threshold:
    """The score below which the flag rises, and how many episodes went to setting it."""

    score: float
    episodes: int


def set_threshold(lowest: Array, endings: Array, fitted_on: int, false_warnings: float) -> Threshold | None:
    """The threshold from the first episodes after the fit, or None if they are too few.

    A new safe episode is below the k-th lowest of n others with the chance k / (n + 1).
    """
    safe = ~(episode_failed(endings) | episode_unknown(endings))
    enough = int(np.searchsorted(np.cumsum(safe), safe_episodes_needed(false_warnings))) + 1
    ample = int(np.searchsorted(np.cumsum(safe), _SETTING_SAFE)) + 1
    count = max(enough, math.ceil(np.clip(ample, _LEAST_SETTING * fitted_on, _MOST_SETTING * fitted_on)))
    if count > len(endings):
        return None
    scores = np.sort(lowest[:count, 0][safe[:count]])
    rank = min(max(1, math.floor(false_warnings * (len(scores) + 1))), len(scores))
    # Just below it, so that rounding cannot move a state that recurs across the threshold.
    score = scores[rank - 1] - 1e-6 * (1 + abs(scores[rank - 1]))
    return Threshold(float(score), count) if math.isfinite(score) else None


def certify_warning(lowest: Array, endings: Array, score: float, lead: int, delta: float) -> EarlyWarning | None:
    """Both rates, from episodes that came after the threshold was set. None if either has too few to go by.

    An unknown episode may belong to either group, so each bound takes it in whichever way is worse for that bound.
    """
    failed, unknown = episode_failed(endings), int(episode_unknown(endings).sum())
    safe = ~(failed | episode_unknown(endings))
    if failed.sum() < LEAST_FAILED or not safe.any():
        return None

    def interval(hits: int, trials: int) -> tuple[float, float]:
        low = 1 - upper_rate(trials - hits + unknown, trials + unknown, delta / 4)
        return low, upper_rate(hits + unknown, trials + unknown, delta / 4)

    n_caught, n_warned = int(np.sum(lowest[failed, 1] < score)), int(np.sum(lowest[safe, 0] < score))
    return EarlyWarning(
        lead=lead,
        caught=interval(n_caught, int(failed.sum())),
        false_warnings=interval(n_warned, int(safe.sum())),
        n_caught=n_caught,
        n_failed=int(failed.sum()),
        n_warned=n_warned,
        n_safe=int(safe.sum()),
    )


@dataclass(frozen=True)
class WarningFlag(Estimator):
    """Sets the threshold and bounds both of its rates. `Forecast` holds it, and gives it the scores.

    Attributes:
        lowest: What `lowest_scores` gives, for the episodes after the fit.
    """

    name = "warning"
    delta_share = 0.08

    lead: int = 1
    lowest: tuple[Array, ...] = ()

    def with_scores(self, records: EpisodeRecords, scores: Array) -> Self:
        """The estimator with some more episodes, whose time steps have these scores."""
        return dataclasses.replace(self, lowest=(*self.lowest, lowest_scores(records, scores, self.lead)))

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        if self.lowest:
            lowest = np.concatenate(self.lowest)
            fitted_on = len(outcomes) - len(lowest)
            endings = outcomes.endings[fitted_on:]
            if threshold := set_threshold(lowest, endings, fitted_on, self.settings.false_warnings):
                later = slice(threshold.episodes, None)
                if warning := certify_warning(lowest[later], endings[later], threshold.score, self.lead, delta):
                    return {"warning": warning, "warning_lead": self.lead, "threshold": threshold.score}
        return {"no_warning": self._why_there_is_none(outcomes), "warning_lead": self.lead, "threshold": None}

    def _why_there_is_none(self, outcomes: Outcomes) -> str:
        if self.settings.lower_bound_only:
            return "There is no warning flag, since lower_bound_only=True fits nothing."
        if not self.settings.dimension:
            return "There is no warning flag, since the state has no numbers. Pass features= (--features)."
        failed = int(outcomes.failed.sum())
        safe = int(np.sum(~outcomes.unknown)) - failed
        enough_failed = 10 * LEAST_FAILED
        enough_safe = 7 * safe_episodes_needed(self.settings.false_warnings)
        if failed >= enough_failed and safe >= enough_safe:
            return "There is no warning flag, since the states show nothing of a failure to come. Try other features=."
        return (
            f"There is no warning flag, since {failed:,} failed and {safe:,} safe episodes are too few to learn one "
            f"from. About {enough_failed} failed and {enough_safe:,} safe ones would be enough."
        )

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        warning = findings["warning"]
        if not wording.has_steps:
            return []
        if warning is None:
            return [findings["no_warning"]] if findings["no_warning"] and findings["n_failed"] else []
        steps = "1 step" if warning.lead == 1 else f"{warning.lead} steps"
        return [
            f"The warning rose at least {steps} ahead in {warning.n_caught:,} of {warning.n_failed:,} failed episodes, "
            f"and falsely in {warning.n_warned:,} of {warning.n_safe:,} safe ones{wording.within}, which were kept "
            f"apart to test it. So it catches {between(warning.caught)} of failures, and rises in "
            f"{between(warning.false_warnings)} of safe episodes."
        ]
