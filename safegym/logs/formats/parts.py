"""One table from several parts with the same columns: the files of a folder, or the groups of a file."""

import collections
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.formats.tables import PART, ArrayTable, Kind, Table
from safegym.logs.log import check_count
from safegym.problem.names import listed
from safegym.utils.validation import Array

_OBSERVATIONS = ("obs", "observation", "observations", "state", "states")

# A column that has not been read: its shape, whether it holds numbers, and the function that reads it.
Stored = tuple[tuple[int, ...], bool, Callable[[], Any]]


def stored(values: Array) -> Stored:
    """A column that is in memory already."""
    return values.shape, values.dtype.kind in "fiu", lambda: values


def table_of(source: str, columns: Mapping[str, Stored]) -> ArrayTable:
    """The columns that have a row for each step. One with a row more also has what came before the first step.

    Arrays of any other length are no part of the table, which says so.
    """
    lengths = collections.Counter(shape[0] for shape, _, _ in columns.values())
    rows = max(lengths, key=lambda length: (length > 1, lengths[length], length), default=0)
    observed = [name for name in columns if name.partition(".")[0] in _OBSERVATIONS]
    if observed:
        rows = columns[observed[0]][0][0]
        rows -= rows - 1 in lengths
    loaders: dict[str, Callable[[], Any]] = {}
    shapes: dict[str, int] = {}
    numeric = set()
    for name, (shape, is_numeric, load) in columns.items():
        found: dict[str, Callable[[], Any]] = {}
        if shape[:1] == (rows,):
            found = {name: load}
        elif shape[:1] == (rows + 1,) and name in observed:
            found = {name: lambda load=load: load()[:-1], f"next_{name}": lambda load=load: load()[1:]}  # type: ignore[misc]
        elif shape[:1] == (rows + 1,) and observed:
            found = {name: lambda load=load: load()[1:]}  # type: ignore[misc]
        loaders |= found
        shapes |= dict.fromkeys(found, int(np.prod(shape)))
        numeric |= set(found) if is_numeric else set()
    table = ArrayTable(source, loaders, shapes, numeric)
    if others := [name for name in columns if name not in loaders and np.prod(columns[name][0]) > 1]:
        table.notes = (f"These arrays of {source} do not have {rows:,} rows, and were left out: {listed(others)}.",)
    return table


class JoinedTable(Table):
    """Its parts end to end, with a column that numbers them."""

    def __init__(self, source: str, parts: Sequence[Table]) -> None:
        self.source = source
        self._parts = parts
        self.blank = {}
        self.unreadable = {}
        self.unfinished = sum(part.unfinished for part in parts)
        self.rows = parts[0].rows
        shared = [name for name in parts[0].names if all(name in part.names for part in parts)]
        self.names = [*shared, PART]
        self.is_text = all(part.is_text for part in parts)
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))[:1]
        partial = list(dict.fromkeys(name for part in parts for name in part.names if name not in shared))
        if partial:
            odd = next(part for part in parts if set(part.names) != set(parts[0].names))
            if len(partial) >= len(shared):
                raise ArgumentError(
                    f"{parts[0].source} has the columns {listed(parts[0].names)}, and {odd.source} has "
                    f"{listed(odd.names)}. Give only the parts of one log, as in 'runs/*.csv'."
                )
            self.notes += (f"Not every part of {source} has {listed(partial)}, so that was left out.",)

    def is_numeric(self, name: str) -> bool:
        return name != PART and self._parts[0].is_numeric(name)

    def holds_text(self, name: str) -> bool:
        return name != PART and self._parts[0].holds_text(name)

    def holds_flags(self, name: str) -> bool:
        return self._parts[0].holds_flags(name)

    def blank_error(self, name: str) -> ArgumentError | None:
        return next((error for part in self._parts if (error := part.blank_error(name))), None)

    def read(self, kinds: Mapping[str, Kind], spare: Collection[str] = ()) -> dict[str, Array]:
        own = {name: kind for name, kind in kinds.items() if name != PART}
        parts, numbers = [], 0
        for part in self._parts:
            parts.append(part.read(own, spare))
            self.unreadable |= part.unreadable
            numbers += sum(values.size for values in parts[-1].values())
            check_count(numbers // 3, self.source)
        sizes = [len(next(iter(part.values()), ())) for part in parts]
        filled = [part for part, size in zip(parts, sizes, strict=True) if size] or parts
        joined = {
            name: np.concatenate([part.pop(name) for part in filled]) for name in own if name not in self.unreadable
        }
        return joined | {PART: np.repeat(np.arange(len(parts)), sizes)}
