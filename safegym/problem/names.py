"""Finding a coordinate by its name, with or without its unit."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.problem.steps import Step

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*[^\d\[\]][^\[\]]*\])\s*$")
_MOST_LISTED = 60


@dataclass(frozen=True)
class Names:
    """What a condition may name, beside the fields of a step.

    Attributes:
        state: The coordinates of the state.
        columns: The columns of a log. Their values are in the step's `info`.
        single_precision: The coordinates that the env gives as float32, and that are compared as such.
        info_may_lack_keys: Whether a step may lack a key, since a run of episodes refuses one that is never there.
    """

    state: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    single_precision: frozenset[int] = frozenset()
    of_a_log: bool = False
    info_may_lack_keys: bool = False

    def ending_in(self, name: str) -> str | None:
        """The one nested column or coordinate that has this name at its end, such as `records.status` for `status`."""
        found = {other for other in (*self.state, *self.columns) if other.endswith(f".{name}")}
        return found.pop() if len(found) == 1 else None

    def in_a_log(self, dotted: str) -> str | None:
        """The column or the coordinate that a name with keys stands for, since a log's nested columns are flat."""
        outer, _, inner = dotted.partition(".")
        for name in (dotted, *[inner] * (outer in ("obs", "observation", "observations", "state", "info"))):
            if positions_of(name, self.state) or positions_of(name, self.columns):
                return name
        return self.ending_in(dotted)

    def reader_of(self, positions: list[int], one: bool) -> Callable[[Step], Any]:
        """The function that takes one coordinate, or an array of some, from a step or a batch."""
        index = positions[0] if one else positions
        precision = np.float32 if positions and self.single_precision.issuperset(positions) else np.float64
        return lambda step: precision(step.state[:, index] if step.batched else step.state[index])


def without_unit(name: str) -> str:
    """`gap (m)` and `gap [m]` as `gap`. An index, as in `goal[2]`, is no unit."""
    return _UNIT.sub("", name) or name


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "_", without_unit(name).strip()).casefold()


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands in `names`. A key such as `goal` stands for all of `goal[0]`, `goal[1]` and so on."""
    exact = [index for index, other in enumerate(names) if other == name]
    alike = [index for index, other in enumerate(names) if _plain(other) == _plain(name)]
    for found in (exact, alike):
        if len(found) == 1:
            return found
    return [index for index, other in enumerate(names) if other.startswith(f"{name}[")]


def listed(names: Sequence[object]) -> str:
    """Names in their order, for a message."""
    shown = ", ".join(str(name) for name in names[:_MOST_LISTED])
    return f"{shown}, and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else shown or "none"
