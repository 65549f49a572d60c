"""A log as arrays, the names that its columns go by, and the header that `collect` adds."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import Names, without_unit
from safegym.utils.validation import MAX_STORED_NUMBERS, Array

MAX_BYTES = 1 << 30

# The columns that are no part of the state, each with the names that it goes by.
OLD_EPISODE_NAMES = ("episode", "episode_id", "episodes", "trajectory", "trajectory_id")
LABELS = {
    "group": ("group", "group_id", "groups"),
    "episode": (
        *OLD_EPISODE_NAMES,
        *("episode_ids", "episode_index", "episode_idx", "episode_number", "episode_num", "episode_no", "ep", "ep_id"),
        *("eps_id", "traj", "traj_id", "rollout", "rollout_id", "run", "run_id", "trial", "trial_id"),
    ),
    "env": ("env", "env_id", "env_index", "env_idx", "environment", "worker", "worker_id"),
}
FLAGS = {
    "exited": ("exited",),
    "terminated": ("terminated", "terminals", "terminal", "terminations", "is_terminal", "next_terminated"),
    "truncated": ("truncated", "timeouts", "timeout", "truncations", "timelimit_truncated", "next_truncated"),
    "done": ("done", "dones", "next_done", "is_last"),
}
NUMBERS = {
    "time": (
        *("step", "timestep", "time_step", "step_index", "step_id", "frame_index", "time", "t", "timestamp", "frame"),
        *("tick", "steps", "datetime"),
    ),
    "reward": ("reward", "rewards", "next_reward"),
    "cost": ("cost", "costs"),
    "seed": ("seed",),
}
ROLES = LABELS | FLAGS | NUMBERS
# A file from `collect` has rows up to each episode's first failure. With measures, these columns tell of the rest.
WHOLE_STEPS = "whole steps"
WHOLE_RETURN = "whole return"
ENDS = ("terminated", "truncated", "done")
ACTION = re.compile(r"actions?(_?\d+)?")


def key_of(name: str) -> str:
    """A column's name without its unit, its case and its punctuation."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", without_unit(name)).casefold()))


def measure_columns(place: int) -> tuple[str, str]:
    """The columns of a file from `collect` that hold a measure's last value, and its value at the first failure."""
    return f"whole value {place}", f"exposure {place}"


def whole_episode_columns(header: Mapping[str, Any]) -> list[str]:
    """The columns that a file from `collect` has because of its measures."""
    of_measures = [name for place in range(len(header.get("measures", ()))) for name in measure_columns(place)]
    return [WHOLE_STEPS, WHOLE_RETURN, *of_measures] if of_measures else []


@dataclass(frozen=True)
class Log:
    """One step a row.

    Attributes:
        successors: The next state of each row. None in a time series, where that is the episode's next row.
        roles: The labels (as integers), flags and numbers that the log has, and its `action`, by their roles.
        columns: The other columns that a condition may name, by their names.
        labels: The columns that may sort the episodes into groups, which no condition names.
        unfinished: How many more episodes may have been running when the log ended, and have no row.
        header: What `collect` recorded, in a file that it wrote.
        rows: What its names or its source show a row to hold: `"before"`, `"after"` or `"episode"`, or None.
        time_limit: The env's, if the source records it.
        single_precision: The coordinates that were stored as float32.
        described: What each column was taken for, in words.
        has_old_layout: Whether the released version 1 of the readers understood this very layout.
        episode_name_is_sure: False where the episode column has a name, such as `run`, that may mean something else.
    """

    names: list[str]
    states: Array
    successors: Array | None
    roles: dict[str, Array]
    columns: dict[str, Array] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rows: str | None = None
    time_limit: int | None = None
    single_precision: frozenset[int] = frozenset()
    described: tuple[str, ...] = ()
    has_old_layout: bool = False
    episode_name_is_sure: bool = True
    labels: dict[str, Array] = field(default_factory=dict)
    unfinished: int = 0


def check_count(numbers: int, source: object) -> None:
    """Refuse a log with too many numbers, before they are read."""
    if numbers > MAX_STORED_NUMBERS:
        raise ArgumentError(
            f"{source} holds more than the limit of {MAX_STORED_NUMBERS:,} numbers. Keep a random part of its "
            "episodes, or fewer columns."
        )


def taken(log: Log, rows: Any) -> Log:
    """Some rows of a log."""
    return dataclasses.replace(
        log,
        states=log.states[rows],
        successors=None if log.successors is None else log.successors[rows],
        roles={role: values[rows] for role, values in log.roles.items()},
        columns={name: values[rows] for name, values in log.columns.items()},
        labels={name: values[rows] for name, values in log.labels.items()},
    )


def end_flags(log: Log) -> Array:
    """Whether any flag ends the episode at each row."""
    flags = [log.roles[role] for role in ENDS if role in log.roles]
    return np.asarray(np.logical_or.reduce(flags)) if flags else np.zeros(len(log.states), dtype=bool)


def names_of_a_log(log: Log) -> Names:
    """What a condition on the log may name."""
    return Names(tuple(log.names), tuple(log.columns), log.single_precision, of_a_log=True)
