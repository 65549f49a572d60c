"""Writing sampled transitions or episodes as CSV or NPZ."""

import csv
import io
import itertools
import json
import urllib.parse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safegym.draws.samples import Batch
from safegym.episodes.records import EpisodeRecords
from safegym.errors import ArgumentError
from safegym.logs.log import (
    ACTION,
    MAX_BYTES,
    ROLES,
    WHOLE_RETURN,
    WHOLE_STEPS,
    key_of,
    measure_columns,
    whole_episode_columns,
)
from safegym.problem.conditions import function_record
from safegym.problem.problem import Problem
from safegym.problem.rule import FAILED
from safegym.storage.samples import FORMAT, VERSION
from safegym.utils.files import PathLike, check_writable, write_atomically
from safegym.utils.spreadsheets import as_text
from safegym.utils.validation import Array, Columns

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
    plain = [as_text(name).removeprefix("'") for name in problem.state_names]
    keys = {key_of(name).replace("_", "") for name in plain if not ACTION.fullmatch(key_of(name))}
    taken = [
        *itertools.chain(*ROLES.values()),
        *whole_episode_columns(problem.rule.describe()),
        "",
        "index",
        "row",
        "outcome",
    ]
    reserved = {key_of(name).replace("_", "") for name in taken}
    if len(keys - reserved) < len(plain) or any("next" in key for key in keys):
        return [f"x{index + 1}" for index in range(len(plain))]  # these names could not be read back
    return plain


def _csv(header: dict[str, Any], names: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """The title has no delimiter or quote in it, so that it survives a spreadsheet."""
    quoted = {
        name: urllib.parse.quote(json.dumps(value, separators=(",", ":")), safe="") for name, value in header.items()
    }
    text = io.StringIO()
    text.write(f"# {FORMAT} {' '.join(f'{name}={value}' for name, value in quoted.items())}\n")
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(map(as_text, names))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_draws(path: PathLike, batch: Batch, problem: Problem, seed: int, left_out_memory: bool) -> None:
    """Write states with their draws. `left_out_memory` says that an episode would fill a memory that they lacked."""
    header = _header(problem, seed, horizon=problem.horizon)
    if left_out_memory:
        header["memory"] = "empty"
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


def _joined(parts: Sequence[Columns]) -> Columns:
    width = max(part["actions"].shape[1] for part in parts)  # episodes that all failed at their start have no action
    for part in parts:
        if part["actions"].shape[1] < width:
            part["actions"] = np.full((len(part["actions"]), width), np.nan)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def episode_rows(records: EpisodeRecords) -> Columns:
    """Episodes as a time series. A row has a state, with the action, reward and flags of the step that led to it."""
    trace, lengths = records.trace, records.lengths
    if trace is None:
        raise ArgumentError("run_dir holds episodes of an older format, without their actions. Give a new folder.")
    ends = np.cumsum(lengths)
    lasts = ends + np.arange(len(lengths))

    def at_the_end(values: Array) -> Array:
        column = np.zeros(len(lengths) + ends[-1], dtype=np.result_type(values, np.int64))
        column[lasts] = values
        return column

    rows = {"episode": np.repeat(records.labels["episode"], lengths + 1)}
    if "seed" in records.labels:
        rows["seed"] = np.repeat(records.labels["seed"], lengths + 1)
    rows |= {
        "step": np.arange(len(lengths) + ends[-1]) - np.repeat(lasts - lengths, lengths + 1),
        "states": np.insert(records.states.astype(float, copy=False), ends, trace.last_states, axis=0),
        "actions": np.insert(trace.actions.astype(float), ends - lengths, np.nan, axis=0),
        "reward": np.insert(trace.rewards.astype(float), ends - lengths, np.nan),
        "terminated": at_the_end(trace.flags[:, 0]),
        "truncated": at_the_end(trace.flags[:, 1]),
        "exited": at_the_end(records.endings == FAILED),
        "outcome": at_the_end(records.outcomes),
    }
    if measured := records.measured:
        rows |= {WHOLE_STEPS: at_the_end(measured.steps), WHOLE_RETURN: at_the_end(records.returns)}
        for place, columns in enumerate(zip(measured.values.T, measured.exposures.T, strict=True)):
            rows |= dict(zip(measure_columns(place), map(at_the_end, columns), strict=True))
    return rows


def write_episodes(
    path: PathLike, parts: Sequence[Columns], problem: Problem, seed: int, doubts: list[str], cut_at: int | None
) -> None:
    """Write what `episode_rows` gave, with what a certificate of it will have to say."""
    arrays = _joined(parts)
    said = {name: value for name, value in (("doubts", doubts), ("cut_at", cut_at)) if value}
    header = _header(problem, seed, kind="episodes", **said)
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
