"""From the rows of a log to independent states with their draws. Every row left unused is accounted for."""

import numpy as np

from safegym.draws.samples import Batch
from safegym.errors import ArgumentError
from safegym.logs.independence import (
    check_no_autoreset,
    check_no_pattern,
    check_not_consecutive,
    check_not_copied,
    row_keys,
)
from safegym.logs.log import Log
from safegym.problem.rule import FAILED, UNSETTLED, FailureRule
from safegym.utils.validation import Array, show_state


def _members(labels: Array) -> tuple[Array, Array, Array]:
    """Row indexes sorted by label and then by row; and where each label starts and how many rows it has."""
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    return order, starts, sizes


def _one_a_episode(episodes: Array, exited: Array, rng: np.random.Generator) -> tuple[Array, int]:
    """A uniform pick of each episode's rows up to its first exit, and how many rows come later.

    How long an episode lasts depends on the step picked. Stopping at the first exit makes a step that
    exits the last, so the pick can only overstate risk.
    """
    order, starts, sizes = _members(episodes)
    position = np.arange(len(order)) - np.repeat(starts, sizes)
    usable = np.minimum.reduceat(np.where(exited[order], position + 1, np.repeat(sizes, sizes)), starts)
    return np.sort(order[starts + rng.integers(usable)])[:, None], int((sizes - usable).sum())


def _grouped(groups: Array, states: Array, notes: list[str]) -> Array:
    order, starts, sizes = _members(groups)
    first = np.repeat(order[starts], sizes)
    for row in np.flatnonzero((states[order] != states[first]).any(axis=1))[:1]:
        raise ArgumentError(
            f"One group holds both {show_state(states[first[row]])} and {show_state(states[order[row]])}. "
            "A group is the draws from one state; name the column `episode` if it marks trajectories."
        )
    if sizes.min() < sizes.max():
        notes.append(
            f"Groups have {sizes.min():,} to {sizes.max():,} draws; only the first {sizes.min():,} of each were used."
        )
    rows = order[starts[:, None] + np.arange(sizes.min())]
    return np.asarray(rows[np.argsort(rows[:, 0])])


def _evident_groups(states: Array) -> Array | None:
    """Labels for a file with no group column in which every state stands equally often."""
    _, labels, sizes = np.unique(row_keys(states), return_inverse=True, return_counts=True)
    return labels if sizes.min() == sizes.max() > 1 else None


def _check_inside(inside: Array, states: Array, names: list[str], rule: FailureRule) -> None:
    if not inside.any():
        raise ArgumentError(
            f"No logged state is inside the safe set ({rule.safe_set.in_words(names)}); the first is "
            f"{show_state(states[0])}. Check its units and the order of the columns."
        )


def arrange(
    log: Log, endings: Array, rule: FailureRule, independent: bool, rng: np.random.Generator, notes: list[str]
) -> Batch:
    """A log of transitions as independent states in a random order. What was done to it goes into `notes`."""
    assert log.successors is not None
    inside = rule.safe_set.holds(log.states)
    _check_inside(inside, log.states, log.names, rule)
    counts = {"rows": len(inside), "dropped_rows": int(np.sum(~inside))}
    if not inside.all():
        notes.append(f"{np.sum(~inside):,} of {len(inside):,} rows start outside the safe set, and were left out.")
    states, successors, exited = log.states[inside], log.successors[inside], endings[inside] == FAILED
    if lost := int(np.sum(exited & ~np.isfinite(successors).all(axis=1))):
        notes.append(f"{lost:,} next states are NaN or infinite, and count as exits.")
    groups, episodes = (log.roles[role][inside] if role in log.roles else None for role in ("group", "episode"))
    if groups is None and episodes is None and not independent:
        check_not_copied(states, successors)
        groups = _evident_groups(states)
    if groups is not None and episodes is not None and len(np.unique(groups)) == len(groups):
        groups = None
    if groups is not None:
        rows = _grouped(groups, states, notes)
        if episodes is not None and len(np.unique(episodes[rows[:, 0]])) < len(rows):
            raise ArgumentError(
                "Several groups come from one episode, so they are not independent. Keep one group of each."
            )
    elif episodes is not None:
        rows, later = _one_a_episode(episodes, exited, rng)
        counts["dropped_rows"] += later
        counts |= _episode_counts(log, endings, inside, independent)
        notes.append(f"One step was taken at random from each of {len(rows):,} episodes, of {len(states):,} rows.")
    else:
        rows = np.arange(len(states))[:, None]
    if log.names:
        check_not_consecutive(states[rows[:, 0]], successors[rows[:, 0]])
    if log.names and not (independent or log.header):  # `collect` draws independently, even where states repeat
        labelled = groups is not None or episodes is not None
        check_no_pattern(states[rows[:, 0]], successors[rows[:, 0]], repeats_explained=labelled)
    rows = rng.permutation(rows)
    return Batch(
        states[rows[:, 0]], successors[rows], exited[rows], counts, unsettled=endings[inside][rows] == UNSETTLED
    )


def _episode_counts(log: Log, endings: Array, inside: Array, independent: bool) -> dict[str, int]:
    """How many episodes there are and how they ended. It refuses those whose last state an autoreset replaced."""
    assert log.successors is not None
    order, starts, sizes = _members(log.roles["episode"])
    failed = np.logical_or.reduceat(((endings == FAILED) | ~inside)[order], starts)
    unsettled = np.logical_or.reduceat((endings == UNSETTLED)[order], starts) & ~failed
    # The rows may be in any order, so an episode's ends are the states that nothing of its own leads to or from.
    labels = log.roles["episode"].astype(float)[:, None]
    left, reached = (row_keys(np.hstack([labels, side])) for side in (log.states, log.successors))
    is_last, is_first = ~np.isin(reached, left), ~np.isin(left, reached)
    if not independent and is_first.any():
        safe = is_last & (endings != FAILED)
        check_no_autoreset(log.states[is_first], log.successors[safe], log.states[safe], log.successors[~is_last])
    return {"episodes": len(sizes), "failed_episodes": int(failed.sum()), "unsettled_episodes": int(unsettled.sum())}
