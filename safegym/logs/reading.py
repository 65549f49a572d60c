"""Finding what each column of a table is, and reading them into a `Log`."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_DIMENSION, Array
from safegym.logs.log import ACTION, FLAGS, LABELS, OLD_EPISODE_NAMES, ROLES, Log, key_of
from safegym.logs.tables import Kind, Table
from safegym.problem.names import listed, positions_of, without_unit

_STATE_ARRAYS = ("states", "observations", "obs", "state", "observation")
_ROW_NUMBERS = re.compile(r"|index|unnamed_0|row")
_SHAPES_A_LOG = {*LABELS["episode"], *FLAGS["terminated"], *FLAGS["truncated"], *FLAGS["done"]}


@dataclass(frozen=True)
class Layout:
    """What the user said of the columns. The fields are the arguments of `certify_data`."""

    state_columns: Sequence[str] | None = None
    next_columns: Sequence[str] | None = None
    episode_column: str | None = None

    def __post_init__(self) -> None:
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

    def is_header(self, cells: list[str]) -> bool:
        """Whether a row of text names the columns that are needed."""
        keys = set(map(key_of, cells))
        named = [*(self.state_columns or ()), *(self.next_columns or ()), *filter(None, [self.episode_column])]
        if named:
            return set(map(key_of, named)) <= keys and (len(cells) > 1 or bool(self.state_columns))
        return bool(_twins(cells)) or (
            len(keys - {""}) > 1 and bool(keys & _SHAPES_A_LOG) and not any(key.isdigit() for key in keys)
        )


def _twins(names: Sequence[str]) -> dict[str, str]:
    """Each column that has a twin named with `next` before or after, and that twin."""
    by_key = {key_of(name).replace("_", ""): name for name in reversed(names)}
    found = {}
    for name in names:
        key = key_of(name).replace("_", "")
        twin = by_key.get(f"next{key}") or by_key.get(f"{key}next")
        if key and twin:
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
    return roles


def _state_columns(table: Table, layout: Layout) -> tuple[list[str], list[str]]:
    """The columns of the state and of the next state that are named, have twins, or are the usual arrays."""
    twins = _twins(table.names)
    if layout.state_columns:
        states = [_column(table, name) for name in layout.state_columns]
        if layout.next_columns:
            return states, [_column(table, name) for name in layout.next_columns]
        return states, [twins[name] for name in states] if all(name in twins for name in states) else []
    for array in _STATE_ARRAYS:
        parts = sorted(name for name in table.names if name.casefold().partition(".")[0] == array)
        if parts and (not twins or all(name in twins for name in parts)) and not table.is_text:
            return parts, [twins[name] for name in parts if name in twins]
    for name in table.names:
        if twins and "next" in key_of(name).split("_") and name not in twins.values():
            raise ArgumentError(f"The column {name!r} of {table.source} has no twin. {layout.expected}")
    return list(twins), list(twins.values())


def _other_numbers(table: Table, roles: Collection[str]) -> list[str]:
    """The state of a time series: every column of numbers that has no other role."""
    special = {key for keys in ROLES.values() for key in keys}
    keys = {name: key_of(name) for name in table.names if name not in roles}
    plain = [
        name
        for name, key in keys.items()
        if not (key in special or ACTION.fullmatch(key) or _ROW_NUMBERS.fullmatch(key))
    ]
    return [name for name in plain if table.is_numeric(name)]


def _is_flag(table: Table, name: str) -> bool:
    return key_of(name) in ("exited", "terminated") or table.holds_flags(name)


def read_log(table: Table, layout: Layout, used_names: Collection[str] | None, whole_episodes: bool | None) -> Log:
    """Read the columns that matter.

    Args:
        used_names: The names that the failure condition uses. None means that it may use any.
        whole_episodes: Whether the method takes episodes, or None if none is named.
    """
    states, nexts = _state_columns(table, layout)
    roles = _role_columns(table, layout, [*states, *nexts])
    if nexts and table.is_old_format and not whole_episodes:  # such a log may use these names for something else
        roles = {role: name for role, name in roles.items() if role not in FLAGS or _is_flag(table, name)}
    states = states or _other_numbers(table, roles.values())
    if not states and not used_names:
        raise ArgumentError(f"{table.source} has no columns for a state among {listed(table.names)}. {layout.expected}")
    if nexts and not roles.keys() & {"episode", "terminated", "truncated", "done"}:
        roles = {
            role: name
            for role, name in roles.items()
            if role in ("group", "exited") or (role in ("reward", "cost") and used_names != set())
        }
    reads_all = used_names is None or "info" in used_names
    others = [name for name in table.names if name and name not in (*states, *nexts, *roles.values())]
    actions = (
        [name for name in others if ACTION.fullmatch(key_of(name))]
        if used_names is None or "action" in used_names
        else []
    )
    extra = [name for name in others if reads_all or any(positions_of(used, [name]) for used in used_names or ())]
    kinds: dict[str, Kind] = dict.fromkeys([*extra, *actions], "optional")
    for role, name in roles.items():
        is_label = role in LABELS or role == "outer episode"
        kinds[name] = "label" if is_label else "flag" if role in FLAGS else "time" if role == "time" else "optional"
    if nexts and whole_episodes is False and "time" in roles and not table.is_numeric(roles["time"]):
        del kinds[roles.pop("time")]
    kinds |= dict.fromkeys(states, "state") | dict.fromkeys(nexts, "next")  # type: ignore[arg-type]
    _check_unique(table, kinds)
    values = table.read(kinds)
    by_role = {role: values[name] for role, name in roles.items()}
    if actions:
        by_role["action"] = _side_by_side([values[name] for name in actions], len(values[actions[0]]))
    columns = {
        name: values[name] for name in [*extra, *(roles[role] for role in ("reward", "cost", "time") if role in roles)]
    }
    columns |= {"cost": by_role["cost"]} if "cost" in by_role else {}
    old_episode_name = key_of(roles.get("episode", "episode")) in OLD_EPISODE_NAMES
    same_units = not any(key_of(twin).endswith("_next") and without_unit(twin) != twin for twin in nexts)
    old = table.is_old_format and old_episode_name and same_units and not table.blank and bool(nexts)
    looks_ahead = any(key_of(roles.get(role, "")) in ("terminals", "timeouts") for role in FLAGS) or any(
        values[name].ndim > 1 for name in states
    )
    names, parts = _coordinate_names(states, values, table), [values.pop(name) for name in states]
    following = [values.pop(name) for name in nexts]
    log = _as_rows(table, names, parts, following, by_role, columns)
    sure = old_episode_name or bool(layout.episode_column)
    return dataclasses.replace(log, flags_look_ahead=looks_ahead, has_old_layout=old, episode_name_is_sure=sure)


def _check_unique(table: Table, used: Collection[str]) -> None:
    keys = list(map(key_of, table.names))
    for name in used:
        if keys.count(key_of(name)) > 1:
            raise ArgumentError(f"{table.source} has two columns named {name!r}. Rename one.")


def _coordinate_names(states: list[str], values: dict[str, Array], table: Table) -> list[str]:
    widths = [int(np.prod(values[name].shape[1:])) for name in states]
    if sum(widths) > MAX_DIMENSION:
        raise ArgumentError(
            f"A state of {table.source} has {sum(widths):,} numbers; the limit is {MAX_DIMENSION:,}. Keep fewer."
        )
    if len(states) == 1 and states[0].casefold() in _STATE_ARRAYS and not table.is_text:
        return list(table.header.get("state_names") or [f"x{index + 1}" for index in range(widths[0])])
    names = []
    for column, width in zip(states, widths, strict=True):
        array, dot, key = column.partition(".")
        name = key if dot and array in _STATE_ARRAYS else column.removeprefix("'")
        names += [name] if values[column].ndim == 1 else [f"{name}[{index}]" for index in range(width)]
    return names


def _side_by_side(parts: list[Array], rows: int) -> Array:
    flat = [part.reshape(rows, -1 if part.size else 1) for part in parts]
    return flat[0] if len(flat) == 1 else np.hstack([np.empty((rows, 0)), *flat])


def _as_rows(
    table: Table,
    names: list[str],
    parts: list[Array],
    following: list[Array],
    roles: dict[str, Array],
    columns: dict[str, Array],
) -> Log:
    """The arrays with one row a step. `next_states` may hold several draws of each state, which become a group."""
    rows = len(next(iter([*parts, *roles.values()])))
    if rows == 0:
        raise ArgumentError(f"{table.source} holds no transitions. Add a row for each.")
    grouped = len(following) == 1 and following[0].ndim == parts[0].ndim + 1
    draws = following[0].shape[1] if grouped else 1
    for part, successor in zip(parts, following or parts, strict=True):
        if len(part) != rows or successor.shape != ((rows, draws, *part.shape[1:]) if grouped else part.shape):
            raise ArgumentError(
                f"In {table.source}, a state has shape {part.shape} and its next state {successor.shape}, beside "
                f"{rows:,} rows. Give (N, n), with (N, n) or (N, M, n)."
            )

    def per_row(name: str, values: Array) -> Array:
        if len(values) != rows or (name != "action" and values.shape[1:] not in ((), (1,), (draws,))):
            raise ArgumentError(
                f"In {table.source}, `{name}` (shape {values.shape}) does not fit. Give one value for each of {rows:,} "
                "rows; join several envs end to end, with a column `env`."
            )
        if name == "action":
            return np.repeat(values, draws, axis=0)
        return (
            values
            if values.ndim == 1 and draws == 1
            else np.broadcast_to(values.reshape(rows, -1), (rows, draws)).ravel()
        )

    roles = {role: per_row(role, values) for role, values in roles.items()}
    columns = {
        name: values if draws == 1 else np.repeat(values, draws, axis=0)
        for name, values in columns.items()
        if len(values) == rows
    }
    states = _side_by_side(parts, rows)
    if grouped:
        roles, states = {"group": np.repeat(np.arange(rows), draws), **roles}, np.repeat(states, draws, axis=0)
    successors = _side_by_side(following, rows * draws) if following else None
    return Log(names, states, successors, roles, columns, table.header, table.notes)
