"""A value for each slot at each tick, kept so that it can be read back episode by episode."""

import itertools

import numpy as np

from safegym.helpers.validation import Array

_FIRST_NUMBERS, _GROWTH = 2**22, 4
_SPARE_ROWS = 5  # with a power of two between them, one slot's ticks would compete for one place in the cache
_ROWS_AT_ONCE = 2**15
_FEW_COLUMNS = 8


class Tape:
    """One array that grows, since the system gives memory far more quickly in one piece than in many."""

    def __init__(self) -> None:
        self.ticks = 0
        self._values: Array = np.empty(0)

    def append(self, rows: Array) -> None:
        """Keep a copy of one tick's rows."""
        if self.ticks == len(self._values) or rows.dtype != self._values.dtype:
            self._make_room(rows)
        place = self._values[self.ticks, : len(rows)]
        if rows.ndim == 2 and rows.shape[1] <= _FEW_COLUMNS and not rows.flags.c_contiguous:
            for column in range(rows.shape[1]):  # NumPy is slow to copy many short rows
                place[:, column] = rows[:, column]
        else:
            place[...] = rows
        self.ticks += 1

    def _make_room(self, rows: Array) -> None:
        earlier, shape = self._values, (len(rows) + _SPARE_ROWS, *rows.shape[1:])
        if not self.ticks:
            self._values = np.empty((1 + _FIRST_NUMBERS // max(int(np.prod(shape)), 1), *shape), rows.dtype)
        elif self.ticks == len(earlier) or not np.can_cast(rows.dtype, earlier.dtype):
            self._values = np.empty((_GROWTH * self.ticks, *shape), np.result_type(earlier, rows))
            self._values[: self.ticks, : len(rows)] = earlier[: self.ticks, : len(rows)]

    def episodes(self, slots: Array, first_ticks: Array, lengths: Array) -> Array:
        """The rows of the episodes that ran in these slots from these ticks, one episode after another."""
        _, width, *shape = self._values.shape
        rows = self._values[: self.ticks].reshape(self.ticks * width, *shape)
        starts = np.append(0, np.cumsum(lengths))
        offsets = slots + (first_ticks - starts[:-1]) * width
        found = np.empty((starts[-1], *shape), rows.dtype)
        edges = [0, *np.flatnonzero(np.diff(starts[:-1] // _ROWS_AT_ONCE)) + 1, len(lengths)]
        for first, last in itertools.pairwise(edges):
            places = np.repeat(offsets[first:last], lengths[first:last])
            places += np.arange(starts[first] * width, starts[last] * width, width)
            rows.take(places, axis=0, out=found[starts[first] : starts[last]], mode="clip")  # "raise" would copy
        return found
