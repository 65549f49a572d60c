"""Logs that are objects: DataFrames, mappings of arrays, SB3 replay buffers and Minari datasets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, import_extra
from safegym.helpers.objects import is_a
from safegym.helpers.validation import Array
from safegym.logs.log import check_count
from safegym.logs.tables import ArrayTable, Table


def object_table(log: Any) -> Table:
    """The table of a log that is in memory."""
    if is_a(log, "pandas", "DataFrame"):
        frame = (
            log.reset_index() if any(name is not None and name not in log.columns for name in log.index.names) else log
        )
        if not frame.columns.is_unique:
            raise ArgumentError(
                f"The DataFrame has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
            )
        return ArrayTable.of("the DataFrame", {str(name): _series(frame[name]) for name in frame.columns})
    if is_a(log, "stable_baselines3", "ReplayBuffer"):
        return _replay_buffer(log)
    if is_a(log, "minari", "MinariDataset"):
        return _minari(log)
    if isinstance(log, Mapping):
        return ArrayTable.of("the arrays", _flattened(log))
    raise ArgumentError(
        f"{log!r:.100} is not a log. Give a path, a DataFrame, a mapping of arrays, an SB3 replay buffer or a "
        "Minari dataset."
    )


def _series(series: Any) -> Array:
    if series.dtype.kind in "fiub" and series.hasnans:
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    values = series.to_numpy(dtype="datetime64[ns]") if series.dtype.kind == "M" else series.to_numpy()
    return np.array(values.tolist()) if len(values) and isinstance(values[0], np.ndarray | list) else np.asarray(values)


def _flattened(arrays: Mapping[Any, Any], prefix: str = "") -> dict[str, Array]:
    """A nest of mappings with its keys joined by dots. What `infos` holds stands by its own names."""
    found: dict[str, Any] = {}
    for key, values in arrays.items():
        if isinstance(values, Mapping):
            found |= _flattened(values, prefix if key in ("info", "infos") else f"{prefix}{key}.")
            continue
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise ArgumentError(f"`{key}` is ragged. Join its episodes end to end, and add `episode`.") from error
        if array.ndim:
            found[f"{prefix}{key}"] = array
    return found


def _replay_buffer(buffer: Any) -> Table:
    """Each env's steps, oldest first. In a full buffer the oldest episode has lost its start, and is left out."""
    size, overwritten = buffer.buffer_size, int(buffer.optimize_memory_usage)
    ticks = (buffer.pos + np.arange(overwritten, size)) % size if buffer.full else np.arange(buffer.pos)
    dones = buffer.dones[ticks].astype(bool)
    whole = np.cumsum(dones, axis=0) - dones > 0 if buffer.full else np.ones_like(dones)
    envs, kept = np.nonzero(whole.T)

    def column(values: Any, shift: int = 0) -> Any:
        if isinstance(values, Mapping):
            return {key: column(part) for key, part in values.items()}
        check_count(len(kept) * values[0, 0].size, "The replay buffer")
        return values[(ticks[kept] + shift) % size, envs]

    following = column(buffer.observations, 1) if buffer.optimize_memory_usage else column(buffer.next_observations)
    arrays = {"env": envs, "observations": column(buffer.observations), "next_observations": following}
    arrays |= {name: column(getattr(buffer, name)) for name in ("actions", "rewards", "dones", "timeouts")}
    table = ArrayTable.of("the replay buffer", _flattened(arrays))
    table.notes = ("A buffer that was filled during training mixes many policies, and is about none of them.",)
    if not whole.all():
        table.notes += (f"{np.sum(~whole):,} rows were left out, since the start of their episode was overwritten.",)
    return table


def minari_table(path: Path) -> Table:
    """The table of the Minari dataset in a folder, or of a local one with this id."""
    folders = [folder for folder in (path / "data", path, path.parent) if (folder / "metadata.json").is_file()]
    if path.exists() and not folders:
        raise ArgumentError(f"{path} is a folder, and holds no Minari dataset (data/metadata.json). Give one log file.")
    minari = import_extra("minari", "data")
    try:
        dataset = minari.MinariDataset(folders[0]) if folders else minari.load_dataset(path.as_posix())
    except (OSError, ValueError, KeyError, AssertionError) as error:
        raise ArgumentError(f"Cannot read {path} as a Minari dataset ({error!s:.200}). Check the path.") from error
    return _minari(dataset)


def _minari(dataset: Any) -> Table:
    parts: list[dict[str, Array]] = []
    numbers = 0
    for episode in dataset.iterate_episodes():
        steps = len(episode.rewards)
        part = {"episode": np.full(steps, episode.id), "rewards": episode.rewards}
        part |= {"terminations": episode.terminations, "truncations": episode.truncations}
        part |= _flattened({"actions": episode.actions}) if isinstance(episode.actions, np.ndarray) else {}
        observed = (
            dict(enumerate(episode.observations)) if isinstance(episode.observations, tuple) else episode.observations
        )
        for name, values in _flattened({"observations": observed}).items():
            if values.dtype.kind in "fiub":
                part |= {name: values[:-1], f"next_{name}": values[1:]}
                numbers += 2 * values.size
        check_count(numbers, "The Minari dataset")
        infos = _flattened(episode.infos or {})  # the first entry is of the reset
        parts.append({name: values[-steps:] for name, values in infos.items() if len(values) >= steps} | part)
    names = [name for name in (parts[0] if parts else ()) if all(name in part for part in parts)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
    return ArrayTable.of(f"the Minari dataset {dataset.id}", arrays)
