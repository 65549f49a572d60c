"""Exact binomial bounds."""

import bisect
import math
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import special

from safegym.utils.validation import Array

_HALVINGS = 8


def complement(probability: float) -> float:
    """One minus `probability` as it was written, so that 1 - 0.07 is 0.93 and not 0.9299999999999999."""
    return float(1 - Decimal(repr(probability)))


def upper_bound(hits: Any, trials: Any, level: float) -> Array:
    """The one-sided Clopper-Pearson bound: at or above the true rate with probability at least `level`."""
    misses = np.asarray(trials) - hits
    return np.where(misses > 0, special.betaincinv(hits + 1, np.maximum(misses, 1e-9), level), 1.0)


def randomised_upper_bound(hits: Array, trials: Any, level: float, coins: Array) -> Array:
    """An upper bound that holds with probability `level`, where `upper_bound` overshoots that since hits are whole.

    `coins` are uniform on [0, 1], and independent of the hits. Each says how much of its count's own probability is
    taken to lie above that count.
    """
    uppers, some = upper_bound(hits, trials, level), hits > 0
    hits, trials, coins = hits[some], np.broadcast_to(trials, some.shape)[some], coins[some]
    low, high = upper_bound(hits - 1, trials, level), uppers[some]
    for _ in range(_HALVINGS):  # `high` stays at or above the exact bound, so stopping early is safe
        middle = (low + high) / 2
        above = 1 - coins * cdf(hits - 1, trials, middle) - (1 - coins) * cdf(hits, trials, middle)
        low, high = np.where(above < level, middle, low), np.where(above < level, high, middle)
    uppers[some] = high
    return uppers


def lower_bound(hits: Any, trials: Any, level: float) -> Array:
    """The one-sided Clopper-Pearson bound from below."""
    return 1 - upper_bound(np.asarray(trials) - hits, trials, level)


def cdf(hits: Any, trials: Any, rate: Any) -> Array:
    """P(Binomial(trials, rate) <= hits), for hits from 0."""
    misses = np.asarray(trials) - hits
    return np.where(misses > 0, special.betaincc(hits + 1, np.maximum(misses, 1), rate), 1.0)


def tolerated_hits(trials: int, rate: float, delta: float) -> int:
    """The largest r with P(Binomial(trials, rate) <= r) <= delta, or -1 if there is none."""
    return bisect.bisect_right(range(trials), delta, key=lambda hits: float(cdf(hits, trials, rate))) - 1


def trials_for_no_hit(rate: float, delta: float) -> int:
    """The fewest trials in which no hit rules out `rate` with confidence 1 - delta."""
    return math.ceil(math.log(delta) / math.log1p(-rate))
