"""Bounds on a ratio of means that hold for every number of episodes at once. docs/guarantee.md has the proof.

Each episode has N moments, of which X, at most `most`, are followed by a failure. The ratio is E X / E N.
"""

import numpy as np

from safegym.utils.validation import Array

# The shares of the wealth that are bet, fixed in advance. Where nothing fails the boldest does best, so it gets more.
_BETS = np.append(np.geomspace(0.01, 0.9, 11), 0.999)
_LOG_WEIGHTS = np.log(np.append(np.full(11, 0.75 / 11), 0.25))


def _log_wealth(gains: Array, counts: Array) -> float:
    """The mean wealth of the bets, where each of `gains`, which are at least -1, came `counts` times."""
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(np.log1p(_BETS[:, None] * gains) @ counts + _LOG_WEIGHTS))


def upper_ratio(hits: Array, moments: Array, counts: Array, most: int, delta: float) -> float:
    """A bound that is ever below the true ratio with probability at most `delta`.

    Args:
        hits, moments, counts: The distinct pairs (X, N), and how many episodes had each.
    """
    low, high = 0.0, 1.0
    for _ in range(36):
        ratio = (low + high) / 2
        gains = (ratio * moments - hits) / (most * (1 - ratio))  # at least -1, since X is at most N and `most`
        if _log_wealth(gains, counts) >= -np.log(delta):
            high = ratio
        else:
            low = ratio
    return high


def upper_rate(hits: float, trials: int, delta: float) -> float:
    """`upper_ratio` for the chance of an event that comes at most once a trial."""
    return upper_ratio(np.array([0, 1]), np.ones(2), np.array([trials - hits, hits]), 1, delta)


def exceeds_chance(hits: Array, moments: Array, ratio: float, most_moments: int) -> float:
    """A p-value for "the true ratio is at most `ratio`", from episodes of at most `most_moments` moments."""
    gains = (hits - ratio * moments) / max(ratio * most_moments, 1e-12)
    return float(np.exp(-max(0.0, _log_wealth(gains, np.ones(len(gains))))))


def shows_a_positive_mean(differences: Array, delta: float) -> bool:
    """A test of differences that are -1, 0 or 1. It ever errs with probability at most `delta`."""
    counts = np.array([np.sum(differences < 0), np.sum(differences > 0)])
    return bool(counts[1] > counts[0] and _log_wealth(np.array([-1.0, 1.0]), counts) >= -np.log(delta))


def upper_mean_difference(differences: Array, delta: float) -> float:
    """A bound on the mean of differences that are -1, 0 or 1. It is ever too low with probability at most `delta`."""
    counts = np.array([np.sum(differences == value) for value in (-1, 0, 1)])
    return 2 * upper_ratio(np.array([0, 0.5, 1]), np.ones(3), counts, 1, delta) - 1
