"""The warning: a threshold on the forecast's score, and bounds on how often it is right and wrong.

The threshold is set on episodes that the model was not fitted on. On the later ones it is fixed, so whether a safe
episode is flagged, and whether a failed one is flagged in time, are independent flips of two coins.
"""

import math
from dataclasses import dataclass

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.helpers.validation import Array
from safegym.methods.episode_findings import EarlyWarning
from safegym.models.bands import steps_to_end
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.stats.betting import upper_rate

LEAST_FAILED = 3  # among the episodes that certify it
_SETTING_SHARE = 0.5  # of the number of episodes that the model was fitted on


def lowest_scores(records: EpisodeRecords, scores: Array, lead: int) -> Array:
    """For each episode, its lowest score, and its lowest at least `lead` steps before its end."""
    lowest = np.full((len(records), 2), np.inf)
    acted = records.lengths > 0
    firsts = (np.cumsum(records.lengths) - records.lengths)[acted]
    if len(firsts):
        lowest[acted, 0] = np.minimum.reduceat(scores, firsts)
        lowest[acted, 1] = np.minimum.reduceat(np.where(steps_to_end(records.lengths) >= lead, scores, np.inf), firsts)
    return lowest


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
    count = max(enough, math.ceil(_SETTING_SHARE * fitted_on))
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
