"""Finding what each column of a table is, and reading them into a `Log`."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_DIMENSION, Array, integer
from safegym.logs.formats.tables import PART, Kind, Table
from safegym.logs.log import ACTION, ENDS, FLAGS, LABELS, OLD_EPISODE_NAMES, ROLES, Log, key_of
from safegym.problem.names import listed, positions_of, without_unit

_STATE_ARRAYS = ("states", "observations", "obs", "state", "observation")
_CLOCKS_AND_COUNTERS = re.compile(
    r"|index|unnamed_0|row|date|(\w+_)?(index|idx|id|timestamp|tstamp)|(global|total|num)_(time)?steps?"
    r"|(wall|sim|elapsed|unix)_?(clock|time)?(_m?s)?"
)
_LENGTHS = ("l", "length", "episode_length", "ep_length", "ep_len", "episode_len", "episode_steps", "n_steps")
_RETURNS = ("r", "return", "episode_return", "episode_reward", "ep_return", "total_reward", "reward")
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
        telling = {*_SHAPES_A_LOG, *_LENGTHS, *ROLES["time"], *map(key_of, used_names)}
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
        parts = [name for name in parts if "." not in name or (table.is_numeric(name) and "image" not in name)]
        if parts and (not twins or all(name in twins for name in parts)) and not table.is_text:
            return parts, [twins[name] for name in parts if name in twins]
    for name in table.names:
        is_a_role = any(key_of(name) in keys for keys in ROLES.values())
        if twins and "next" in key_of(name).split("_") and name not in twins.values() and not is_a_role:
            raise ArgumentError(f"The column {name!r} of {table.source} has no twin. {layout.expected}")
    return list(twins), list(twins.values())


def _other_numbers(table: Table, roles: Collection[str]) -> list[str]:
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
        return any(positions_of(name, [column]) or key_of(name) == key_of(column) for name in self.names or ())


def _usable_roles(table: Table, layout: Layout, needs: Needs, states: list[str], nexts: list[str]) -> dict[str, str]:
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


def _kind_of(role: str) -> Kind:
    if role in LABELS or role in ("outer episode", "part"):
        return "label"
    if role in FLAGS:
        return "flag"
    return "time" if role == "time" else "optional"


def _is_a_row_an_episode(table: Table, layout: Layout, roles: dict[str, str], nexts: list[str]) -> bool:
    """Whether its names show that: it has a length for each row, and no count of steps."""
    if layout.rows or nexts:
        return layout.rows == "episode"
    has_lengths = any(key_of(name) in _LENGTHS for name in table.names)
    return (
        has_lengths and not roles.keys() & {"episode", *ENDS} and key_of(roles.get("time", "t")) in ("t", "timestamp")
    )


def read_log(table: Table, layout: Layout, needs: Needs) -> Log:
    """Read the columns that matter."""
    states, nexts = _state_columns(table, layout)
    roles = _usable_roles(table, layout, needs, states, nexts)
    by_default = not states
    states = states or _other_numbers(table, roles.values())
    if not states and not needs.names:
        raise ArgumentError(f"{table.source} has no columns for a state among {listed(table.names)}. {layout.expected}")
    others = [name for name in table.names if name and name not in (*states, *nexts, *roles.values())]
    actions = [
        name for name in others if ACTION.fullmatch(key_of(name)) and (needs.names is None or needs.uses("action"))
    ]
    for name in set(actions) & set(table.refusals) if needs.names is not None else ():
        raise ArgumentError(table.refusals[name])
    actions = [name for name in actions if name not in table.refusals]
    extra = [name for name in others if (needs.names is None or needs.uses(name)) and name not in table.refusals]
    kinds: dict[str, Kind] = dict.fromkeys([*extra, *actions], "optional")
    kinds |= {name: _kind_of(role) for role, name in roles.items()}
    kinds |= dict.fromkeys(states, "optional" if by_default else "state")
    kinds |= dict.fromkeys(nexts, "next")
    _check_unique(table, kinds)
    values = _with_an_env_column(table.read(kinds), roles, states, nexts)
    notes, named = (
        list(table.notes),
        [*extra, *(name for name in roles.values() if needs.names is None or needs.uses(name))],
    )
    named += [roles[role] for role in ("reward", "cost", "time") if role in roles]
    if by_default and not table.header:
        all_numbers, states = states, _fit_for_a_state(table, states, values, needs, notes)
        named += [name for name in all_numbers if name not in states or needs.names is None or needs.uses("info")]
    by_role = {role: values[name] for role, name in roles.items()}
    if actions:
        precision = np.result_type(*(values[name] for name in actions))
        by_role["action"] = _side_by_side([values[name] for name in actions], len(values[actions[0]])).astype(precision)
    columns = {name: values[name] for name in named} | ({"cost": by_role["cost"]} if "cost" in by_role else {})
    rows = layout.rows or _rows_by_convention(table, roles)
    if _is_a_row_an_episode(table, layout, roles, nexts) or _has_one_row_a_label(by_role, nexts, layout):
        rows = "episode"
        for alias, keys in (("steps", _LENGTHS), ("episode_return", _RETURNS)):
            holder = next((name for name in values if key_of(name) in keys), None)
            if holder is not None:
                columns.setdefault(alias, values[holder])
    names = _coordinate_names(states, values, table)
    singles = [values[name].dtype == np.float32 for name in states for _ in range(int(np.prod(values[name].shape[1:])))]
    log = _as_rows(
        table, names, [values.pop(name) for name in states], [values.pop(name) for name in nexts], by_role, columns
    )
    has_old_episode_name = key_of(roles.get("episode", "episode")) in OLD_EPISODE_NAMES
    same_units = not any(key_of(twin).endswith("_next") and without_unit(twin) != twin for twin in nexts)
    return dataclasses.replace(
        log,
        notes=tuple(notes),
        rows=rows,
        time_limit=layout.time_limit or table.time_limit,
        single_precision=frozenset(np.flatnonzero(singles).tolist()),
        described=_described(table, {"state": states, "next state": nexts, "action": actions}, roles),
        has_old_layout=table.is_old_format and has_old_episode_name and same_units and not table.blank and bool(nexts),
        episode_name_is_sure=has_old_episode_name or bool(layout.episode_column),
    )


def _has_one_row_a_label(roles: dict[str, Array], nexts: list[str], layout: Layout) -> bool:
    if nexts or layout.rows or "episode" not in roles or len(roles["episode"]) < 2:
        return False
    labels = [roles[role][:10_000] for role in ("part", "env", "outer episode", "episode") if role in roles]
    if len(np.unique(np.column_stack(labels), axis=0)) < len(labels[0]):
        return False
    labels = [roles[role] for role in ("part", "env", "outer episode", "episode") if role in roles]
    return len(np.unique(np.column_stack(labels), axis=0)) == len(labels[0])


def _rows_by_convention(table: Table, roles: dict[str, str]) -> str | None:
    """D4RL's and LeRobot's names say that a row's state comes before its step. `collect` writes it after."""
    if table.header:
        return "after"
    flags = [key_of(roles[role]) for role in ENDS if role in roles]
    if any(flag in ("terminals", "timeouts") or flag.startswith("next_") for flag in flags):
        return "before"
    return "after" if "is_last" in flags else None


def _fit_for_a_state(
    table: Table, names: list[str], values: dict[str, Array], needs: Needs, notes: list[str]
) -> list[str]:
    """Of all columns of numbers, those that are no clock or counter and have no blanks."""
    fit = []
    for name in names:
        column = values[name]
        if column.dtype.kind != "f":
            raise ArgumentError(f"In {table.source}, `{name}` is not all numbers. Mend it, or give state_columns.")
        is_needed = needs.whole_state or needs.uses(name)
        if np.isnan(column).any():
            if is_needed:
                row = np.argwhere(np.isnan(column))[0].tolist()
                raise table.blank_error(name) or ArgumentError(f"In {table.source}, {name}{row} is nan. Give a number.")
            notes.append(f"The column {name!r} has blanks, so it is no part of the state.")
        elif is_needed or not _counts(column):
            fit.append(name)
    return fit


def _counts(column: Array) -> bool:
    """Whether a column only rises through the whole log, or rises by one and starts again."""
    if column.ndim > 1 or len(column) < 20:
        return False
    rises = np.diff(column[:50_000])
    restarts = column[1 : len(rises) + 1][rises != 1]
    return bool((rises > 0).all() or (np.mean(rises == 1) > 0.5 and len(restarts) and np.ptp(restarts) == 0))


def _with_an_env_column(
    values: dict[str, Array], roles: dict[str, str], states: list[str], nexts: list[str]
) -> dict[str, Array]:
    """Arrays shaped (steps, envs, ...) or (episodes, steps, ...) as rows, with a label for the axis that is no time."""
    per_step = [values[roles[role]] for role in (*ENDS, "reward") if role in roles]
    shape = per_step[0].shape[:2] if per_step and per_step[0].ndim > 1 else ()
    has_draws = bool(nexts) and values[nexts[0]].ndim > values[states[0]].ndim
    if len(shape) < 2 or shape[1] == 1 or has_draws or any(part.shape[:2] != shape for part in per_step):
        return values
    stacked = [name for name in values if values[name].shape[:2] == shape]
    if not set(states) <= set(stacked):
        return values
    sample = np.nan_to_num(values[states[0]][:500, :500].astype(float)) if states else np.zeros((2, 2))
    along = [np.median(np.abs(np.diff(sample, axis=axis))) if sample.shape[axis] > 1 else np.inf for axis in (0, 1)]
    by_flags = (
        [np.logical_or.reduce(per_step[:2]).take(-1, axis).all() for axis in (0, 1)]
        if roles.keys() & set(ENDS)
        else [False] * 2
    )
    time_axis = int(along[1] < 0.7 * along[0] or (by_flags[1] and not by_flags[0] and along[1] < 1.3 * along[0]))
    rows = {}
    for name, column in values.items():
        if name not in stacked:
            column = np.broadcast_to(column[:, None], (*shape, *column.shape[1:]))
        rows[name] = np.swapaxes(column, 0, 1 - time_axis).reshape(-1, *column.shape[2:])
    role = "part" if time_axis else "env"
    roles[role] = f"(axis {1 - time_axis})"
    return rows | {roles[role]: np.repeat(np.arange(shape[1 - time_axis]), shape[time_axis])}


def _described(table: Table, groups: dict[str, list[str]], roles: dict[str, str]) -> tuple[str, ...]:
    named = {role: names for role, names in groups.items() if names} | {role: [name] for role, name in roles.items()}
    used = {name for names in named.values() for name in names}
    named["other, which a condition may name"] = [name for name in table.names if name not in used]
    return tuple(f"{role}: {listed(names)}" for role, names in named.items() if names)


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
    return flat[0].astype(float, copy=False) if len(flat) == 1 else np.hstack([np.empty((rows, 0)), *flat])


def _as_rows(
    table: Table,
    names: list[str],
    parts: list[Array],
    following: list[Array],
    roles: dict[str, Array],
    columns: dict[str, Array],
) -> Log:
    """The arrays with one row a step. `next_states` may hold several draws of each state, which become a group."""
    rows = len(next(iter([*parts, *roles.values(), *columns.values()]), ()))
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
            return values if draws == 1 else np.repeat(values, draws, axis=0)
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
