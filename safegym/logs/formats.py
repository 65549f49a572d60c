"""Telling a file's format by its content, and opening it with that format's own library."""

import contextlib
import csv
import functools
import gzip
import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymError, import_extra
from safegym.logs.csv_text import CsvTable, decode
from safegym.logs.log import MAX_BYTES, check_count, checked_header
from safegym.logs.objects import minari_table
from safegym.logs.tables import ArrayTable, Table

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
    **dict.fromkeys(
        (b"{", b"[{", b"[\n", b"[["), "JSON. Pass the DataFrame from pandas.read_json, or save that as CSV"
    ),
}


def open_file(path: Path, is_header: IsHeader, expected: str, cleanup: contextlib.ExitStack) -> Table:
    """The table in a file or a Minari folder, whatever its name. `cleanup` closes it.

    Args:
        is_header, expected: For text, the test of a header row, and what to say if there is none.
    """
    if path.is_dir() or path.name == "main_data.hdf5":
        return minari_table(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path)
        file = cleanup.enter_context(path.open("rb"))
    except OSError as error:
        raise ArgumentError(f"Cannot read {path!s:.200}: {error.strerror}. Give the path of a log.") from error
    try:
        return _open(file, str(path), is_header, expected, cleanup)
    except SafeGymError:
        raise
    except Exception as error:
        raise damaged(path, error) from error


def damaged(source: object, error: Exception) -> ArgumentError:
    """The error for a file that its library cannot read."""
    return ArgumentError(f"{source} is damaged or holds pickled objects ({error!s:.150}). Save plain numbers again.")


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
        table = _parquet(file, source)
    elif _HDF5 in (start[:8], start[512:]):
        table = _hdf5(file, source, cleanup, from_matlab=start.startswith(b"MATLAB"))
    elif start.startswith(b"MATLAB"):
        table = _matlab(file, source)
    else:
        table = CsvTable(decode(file.read(), source), source, is_header, expected)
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
    archive = cleanup.enter_context(np.load(file, allow_pickle=False))
    sizes, numeric = {}, set()
    for name in archive.files:
        with archive.zip.open(f"{name}.npy") as member:
            version = np.lib.format.read_magic(member)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(member)
        if shape:
            sizes[name] = int(np.prod(shape))
            numeric |= {name} if dtype.kind in "fiu" else set()
    table = ArrayTable(source, {name: functools.partial(archive.get, name) for name in sizes}, sizes, numeric)
    table.header = checked_header(json.loads(str(archive["header"])), source) if "header" in archive.files else {}
    table.is_old_format = True
    return table


def _workbook(file: Any, source: str, is_header: IsHeader, expected: str) -> Table:
    """The one sheet that holds a log, read as the text that it shows, so that titles and units work as in CSV."""
    book = import_extra("openpyxl", "data").load_workbook(file, read_only=True, data_only=True)
    tables, refusal = {}, ArgumentError(f"{source} has no sheet.")
    for sheet in book.worksheets:
        text, cells = io.StringIO(), 0
        writer = csv.writer(text, delimiter=";")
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
    table.is_old_format = False
    return table


def _parquet(file: Any, source: str) -> Table:
    arrow, parquet = import_extra("pyarrow", "data"), import_extra("pyarrow.parquet", "data").ParquetFile(file)

    def column(name: str) -> Any:
        values = parquet.read([name], use_threads=False).column(0)
        if not arrow.types.is_nested(values.type):
            return values.to_numpy()
        return values.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(values), -1)

    schema, metadata = parquet.schema_arrow, parquet.metadata
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    sizes = dict.fromkeys(schema.names, 0)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for part in map(group.column, range(group.num_columns)):
            path = part.path_in_schema
            sizes[path if path in sizes else path.partition(".")[0]] += part.num_values
    kinds = {name: getattr(schema.field(name).type, "value_type", schema.field(name).type) for name in names}
    numeric = {name for name, kind in kinds.items() if arrow.types.is_floating(kind) or arrow.types.is_integer(kind)}
    return ArrayTable(source, {name: functools.partial(column, name) for name in names}, sizes, numeric)


def _as_matlab_means(values: Any) -> Any:
    """MATLAB has no array with one axis, so a row or a column stands for one."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _matlab(file: Any, source: str) -> Table:
    from scipy import io as scipy_io  # slow to import

    check_count(sum(int(np.prod(shape)) for _, shape, _ in scipy_io.whosmat(file)) // 3, source)
    file.seek(0)
    arrays: dict[str, Any] = {}
    for name, value in scipy_io.loadmat(file, simplify_cells=True).items():
        fields = value if isinstance(value, dict) else {name: value}  # a struct of columns
        arrays |= {
            key: part for key, part in fields.items() if isinstance(part, np.ndarray) and part.dtype.kind in "fiub"
        }
    if not arrays:
        raise ArgumentError(f"{source} holds no arrays of numbers. Save a table with writetable, as CSV.")
    return ArrayTable.of(source, arrays)


def _hdf5(file: Any, source: str, cleanup: contextlib.ExitStack, from_matlab: bool) -> Table:
    h5py = import_extra("h5py", "data")
    root, found = cleanup.enter_context(h5py.File(file, "r")), {}
    if "episode_0" in root:
        raise ArgumentError(f"{source} is part of a Minari dataset. Give the dataset's folder, with its metadata.")

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith(("metadata/", "#")):
            found[name.removeprefix("infos/").replace("/", ".")] = item

    def column(name: str) -> Any:
        return _as_matlab_means(found[name][()].T) if from_matlab else found[name][()]

    root.visititems(note)
    sizes = {name: item.size for name, item in found.items()}
    numeric = {name for name, item in found.items() if item.dtype.kind in "fiu"}
    return ArrayTable(source, {name: functools.partial(column, name) for name in found}, sizes, numeric)
