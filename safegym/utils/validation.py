"""Checks of plain arguments, and the limits of size."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safegym.errors import ArgumentError

Array = NDArray[Any]
Columns = dict[str, Array]

MAX_COEFFICIENTS = 4096
MAX_DEGREE = 40
MAX_DIMENSION = 4096
MAX_DRAWS = 10**6
MAX_EPISODES = 10**8
MAX_HORIZON = 10**5
MAX_STORED_NUMBERS = 5 * 10**7
MAX_STEPS = 10**10


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float if it lies strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ArgumentError(f"{name}={value!r} is not allowed: give a number in ({low:g}, {high:g}), ends excluded.")
    return float(value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    return number(name, value, 0, 1)


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`. A whole float, such as 2e5, is accepted."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= value <= high:
        span = f"of at least {low}" if math.isinf(high) else f"from {low} to the limit of {high:,}"
        raise ArgumentError(f"{name}={value!r} is not allowed: give a whole number {span}.")
    return int(value)


def floats(name: str, value: ArrayLike) -> Array:
    """Return `value` as a float64 array."""
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name}={value!r:.200} is not allowed: give an array of numbers.") from error


def vector(name: str, value: ArrayLike, *, finite: bool = True) -> Array:
    """Return a read-only copy of `value` with one axis."""
    result = np.array(floats(name, value), ndmin=1)
    if result.ndim != 1 or result.size == 0 or (~np.isfinite(result) if finite else np.isnan(result)).any():
        kind = "finite numbers" if finite else "numbers"
        raise ArgumentError(f"{name}={value!r:.200} is not allowed: give a flat list of {kind}, one a coordinate.")
    result.flags.writeable = False
    return result


def state_rows(states: ArrayLike, dimension: int | None) -> tuple[Array, bool]:
    """Return one state or a batch as rows, and whether it was a single state."""
    array = floats("states", states)
    if array.ndim == 1 and dimension == 1 and array.size != 1:
        array = array[:, None]
    rows = np.atleast_2d(array)
    if rows.ndim != 2 or dimension not in (None, rows.shape[1]):
        raise ArgumentError(
            f"States of shape {array.shape} do not fit dimension {dimension}: "
            f"give one state of {dimension} numbers, or one such state a row."
        )
    return rows, array.ndim < 2


def check_sample_size(n_states: int, n_draws: int, horizon: int, width: int) -> None:
    """Refuse a sample past the limits. `width` is the count of numbers kept for each state."""
    for what, size, limit in (
        ("draws a state", n_draws, MAX_DRAWS),
        ("simulator steps", n_states * n_draws * horizon, MAX_STEPS),
        ("numbers in memory", n_states * width, MAX_STORED_NUMBERS),
    ):
        if size > limit:
            raise ArgumentError(
                f"{n_states:,} states with {n_draws:,} draws each need {size:,} {what}; the limit is {limit:,}. "
                "Ask for a weaker guarantee or a lower degree, or use Calibrated or Exact."
            )


def show_state(state: Sequence[float] | Array) -> str:
    """A state as short text."""
    values = [f"{value:.4g}" for value in np.ravel(state)]
    return "(" + ", ".join(values if len(values) <= 12 else [*values[:10], "..."]) + ")"
