"""CSV as people save it: any common encoding, delimiter and decimal mark, with titles and blank rows."""

import codecs
import contextlib
import csv
import io
import json
import re
import urllib.parse
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.formats.dates import seconds_of
from safegym.logs.formats.tables import Kind, Table
from safegym.logs.log import check_count
from safegym.problem.names import without_unit
from safegym.storage.samples import FORMAT, checked_header
from safegym.utils.validation import Array

_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?(?:[^\W\d]|[%°/²])+")
_BLOCK_ROWS = 2048
_HEADER_SEARCH = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(,\d{3})+\s*|[^,]*")
# Numbers with their thousands marked, by their decimal mark: those that cannot be read otherwise, and all.
_GROUPED = {
    decimal: (
        re.compile(rf"\d{sure}\d{{3}}(?:[{decimal}]\d|{sure}\d{{3}})|\d[ '\u2019\u00a0\u202f]\d{{3}}\b"),
        re.compile(rf"\s*[-+]?[1-9]\d{{0,2}}(?:[{group} '\u2019\u00a0\u202f]\d{{3}})+(?:[{decimal}]\d*)?\s*"),
    )
    for decimal, group, sure in ((".", ",", ","), (",", ".", r"\."))
}
_BLANKS = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-"})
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


class CsvTable(Table):
    """A header and the rows beneath it. Row numbers are those that a spreadsheet or an editor shows."""

    def __init__(self, text: str, path: object, is_header: Callable[[list[str]], bool], expected: str) -> None:
        self.source, self.blank = str(path), {}
        self.unreadable = {}
        self.is_text = self.is_old_format = True
        self._first_blank: dict[str, ArgumentError] = {}
        self._lines = io.StringIO(text, newline="")
        self.titles: list[str] = []
        self._grouped: dict[int, str] = {}  # the columns whose thousands are marked, and their decimal marks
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
                self.names = [name.strip() for name in splits[self._delimiter]]
                self.header, self._first_row = _title_header(self.titles, path), len(self.titles) + 1
                # SB3's Monitor writes a row when an episode is over, so the one that was still running has none.
                self.unfinished = int(any(re.match(r'#\s*\{.*"t_start"', title) for title in self.titles))
                self._read_units()
                return
            self.titles.append(line)
        first = next((line.strip() for line in self.titles if line.strip()), "")
        raise ArgumentError(f"{path} has no header that fits; it begins {first[:80]!r}. {expected}")

    def _next_rows(self, count: int) -> list[list[str]]:
        """Some of the rows ahead that are not blank, which stay ahead."""
        place = self._lines.tell()
        rows: list[list[str]] = []
        with contextlib.suppress(csv.Error):  # reading the row itself will name it
            reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
            for row in islice(reader, count + _HEADER_SEARCH):
                if "".join(row).strip(",;| \t\r\n"):
                    rows.append(row)
        self._lines.seek(place)
        return rows[:count]

    def _read_units(self) -> None:
        """Take a row with no number in it beneath the header for units, and add them to the names."""
        rows = self._next_rows(2)
        if len(rows) == 2 and not any(map(_looks_numeric, rows[0])) and any(map(_looks_numeric, rows[1])):
            for column, cell in enumerate(rows[0][: len(self.names)]):
                unit = cell.strip().strip("[]()")
                if unit not in ("", "-") and without_unit(self.names[column]) == self.names[column]:
                    self.names[column] += f" [{unit}]"
            for line in self._lines:
                self._first_row += 1
                if line.strip(",;| \t\r\n"):
                    break
            self.is_old_format = False
        self._sample = self._next_rows(50)

    def _sampled(self, name: str) -> list[str]:
        column = self.names.index(name)
        return [row[column].strip() for row in self._sample if len(row) > column and row[column].strip()]

    def holds_flags(self, name: str) -> bool:
        return all(cell.lower().removesuffix(".0") in (*_TRUTH, "0", "1") for cell in self._sampled(name))

    def is_numeric(self, name: str) -> bool:
        # A cell like `3.2 m` counts, so that its column is refused by name and not passed over as text.
        return any(_looks_numeric(cell) or _WITH_UNIT.fullmatch(cell.strip()) for cell in self._sampled(name))

    def read(self, kinds: Mapping[str, Kind], spare: Collection[str] = ()) -> dict[str, Array]:
        parts: dict[str, list[Array]] = {name: [] for name in kinds}
        labels: dict[str, dict[str, int]] = {name: {} for name in kinds}
        blank: dict[str, list[int]] = {}
        count = 0
        width = sum(kind in ("state", "next") for kind in kinds.values())
        textual = {
            name
            for name, kind in kinds.items()
            if kind in ("optional", "time") and not self.is_numeric(name)
            if any(cell.lower() not in ("nan", "inf", "-inf") for cell in self._sampled(name))
        }

        def block_of(name: str, texts: Sequence[str], rows: list[int]) -> Array:
            kind = kinds[name]
            column = self.names.index(name)
            may_be_blank = kind in ("optional", "next") and name not in textual
            if may_be_blank and not _BLANKS.isdisjoint(map(str.lower, map(str.strip, texts))):
                empty = [index for index, text in enumerate(texts) if text.strip().lower() in _BLANKS]
                blank.setdefault(name, []).extend(count + index for index in empty if kind == "next")
                error = self.bad_cell(rows[empty[0]], column, texts[empty[0]], "Give a number; no row is skipped.")
                self._first_blank.setdefault(name, error)
                texts = ["nan" if text.strip().lower() in _BLANKS else text for text in texts]
            if kind == "label":
                return self.labels(texts, rows, column, labels[name])
            if kind == "flag":
                return self.flags(texts, rows, column)
            return self._values(texts, rows, column, kind, name in textual)

        for rows, cells in self.blocks():
            check_count((count + len(rows)) * max(width, len(kinds) // 3), self.source)
            for name in sorted(kinds, key=lambda name: name in spare):
                if name not in self.unreadable:
                    with self._leaving_out(name, spare):
                        parts[name].append(block_of(name, cells[self.names.index(name)], rows))
            count += len(rows)
        self.blank = {name: np.array(rows) for name, rows in blank.items() if rows}
        columns = {}
        for name, blocks in parts.items():
            if name in self.unreadable:
                continue
            with self._leaving_out(name, spare):
                values = np.concatenate(blocks) if blocks else np.empty(0)
                if name in textual and kinds[name] == "time":
                    values = self._times(name, [str(text) for text in values])
                columns[name] = _in_label_order(values, labels[name]) if labels[name] else values
        return columns

    @contextlib.contextmanager
    def _leaving_out(self, name: str, spare: Collection[str]) -> Iterator[None]:
        """Read a column in a block. A spare one may fail there, and never decides the file's decimal mark."""
        mark = self._mark
        try:
            yield
        except ArgumentError as error:
            if name not in spare:
                raise
            self.unreadable[name] = error
        if name in spare:
            self._mark = mark

    def blank_error(self, name: str) -> ArgumentError | None:
        return self._first_blank.get(name)

    def _values(self, cells: Sequence[str], rows: list[int], column: int, kind: Kind, textual: bool) -> Array:
        if textual and kind == "time":
            return np.array(cells)  # one spelling must fit the whole column
        if textual:
            truths = all(cell.lower() in _TRUTH for cell in self._sampled(self.names[column]))
            words = [cell.strip() for cell in cells]
            return (
                np.array([_TRUTH.get(word.lower(), np.nan) for word in words], dtype=float)
                if truths
                else np.array(words)
            )
        values = self.numbers(cells, rows, column)
        if kind in ("state", "time") and np.isnan(values).any():
            row = int(np.argmax(np.isnan(values)))
            raise self.bad_cell(rows[row], column, cells[row], "Only a next state may be NaN.")
        return values

    def _times(self, name: str, cells: list[str]) -> Array:
        seconds = seconds_of(cells)
        if seconds is None:
            odd = next((cell for cell in cells[:1000] if seconds_of([cells[0], cell]) is None), cells[-1])
            raise ArgumentError(
                f"{self.source}, column {name!r} holds {odd[:40]!r}. Give numbers, or times like 2025-01-31 12:00:00."
            )
        return seconds

    def blocks(self) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
        """The row numbers and the columns of each block of rows. Only rows with nothing in them are passed over."""
        reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
        first, width = self._first_row, len(self.names)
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
            raise ArgumentError(f"{self.source}, row {first + reader.line_num}: {error}. Check its quotes.") from error
        if rows:
            yield numbers, list(zip(*rows, strict=True))

    def _fitted(self, row: list[str], number: int) -> list[str]:
        width = len(self.names)
        if "".join(row[width:]).strip():
            raise ArgumentError(
                f"{self.source}, row {number} has {len(row)} cells, but the header has {width}. "
                "If commas mark both decimals and cells, save the file with semicolons."
            )
        return row[:width] + [""] * (width - len(row))

    def bad_cell(self, row: int, column: int, cell: str, remedy: str) -> ArgumentError:
        """The error for one cell."""
        found = f"holds {cell.strip()[:40]!r}" if cell.strip() else "is empty"
        return ArgumentError(f"{self.source}, row {row}, column {self.names[column]!r} {found}. {remedy}")

    def numbers(self, cells: Sequence[str], rows: list[int], column: int) -> Array:
        """A column as floats. One file keeps to one decimal mark."""
        cells = self._without_thousands(cells, column)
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

    def _without_thousands(self, cells: Sequence[str], column: int) -> Sequence[str]:
        """A cell such as 1,204.50 can be read in only one way, and settles how its column is read."""
        text = "|".join(cells)
        if column not in self._grouped and re.search("[, '\u2019\u00a0\u202f]|\\.\\d{3}\\.", text):
            fitting = [mark for mark, (sure, _) in _GROUPED.items() if sure.search(text)]
            if fitting:
                self._grouped[column] = fitting[-1] if "," in text else fitting[0]
        if column not in self._grouped:
            return cells
        decimal = self._grouped[column]
        grouped = _GROUPED[decimal][1]
        return [re.sub(rf"[^-+\d{decimal}]", "", cell) if grouped.fullmatch(cell) else cell for cell in cells]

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


def _looks_numeric(cell: str) -> bool:
    plain = re.fullmatch(r"\s*[-+\N{MINUS SIGN}]?([\d.,]*\d[\d.,]*([eE][-+]?\d+)?|inf)\s*", cell)
    return bool(plain or any(grouped.fullmatch(cell) for _, grouped in _GROUPED.values()))


def _in_label_order(codes: Array, known: dict[str, int]) -> Array:
    """Labels that are whole numbers as those numbers, so that they mean the same in any order of rows."""
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in known):
        return np.asarray(np.array(list(map(int, known)))[codes])
    return codes


def _title_header(titles: list[str], path: object) -> dict[str, Any]:
    """What `collect` wrote above the columns, whose case a spreadsheet may have changed."""
    line = next((title for title in titles if FORMAT in title.lower()), None)
    if line is None:
        return {}
    fields = dict(re.findall(r"(\w+)=([\w%.~-]+)", line if FORMAT in line else line.lower()))
    try:
        header = {"format": FORMAT, **{name: json.loads(urllib.parse.unquote(value)) for name, value in fields.items()}}
    except ValueError:
        header = {}
    return checked_header(header, path)
