"""Files that hold named arrays: NPZ, Parquet, HDF5 and MATLAB's. Each is read by its own library."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, import_extra
from safegym.logs.formats.parts import JoinedTable, Stored, stored, table_of
from safegym.logs.formats.tables import ArrayTable, Table, column_name, flattened
from safegym.logs.log import check_count
from safegym.problem.names import listed
from safegym.storage.samples import checked_header


def npz_table(file: Any, source: str, cleanup: contextlib.ExitStack) -> Table:
    """The arrays of an `.npz` file, none of which may be a pickle."""
    archive, columns = cleanup.enter_context(np.load(file, allow_pickle=False)), {}
    for name in archive.files:
        with archive.zip.open(f"{name}.npy") as member:
            version = np.lib.format.read_magic(member)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(member)
        if shape:
            columns[name] = shape, dtype.kind in "fiu", functools.partial(archive.get, name)
    if any(name.startswith("next_") for name in columns):  # its shapes are checked as those of transitions
        loaders = {name: load for name, (_, _, load) in columns.items()}
        sizes = {name: int(np.prod(shape)) for name, (shape, _, _) in columns.items()}
        table = ArrayTable(source, loaders, sizes, {name for name in columns if columns[name][1]})
    else:
        table = table_of(source, columns)
    table.header = checked_header(json.loads(str(archive["header"])), source) if "header" in archive.files else {}
    table.is_old_format = True
    return table


def parquet_table(path: Any, source: str) -> Table:
    """The columns of a Parquet file. Each field of a struct is one, and a list has a number for each coordinate."""
    arrow, parquet = import_extra("pyarrow", "data"), import_extra("pyarrow.parquet", "data")

    def fields(kind: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
        if arrow.types.is_struct(kind):
            for field in kind:
                yield from fields(field.type, (*keys, field.name))
        else:
            while hasattr(kind, "value_type"):
                kind = kind.value_type
            yield keys, kind

    def column(keys: tuple[str, ...]) -> Any:
        values = parquet.ParquetFile(path).read([keys[0]], use_threads=False).column(keys[0])
        for key in keys[1:]:
            values = values.flatten()[values.type.get_field_index(key)]
        if not arrow.types.is_nested(values.type):
            return values.to_numpy()
        rows, values = len(values), values.combine_chunks()
        while arrow.types.is_nested(values.type):
            values = values.flatten()
        return values.to_numpy(zero_copy_only=False).reshape(rows, -1)

    file = parquet.ParquetFile(path)
    counts: dict[str, int] = {}
    for group in map(file.metadata.row_group, range(file.metadata.num_row_groups)):
        for part in map(group.column, range(group.num_columns)):
            name = re.sub(r"\.list\.(element|item)", "", part.path_in_schema)
            counts[name] = counts.get(name, 0) + part.num_values
    loaders, sizes, numeric = {}, {}, set()
    for top in (field for field in file.schema_arrow if not field.name.startswith("__index_level_")):
        for keys, kind in fields(top.type, (top.name,)):
            name = column_name(".".join(keys))
            loaders[name] = functools.partial(column, keys)
            sizes[name] = counts.get(".".join(keys), file.metadata.num_rows)
            if arrow.types.is_floating(kind) or arrow.types.is_integer(kind):
                numeric.add(name)
    return ArrayTable(source, loaders, sizes, numeric)


def in_natural_order(name: str) -> list[Any]:
    """A key that sorts `run_2` before `run_10`."""
    return [int(piece) if piece.isdigit() else piece for piece in re.split(r"(\d+)", name)]


def _grouped(source: str, columns: Mapping[str, Stored], structs: bool) -> Table:
    """A table from columns by their paths. Groups side by side that hold the same columns are its parts.

    Args:
        structs: Whether a group is only a container, as a MATLAB struct is, and no part of its columns' names.
    """
    paths = {name: name.split("/") for name in columns}
    for depth in range(max(map(len, paths.values()), default=1) - 1):
        groups: dict[str, dict[str, Stored]] = {}
        for name, path in paths.items():
            if len(path) > depth + 1:
                groups.setdefault("/".join(path[: depth + 1]), {})[column_name(".".join(path[depth + 1 :]))] = columns[
                    name
                ]
        largest = max(groups.values(), key=len)
        alike = [name for name, group in groups.items() if len(group.keys() & largest.keys()) > len(largest) / 2]
        is_a_nest = any(name.rpartition("/")[2].startswith("next") for name in alike)
        if (len(alike) > 1 and not is_a_nest) or (structs and len(largest) > len(columns) / 2):
            parts = [table_of(f"{name} in {source}", groups[name]) for name in sorted(alike, key=in_natural_order)]
            table = JoinedTable(source, parts) if len(parts) > 1 else parts[0]
            left_out = [name for name in columns if "/".join(paths[name][: depth + 1]) not in alike]
            if left_out := [name for name in left_out if np.prod(columns[name][0]) > 1]:
                table.notes += (
                    f"These arrays of {source} are no part of its table, and were left out: {listed(left_out)}.",
                )
            return table
    return table_of(source, {column_name(name.replace("/", ".")): column for name, column in columns.items()})


def matlab_table(file: Any, source: str) -> Table:
    """The variables of a MATLAB file from before version 7.3, and the fields of its structs."""
    from scipy import io as scipy_io  # slow to import

    check_count(sum(int(np.prod(shape)) for _, shape, _ in scipy_io.whosmat(file)) // 3, source)
    file.seek(0)
    columns = {}
    for name, value in scipy_io.loadmat(file, simplify_cells=True).items():
        is_many = isinstance(value, list) and all(isinstance(struct, dict) for struct in value)
        variables = {f"{name}{index}": struct for index, struct in enumerate(value)} if is_many else {name: value}
        for path, values in flattened(variables).items():
            if values.dtype.kind in "fiub":
                columns[path.replace(".", "/")] = stored(values)
    if not columns:
        raise ArgumentError(f"{source} holds no arrays of numbers. Save a table with writetable, as CSV.")
    return _grouped(source, columns, structs=True)


def hdf5_table(file: Any, source: str, cleanup: contextlib.ExitStack, from_matlab: bool) -> Table:
    """The datasets of an HDF5 file, which MATLAB also writes since its version 7.3."""
    h5py = import_extra("h5py", "data")
    root, columns = cleanup.enter_context(h5py.File(file, "r")), {}

    def note(name: str, item: Any) -> None:
        if not (isinstance(item, h5py.Dataset) and item.shape) or name.startswith(("metadata/", "#")):
            return
        if not from_matlab:
            columns[name] = item.shape, item.dtype.kind in "fiu", lambda: item[()]
        elif item.attrs.get("MATLAB_class") not in (b"char", b"cell") and item.dtype.kind in "fiu":
            # It stores arrays transposed, and has none with one axis: a row or a column stands for one.
            shape = (item.size,) if item.ndim == 2 and 1 in item.shape else item.shape[::-1]
            columns[name] = shape, True, lambda: item[()].T.reshape(shape)

    root.visititems(note)
    return _grouped(source, columns, structs=from_matlab)
