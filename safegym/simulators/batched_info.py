"""The `info` of a batched env in one form: an array for each key, and a mask `_key` where only some rows have it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.simulators.base import LAST_OBSERVATION_KEYS
from safegym.simulators.layers import Info
from safegym.utils.arrays import objects, to_numpy, with_rows
from safegym.utils.validation import Array


def stacked_info(info: Any) -> Info:
    """That form of a batch's `info`, which may be a list with a mapping or None for each slot."""
    if isinstance(info, Mapping):
        return {key: to_numpy(value) for key, value in info.items()}
    rows = [row or {} for row in info]
    stacked: Info = {}
    for key in dict.fromkeys(key for row in rows for key in row if key not in LAST_OBSERVATION_KEYS):
        present = np.array([key in row for row in rows])
        stacked[key] = _column([row.get(key) for row in rows], present)
        stacked[f"_{key}"] = present
    return stacked


def _column(values: Sequence[Any], present: Array) -> Any:
    given = [to_numpy(value) for value, there in zip(values, present, strict=True) if there]
    if all(isinstance(value, Mapping) for value in given):
        return stacked_info(values)
    if not all(isinstance(value, int | float | np.number | np.bool_) for value in given):
        return objects(values)
    numbers = np.array(given)
    column = np.zeros(len(values), dtype=numbers.dtype)
    column[present] = numbers
    return column


def with_costs(info: Any, costs: Array) -> Any:
    """A batch's `info`, in its own form, with the costs that `step` gave as a value of their own."""
    if isinstance(info, Mapping):
        rest = {key: value for key, value in info.items() if key != "_cost"}
        return rest | {"cost": costs}
    return [{**(row or {}), "cost": cost} for row, cost in zip(info, costs, strict=True)]


def with_final_info(outer: Info, final: Info, ended: Array) -> Info:
    """The step's own info, where `outer` is that of the reset in the rows that `ended`."""
    merged: Info = {}
    everywhere = np.ones(len(ended), dtype=bool)
    for key in {**outer, **final}:
        if str(key).startswith("_") or key in (*LAST_OBSERVATION_KEYS, "final_info"):
            continue
        in_final = final.get(f"_{key}", everywhere) & (key in final)
        # A key that the last info lacks was added from outside, as by a wrapper, and so is the step's own.
        in_outer = outer.get(f"_{key}", everywhere) & (key in outer) & ~(ended & (key in final))
        merged[f"_{key}"] = in_final | in_outer
        if key not in final or key not in outer:
            merged[key] = final.get(key, outer.get(key))
        elif isinstance(final[key], Mapping):
            merged[key] = with_final_info(outer[key], final[key], ended)
        elif np.ndim(final[key]) == 0:
            merged[key] = final[key]
        else:
            merged[key] = with_rows(outer[key], final[key], in_final)
    return merged
