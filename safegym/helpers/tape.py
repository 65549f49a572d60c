"""A value for each slot at each tick, kept so that it can be read back episode by episode."""

from typing import Any

import numpy as np

from safegym.helpers.validation import Array

_FIRST_NUMBERS, _GROWTH = 2**24, 4  # the system gives only the pages that are written to
_SPARE_ROWS = 5  # with a power of two between them, one slot's ticks would compete for one place in the cache
_ROWS_AT_ONCE = 2**15
_FEW_COLUMNS = 8


class Tape:
    """One array that grows, since the system gives memory far more quickly in one piece than in many."""

    def __init__(self) -> None:
        self.ticks = 0
        self.rewinds = 0
        self._values: Array = np.empty(0)

    def rewound(self) -> "Tape":
        """The tape with no ticks, in the memory that it has. New memory costs more than all that is written to it."""
        self.ticks = 0
        self.rewinds += 1
        return self

    def release(self) -> None:
        """Give up its ticks and its memory."""
        self.ticks = 0
        self._values = np.empty(0)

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

    @property
    def latest(self) -> Array:
        """The rows of the last tick, which may be written to."""
        return self._values[self.ticks - 1]  # type: ignore[no-any-return]

    def first_row(self) -> Array:
        """A copy of that of the last tick, or no numbers before there is one."""
        return self._values[self.ticks - 1, 0].copy() if self.ticks else np.empty(0)

    def _make_room(self, rows: Array) -> None:
        earlier, shape = self._values, (len(rows) + _SPARE_ROWS, *rows.shape[1:])
        if not self.ticks:
            self._values = np.empty((1 + _FIRST_NUMBERS // max(int(np.prod(shape)), 1), *shape), rows.dtype)
        elif self.ticks == len(earlier) or not np.can_cast(rows.dtype, earlier.dtype):
            self._values = np.empty((_GROWTH * self.ticks, *shape), np.result_type(earlier, rows))
            self._values[: self.ticks, : len(rows)] = earlier[: self.ticks, : len(rows)]

    def episodes(self, slots: Array, first_ticks: Array, lengths: Array) -> "TapedRows":
        """The rows of the episodes that ran in these slots from these ticks, one episode after another."""
        return TapedRows(self, self._values[: self.ticks], slots, first_ticks, lengths)


class TapedRows:
    """Rows that are still on their tape. Indexing gives an array of some, so that all need never be held twice."""

    def __init__(self, tape: Tape, values: Array, slots: Array, first_ticks: Array, lengths: Array) -> None:
        self._tape, self._rewinds = tape, tape.rewinds
        ticks, self._width, *shape = values.shape
        self._rows = values.reshape(ticks * self._width, *shape)
        self._starts = np.append(0, np.cumsum(lengths))
        # Row n, of episode e, lies at offsets[e] + n · width.
        self._offsets = slots + (first_ticks - self._starts[:-1]) * self._width
        self.shape = (int(self._starts[-1]), *shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, wanted: slice | Array) -> Array:
        """The rows of a slice with no stride, or those with these numbers, counted from the first."""
        if self._tape.rewinds != self._rewinds:
            raise RuntimeError("These rows have been written over. Read them before the next chunk runs.")
        if isinstance(wanted, np.ndarray) and wanted.dtype.kind == "i" and not np.any(wanted < 0):
            episodes = np.searchsorted(self._starts[1:], wanted, side="right")
            return np.asarray(self._rows[self._offsets[episodes] + wanted * self._width])
        if not isinstance(wanted, slice) or wanted.step not in (None, 1):
            raise IndexError(f"Rows on a tape cannot be read by {wanted!r:.100}. Read them all first, with [:].")
        first, last, _ = wanted.indices(len(self))
        found = np.empty((max(last - first, 0), *self.shape[1:]), self._rows.dtype)
        strides = np.arange(min(len(found), _ROWS_AT_ONCE)) * self._width
        for low in range(first, last, _ROWS_AT_ONCE):
            high = min(low + _ROWS_AT_ONCE, last)
            earliest, latest = np.searchsorted(self._starts, (low, high - 1), side="right") - 1
            counts = np.diff(self._starts[earliest : latest + 2].clip(low, high))
            places = np.repeat(self._offsets[earliest : latest + 1] + low * self._width, counts)
            places += strides[: high - low]
            self._rows.take(places, axis=0, out=found[low - first : high - first], mode="clip")  # "raise" would copy
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)
