"""Keeping some of a log's episodes: those for which `where=` holds, or those of one group."""

import dataclasses
from collections.abc import Collection

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.log import Log, names_of_a_log
from safegym.logs.rows import Rows
from safegym.logs.verdicts import step_at
from safegym.problem.conditions import Condition
from safegym.problem.expressions import plain
from safegym.problem.names import listed, positions_of
from safegym.problem.syntax import parse, words_in
from safegym.utils.validation import Array

MOST_GROUPS = 1000


def checked_where(where: object) -> Condition | None:
    """The condition in `where=`, which may be None."""
    if not isinstance(where, str | None):
        raise ArgumentError(f"where={where!r:.100} is not allowed: give text, such as \"task == 'lift'\".")
    return None if where is None else Condition.of(where, "where")


def column_named(name: str) -> Condition:
    """The expression that gives one column."""
    if not isinstance(name, str) or not name.strip() or "`" in name:
        raise ArgumentError(f"by={name!r:.100} is not allowed: give the name of a column.")
    return Condition.of(f"`{name}`", "by")


def values_at(log: Log, rows: Array, expression: Condition) -> Array:
    """What an expression gives at some rows of a log."""
    bound = expression.on(names_of_a_log(log))
    if "past" in bound.sources:
        raise ArgumentError(
            f"{bound.argument} ({bound}) is about an episode's past, and only its first row is read. Name a column."
        )
    step = step_at(log, rows, log.states[rows])
    assert bound.tree is not None
    values = bound.verdict(step) if bound.argument == "where" else bound.evaluator_of(bound.tree, plain)(step)
    if np.ndim(values) != 1 or np.any(values != values):
        raise ArgumentError(f"{bound.argument} ({bound}) has no single value in some episodes. Fill in their blanks.")
    return np.asarray(values)


def told_apart_by(log: Log, words: Collection[str]) -> Log:
    """The log with a further key for its episodes, if the groups of a named column each number theirs anew."""
    if "episode" not in log.roles or log.rows == "episode":
        return log
    labels = log.roles["episode"]
    goes_on = labels[1:] == labels[:-1]
    for name, column in log.columns.items():
        is_named = any(positions_of(word, [name]) for word in words)
        if not is_named or column.ndim != 1 or goes_on.sum() < len(labels) / 4:
            continue
        if np.any(goes_on & (column[1:] != column[:-1])):
            continue
        firsts = np.flatnonzero(np.append(True, ~goes_on))
        groups = np.unique(column[firsts], return_inverse=True)[1]
        if len(np.unique(np.column_stack([groups, labels[firsts]]), axis=0)) > len(np.unique(labels[firsts])):
            groups = np.repeat(groups, np.diff(firsts, append=len(labels)))
            outer = log.roles.get("outer episode", 0) * (groups.max() + 1) + groups
            log = dataclasses.replace(log, roles=log.roles | {"outer episode": outer})
    return log


def only(rows: Rows, kept: Array) -> Rows:
    """The episodes of a mask."""
    ordered = rows.ordered
    if kept.all():
        return rows
    dropped = np.repeat(~kept, ordered.lasts - ordered.firsts + 1)
    selected = dataclasses.replace(ordered.without(dropped, ""), notes=ordered.notes)
    return dataclasses.replace(rows, ordered=selected, resets=rows.resets[kept], bare=rows.bare[kept])


def meets(log: Log, rows: Array, where: Condition, source: str) -> Array:
    """For which of some rows `where=` holds, or an error if it holds for none."""
    kept = values_at(log, rows, where).astype(bool)
    if not kept.any():
        words = words_in(parse(str(where)))
        named = [name for name in log.columns if any(positions_of(word, [name]) for word in words)]
        values = "".join(f" {name} is one of {listed(np.unique(log.columns[name][rows]).tolist())}." for name in named)
        raise ArgumentError(f"where={str(where)!r} holds for no episode of {source}. Mend it.{values}")
    return kept


def groups_of(rows: Rows, by: Condition) -> dict[str, Rows]:
    """The episodes of each value of a column, which is read at their first rows."""
    values = values_at(rows.ordered.log, rows.ordered.firsts, by)
    groups = np.unique(values)
    if len(groups) > MOST_GROUPS:
        raise ArgumentError(f"The column {by} has {len(groups):,} values; the limit is {MOST_GROUPS:,}. Name another.")
    return {
        str(group).removesuffix(".0") if values.dtype.kind == "f" else str(group): only(rows, values == group)
        for group in groups
    }
