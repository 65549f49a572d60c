"""Cutting a table into a few groups that fail at different rates, by a small decision tree.

No guarantee depends on this fit: a poor one gives no rules, and never false ones.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from safegym.utils.validation import Array

_MOST_LEAVES = 4
_LEAST_IN_A_LEAF = 8
_LEAST_SHARE = 0.02  # of the rows, in a leaf
_CHANCE = 0.05  # about how often a group whose rows all fail alike is split
_INDEPENDENT_CUTS = 5  # about how many of one column's cuts count as separate tests

# For some columns, by their positions, the range (low, high] of their values.
Leaf = dict[int, tuple[float, float]]


def is_in(leaf: Leaf, rows: Array) -> Array:
    """Whether each row lies in a leaf."""
    inside = np.ones(len(rows), dtype=bool)
    for column, (low, high) in leaf.items():
        inside &= ((rows[:, column] > low) | (low == -math.inf)) & (rows[:, column] <= high)
    return inside


def _log_likelihood(failures: Any, count: Any) -> Any:
    return special.xlogy(failures, failures / count) + special.xlogy(count - failures, 1 - failures / count)


def _short_number(low: float, high: float) -> float:
    """A number with few digits, from `low` up to but not at `high`."""
    candidates = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 17))
    return next((number for number in candidates if low <= number < high), low)


def _best_cut(rows: Array, failed: Array, least: int) -> tuple[float, int, float]:
    """The likelihood-ratio statistic, the column and the threshold of the cut that best separates failures."""
    count = len(rows)
    order = np.argsort(rows, axis=0, kind="stable")
    values = np.take_along_axis(rows, order, axis=0)
    failures_below = np.cumsum(failed[order], axis=0)[:-1]
    below = np.arange(1, count)[:, None]
    gains = _log_likelihood(failures_below, below) + _log_likelihood(failed.sum() - failures_below, count - below)
    is_allowed = (values[:-1] < values[1:]) & np.isfinite(values[:-1]) & (below >= least) & (count - below >= least)
    statistics = np.where(is_allowed, 2 * (gains - _log_likelihood(failed.sum(), count)), 0)
    place, column = np.unravel_index(statistics.argmax(), statistics.shape)
    threshold = _short_number(float(values[place, column]), float(values[place + 1, column]))
    return float(statistics[place, column]), int(column), threshold


def fit_leaves(rows: Array, failed: Array) -> list[Leaf]:
    """Leaves that together hold every row. A cut is kept only if its sides differ beyond chance."""
    least = max(_LEAST_IN_A_LEAF, int(_LEAST_SHARE * len(rows)))
    varying = int(np.sum(np.any(rows != rows[:1], axis=0)))
    leaves: list[Leaf] = [{}]
    if not varying or len(rows) < 2 * least:
        return leaves
    needed = special.chdtri(1, _CHANCE / (_INDEPENDENT_CUTS * varying))
    while len(leaves) < _MOST_LEAVES:
        members = [is_in(leaf, rows) for leaf in leaves]
        cuts = [_best_cut(rows[inside], failed[inside], least) for inside in members]
        statistic, column, threshold = max(cuts)
        if statistic < needed:
            break
        leaf = leaves.pop(cuts.index(max(cuts)))
        low, high = leaf.get(column, (-math.inf, math.inf))
        leaves += [leaf | {column: (low, threshold)}, leaf | {column: (threshold, high)}]
    return leaves
