"""Logs that are objects: DataFrames, mappings of arrays, SB3 replay buffers and Minari datasets."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, import_extra
from safegym.logs.formats.parts import JoinedTable, stored, table_of
from safegym.logs.formats.tables import ArrayTable, Table, flattened
from safegym.logs.log import check_count
from safegym.utils.classes import is_a
from safegym.utils.validation import Array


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
        return ArrayTable.of("the DataFrame", flattened({name: _series(frame[name]) for name in frame.columns}))
    if is_a(log, "stable_baselines3", "ReplayBuffer"):
        return _replay_buffer(log, None)
    if is_a(getattr(log, "replay_buffer", None), "stable_baselines3", "ReplayBuffer"):
        return _replay_buffer(log.replay_buffer, log)
    if is_a(log, "minari", "MinariDataset"):
        return _minari(log)
    if isinstance(log, Mapping):
        arrays = flattened(log)
        if any(name.startswith("next_") for name in arrays):  # their shapes are checked as those of transitions
            return ArrayTable.of("the arrays", arrays)
        return table_of("the arrays", {name: stored(values) for name, values in arrays.items()})
    raise ArgumentError(
        f"{log!r:.100} is not a log. Give a path, a DataFrame, a mapping of arrays, an SB3 replay buffer or a "
        "Minari dataset."
    )


def _series(series: Any) -> Array:
    if series.dtype.kind in "fiub" and series.hasnans:
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(series.to_numpy(dtype="datetime64[ns]") if series.dtype.kind == "M" else series.to_numpy())


def _replay_buffer(buffer: Any, model: Any) -> Table:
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
    space = buffer.action_space
    may_be_scaled = hasattr(space, "low") and not (np.all(space.low == -1) and np.all(space.high == 1))
    if may_be_scaled and model is not None:
        arrays["actions"] = model.policy.unscale_action(arrays["actions"])
    table = ArrayTable.of("the replay buffer", flattened(arrays))
    if may_be_scaled and model is None and np.abs(arrays["actions"]).max(initial=0) <= 1:
        table.refusals = {
            "actions": f"SB3's algorithms scale a buffer's actions from {space} to [-1, 1], and a loop of your own may "
            "not, so their units are not known. Pass the model in place of its buffer, or a mapping of arrays."
        }
    table.notes = ("A buffer that was filled during training mixes many policies, and is about none of them.",)
    if not whole.all():
        table.notes += (f"{np.sum(~whole):,} rows were left out, since the start of their episode was overwritten.",)
    return table


def minari_folder(path: Path) -> Path | None:
    """The folder of a Minari dataset's data, if the path is that, its parent or its main file."""
    folders = [path / "data", path, *[path.parent] * (path.name == "main_data.hdf5")]
    for folder in folders:
        metadata = folder / "metadata.json"
        if os.path.isfile(metadata) and b"total_episodes" in metadata.read_bytes():
            return folder
    return None


def minari_table(path: Path) -> Table:
    """The table of the Minari dataset in a folder, or of a local one with this id."""
    minari, folder = import_extra("minari", "data"), minari_folder(path)
    try:
        dataset = minari.MinariDataset(folder) if folder else minari.load_dataset(path.as_posix())
    except (OSError, ValueError, KeyError, AssertionError) as error:
        raise ArgumentError(f"Cannot read {path} as a Minari dataset ({error!s:.200}). Check the path.") from error
    return _minari(dataset)


def _minari(dataset: Any) -> Table:
    source, parts, numbers = f"the Minari dataset {dataset.id}", [], 0
    for episode in dataset.iterate_episodes():
        observed = episode.observations
        arrays = {"observations": dict(enumerate(observed)) if isinstance(observed, tuple) else observed}
        arrays |= {name: getattr(episode, name) for name in ("rewards", "terminations", "truncations")}
        arrays |= {"actions": episode.actions} if isinstance(episode.actions, np.ndarray) else {}
        columns = flattened(episode.infos or {}) | flattened(arrays)
        numbers += sum(values.size for values in columns.values())
        check_count(numbers, "The Minari dataset")
        parts.append(table_of(source, {name: stored(values) for name, values in columns.items()}))
    if not parts:
        raise ArgumentError(f"{source} holds no transitions. Add some.")
    table = JoinedTable(source, parts)
    table.time_limit = getattr(dataset.env_spec, "max_episode_steps", None)
    return table
