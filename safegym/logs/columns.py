"""Finding what each column of a table is."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from safegym.errors import ArgumentError
from safegym.logs.formats.tables import PART, Kind, Table
from safegym.logs.log import ACTION, ENDS, FLAGS, LABELS, ROLES, key_of, whole_episode_columns
from safegym.problem.names import listed, positions_of
from safegym.utils.validation import integer

STATE_ARRAYS = ("states", "observations", "obs", "state", "observation")
_CLOCKS_AND_COUNTERS = re.compile(
    r"|index|unnamed_0|row|date|(\w+_)?(index|idx|id|timestamp|tstamp)|(global|total|num)_(time)?steps?"
    r"|(wall|sim|elapsed|unix)_?(clock|time)?(_m?s)?"
)
_GROUPS = re.compile(
    r"(policy|agent|model|checkpoint|algo|algorithm|method|controller|task|scenario)(_(id|index|name))?"
)
LENGTHS = ("l", "length", "episode_length", "ep_length", "ep_len", "episode_len", "episode_steps", "n_steps")
RETURNS = ("r", "return", "episode_return", "episode_reward", "ep_return", "total_reward", "reward")
_ROW_MEANINGS = ("before", "after", "episode")
_SHAPES_A_LOG = {*LABELS["episode"], *FLAGS["terminated"], *FLAGS["truncated"], *FLAGS["done"]}


@dataclass(frozen=True)
class Layout:
    """What the user said of the columns. The fields are the arguments of `certify_data`."""

    state_columns: Sequence[str] | None = None
    next_columns: Sequence[str] | None = None
    episode_column: str | None = None
    rows: str | None = None
    time_limit: int | None = None

    def __post_init__(self) -> None:
        if not (self.rows is None or (isinstance(self.rows, str) and self.rows in _ROW_MEANINGS)):
            raise ArgumentError(f"rows={self.rows!r:.100} is not allowed: give 'before', 'after' or 'episode'.")
        if self.time_limit is not None:
            object.__setattr__(self, "time_limit", integer("time_limit", self.time_limit))
        states, nexts = self.state_columns, self.next_columns
        if isinstance(states, str) or isinstance(nexts, str):
            raise ArgumentError(f"state_columns={states!r} and next_columns={nexts!r} must be lists of names.")
        if nexts is not None and len(states or ()) != len(nexts):
            raise ArgumentError(
                f"state_columns={states} and next_columns={nexts} do not pair up: give as many of each."
            )
        if shared := set(map(key_of, states or ())) & set(map(key_of, nexts or ())):
            raise ArgumentError(
                f"The column {shared.pop()!r} cannot be its own successor: every step would look safe. For a time "
                "series, leave out next_columns (--next-columns), and the next row of the episode is taken."
            )

    @property
    def expected(self) -> str:
        """What a header must hold, in words."""
        named = [*(self.state_columns or ()), *(self.next_columns or ()), *filter(None, [self.episode_column])]
        if named:
            return f"It needs the columns {named}."
        return (
            "A time series needs a column named episode (or episode_column=), terminated, truncated or done; "
            "transitions need columns named like x and next_x (or state_columns and next_columns)."
        )

    def is_header(self, cells: list[str], used_names: Collection[str] = ()) -> bool:
        """Whether a row of text names the columns that are needed, such as one that the condition uses."""
        keys = set(map(key_of, cells))
        named = [*(self.state_columns or ()), *(self.next_columns or ()), *filter(None, [self.episode_column])]
        if named:
            return set(map(key_of, named)) <= keys and (len(cells) > 1 or bool(self.state_columns))
        is_words = len(keys - {""}) > 1 and not any(key.isdigit() for key in keys)
        telling = {*_SHAPES_A_LOG, *LENGTHS, *ROLES["time"], *map(key_of, used_names)}
        return bool(_twins(cells)) or (is_words and bool(keys & telling) and not cells[0].startswith("#{"))


def _twins(names: Sequence[str]) -> dict[str, str]:
    """Each column that has a twin named with `next` before or after, and that twin."""
    by_key = {key_of(name).replace("_", ""): name for name in reversed(names)}
    found = {}
    for name in names:
        key = key_of(name).replace("_", "")
        twin = by_key.get(f"next{key}") or by_key.get(f"{key}next")
        if key and twin and not any(key_of(twin) in keys for keys in ROLES.values()):
            found[name] = twin
    return found


def _column(table: Table, name: str) -> str:
    found = [other for other in table.names if other == name] or [
        other for other in table.names if key_of(other) == key_of(name)
    ]
    if not found:
        raise ArgumentError(f"{table.source} has no column {name!r}. Its columns are: {listed(table.names)}.")
    return found[0]


def _role_columns(table: Table, layout: Layout, taken: Collection[str]) -> dict[str, str]:
    by_key = {key_of(name): name for name in reversed(table.names) if name not in taken}
    roles: dict[str, str] = {}
    for role, keys in ROLES.items():
        found = [by_key[key] for key in keys if key in by_key]
        if role == "episode" and layout.episode_column:
            found = [_column(table, layout.episode_column)]
        if role == "episode" and len(found) > 1 and not any(name in roles.values() for name in found):
            roles["outer episode"] = found[1]  # as with `run` and `episode`: both tell episodes apart
        if found and found[0] not in roles.values():
            roles[role] = found[0]
    if PART in table.names:
        roles["part"] = PART
    if table.header.get("kind") == "episodes" and table.header["version"] > 2:
        roles["outcome"] = _column(table, "outcome")
        roles |= {name: _column(table, name) for name in whole_episode_columns(table.header)}
    return roles


def find_state_columns(table: Table, layout: Layout) -> tuple[list[str], list[str]]:
    """The columns of the state and of the next state that are named, have twins, or are the usual arrays."""
    twins = _twins(table.names)
    if layout.state_columns:
        states = [_column(table, name) for name in layout.state_columns]
        if layout.next_columns:
            return states, [_column(table, name) for name in layout.next_columns]
        return states, [twins[name] for name in states] if all(name in twins for name in states) else []
    for array in STATE_ARRAYS:
        parts = sorted(name for name in table.names if name.casefold().partition(".")[0] == array)
        parts = [name for name in parts if "." not in name or (table.is_numeric(name) and "image" not in name)]
        if parts and (not twins or all(name in twins for name in parts)) and not table.is_text:
            return parts, [twins[name] for name in parts if name in twins]
    for name in table.names:
        is_a_role = any(key_of(name) in keys for keys in ROLES.values())
        if twins and "next" in key_of(name).split("_") and name not in twins.values() and not is_a_role:
            raise ArgumentError(f"The column {name!r} of {table.source} has no twin. {layout.expected}")
    return list(twins), list(twins.values())


def other_numbers(table: Table, roles: Collection[str]) -> list[str]:
    """The state of a time series: every column of numbers that has no other role."""
    if table.header:  # `collect` wrote nothing else
        return [name for name in table.names if name not in roles and not ACTION.fullmatch(key_of(name))]
    special = {key for keys in ROLES.values() for key in keys}
    keys = {name: key_of(name) for name in table.names if name not in roles}
    plain = [
        name
        for name, key in keys.items()
        if not (key in special or ACTION.fullmatch(key) or _CLOCKS_AND_COUNTERS.fullmatch(key))
    ]
    return [name for name in plain if table.is_numeric(name)]


def _is_flag(table: Table, name: str) -> bool:
    return key_of(name) in ("exited", "terminated") or table.holds_flags(name)


@dataclass(frozen=True)
class Needs:
    """What the rule for failure needs of a table.

    Attributes:
        names: Those that its conditions and its safe set use. None means that it may use any.
        whole_state: Whether it reads coordinates by their positions, so that none may be left out.
        whole_episodes: Whether the method takes episodes, or None if none is named.
    """

    names: Collection[str] | None
    whole_state: bool
    whole_episodes: bool | None

    def uses(self, column: str) -> bool:
        """Whether a column is named."""
        return any(
            positions_of(name, [column]) or key_of(name) == key_of(column) or column.endswith(f".{name}")
            for name in self.names or ()
        )


def usable_roles(table: Table, layout: Layout, needs: Needs, states: list[str], nexts: list[str]) -> dict[str, str]:
    """The column of each role that the table has."""
    roles = _role_columns(table, layout, [*states, *nexts])
    if not nexts:
        return roles
    if table.is_old_format and not needs.whole_episodes:  # such a log may use these names for something else
        roles = {role: name for role, name in roles.items() if role not in FLAGS or _is_flag(table, name)}
    if needs.whole_episodes is False and "time" in roles and not table.is_numeric(roles["time"]):
        del roles["time"]
    if roles.keys() & {"episode", "part", *ENDS}:
        return roles
    kept = ("group", "exited") if needs.names == set() else ("group", "exited", "reward", "cost")
    return {role: name for role, name in roles.items() if role in kept}


def label_columns(table: Table, needs: Needs, taken: Collection[str]) -> list[str]:
    """The columns that may sort the episodes into groups, such as the name of a policy or the number of a task."""
    return [
        name
        for name in table.names
        if name and name not in taken and not needs.uses(name) and name not in table.refusals
        if names_a_group(name) or table.holds_text(name)
    ]


def names_a_group(column: str) -> bool:
    """Whether a column's name says that it tells systems or tasks apart."""
    return bool(_GROUPS.fullmatch(key_of(column.rpartition(".")[2])))


def kind_of(role: str) -> Kind:
    """What the cells of a role's column are read as."""
    if role in LABELS or role in ("outer episode", "part"):
        return "label"
    if role in FLAGS:
        return "flag"
    return "time" if role == "time" else "optional"


def is_a_row_an_episode(table: Table, layout: Layout, roles: dict[str, str], nexts: list[str]) -> bool:
    """Whether its names show that: it has a length for each row, and no count of steps."""
    if layout.rows or table.rows or nexts:
        return (layout.rows or table.rows) == "episode"
    has_lengths = any(key_of(name) in LENGTHS for name in table.names)
    return (
        has_lengths and not roles.keys() & {"episode", *ENDS} and key_of(roles.get("time", "t")) in ("t", "timestamp")
    )
