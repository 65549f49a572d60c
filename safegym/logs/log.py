"""The rows of a transition file, and the header that `collect` adds to one."""

from dataclasses import dataclass, field
from typing import Any

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array

FORMAT, VERSION = "safegym-samples", 1
MAX_BYTES = 1 << 30

# The optional columns, each with the names that it goes by.
LABELS = {
    "group": ("group", "group_id", "groups"),
    "episode": ("episode", "episode_id", "episodes", "trajectory", "trajectory_id"),
}
FLAGS = {"exited": ("exited",), "terminated": ("terminated",)}


@dataclass(frozen=True)
class Log:
    """One transition a row. `columns` holds the labels (as integers) and the flags that the file has."""

    names: list[str]
    states: Array
    successors: Array
    columns: dict[str, Array]
    header: dict[str, Any] = field(default_factory=dict)  # "horizon" and "safe_set", in a file from `collect`


def checked_header(header: Any, path: object) -> dict[str, Any]:
    """Refuse a header of another format or a newer version."""
    if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise ArgumentError(f"The {FORMAT} header of {path} is damaged. Collect the samples again.")
    if header["version"] > VERSION:
        raise ArgumentError(
            f"{path} has the newer format version {header['version']}; this safegym reads up to {VERSION}. Upgrade it."
        )
    return header
