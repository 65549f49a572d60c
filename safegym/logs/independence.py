"""Signs that logged rows are not independent. Passing these tests does not prove that they are."""

from collections.abc import Callable

import numpy as np

from safegym.errors import ArgumentError
from safegym.stats.binomial import cdf
from safegym.utils.validation import Array

_DEVIATIONS = 6
_EPISODES = "Add a column `episode`, or `done` with `env` where several envs are interleaved."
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


def check_no_autoreset(firsts: Array, lasts: Array, before_lasts: Array, middles: Array) -> None:
    """Refuse episodes that end at the first state of another more often than chance explains, in any order of rows.

    Args:
        firsts, lasts: The state that each episode began at, and that each safe one ended at.
        before_lasts: The state one step before each of `lasts`.
        middles: States that other steps came to, which show how often a first state is met by chance.
    """
    lasts = lasts[(lasts != before_lasts).any(axis=1)]
    if len(lasts) == 0:
        return
    known = np.unique(row_keys(firsts))
    joined, by_chance = (int(_among(row_keys(states), known).sum()) for states in (lasts, middles))
    alike = len(lasts) - len(np.unique(row_keys(lasts)))
    # States with many digits in several coordinates never meet by chance. Others may have been lucky so far.
    digits = sum(_significant_digits(column) for column in lasts[:1000].T if np.ptp(column) > 0)
    luck = 1e-9 if digits >= 14 and not (by_chance or alike) else 1
    rate = (
        (by_chance + luck) / (len(middles) + 1) if len(middles) >= len(lasts) / 2 else (2 * alike + luck) / len(lasts)
    )
    if cdf(len(lasts) - joined, len(lasts), 1 - min(1.0, 3 * rate)) < 1e-6:
        raise ArgumentError(
            f"{joined:,} episodes end at the first state of another. Either an autoreset replaced the true last state, "
            "which hides failures, or one trajectory was cut into pieces. Log the last state of real episodes; for an "
            f"SB3 VecEnv that is info['terminal_observation']. {_OVERRIDE}"
        )


def _significant_digits(values: Array) -> int:
    """The fewest digits that write all of these numbers, up to 15."""
    values = values[np.isfinite(values) & (values != 0)]
    scaled = values / 10 ** np.floor(np.log10(np.abs(values)))
    return next(
        (digits for digits in range(1, 12) if np.allclose(scaled, scaled.round(digits - 1), rtol=1e-14, atol=0)), 15
    )


def check_no_pattern(states: Array, successors: Array, repeats_explained: bool) -> None:
    """Refuse states that repeat, follow from other rows or resemble their neighbours more than chance explains."""
    count = len(states)
    distinct, repeats = np.unique(row_keys(states), return_counts=True)
    # Rounded or discrete states meet by chance, so the same count is made for states moved by one step.
    grid = _grid_of(states[:, 0])
    known = np.sort(_cells(states, grid, 0))
    beside = _among(_cells(states, grid, 1), known).mean()
    if not repeats_explained and _far_above(count - len(distinct), 1.5 * beside * count):
        raise ArgumentError(
            f"Only {len(distinct):,} of {count:,} states differ; one is there {repeats.max():,} times. "
            f"If these are draws from one state, add a `group` column. {_OVERRIDE}"
        )
    moved = successors[(states != successors).any(axis=1) & np.isfinite(successors).all(axis=1)]
    linked = int(_among(row_keys(moved), distinct).sum())
    if _far_above(linked, 1.5 * _among(_cells(moved, grid, 1), known).sum()):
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


def _grid_of(values: Array) -> Callable[[Array], Array]:
    """The step between the numbers that could have been written near each: in decimals, digits or single precision."""
    least = max(np.diff(np.unique(values)).min(initial=np.inf), 1e-12 * np.abs(values).max())
    digits, single = _significant_digits(values), bool((values.astype(np.float32) == values).all())

    def step_at(near: Array) -> Array:
        step = np.maximum(least, 10 ** (np.floor(np.log10(np.maximum(np.abs(near), 1e-300))) - digits + 1))
        return np.asarray(np.maximum(step, np.spacing(np.abs(near).astype(np.float32))) if single else step)

    return step_at


def _cells(rows: Array, grid: Callable[[Array], Array], offset: int) -> Array:
    """Row keys with the first coordinate counted in steps of its grid, and moved by `offset` of them."""
    steps = grid(rows[:, 0])
    return row_keys(np.column_stack([np.round(rows[:, 0] / steps) + offset, np.log(steps).round(3), rows[:, 1:]]))


def _among(keys: Array, ordered: Array) -> Array:
    """Whether each of `keys`, taken in rising order, is in `ordered`. It is several times faster than `np.isin`."""
    keys = np.sort(keys)
    return np.asarray(ordered[np.searchsorted(ordered, keys).clip(max=len(ordered) - 1)] == keys)
