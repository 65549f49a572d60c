"""From the rows of a log to independent states with their draws. Every row left unused is accounted for."""

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.logs.independence import (
    check_episodes_apart,
    check_no_pattern,
    check_not_consecutive,
    check_not_copied,
    row_keys,
)
from safegym.logs.log import Log
from safegym.safety.sets import NotTerminated, SafeSet
from safegym.sampling.samples import Batch


def _exits(log: Log, safe_set: SafeSet) -> Array:
    collected_with = log.header.get("safe_set", safe_set.to_dict())
    if collected_with != safe_set.to_dict():
        if log.header["horizon"] > 1 or isinstance(safe_set, NotTerminated):
            raise ArgumentError(
                f"These draws were judged by another safe set than {safe_set}. Leave safe_set out, or collect again."
            )
        return np.asarray(~safe_set.holds(log.successors))
    flags = log.columns.get("exited")
    if isinstance(safe_set, NotTerminated) and flags is None:
        if "terminated" not in log.columns or safe_set.success_reward is not None:
            raise ArgumentError(
                f"{safe_set} needs a column `exited` (or, with no success_reward, `terminated`). Add one."
            )
        flags = log.columns["terminated"]
    return np.asarray(~safe_set.holds(log.successors) | (False if flags is None else flags))


def _members(labels: Array) -> tuple[Array, Array, Array]:
    """Row indexes sorted by label and then by row; and where each label starts and how many rows it has."""
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    return order, starts, sizes


def _one_a_episode(episodes: Array, exited: Array, rng: np.random.Generator) -> Array:
    """A uniform pick of each episode's rows up to its first exit.

    How long an episode lasts depends on the step picked. Stopping at the first exit makes a step that
    exits the last, so the pick can only overstate risk.
    """
    order, starts, sizes = _members(episodes)
    position = np.arange(len(order)) - np.repeat(starts, sizes)
    usable = np.minimum.reduceat(np.where(exited[order], position + 1, np.repeat(sizes, sizes)), starts)
    return np.sort(order[starts + rng.integers(usable)])[:, None]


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


def arrange(log: Log, safe_set: SafeSet, independent: bool, rng: np.random.Generator) -> tuple[Batch, list[str]]:
    """The log as independent states in a random order, and notes on what was done to it."""
    if safe_set.dimension not in (None, len(log.names)):
        raise ArgumentError(
            f"{safe_set} has dimension {safe_set.dimension}, but the file's state is {log.names}. "
            f"Give the file a column and its `next` twin for each coordinate, or a set of dimension {len(log.names)}."
        )
    notes: list[str] = []
    inside = safe_set.holds(log.states)
    if not inside.any():
        raise ArgumentError(
            f"No logged state is inside {safe_set}; the first is {show_state(log.states[0])}. "
            "Check its units and the order of the columns."
        )
    if not inside.all():
        notes.append(f"{np.sum(~inside):,} of {len(inside):,} rows start outside the safe set, and were left out.")
    states, successors, exited = log.states[inside], log.successors[inside], _exits(log, safe_set)[inside]
    if lost := int(np.sum(~np.isfinite(successors).all(axis=1))):
        notes.append(f"{lost:,} next states are NaN or infinite, and count as exits.")
    groups, episodes = (log.columns[role][inside] if role in log.columns else None for role in ("group", "episode"))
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
        check_episodes_apart(states, successors, episodes)
        rows = _one_a_episode(episodes, exited, rng)
        notes.append(f"One step was taken at random from each of {len(rows):,} episodes, of {len(states):,} rows.")
    else:
        rows = np.arange(len(states))[:, None]
    check_not_consecutive(states[rows[:, 0]], successors[rows[:, 0]])
    if not (independent or log.header):  # `collect` draws independently, even where states repeat
        labelled = groups is not None or episodes is not None
        check_no_pattern(states[rows[:, 0]], successors[rows[:, 0]], repeats_explained=labelled)
    rows = rng.permutation(rows)
    return Batch(states[rows[:, 0]], successors[rows], exited[rows], steps=0), notes
