"""Signs that logged rows are not independent. Passing these tests does not prove that they are."""

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array

_DEVIATIONS = 6
_EPISODES = "Add an `episode` column, so that one step of each episode is taken."
_OVERRIDE = "If the rows really are independent, pass independent=True (--independent)."


def row_keys(rows: Array) -> Array:
    """One integer a row, the same for equal rows."""
    bits = np.ascontiguousarray(rows + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in bits.T:
        keys = (keys ^ column ^ (column >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _far_above(count: float, by_chance: float) -> bool:
    return bool(count > by_chance + _DEVIATIONS * np.sqrt(2 * by_chance + 1))


def check_not_consecutive(states: Array, successors: Array) -> None:
    """Refuse rows of which each starts where the one before ended."""
    moved = (states != successors).any(axis=1)[:-1]

    def links(following: Array) -> int:
        return int((np.isclose(successors[:-1], following, rtol=1e-6, atol=0).all(axis=1) & moved).sum())

    chained = links(states[1:])
    if _far_above(chained, links(np.random.default_rng(0).permutation(states[1:]))):
        raise ArgumentError(
            f"In {chained:,} of {len(states):,} rows the next state is the following row's state. Consecutive "
            f"steps of a trajectory are not independent. {_EPISODES}"
        )


def check_not_copied(states: Array, successors: Array) -> None:
    """Refuse a file with no labels in which every row is repeated. Copies would pass for further draws."""
    copies = np.gcd.reduce(np.unique(row_keys(np.hstack([states, successors])), return_counts=True)[1])
    if copies > 1:
        raise ArgumentError(
            f"Every row stands {copies:,} times, or a multiple of that. Remove the copies; if they are separate "
            "draws from a deterministic system, add a `group` column."
        )


def check_episodes_apart(states: Array, successors: Array, episodes: Array) -> None:
    """Refuse episodes that mostly end where the next begins."""
    ends = np.flatnonzero(episodes[1:] != episodes[:-1])
    ends = ends[(states[ends] != successors[ends]).any(axis=1)]
    joined = int(np.isclose(successors[ends], states[ends + 1], rtol=1e-6, atol=0).all(axis=1).sum())
    if joined > 0.9 * len(ends) > 2:
        raise ArgumentError(
            f"{joined:,} episodes end at the first state of the next. Either an autoreset replaced the true last "
            "state, which hides exits, or one trajectory was cut into pieces. Log the last state of real episodes."
        )


def check_no_pattern(states: Array, successors: Array, repeats_explained: bool) -> None:
    """Refuse states that repeat, follow from other rows or resemble their neighbours more than chance explains."""
    count = len(states)
    distinct, repeats = np.unique(row_keys(states), return_counts=True)
    # Rounded or discrete states meet by chance, so the same count is made for states moved by one step.
    step = np.diff(np.unique(states[:, 0])).min(initial=np.inf)
    step = max(step, 1e-12 * np.abs(states[:, 0]).max())
    known = np.sort(_cells(states, step, 0))
    beside = _among(_cells(states, step, 1), known).mean()
    if not repeats_explained and _far_above(count - len(distinct), 1.5 * beside * count):
        raise ArgumentError(
            f"Only {len(distinct):,} of {count:,} states differ; one is there {repeats.max():,} times. "
            f"If these are draws from one state, add a `group` column. {_OVERRIDE}"
        )
    moved = successors[(states != successors).any(axis=1) & np.isfinite(successors).all(axis=1)]
    linked = int(_among(row_keys(moved), distinct).sum())
    if _far_above(linked, 1.5 * _among(_cells(moved, step, 1), known).sum()):
        raise ArgumentError(
            f"In {linked:,} of {count:,} rows the next state is another row's state, as in shuffled or "
            f"interleaved trajectories. {_EPISODES} {_OVERRIDE}"
        )
    for coordinate, column in enumerate(states.T):
        sides = (column > np.median(column)) - np.mean(column > np.median(column))
        likeness = sides[1:] @ sides[:-1] / max(sides @ sides, 1e-300)
        if min(np.sum(sides > 0), np.sum(sides < 0)) > 0.05 * count and abs(likeness) * np.sqrt(count) > _DEVIATIONS:
            raise ArgumentError(
                f"Neighbouring rows are correlated in coordinate {coordinate + 1} (r = {likeness:.2f}), as along a "
                f"trajectory, on a grid or in a sorted file. {_EPISODES} {_OVERRIDE}"
            )


def _cells(rows: Array, step: float, offset: int) -> Array:
    """Row keys with the first coordinate counted in steps, and moved by `offset` of them."""
    counted = rows.copy()
    counted[:, 0] = np.round(rows[:, 0] / step) + offset
    return row_keys(counted)


def _among(keys: Array, ordered: Array) -> Array:
    """Whether each of `keys`, taken in rising order, is in `ordered`. It is several times faster than `np.isin`."""
    keys = np.sort(keys)
    return np.asarray(ordered[np.searchsorted(ordered, keys).clip(max=len(ordered) - 1)] == keys)
