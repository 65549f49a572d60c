"""Drawing states from a distribution that needs no simulator."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array, floats

States = str | Callable[[np.random.Generator, int], Any] | Array | SafeSet
MOST_REDRAWS = 100_000  # of a start, before a set is taken to hold none


class StartFilter(Protocol):
    """A set of states, outside which a start is drawn again."""

    def holds(self, rows: Array) -> Array:
        """Whether each state is in the set."""

    def to_dict(self) -> dict[str, Any]:
        """The set as plain data."""


def drawn_states(
    states: States, safe_set: SafeSet, names: Sequence[str], rng: np.random.Generator, count: int
) -> Array:
    """Independent states, with one a row. Text stands for the uniform distribution on the safe set."""
    if isinstance(states, str):
        return safe_set.sample(rng, count)
    if isinstance(states, SafeSet):
        return states.sample(rng, count)
    given = states(rng, count) if callable(states) else np.tile(states, (count, 1))
    rows = floats("what the states function returned", given)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or len(rows) != count:
        raise ArgumentError(f"states(rng, {count}) returned shape {rows.shape}: return {count} rows, one a state.")
    if rows.shape[1] != len(names):
        raise ArgumentError(f"states= gives {rows.shape[1]} coordinates: give the env's {len(names)}, {tuple(names)}.")
    return rows


def no_start_error() -> ArgumentError:
    """The error for a set that hardly any start lies in."""
    return ArgumentError(
        f"None of {MOST_REDRAWS:,} starts lay in the set of safe starts. Use the env and the states= that it was "
        f"found with."
    )


def drawn_until(draw: Callable[[int], Array], is_kept: Callable[[Array], Array], count: int) -> Array:
    """The first `count` drawn states that are kept."""
    parts: list[Array] = []
    kept = 0
    tried = 0
    while not parts or kept < count:
        states = draw(min(max(count, tried, 1), MOST_REDRAWS))
        parts.append(states[is_kept(states)])
        kept += len(parts[-1])
        tried += len(states)
        if tried > MOST_REDRAWS * (kept + 1):
            raise no_start_error()
    return np.concatenate(parts)[:count]
