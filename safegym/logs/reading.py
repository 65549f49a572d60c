"""From a CSV or NPZ file to a `Log`."""

import io
import json
import re
import unicodedata
import urllib.parse
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.files import PathLike
from safegym.helpers.validation import MAX_STORED_NUMBERS, Array
from safegym.logs.csv_text import Table, decode
from safegym.logs.log import FLAGS, FORMAT, LABELS, MAX_BYTES, Log, checked_header

_ARRAY_NAMES = (
    ("states", "next_states"),
    ("observations", "next_observations"),
    ("obs", "next_obs"),
    ("state", "next_state"),
)


def read_bytes(path: PathLike) -> bytes:
    """The content of a transition file, refused past the limit of size."""
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ArgumentError(f"{path} is over the limit of {MAX_BYTES >> 30} GB. Keep a random part of its rows.")
        return Path(path).read_bytes()
    except (OSError, TypeError) as error:
        raise ArgumentError(
            f"Cannot read {path!s:.200}: {getattr(error, 'strerror', error)}. Give the path of a CSV or NPZ file."
        ) from error


def read_log(
    raw: bytes, path: PathLike, state_columns: Sequence[str] | None, next_columns: Sequence[str] | None
) -> Log:
    """Parse a file by its content, whatever its name."""
    if (state_columns is None) != (next_columns is None) or len(state_columns or ()) != len(next_columns or ()):
        raise ArgumentError(
            f"state_columns={state_columns} and next_columns={next_columns} do not pair up: give as many of each."
        )
    log = _read_npz(raw, path) if raw.startswith(b"PK") else _read_csv(raw, path, state_columns, next_columns)
    if len(log.states) == 0:
        raise ArgumentError(f"{path} holds no transitions. Add a row for each.")
    return log


def _key(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def _pairs(header: list[str]) -> list[tuple[int, int]]:
    """Each column that has a twin named with `next` before or after, and that twin."""
    keys = [_key(name).replace("_", "") for name in header]
    return [
        (index, keys.index(twin))
        for index, key in enumerate(keys)
        for twin in (f"next{key}", f"{key}next")
        if key and twin in keys
    ]


def _read_csv(
    raw: bytes, path: PathLike, state_columns: Sequence[str] | None, next_columns: Sequence[str] | None
) -> Log:
    def find(header: list[str]) -> list[tuple[int, int]]:
        if state_columns is None or next_columns is None:
            return _pairs(header)
        keys, wanted = (
            list(map(_key, header)),
            list(zip(map(_key, state_columns), map(_key, next_columns), strict=True)),
        )
        return (
            [(keys.index(a), keys.index(b)) for a, b in wanted]
            if {key for pair in wanted for key in pair} <= set(keys)
            else []
        )

    expected = (
        f"It needs the columns {[*state_columns, *(next_columns or ())]}."
        if state_columns
        else "Name the columns like x, y, next_x, next_y, or give state_columns and next_columns."
    )
    table = Table(decode(raw, path), path, lambda header: bool(find(header)), expected)
    pairs, keys = find(table.header), list(map(_key, table.header))
    optional = {role: keys.index(key) for role, aliases in (LABELS | FLAGS).items() for key in aliases if key in keys}
    numeric = [column for side in zip(*pairs, strict=True) for column in side]
    for column, key in enumerate(keys):
        if column in (*numeric, *optional.values()) and keys.count(key) > 1:
            raise ArgumentError(f"{path} has two columns named {table.header[column]!r}. Rename one.")
        if not state_columns and column not in numeric and "next" in key.split("_"):
            raise ArgumentError(f"The column {table.header[column]!r} of {path} has no twin. {expected}")
    parts: dict[str, list[Array]] = {"numbers": [np.empty((0, len(numeric)))], **{role: [] for role in optional}}
    known: dict[str, dict[str, int]] = {role: {} for role in LABELS}
    count = 0
    for rows, cells in table.blocks():
        count += len(rows) * len(numeric)
        _check_count(count, path)
        block = np.column_stack([table.numbers(cells[column], rows, column) for column in numeric])
        for row, index in np.argwhere(~np.isfinite(block[:, : len(pairs)]))[:1]:
            raise table.bad_cell(
                rows[row], numeric[index], cells[numeric[index]][row], "Only a next state may be NaN or infinite."
            )
        parts["numbers"].append(block)
        for role, column in optional.items():
            parts[role].append(
                table.labels(cells[column], rows, column, known[role])
                if role in LABELS
                else table.flags(cells[column], rows, column)
            )
    columns = {role: np.concatenate(blocks) for role, blocks in parts.items() if blocks}
    states, successors = np.hsplit(columns.pop("numbers"), 2)
    names = [table.header[column].removeprefix("'") for column, _ in pairs]
    return Log(names, states, successors, columns, _title_header(table.titles, path))


def _title_header(titles: list[str], path: PathLike) -> dict[str, Any]:
    line = next((title for title in titles if FORMAT in title.lower()), None)
    if line is None:
        return {}
    fields = dict(re.findall(r"(\w+)=([\w%.~-]+)", line.lower()))
    try:
        header = {"format": FORMAT, **{name: json.loads(urllib.parse.unquote(value)) for name, value in fields.items()}}
    except ValueError:
        header = {}
    return checked_header(header, path)


def _check_count(numbers: int, path: PathLike) -> None:
    if numbers > MAX_STORED_NUMBERS:
        raise ArgumentError(
            f"{path} holds more than the limit of {MAX_STORED_NUMBERS:,} numbers. Keep a random part of it."
        )


def _read_npz(raw: bytes, path: PathLike) -> Log:
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            _check_count(sum(member.file_size for member in archive.zip.infolist()) // 16, path)
            names = {_key(name): name for name in archive.files}
            pair = next((pair for pair in _ARRAY_NAMES if set(pair) <= set(names)), None)
            if pair is None:
                raise ArgumentError(
                    f"{path} holds {archive.files[:8]}, not `states` and `next_states`. Save those, or a CSV."
                )
            states, successors = (np.asarray(archive[names[key]], dtype=float) for key in pair)
            columns = {
                role: archive[names[key]]
                for role, aliases in (LABELS | FLAGS).items()
                for key in aliases
                if key in names
            }
            header = checked_header(json.loads(str(archive["header"])), path) if "header" in archive.files else {}
    except ArgumentError:
        raise
    except (OSError, ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ArgumentError(
            f"{path} is damaged or holds pickled objects ({error!s:.150}). Save plain arrays of numbers."
        ) from error
    return _as_rows(states, successors, columns, header, path)


def _as_rows(
    states: Array, successors: Array, columns: dict[str, Array], header: dict[str, Any], path: PathLike
) -> Log:
    shapes = f"states has shape {states.shape} and next_states {successors.shape}"
    if states.ndim == 1 and successors.ndim in (1, 2):
        states, successors = states[:, None], successors[..., None]
    grouped = successors.ndim == 3
    successors = successors if grouped or successors.ndim != 2 else successors[:, None]
    if states.ndim != 2 or successors.ndim != 3 or successors.shape[::2] != states.shape or not states.shape[1]:
        raise ArgumentError(f"In {path}, {shapes}. Give (N, n), with (N, n) or (N, M, n).")
    for row, column in np.argwhere(~np.isfinite(states))[:1]:
        raise ArgumentError(
            f"In {path}, states[{row}, {column}] is {states[row, column]}. Only a next state may be NaN or infinite."
        )
    count, draws, dimension = successors.shape
    rows = {"group": np.repeat(np.arange(count), draws)} if grouped else {}
    for role, values in columns.items():
        if values.shape not in ((count,), (count, 1), (count, draws)) or (
            role in FLAGS and not np.isin(values, (0, 1)).all()
        ):
            raise ArgumentError(
                f"In {path}, `{role}` (shape {values.shape}) does not fit. "
                f"Give a label, or 0 or 1, for each of {count} rows."
            )
        values = np.broadcast_to(values.reshape(count, -1), (count, draws)).ravel()
        rows[role] = values.astype(bool) if role in FLAGS else np.unique(values, return_inverse=True)[1]
    names = header.get("state_names") or [f"x{index + 1}" for index in range(dimension)]
    return Log(names, np.repeat(states, draws, axis=0), successors.reshape(-1, dimension), rows, header)
