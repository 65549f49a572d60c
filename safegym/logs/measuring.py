"""The returns and the measures of a log's episodes."""

from collections.abc import Iterable, Sequence

import numpy as np

from safegym.episodes.records import Measured
from safegym.logs.log import WHOLE_RETURN, WHOLE_STEPS, Log, measure_columns
from safegym.logs.rows import Rows
from safegym.problem.measures import NamedMeasure
from safegym.problem.steps import Step
from safegym.utils.validation import Array


def returns_of(rows: Rows) -> Array:
    """Each episode's summed reward, or NaN where the log does not have it."""
    log = rows.ordered.log
    if WHOLE_RETURN in log.roles:
        return np.asarray(log.roles[WHOLE_RETURN][rows.ordered.lasts])
    if rows.meaning == "episode" and "episode_return" in log.columns:
        return np.asarray(log.columns["episode_return"][rows.ordered.lasts], dtype=float)
    if "reward" not in log.roles:
        return np.full(len(rows.steps), np.nan)
    rewards = log.roles["reward"].astype(float)
    rewards[rows.ordered.firsts[rows.resets]] = 0
    rewards[rows.ordered.lasts[rows.bare]] = 0
    return np.add.reduceat(rewards, rows.ordered.firsts)


def lengths_of(rows: Rows) -> Array:
    """Each episode's steps in all."""
    log = rows.ordered.log
    if WHOLE_STEPS in log.roles:
        return np.asarray(log.roles[WHOLE_STEPS][rows.ordered.lasts], dtype=int)
    if rows.meaning == "episode" and "steps" in log.columns:
        return np.nan_to_num(log.columns["steps"][rows.ordered.lasts]).astype(int)
    return rows.steps


def _stored_place(log: Log, measure: NamedMeasure) -> int | None:
    """Which of the measures in a file from `collect` has the same expression, if one has."""
    stored = [record["expression"] for record in log.header.get("measures", {}).values()]
    is_there = WHOLE_STEPS in log.roles and dict(measure.expression.record) in stored
    return stored.index(dict(measure.expression.record)) if is_there else None


def is_stored(log: Log, measure: NamedMeasure) -> bool:
    """Whether a file from `collect` holds the values of a measure."""
    return _stored_place(log, measure) is not None


def measure_episodes(
    rows: Rows,
    measures: Sequence[NamedMeasure],
    steps: Iterable[tuple[Array, Array, Step]],
    decided_at: Array,
    has_ended: Array,
    is_lost: Array,
) -> Measured:
    """Evaluate the measures at each episode's last step, and at its first failure.

    Args:
        steps: All steps of the log, with their rows and their episodes.
        decided_at: For each episode, the row of the step that decided its outcome.
        has_ended, is_lost: Whether the log has the episode's end, and whether it lacks a state that terminated it.
    """
    log = rows.ordered.log
    last_steps = rows.ordered.lasts - rows.bare
    labels = log.roles["episode"][last_steps] if "episode" in log.roles else np.arange(len(last_steps))
    measured = Measured.blank(len(last_steps), len(measures))
    measured.steps[:] = rows.steps if rows.meaning == "episode" else lengths_of(rows)
    evaluated = []
    for column, measure in enumerate(measures):
        place = _stored_place(log, measure)
        if place is None:
            evaluated.append((column, measure))
            continue
        value, exposure = measure_columns(place)
        measured.values[:, column] = log.roles[value][last_steps]
        measured.exposures[:, column] = log.roles[exposure][last_steps]
        measured.unknown[:, column] = np.isnan(measured.values[:, column])

    for numbers, episodes, step in steps if evaluated else ():
        live = step.live_rows()
        decides = live & (numbers == decided_at[episodes])
        ends = live & (numbers == last_steps[episodes]) & has_ended[episodes]
        for column, measure in evaluated:
            if decides.any():
                step.live = decides
                measured.exposures[episodes[decides], column] = measure.at_a_failure(step)[decides]
            if ends.any():
                step.live = ends
                measured.values[episodes[ends], column] = measure.at_the_end(step, labels[episodes])[ends]
                measured.unknown[episodes[ends], column] = False
    for column, measure in evaluated:
        if not measure.expression.sources.isdisjoint({"obs", "state"}):
            measured.values[is_lost, column] = np.nan
            measured.unknown[is_lost, column] = True
    return measured
