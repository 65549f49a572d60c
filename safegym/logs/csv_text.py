"""CSV as people save it: any common encoding, delimiter and decimal mark, with titles and blank rows."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array

_BLOCK_ROWS = 2048
_HEADER_SEARCH = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(,\d{3})+\s*|[^,]*")
_TRUTH = {
    "1": True,
    "true": True,
    "yes": True,
    "1.0": True,
    "1,0": True,
    "0": False,
    "false": False,
    "no": False,
    "0.0": False,
    "0,0": False,
}


def decode(raw: bytes, path: object) -> str:
    """The text of a file. Only names can hold other than ASCII, so a legacy code page may be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ArgumentError(
                f"{path} is not whole {encoding} text ({error.reason}). Save it again as CSV."
            ) from error
        text = raw.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")


class Table:
    """A header and the rows beneath it. Row numbers are those that a spreadsheet or an editor shows."""

    def __init__(self, text: str, path: object, is_header: Callable[[list[str]], bool], expected: str) -> None:
        self.path = path
        self._lines = io.StringIO(text, newline="")
        self.titles: list[str] = []
        self._mark: tuple[str, str] | None = None  # the decimal mark, and where it was first seen
        for line in islice(self._lines, _HEADER_SEARCH):
            splits = {
                mark: next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), []) for mark in ",;\t| "
            }
            # A space splits only as a last resort, since names may hold spaces.
            fitting = [
                mark
                for mark, cells in splits.items()
                if is_header(cells) and (mark != " " or not re.search("[,;\t|]", line))
            ]
            if fitting:
                self._delimiter = max(fitting, key=lambda mark: len(splits[mark]))
                self.header = [name.strip() for name in splits[self._delimiter]]
                return
            self.titles.append(line)
        first = next((line.strip() for line in self.titles if line.strip()), "")
        raise ArgumentError(f"{path} has no header that fits; it begins {first[:80]!r}. {expected}")

    def blocks(self) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
        """The row numbers and the columns of each block of rows. Only rows with nothing in them are passed over."""
        reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
        first, width = len(self.titles) + 1, len(self.header)
        numbers, rows = [], []
        try:
            for row in reader:
                if not (len(row) == width and row[0].strip()):
                    if not "".join(row).strip():
                        continue
                    row = self._fitted(row, first + reader.line_num)
                numbers.append(first + reader.line_num)
                rows.append(row)
                if len(rows) == _BLOCK_ROWS:
                    yield numbers, list(zip(*rows, strict=True))
                    numbers, rows = [], []
        except csv.Error as error:
            raise ArgumentError(f"{self.path}, row {first + reader.line_num}: {error}. Check its quotes.") from error
        if rows:
            yield numbers, list(zip(*rows, strict=True))

    def _fitted(self, row: list[str], number: int) -> list[str]:
        width = len(self.header)
        if "".join(row[width:]).strip():
            raise ArgumentError(
                f"{self.path}, row {number} has {len(row)} cells, but the header has {width}. "
                "If commas mark both decimals and cells, save the file with semicolons."
            )
        return row[:width] + [""] * (width - len(row))

    def bad_cell(self, row: int, column: int, cell: str, remedy: str) -> ArgumentError:
        """The error for one cell."""
        found = f"holds {cell.strip()[:40]!r}" if cell.strip() else "is empty"
        return ArgumentError(f"{self.path}, row {row}, column {self.header[column]!r} {found}. {remedy}")

    def numbers(self, cells: Sequence[str], rows: list[int], column: int) -> Array:
        """A column as floats. One file keeps to one decimal mark."""
        text = "".join(cells)
        for mark in ".,":
            if mark in text and (self._mark is None or self._mark[0] != mark):
                index = next(index for index, cell in enumerate(cells) if mark in cell)
                if self._mark:
                    raise self.bad_cell(
                        rows[index],
                        column,
                        cells[index],
                        f"But {self._mark[1]}: use one decimal mark, and none for thousands.",
                    )
                if mark == "," and self._delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, cells)):
                    raise self.bad_cell(
                        rows[index],
                        column,
                        cells[index],
                        "Its comma may mark decimals or thousands: use a decimal point.",
                    )
                self._mark = mark, f"row {rows[index]} has {cells[index].strip()[:40]!r}"
        plain = cells
        if "," in text or "_" in text or not text.isascii():  # Python would read 1_0 as ten
            plain = [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("_", "?") for cell in cells]
        try:
            return np.fromiter(map(float, plain), dtype=float, count=len(plain))
        except ValueError:
            index = next(index for index, cell in enumerate(plain) if not _is_number(cell))
            raise self.bad_cell(rows[index], column, cells[index], "Give a number; no row is skipped.") from None

    def flags(self, cells: Sequence[str], rows: list[int], column: int) -> Array:
        """A column of true and false."""
        values = [_TRUTH.get(cell.strip().lower()) for cell in cells]
        if None in values:
            index = values.index(None)
            raise self.bad_cell(rows[index], column, cells[index], "Give 0 or 1, or true or false.")
        return np.array(values, dtype=bool)

    def labels(self, cells: Sequence[str], rows: list[int], column: int, known: dict[str, int]) -> Array:
        """A column of names, each as its number in `known`. Case, padding and a trailing .0 do not tell names apart."""
        names = [cell.strip().casefold().removesuffix(".0") for cell in cells]
        if "" in names:
            raise self.bad_cell(rows[names.index("")], column, "", "Give every row a label.")
        return np.array([known.setdefault(name, len(known)) for name in names])


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
