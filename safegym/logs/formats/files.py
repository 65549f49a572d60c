"""Telling a file's format by its content, and opening it with that format's own library."""

import contextlib
import csv
import glob
import gzip
import io
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safegym.errors import ArgumentError, SafeGymError, import_extra
from safegym.logs.formats.arrays_in_files import hdf5_table, in_natural_order, matlab_table, npz_table, parquet_table
from safegym.logs.formats.csv_text import CsvTable, decode
from safegym.logs.formats.json_text import json_table
from safegym.logs.formats.objects import minari_folder, minari_table
from safegym.logs.formats.parts import JoinedTable
from safegym.logs.formats.tables import Table, damaged
from safegym.logs.log import MAX_BYTES, check_count
from safegym.problem.names import listed

IsHeader = Callable[[list[str]], bool]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PICKLE = (
    "a pickle, and opening one runs its code. If you trust it, load it yourself, and pass the DataFrame, the dict of "
    "arrays or the replay buffer to safegym.certify_data"
)
_NOT_READ = {
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
    **dict.fromkeys((b"(dp0\n", b"(lp0\n", b"}q\x00", b"]q\x00", b"ccopy_reg\n"), _PICKLE),
    b"\x93NUMPY": "one NumPy array, which names no columns. Save named arrays with numpy.savez",
    b"ARROW1": "a Feather file. Convert it with pandas.read_feather(path).to_parquet(new_path)",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it again as .xlsx or CSV",
    b"SQLite format 3": "an SQLite database. Pass the DataFrame from pandas.read_sql",
    b"#ROSBAG": "a ROS bag. Export its topic as CSV",
    b"\x89MCAP": "an MCAP recording. Export its topic as CSV",
    b"BZh": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
}
_SUFFIXES = (".csv", ".tsv", ".gz", ".jsonl", ".ndjson", ".json", ".parquet", ".npz", ".h5", ".hdf5", ".mat", ".xlsx")
_MOST_FILES = 100_000


def open_path(path: Path, is_header: IsHeader, expected: str, cleanup: contextlib.ExitStack) -> Table:
    """The table in a file, whatever its name; or in a folder, a pattern of files or a Minari dataset.

    Args:
        is_header, expected: For text, the test of a header row, and what to say if there is none.
        cleanup: Closes it.
    """
    if minari_folder(path) or (not os.path.exists(path) and re.search(r"-v\d+$", path.name)):
        return minari_table(path)
    files, left_out = _files_at(path)
    if len(files) > _MOST_FILES:
        raise ArgumentError(f"{path} holds {len(files):,} files; the limit is {_MOST_FILES:,}. Join them.")
    try:
        if sum(file.stat().st_size for file in files) > MAX_BYTES:
            raise _too_large(path)
        tables = [_open_file(file, len(files) == 1, is_header, expected, cleanup) for file in files]
    except OSError as error:
        raise ArgumentError(f"Cannot read {path!s:.200}: {error.strerror}. Give the path of a log.") from error
    table = tables[0] if files == [path] else JoinedTable(str(path), tables)
    if left_out:
        table.notes += (f"These files in {path} are of another kind, and were left out: {listed(left_out[:5])}.",)
    return table


def _files_at(path: Path) -> tuple[list[Path], list[str]]:
    """The files that a path stands for, with their numbers in order, and the names of those that are left out."""
    left_out: list[str] = []
    if os.path.isdir(path):
        folder = path / "data" if (path / "data").is_dir() else path  # LeRobot keeps its other tables beside that
        found = [file for file in folder.rglob("*") if file.suffix.lower() in _SUFFIXES and file.name[0] not in ".~"]
        if not found:
            raise ArgumentError(
                f"{path} is a folder with no log in it. Give a file, or a pattern such as 'runs/*.txt'."
            )
        suffixes = {file.suffix for file in found}
        main = max(
            sorted(suffixes), key=lambda suffix: sum(file.stat().st_size for file in found if file.suffix == suffix)
        )
        files = [file for file in found if file.suffix == main]
        left_out = sorted(file.name for file in found if file.suffix != main)
    elif os.path.exists(path):
        files = [path]
    else:
        files = [Path(name) for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)] or [path]
    return sorted(files, key=lambda file: in_natural_order(str(file))), left_out


def _open_file(path: Path, alone: bool, is_header: IsHeader, expected: str, cleanup: contextlib.ExitStack) -> Table:
    # One of many is read at once, since a process may keep only so many files open.
    file = cleanup.enter_context(path.open("rb")) if alone else io.BytesIO(path.read_bytes())
    try:
        return _open(file, str(path), is_header, expected, cleanup)
    except SafeGymError:
        raise
    except Exception as error:
        raise damaged(path, error) from error


def _too_large(source: object) -> ArgumentError:
    return ArgumentError(f"{source} is over the limit of {MAX_BYTES >> 30} GB. Keep a random part of its episodes.")


def _open(file: Any, source: str, is_header: IsHeader, expected: str, cleanup: contextlib.ExitStack) -> Table:
    start = file.read(520)
    file.seek(0)
    for mark, what in _NOT_READ.items():
        if start.startswith(mark):
            raise ArgumentError(f"{source} is {what}.")
    table: Table
    if start.startswith(b"\x1f\x8b"):
        unpacked = gzip.GzipFile(fileobj=file)
        if unpacked.seek(MAX_BYTES + 1) > MAX_BYTES:  # seeking unpacks without keeping anything
            raise _too_large(f"Unpacked, {source}")
        unpacked.seek(0)
        table = _open(io.BytesIO(unpacked.read()), source, is_header, expected, cleanup)
        table.is_old_format = False
    elif start.startswith(b"PK"):
        table = _zipped(file, source, is_header, expected, cleanup)
    elif start.startswith(b"PAR1"):
        table = parquet_table(file, source)
    elif _HDF5 in (start[:8], start[512:]):
        table = hdf5_table(file, source, cleanup, from_matlab=start.startswith(b"MATLAB"))
    elif start.startswith(b"MATLAB"):
        table = matlab_table(file, source)
    else:
        text = decode(file.read(), source)
        is_json = re.match(r'\s*(\[\s*)?\{\s*"', text)
        table = json_table(text, source) if is_json else CsvTable(text, source, is_header, expected)
    return table


def _zipped(file: Any, source: str, is_header: IsHeader, expected: str, cleanup: contextlib.ExitStack) -> Table:
    members = zipfile.ZipFile(file).infolist()
    names = [member.filename for member in members]
    if sum(member.file_size for member in members) > 2 * MAX_BYTES:
        raise _too_large(f"Unpacked, {source}")
    file.seek(0)
    if "xl/workbook.xml" in names:
        return _workbook(file, source, is_header, expected)
    if any(name.endswith(".pkl") for name in names):
        raise ArgumentError(f"{source} is a torch file, which is {_PICKLE}.")
    if not all(name.endswith(".npy") for name in names):
        raise ArgumentError(f"{source} is a zip archive of {names[:4]}. Unpack it, or save it as CSV, .xlsx or .npz.")
    return npz_table(file, source, cleanup)


def _workbook(file: Any, source: str, is_header: IsHeader, expected: str) -> Table:
    """The one sheet that holds a log, read as the text that it shows, so that titles and units work as in CSV."""
    book = import_extra("openpyxl", "data").load_workbook(file, read_only=True, data_only=True)
    tables, refusal = {}, ArgumentError(f"{source} has no sheet.")
    for sheet in book.worksheets:
        text, cells = io.StringIO(), 0
        writer = csv.writer(text, delimiter=";")
        sheet.reset_dimensions()  # a program that adds rows may leave the stored size as it was
        for row in sheet.iter_rows(values_only=True):
            cells += len(row)
            check_count(cells, source)
            writer.writerow(row)
        try:
            tables[sheet.title] = CsvTable(text.getvalue(), source, is_header, expected)
        except ArgumentError as error:
            refusal = error
    if len(tables) > 1:
        raise ArgumentError(f"{source} has logs on the sheets {list(tables)}. Put all rows on one, or keep just one.")
    if not tables:
        raise refusal
    [table] = tables.values()
    if others := [sheet.title for sheet in book.worksheets if sheet.title not in tables]:
        table.notes += (f"These sheets of {source} hold no log, and were left out: {listed(others)}.",)
    table.is_old_format = False
    return table
