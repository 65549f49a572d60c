"""Bounds on a ratio of means that hold for every number of episodes at once. docs/guarantee.md has the proof.

Each episode has N moments, of which X, at most `most`, are followed by a failure. The ratio is E X / E N.
"""

import math
from collections.abc import Callable

import numpy as np

from safegym.utils.validation import Array

# The shares of the wealth that are bet, fixed in advance. Where nothing fails the boldest does best, so it gets more.
_BETS = np.append(np.geomspace(0.01, 0.9, 11), 0.999)
_LOG_WEIGHTS = np.log(np.append(np.full(11, 0.75 / 11), 0.25))
PLANNED_SHARE = 0.8  # of the wealth, where the number of trials can be planned
_MOST_DISTINCT = 2**14


def _log_wealth(gains: Array, counts: Array) -> float:
    """The mean wealth of the bets, where each of `gains`, which are at least -1, came `counts` times."""
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(np.log1p(_BETS[:, None] * gains) @ counts + _LOG_WEIGHTS))


def _least_refuted(log_wealth: Callable[[float], float], highest: float, delta: float) -> float:
    """The least number up to `highest` at which a wealth that rises with it reaches 1 / δ; or else `highest`."""
    low, high = 0.0, highest
    if delta == 0:
        return high
    for _ in range(36):
        middle = (low + high) / 2
        if log_wealth(middle) >= -np.log(delta):
            high = middle
        else:
            low = middle
    return high


def upper_ratio(hits: Array, moments: Array, counts: Array, most: int, delta: float) -> float:
    """A bound that is ever below the true ratio with probability at most `delta`.

    Args:
        hits, moments, counts: The distinct pairs (X, N), and how many episodes had each.
    """

    def log_wealth(ratio: float) -> float:
        gains = (ratio * moments - hits) / (most * (1 - ratio))  # at least -1, since X is at most N and `most`
        return _log_wealth(gains, counts)

    return _least_refuted(log_wealth, 1.0, delta)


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


def upper_rate_with_a_plan(hits: Array, trials: Array, planned: Array, delta: float) -> float:
    """`upper_rate`, with most of the wealth on stakes that do best at a planned number of trials.

    Args:
        hits, trials, planned: For each stretch of the trials, its counts, and the number of trials in all that was
            planned from the stretches before it. An infinite number stakes nothing.
    """
    counts = np.array([np.sum(trials - hits), np.sum(hits)])
    boldness = np.sqrt(-2 * np.log(PLANNED_SHARE * delta) / planned)

    def log_wealth(rate: float) -> float:
        odds = rate / (1 - rate)
        # The stakes fall more slowly than the odds rise, so the wealth rises with the rate.
        stakes = np.minimum(np.tanh(boldness / np.sqrt(odds)), _BETS[-1])
        of_the_plan = hits @ np.log1p(-stakes) + (trials - hits) @ np.log1p(stakes * odds)
        of_all_stakes = _log_wealth(np.array([odds, -1]), counts)
        return float(np.logaddexp(np.log(PLANNED_SHARE) + of_the_plan, np.log1p(-PLANNED_SHARE) + of_all_stakes))

    return _least_refuted(log_wealth, 1.0, delta)


def rules_out_the_rate(rate: float, hits: int, trials: int, delta: float) -> bool:
    """Whether `upper_rate` is at most `rate`."""
    return bool(_log_wealth(np.array([rate / (1 - rate), -1]), np.array([trials - hits, hits])) >= -np.log(delta))


def _coarsened(values: Array) -> tuple[Array, Array]:
    """The distinct values, which are at least 0, and their counts. Many are first rounded down, which is safe."""
    if len(values) > _MOST_DISTINCT:
        mantissas, exponents = np.frexp(values)
        values = np.ldexp(np.floor(mantissas * _MOST_DISTINCT) / _MOST_DISTINCT, exponents)
    return np.unique(values, return_counts=True)


def lower_mean(values: Array, delta: float) -> float:
    """A bound on the mean of finite values that are at least 0. It is ever too high with probability `delta`."""
    if not values.any():
        return 0.0
    distinct, counts = _coarsened(values)
    mean = float(values.mean())
    return mean - _least_refuted(lambda less: _log_wealth(distinct / (mean - less) - 1, counts), mean, delta)


def mean_is_at_most(limit: float, values: Array) -> float:
    """A p-value for "the mean of these finite values, which are at least 0, is at most `limit`"."""
    distinct, counts = _coarsened(values)
    return float(np.exp(-max(0.0, _log_wealth(distinct / max(limit, 1e-300) - 1, counts))))


def upper_rate_per_unit(failed: Array, exposures: Array, delta: float) -> float:
    """A bound on the failures for each unit of exposure, which is finite and at least 0. It may be far above 1."""
    of_safe, safe_counts = _coarsened(exposures[~failed])
    of_failed, failed_counts = _coarsened(exposures[failed])
    counts = np.concatenate([safe_counts, failed_counts])

    def log_wealth(rate: float) -> float:
        return _log_wealth(np.concatenate([rate * of_safe, rate * of_failed - 1]), counts)

    if not exposures.any():
        return math.inf
    highest = float((failed.sum() + 1) / exposures.sum())
    while log_wealth(highest) < -np.log(delta):
        highest *= 2
    return _least_refuted(log_wealth, highest, delta)
