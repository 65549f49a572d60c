"""Putting the rows of a log into episodes, each in the order of time."""

import dataclasses
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array
from safegym.logs.log import Log

_ENDS = ("terminated", "truncated", "done")
_MOST_ENVS = 64


@dataclasses.dataclass(frozen=True)
class Ordered:
    """A log whose rows go episode after episode.

    Attributes:
        firsts: The first row of each episode.
        at_the_end: For each episode, whether it may have been running when the log ended.
        was_at: For each row, where it stood in the log. None if the rows were in order.
    """

    log: Log
    firsts: Array
    at_the_end: Array
    was_at: Array | None

    @property
    def lasts(self) -> Array:
        """The last row of each episode."""
        return np.append(self.firsts[1:] - 1, len(self.log.states) - 1)


def end_flags(log: Log) -> Array:
    """Whether any flag ends the episode at each row."""
    flags = [log.roles[role] for role in _ENDS if role in log.roles]
    return np.asarray(np.logical_or.reduce(flags)) if flags else np.zeros(len(log.states), dtype=bool)


def has_episodes(log: Log) -> bool:
    """Whether a label or flags could tell the log's episodes apart."""
    return any(role in log.roles for role in ("episode", *_ENDS))


def _changes(keys: list[Array], rows: int) -> Array:
    changed = np.zeros(rows - 1, dtype=bool)
    for key in keys:
        changed |= key[1:] != key[:-1]
    return changed


def _sorting(keys: list[Array]) -> Array | None:
    """The stable order by the first key, then by the second and so on. None if that is the order already."""
    undecided: Any = True
    for key in keys:
        if np.any(undecided & (key[1:] < key[:-1])):
            return np.lexsort(keys[::-1])
        undecided = undecided & (key[1:] == key[:-1])
    return None


def taken(log: Log, rows: Any) -> Log:
    """Some rows of a log."""
    return dataclasses.replace(
        log,
        states=log.states[rows],
        successors=None if log.successors is None else log.successors[rows],
        roles={role: values[rows] for role, values in log.roles.items()},
        columns={name: values[rows] for name, values in log.columns.items()},
    )


def in_order(log: Log, source: str) -> Ordered:
    """Sort by env, episode and time, and find where each episode begins."""
    rows, labelled = len(log.states), "episode" in log.roles
    grouping = [role for role in ("env", "outer episode", "episode") if role in log.roles]
    time = ["time"] if "time" in log.roles else []
    order = _sorting([log.roles[role] for role in (*grouping, *time)])
    if time:
        keys = [log.roles[role] if order is None else log.roles[role][order] for role in (*grouping, *time)]
        repeated = np.flatnonzero(~_changes(keys, rows))
        if len(repeated) and labelled:
            raise ArgumentError(
                f"In {source}, episode {keys[-2][repeated[0]]} has two rows at the time {keys[-1][repeated[0]]:g}. "
                "Remove copies of rows; if several envs or runs count their episodes alike, add a column `env`."
            )
        if len(repeated):  # the clock restarts with each episode, so only the order of the rows tells
            order = _sorting([log.roles[role] for role in grouping])
    log = log if order is None else taken(log, order)
    begins = _changes([log.roles[role] for role in grouping], rows)
    if not labelled:
        begins |= end_flags(log)[:-1]
        if time:
            _check_clock_runs_on(log.roles["time"], begins, source)
    firsts = np.append(0, np.flatnonzero(begins) + 1)
    if not grouping and log.successors is None:
        _check_not_interleaved(log.states, source)
    return Ordered(log, firsts, _at_the_end(log, firsts, order), order)


def _check_clock_runs_on(time: Array, begins: Array, source: str) -> None:
    back = np.flatnonzero((time[1:] <= time[:-1]) & ~begins)
    if len(back):
        raise ArgumentError(
            f"In {source}, the time goes from {time[back[0]]:g} to {time[back[0] + 1]:g} where no flag "
            "ends an episode. "
            "Add a column `episode`, or `env` if the rows of several envs are interleaved."
        )


def _check_not_interleaved(states: Array, source: str) -> None:
    sample = states[:20_000] / (states[:20_000].std(axis=0) + 1e-300)
    gaps = [
        np.median(np.abs(sample[lag:] - sample[:-lag]).sum(axis=1))
        for lag in range(1, min(_MOST_ENVS + 1, len(sample) // 8))
    ]
    if gaps and 0 < min(gaps) < 0.5 * gaps[0]:
        raise ArgumentError(
            f"In {source}, rows that are {np.argmin(gaps) + 1} apart are far more alike than neighbours, "
            "as when several "
            "envs are interleaved. Add a column `env` or `episode`."
        )


def _at_the_end(log: Log, firsts: Array, order: Array | None) -> Array:
    """The last episode of each env; and, where rows stand in the order of time, all that overlap the last to begin."""
    envs = log.roles["env"][firsts] if "env" in log.roles else np.zeros(len(firsts))
    found = np.append(envs[1:] != envs[:-1], True)
    if order is not None:
        within = np.ones(len(order) - 1, dtype=bool)
        within[firsts[1:] - 1] = False
        if (np.diff(order)[within] > 0).all():
            found |= np.maximum.reduceat(order, firsts) >= order[firsts].max()
    return found
