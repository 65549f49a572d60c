"""Reading a table's columns into a `Log`."""

import dataclasses

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.choosing_columns import SPARE_ROLES, chosen_columns, read_what_fits
from safegym.logs.columns import (
    LENGTHS,
    RETURNS,
    STATE_ARRAYS,
    Layout,
    Needs,
    is_a_row_an_episode,
)
from safegym.logs.formats.tables import Table
from safegym.logs.log import ENDS, OLD_EPISODE_NAMES, Log, key_of
from safegym.problem.names import listed, without_unit
from safegym.utils.validation import MAX_DIMENSION, Array

_NOT_NUMBERS = "The column {!r} is not all numbers, so it is no part of the state."


def read_log(table: Table, layout: Layout, needs: Needs) -> Log:
    """Read the columns that matter. One that nothing uses is left out if it cannot be read."""
    chosen = chosen_columns(table, layout, needs)
    values = read_what_fits(table, chosen, needs)
    notes = [*table.notes, *(_NOT_NUMBERS.format(name) for name in chosen.states if name not in values)]
    structure_errors = [
        table.unreadable[name] for role, name in chosen.roles.items() if name not in values and role not in SPARE_ROLES
    ]
    chosen = chosen.among(values)
    roles = chosen.roles
    nexts = chosen.nexts
    states = chosen.states
    values = _with_an_env_column(values, roles, states, nexts)
    named = [*chosen.extra, *(name for name in roles.values() if needs.names is None or needs.uses(name))]
    named += [roles[role] for role in ("reward", "cost", "time") if role in roles]
    if chosen.states_by_default and not table.header:
        states = _fit_for_a_state(table, states, values, needs, notes)
        named += [name for name in chosen.states if name not in states or needs.names is None or needs.uses("info")]
    by_role = {role: values[name] for role, name in roles.items()}
    if chosen.actions:
        actions = [values[name] for name in chosen.actions]
        by_role["action"] = _side_by_side(actions, len(actions[0])).astype(np.result_type(*actions))
    columns = {name: values[name] for name in named}
    if "cost" in by_role:
        columns["cost"] = by_role["cost"]
    rows = layout.rows or _rows_by_convention(table, roles)
    if is_a_row_an_episode(table, layout, roles, nexts) or _has_one_row_a_label(by_role, nexts, layout):
        rows = "episode"
        columns = _lengths_and_returns(values) | columns
    elif structure_errors:
        raise structure_errors[0]
    elif not (rows or nexts):
        _ask_if_rows_may_be_episodes(table, by_role)
    labels = {name: values[name] for name in chosen.labels if values[name].ndim == 1 and values[name].dtype != object}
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
        labels={name: column for name, column in labels.items() if len(column) == len(log.states)},
        unfinished=table.unfinished if rows == "episode" else 0,
        time_limit=layout.time_limit or table.time_limit,
        single_precision=frozenset(np.flatnonzero(singles).tolist()),
        described=_described(table, {"state": states, "next state": nexts, "action": chosen.actions}, roles),
        has_old_layout=table.is_old_format and has_old_episode_name and same_units and not table.blank and bool(nexts),
        episode_name_is_sure=has_old_episode_name or bool(layout.episode_column),
    )


def _lengths_and_returns(values: dict[str, Array]) -> dict[str, Array]:
    """In a table of episodes, the columns that a condition knows as `steps` and `episode_return`."""
    found = {}
    for alias, keys in (("steps", LENGTHS), ("episode_return", RETURNS)):
        holders = [name for name in values if key_of(name) in keys and values[name].dtype.kind == "f"]
        if holders:
            found[alias] = values[holders[0]]
    return found


def _ask_if_rows_may_be_episodes(table: Table, roles: dict[str, Array]) -> None:
    """Refuse to take the rows of one label for the steps of one episode, where they may be whole episodes."""
    if "episode" not in roles or len(roles["episode"]) < 2:
        return
    labels = roles["episode"]
    goes_on = labels[1:] == labels[:-1]
    ends = [roles[role] for role in ENDS if role in roles]
    restarts = labels[np.append(True, labels[1:] < labels[:-1])]
    has_no_clock = "time" not in roles
    if ends and np.mean(np.logical_or.reduce(ends)) > 0.99:
        sign = "nearly every row has an ending"
    elif has_no_clock and any(key_of(name) in LENGTHS for name in table.names):
        sign = "each row has a length"
    elif has_no_clock and "seed" in roles and np.any(goes_on & (roles["seed"][1:] != roles["seed"][:-1])):
        sign = "the rows of one label have different seeds"
    elif has_no_clock and not (ends or goes_on.any()) and np.ptp(restarts) == 0 and len(restarts) < np.ptp(labels):
        sign = "the labels count up row by row, and then start again"
    else:
        return
    raise ArgumentError(
        f"In {table.source}, several rows have one episode label, but {sign}. If each row is a whole episode, pass "
        "rows='episode' (--rows). If it is a step, pass rows='after', or 'before' if its state precedes the step."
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
        is_needed = needs.whole_state or needs.uses(name)
        if column.dtype.kind != "f":
            if is_needed:
                raise ArgumentError(f"In {table.source}, `{name}` is not all numbers. Mend it, or give state_columns.")
            notes.append(_NOT_NUMBERS.format(name))
        elif np.isnan(column).any():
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


def _coordinate_names(states: list[str], values: dict[str, Array], table: Table) -> list[str]:
    widths = [int(np.prod(values[name].shape[1:])) for name in states]
    if sum(widths) > MAX_DIMENSION:
        raise ArgumentError(
            f"A state of {table.source} has {sum(widths):,} numbers; the limit is {MAX_DIMENSION:,}. Keep fewer."
        )
    if len(states) == 1 and states[0].casefold() in STATE_ARRAYS and not table.is_text:
        return list(table.header.get("state_names") or [f"x{index + 1}" for index in range(widths[0])])
    names = []
    for column, width in zip(states, widths, strict=True):
        array, dot, key = column.partition(".")
        name = key if dot and array in STATE_ARRAYS else column.removeprefix("'")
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
