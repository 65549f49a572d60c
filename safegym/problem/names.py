"""Finding a coordinate by its name, with or without its unit."""

import re
from collections.abc import Sequence

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*[^\d\[\]][^\[\]]*\])\s*$")
_MOST_LISTED = 60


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
