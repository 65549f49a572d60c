"""Observations, actions and infos, which may be nested and may hold the arrays of NumPy, torch or JAX."""

import base64
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.utils.classes import is_a
from safegym.utils.validation import Array


def is_tensor(value: object) -> bool:
    """Whether `value` is an array of another library than NumPy."""
    return type(value) is not np.ndarray and hasattr(type(value), "__dlpack__") and not isinstance(value, np.ndarray)


def mapped(function: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`function` applied to each leaf of nested mappings and tuples, with the same leaves of `others`."""
    if type(value) is np.ndarray:
        return function(value, *others)
    if isinstance(value, Mapping):
        return {key: mapped(function, part, *(other[key] for other in others)) for key, part in value.items()}
    if isinstance(value, tuple):
        parts = [mapped(function, *together) for together in zip(value, *others, strict=True)]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return function(value, *others)


def first_leaf(value: Any) -> Any:
    """The first array or number in a nested value."""
    while type(value) is not np.ndarray and isinstance(value, Mapping | tuple) and len(value):
        value = next(iter(value.values())) if isinstance(value, Mapping) else value[0]
    return value


def _leaf_to_numpy(value: Any) -> Any:
    if not is_tensor(value):
        return value
    if is_a(value, "torch", "Tensor"):
        value = value.detach().cpu()
        return (value.float() if "bfloat" in str(value.dtype) else value).numpy()
    return np.asarray(value)


def to_numpy(value: Any) -> Any:
    """`value` with NumPy's arrays in place of tensors. They may share their memory."""
    return value if type(value) is np.ndarray else mapped(_leaf_to_numpy, value)


def in_library_of(model: Any, value: Any) -> Any:
    """An array as one of the library of `model`, on its device."""
    if is_a(model, "torch", "Tensor"):
        torch = sys.modules["torch"]
        if is_a(value, "torch", "Tensor"):
            return value.detach()
        return torch.as_tensor(np.array(value), device=model.device)
    if is_tensor(model):
        return model.__array_namespace__().asarray(value)
    return to_numpy(value)


def rows_of(value: Any, rows: Any) -> Any:
    """One row of a nested batch, or several. None stays None."""
    return mapped(lambda leaf: None if leaf is None else leaf[rows], value)


def with_rows(batch: Any, other: Any, rows: Array) -> Any:
    """A nested batch in which the rows of a mask come from another."""

    def choose(own: Any, replacing: Any) -> Any:
        return np.where(rows.reshape(-1, *[1] * (np.ndim(own) - 1)), replacing, own)

    return mapped(choose, batch, other)


def objects(items: Any) -> Array:
    """A list as an array with one object for each entry."""
    return np.fromiter(items, dtype=object, count=len(items))


def same(first: Array, second: Array, tolerance: Any = None) -> bool:
    """Whether two arrays agree up to rounding, which a solver's warm start can also cause."""
    allowed = 1e-9 if tolerance is None else tolerance
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-6, atol=allowed, equal_nan=True))


def stored_ends(interval: Sequence[float]) -> list[float | None]:
    """An interval as JSON can hold it, with None for an end that is infinite."""
    return [float(end) if math.isfinite(end) else None for end in interval]


def ends_of(stored: Sequence[float | None]) -> tuple[float, float]:
    """The inverse of `stored_ends`."""
    low, high = stored
    return -math.inf if low is None else low, math.inf if high is None else high


def packed(array: Any) -> dict[str, str]:
    """A column of numbers as text that keeps every bit, NaN and infinity too."""
    kind = array.dtype.newbyteorder("<")
    return {"dtype": kind.str, "base64": base64.b64encode(array.astype(kind).tobytes()).decode()}


def unpacked(stored: Mapping[str, str]) -> Any:
    """The inverse of `packed`, as an array that cannot be changed."""
    return np.frombuffer(base64.b64decode(stored["base64"]), dtype=stored["dtype"])
