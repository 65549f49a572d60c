"""Named columns from any format, read only when they are asked for."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.formats.dates import seconds_of
from safegym.logs.log import check_count
from safegym.utils.arrays import objects
from safegym.utils.validation import Array

PART = "(part)"  # the column that numbers the files or the groups that a table was joined from

# How to read a column. A "state" is a number; an "optional" one may be absent, which reads as NaN.
Kind = Literal["state", "optional", "next", "label", "flag", "time"]


class Table(ABC):
    """The columns of a log.

    Attributes:
        source: What to call it in a message.
        names: The name of each column, with its unit where it has one.
        time_limit: The env's, if the source records it.
        refusals: For columns that must not be used, why not.
        rows: What a row holds, if the format says. `"episode"` is the only such value.
        unfinished: How many episodes may have been running at its end, and have no row.
        unreadable: For each spare column that `read` left out, the error that it would have raised.
        blank: The columns of next states that had cells with nothing in them, and the rows of those.
    """

    source: str
    names: list[str]
    header: dict[str, Any] = {}
    notes: tuple[str, ...] = ()
    time_limit: int | None = None
    refusals: Mapping[str, str] = {}
    rows: str | None = None
    unfinished = 0
    unreadable: dict[str, ArgumentError]
    blank: dict[str, Array]
    is_text = False  # every column has one number a row
    is_old_format = False  # a plain CSV or NPZ file

    @abstractmethod
    def is_numeric(self, name: str) -> bool:
        """Whether a column seems to hold numbers."""

    @abstractmethod
    def read(self, kinds: Mapping[str, Kind], spare: Collection[str] = ()) -> dict[str, Array]:
        """Some columns, or an error that names a cell that does not fit. A `spare` one is then left out instead."""

    def holds_text(self, name: str) -> bool:
        """Whether a column seems to hold one word or phrase a row, and is cheap to read."""
        return name != PART and not self.is_numeric(name)

    def holds_flags(self, name: str) -> bool:
        """Whether a column seems to hold only true and false."""
        try:
            return bool(self.read({name: "flag"}))
        except ArgumentError:
            return False

    def blank_error(self, name: str) -> ArgumentError | None:
        """The error for a column's first blank cell. None where that is a NaN, and no blank."""
        return None


class ArrayTable(Table):
    """Columns that a library gives as arrays. One may have several axes, such as `observations`.

    Args:
        loaders: A function for each column that reads it.
        sizes: The count of numbers in each, where that is known before reading it.
    """

    def __init__(
        self,
        source: str,
        loaders: Mapping[str, Callable[[], Any]],
        sizes: Mapping[str, int],
        numeric: set[str] | None = None,
    ) -> None:
        self.source, self.names, self.blank = source, list(loaders), {}
        self.unreadable = {}
        self._loaders, self._sizes, self._numeric = loaders, sizes, numeric

    @staticmethod
    def of(source: str, arrays: Mapping[str, Any]) -> "ArrayTable":
        """A table of arrays that are in memory already."""
        loaders = {name: (lambda values=values: values) for name, values in arrays.items()}
        return ArrayTable(source, loaders, {name: np.size(values) for name, values in arrays.items()})

    def holds_text(self, name: str) -> bool:
        return self._sizes[name] == min(self._sizes.values()) and "image" not in name and not self.is_numeric(name)

    def is_numeric(self, name: str) -> bool:
        return (
            name in self._numeric
            if self._numeric is not None
            else np.asarray(self._loaders[name]()).dtype.kind in "fiu"
        )

    def read(self, kinds: Mapping[str, Kind], spare: Collection[str] = ()) -> dict[str, Array]:
        check_count(sum(self._sizes[name] for name, kind in kinds.items() if kind in ("state", "next")), self.source)
        check_count(sum(self._sizes[name] for name in kinds) // 3, self.source)
        columns = {}
        for name, kind in kinds.items():
            try:
                columns[name] = self._converted(name, self._loaded(name), kind)
            except ArgumentError as error:
                if name not in spare:
                    raise
                self.unreadable[name] = error
        return columns

    def _loaded(self, name: str) -> Array:
        try:
            return np.asarray(self._loaders[name]())
        except ValueError as error:
            raise damaged(self.source, error) from error

    def _converted(self, name: str, values: Array, kind: Kind) -> Array:
        if values.ndim == 0:
            raise ArgumentError(f"In {self.source}, `{name}` is one value. Give one for each row.")
        if values.dtype == object and len(values) and isinstance(values.flat[0], list | np.ndarray):
            if kind == "optional":
                return values
            raise ArgumentError(
                f"In {self.source}, `{name}` is ragged. Join its episodes end to end, and add `episode`."
            )
        if kind == "label":
            absent = values != values if values.dtype.kind in "fO" else np.zeros(1, dtype=bool)
            if values.dtype.kind == "O":
                absent |= values == np.array(None)
            self._refuse(name, values, absent, "Give every row a label.")
            if values.dtype.kind in "iu":
                return values
            return np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)[
                1
            ].reshape(values.shape)
        if kind == "time" and values.dtype.kind in "mMiu":
            return values.astype(np.int64)
        try:
            kept = values.dtype == np.float32 or (values.dtype == bool and kind in ("flag", "optional"))
            numbers = values if kept else values.astype(float, copy=False)
        except (TypeError, ValueError) as error:
            if kind == "time" and (seconds := seconds_of(values.astype(str).tolist())) is not None:
                return seconds
            if kind == "optional":
                return values.astype(str)
            raise ArgumentError(f"In {self.source}, `{name}` is not all numbers ({error!s:.100}). Mend it.") from error
        if kind == "flag":
            self._refuse(name, values, (numbers != 0) & (numbers != 1), "Give 0 or 1, or true or false.")
            return numbers.astype(bool, copy=False)
        if kind in ("state", "time"):
            self._refuse(name, values, np.isnan(numbers), "Only a next state may be NaN.")
        if kind == "next" and not self.is_old_format and numbers.ndim < 3 and np.isnan(numbers).any():
            self.blank[name] = np.flatnonzero(np.isnan(numbers).reshape(len(numbers), -1).all(axis=1))
        return numbers

    def _refuse(self, name: str, values: Array, wrong: Array, remedy: str) -> None:
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0].tolist())
            raise ArgumentError(f"In {self.source}, {name}{list(place)} is {values[place]}. {remedy}")


def damaged(source: object, error: Exception) -> ArgumentError:
    """The error for a file that its library cannot read."""
    return ArgumentError(f"{source} is damaged or holds pickled objects ({error!s:.150}). Save plain numbers again.")


def column_name(path: str) -> str:
    """The name of a nested column, whose keys are joined by dots. What `info` holds stands by its own names."""
    return path.removeprefix("infos.").removeprefix("info.")


def flattened(arrays: Mapping[Any, Any], prefix: str = "") -> dict[str, Array]:
    """A nest of mappings as columns. Single values are left out."""
    found: dict[str, Any] = {}
    for key, values in arrays.items():
        if _holds_mappings(values):
            values = columns_of(values)
        if isinstance(values, Mapping):
            found |= flattened(values, f"{prefix}{key}.")
            continue
        array = _as_array(values)
        if array.ndim:
            found[column_name(f"{prefix}{key}")] = array
    return found


def _as_array(values: Any) -> Array:
    """A column as an array. Lists that are ragged, empty or of text stay lists, one for each row."""
    try:
        array = np.asarray(values)
        if array.dtype == object and array.ndim == 1 and len(array) and isinstance(array[0], np.ndarray | list):
            array = np.array(array.tolist())
    except ValueError:
        return objects(values)
    if array.ndim > 1 and len(array) and (array.size == 0 or array.dtype.kind == "U") and type(values[0]) is list:
        return objects(values)
    return array


def _holds_mappings(values: Any) -> bool:
    is_objects = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "O"
    return (is_objects or isinstance(values, list | tuple)) and any(isinstance(one, Mapping) for one in values[:100])


def columns_of(rows: Any) -> dict[Any, list[Any]]:
    """Rows that are mappings as columns. A key that a row lacks is None there."""
    rows = [row if isinstance(row, Mapping) else {} for row in rows]
    columns = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    return {key: _with_gaps_filled(values) for key, values in columns.items()}


def _with_gaps_filled(values: list[Any]) -> list[Any]:
    example: Any = next((value for value in values if value is not None), np.nan)
    if isinstance(example, Mapping):
        return values
    gap: Any = "" if isinstance(example, str) else []
    with contextlib.suppress(ValueError):  # a ragged list has no shape
        if np.asarray(example).dtype.kind in "fiub" and np.size(example):
            gap = np.full(np.shape(example), np.nan)[()]
    return [gap if value is None else value for value in values]
