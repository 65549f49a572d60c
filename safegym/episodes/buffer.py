"""A value for each slot of a batch at each time step, kept so that it can be read back episode by episode."""

import numpy as np

from safegym.episodes.records import blocks_of
from safegym.utils.validation import Array

_FIRST_NUMBERS = 2**24  # the system gives only the pages that are written to
_GROWTH = 4
_ROWS_AT_ONCE = 2**16  # so that the indices of a block stay in the processor's cache


class StepBuffer:
    """An array of shape (time steps, slots, ...) that grows as rows are added."""

    def __init__(self) -> None:
        self.length = 0
        self._values: Array = np.empty(0)

    def append(self, rows: Array) -> None:
        """Keep a copy of one time step's rows."""
        if self.length == 0:
            self._values = np.empty((1 + _FIRST_NUMBERS // max(rows.size, 1), *rows.shape), rows.dtype)
        elif self.length == len(self._values) or not np.can_cast(rows.dtype, self._values.dtype):
            grown = np.empty((_GROWTH * self.length, *rows.shape), np.result_type(self._values, rows))
            grown[: self.length] = self._values[: self.length]
            self._values = grown
        self._values[self.length] = rows
        self.length += 1

    @property
    def latest(self) -> Array:
        """The rows of the last time step, which may be written to."""
        return self._values[self.length - 1]  # type: ignore[no-any-return]

    def by_episode(self, slots: Array, first_times: Array, lengths: Array) -> Array:
        """The rows of the episodes that ran in these slots from these times, one episode after another."""
        _, width, *shape = self._values.shape
        rows = self._values.reshape(len(self._values) * width, *shape)
        ends = np.cumsum(lengths)
        # Row n of the result, which belongs to episode e, is rows[offsets[e] + n * width].
        offsets = slots + (first_times - (ends - lengths)) * width
        result = np.empty((lengths.sum(), *shape), rows.dtype)
        for first, last in blocks_of(lengths, _ROWS_AT_ONCE):
            low = ends[first] - lengths[first]
            high = ends[last - 1]
            places = np.repeat(offsets[first:last], lengths[first:last]) + np.arange(low * width, high * width, width)
            rows.take(places, axis=0, out=result[low:high], mode="clip")  # "raise" would make a copy
        return result
