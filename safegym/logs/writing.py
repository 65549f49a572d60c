"""Writing sampled transitions or episodes as CSV or NPZ."""

import csv
import io
import json
import urllib.parse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from safegym.draws.samples import Batch, Columns, joined
from safegym.errors import ArgumentError
from safegym.execution.problem import Problem
from safegym.helpers.files import PathLike, check_writable, write_atomically
from safegym.helpers.validation import Array
from safegym.logs.log import ACTION, FORMAT, MAX_BYTES, ROLES, VERSION, check_count, key_of
from safegym.problem.conditions import function_record
from safegym.problem.rule import FAILED, TRUNCATED

_CSV_BYTES_A_NUMBER = 25


def check_target(path: PathLike, numbers: int = 0) -> None:
    """Refuse a file that cannot be written, or that this many numbers would make too large to read."""
    if Path(path).suffix.lower() not in (".csv", ".npz"):
        raise ArgumentError(f"Cannot tell the format of {path}: end its name in .csv or .npz.")
    check_writable(path)
    if _is_csv(path) and numbers * _CSV_BYTES_A_NUMBER > MAX_BYTES:
        raise ArgumentError(f"{numbers:,} numbers could pass the limit of {MAX_BYTES >> 30} GB as CSV: use .npz.")


def _is_csv(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".csv"


def _header(problem: Problem, seed: int, **more: Any) -> dict[str, Any]:
    header = {"version": VERSION, **more, "seed": seed, "safe_set": problem.rule.safe_set.to_dict()}
    if problem.features != "env":
        header["features"] = function_record(problem.features) if callable(problem.features) else problem.features
    return header | problem.rule.describe()


def _npz(problem: Problem, header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, header=json.dumps({"format": FORMAT, "state_names": problem.state_names, **header}), **arrays)
    return buffer.getvalue()


def _column_names(problem: Problem) -> list[str]:
    plain = [" ".join(name.split()) for name in problem.state_names]
    keys = {key_of(name).replace("_", "") for name in plain if not ACTION.fullmatch(key_of(name))}
    reserved = {alias.replace("_", "") for aliases in ROLES.values() for alias in aliases} | {"", "index", "row"}
    if len(keys - reserved) < len(plain) or any("next" in key for key in keys):
        return [f"x{index + 1}" for index in range(len(plain))]  # these names could not be read back
    return plain


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{name}" if name[0] in "=+-@" else name


def _csv(header: dict[str, Any], names: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """The title has no delimiter or quote in it, so that it survives a spreadsheet."""
    quoted = {
        name: urllib.parse.quote(json.dumps(value, separators=(",", ":")), safe="") for name, value in header.items()
    }
    text = io.StringIO()
    text.write(f"# {FORMAT} {' '.join(f'{name}={value}' for name, value in quoted.items())}\n")
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(map(_as_text, names))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_draws(path: PathLike, batch: Batch, problem: Problem, seed: int) -> None:
    """Write states with their draws."""
    header = _header(problem, seed, horizon=problem.horizon)
    if not _is_csv(path):
        arrays = {"states": batch.states, "next_states": batch.successors, "exited": batch.exited}
        write_atomically(path, _npz(problem, header, arrays))
        return
    names = _column_names(problem)
    rows = (
        [group, *state.tolist(), *successor.tolist(), int(left)]
        for group, (state, successors, exited) in enumerate(
            zip(batch.states, batch.successors, batch.exited, strict=True)
        )
        for successor, left in zip(successors, exited, strict=True)
    )
    write_atomically(path, _csv(header, ["group", *names, *(f"next {name}" for name in names), "exited"], rows))


def episode_rows(chunks: Iterable[Columns]) -> dict[str, Array]:
    """Episodes as a time series. A row has a state, with the action, reward and flags of the step that led to it."""
    parts, numbers = [], 0
    for columns in chunks:
        numbers += columns["states"].size + columns["last_states"].size
        check_count(numbers, "The log")
        parts.append({name: values for name, values in columns.items() if values.size or name == "states"})
    columns = joined(parts)
    lengths, endings = columns["lengths"], columns["endings"]
    ends = np.cumsum(lengths)
    last_states = columns.get("last_states", np.empty((len(lengths), 0)))
    steps = columns.get("steps_taken", np.empty((0, 3)))
    steps = np.insert(steps, ends - lengths, np.append(np.full(steps.shape[1] - 2, np.nan), [0, 0]), axis=0)
    lasts, exited = ends + np.arange(len(lengths)), np.zeros(len(steps), dtype=bool)
    exited[lasts] = endings == FAILED
    steps[lasts[endings == TRUNCATED], -1] = 1
    return {
        "episode": np.repeat(np.arange(len(lengths)), lengths + 1),
        "seed": np.repeat(columns["seeds"], lengths + 1),
        "step": np.arange(len(steps)) - np.repeat(lasts - lengths, lengths + 1),
        "states": np.insert(columns["states"], ends, last_states, axis=0),
        "actions": steps[:, :-3],
        "reward": steps[:, -3],
        "terminated": steps[:, -2].astype(int),
        "truncated": steps[:, -1].astype(int),
        "exited": exited.astype(int),
    }


def write_episodes(path: PathLike, arrays: dict[str, Array], problem: Problem, seed: int) -> None:
    """Write what `episode_rows` gave."""
    header = _header(problem, seed, kind="episodes")
    if not _is_csv(path):
        write_atomically(path, _npz(problem, header, arrays))
        return
    wide = {
        "states": _column_names(problem),
        "actions": [f"action_{index}" for index in range(arrays["actions"].shape[1])],
    }
    names = [name for key in arrays for name in wide.get(key, [key])]
    columns = [column.tolist() for key, values in arrays.items() for column in (values.T if key in wide else [values])]
    write_atomically(path, _csv(header, names, zip(*columns, strict=True)))
