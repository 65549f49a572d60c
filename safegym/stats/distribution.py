"""Bounds on the mean, the quantiles and the tails of a number, which hold for every count of episodes at once.

Each function is for an upper end. A lower end is the upper one of the negated values.
"""

import bisect
import math

import numpy as np
from scipy import special

from safegym.stats.betting import lower_mean, rules_out_the_rate
from safegym.stats.binomial import complement
from safegym.utils.validation import Array

_LOW_LEVELS = (
    0.0001,
    0.001,
    0.005,
    0.01,
    0.02,
    0.025,
    0.03,
    0.04,
    0.05,
    0.06,
    0.08,
    0.1,
    0.15,
    0.2,
    0.25,
    0.3,
    0.35,
    0.4,
    0.45,
)
LEVELS = (*_LOW_LEVELS, 0.5, *(complement(level) for level in reversed(_LOW_LEVELS)))


def room_below(high: float, values: Array) -> Array:
    """How far each value is below `high`. One that is infinitely far is taken to be as near as the finite ones."""
    room = high - values
    is_finite = np.isfinite(room)
    return np.where(is_finite, room, room[is_finite].max(initial=0))


def upper_mean(values: Array, high: float, delta: float) -> float:
    """A bound on the mean of values that cannot exceed `high`."""
    return high - lower_mean(room_below(high, values), delta) if math.isfinite(high) else high


def upper_quantiles(values: Array, high: float, delta: float) -> Array:
    """A bound on the quantile at each of `LEVELS`, each of which is wrong with probability at most `delta`."""
    count = len(values)
    candidates = np.append(np.sort(values), high)

    def bound_at(level: float) -> float:
        # The quantile is at most a value if the share that lies beyond it is shown to be at most 1 - level.
        def is_a_bound(place: int) -> bool:
            return rules_out_the_rate(1 - level, count - 1 - place, count, delta)

        return float(candidates[bisect.bisect_left(range(count), True, key=is_a_bound)])

    return np.array([bound_at(level) for level in LEVELS])


def upper_tail_mean(fitting: Array, later: Array, high: float, tail: float, delta: float) -> float:
    """A bound on the mean of the highest `tail` of the values. The `fitting` ones only place its threshold."""
    fitting = fitting[np.isfinite(fitting)]
    if not (math.isfinite(high) and len(fitting) and len(later)):
        return high
    threshold = float(np.quantile(fitting, 1 - tail, method="inverted_cdf"))
    excess = np.maximum(later - threshold, 0)
    return min(high, threshold + upper_mean(excess, high - threshold, delta) / tail)


def lowest_tail_mean(quantiles: Array, high: float, tail: float) -> float:
    """A bound on the mean of the lowest `tail` of the values, from what `upper_quantiles` gave."""
    widths = np.diff(np.minimum([0, *LEVELS, 1], tail))
    bounds = np.append(quantiles, high)[widths > 0]
    return math.inf if np.isposinf(bounds).any() else float(bounds @ widths[widths > 0] / tail)


def tail_mean(values: Array, tail: float) -> float:
    """The measured mean of the highest `tail` of the values, with a part of the one at its edge."""
    weights = np.clip(tail * len(values) - np.arange(len(values)), 0, 1)
    return float(np.average(np.sort(values)[::-1][weights > 0], weights=weights[weights > 0]))


def student_interval(values: Array, delta: float) -> tuple[float, float]:
    """Student's interval for the mean. It is approximate, and far too narrow where rare episodes matter."""
    if len(values) < 2 or not np.isfinite(values).all():
        return -math.inf, math.inf
    reach = special.stdtrit(len(values) - 1, 1 - delta / 2) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - reach), float(values.mean() + reach)
