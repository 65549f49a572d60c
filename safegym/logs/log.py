"""A log as arrays, the names that its columns go by, and the header that `collect` adds."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_STORED_NUMBERS, Array
from safegym.problem.names import without_unit

FORMAT, VERSION = "safegym-samples", 2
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
    "terminated": ("terminated", "terminals", "terminal", "terminations"),
    "truncated": ("truncated", "timeouts", "timeout", "truncations", "timelimit_truncated"),
    "done": ("done", "dones"),
}
NUMBERS = {
    "time": ("step", "timestep", "time_step", "step_index", "step_id", "time", "t", "timestamp", "frame", "tick"),
    "reward": ("reward", "rewards"),
    "cost": ("cost", "costs"),
    "seed": ("seed",),
}
ROLES = LABELS | FLAGS | NUMBERS
ACTION = re.compile(r"actions?(_?\d+)?")


def key_of(name: str) -> str:
    """A column's name without its unit, its case and its punctuation."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", without_unit(name)).casefold()))


@dataclass(frozen=True)
class Log:
    """One step a row.

    Attributes:
        successors: The next state of each row. None in a time series, where that is the episode's next row.
        roles: The labels (as integers), flags and numbers that the log has, and its `action`, by their roles.
        columns: The other columns that a condition may name, by their names.
        header: What `collect` recorded, in a file that it wrote.
        flags_look_ahead: Whether, in a time series, a row's flags are of the step taken there, as in D4RL.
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
    flags_look_ahead: bool = False
    has_old_layout: bool = False
    episode_name_is_sure: bool = True


def check_count(numbers: int, source: object) -> None:
    """Refuse a log with too many numbers, before they are read."""
    if numbers > MAX_STORED_NUMBERS:
        raise ArgumentError(
            f"{source} holds more than the limit of {MAX_STORED_NUMBERS:,} numbers. Keep a random part of its "
            "episodes, or fewer columns."
        )


def checked_header(header: Any, path: object) -> dict[str, Any]:
    """Refuse a header of another format or a newer version."""
    if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise ArgumentError(f"The {FORMAT} header of {path} is damaged. Collect the samples again.")
    if header["version"] > VERSION:
        raise ArgumentError(
            f"{path} has the newer format version {header['version']}; this safegym reads up to {VERSION}. Upgrade it."
        )
    return header
