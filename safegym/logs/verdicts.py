"""Applying the rule for how a step ends to the rows of a log."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.log import Log
from safegym.problem.rule import ENDING, FAILED, FailureRule
from safegym.problem.steps import Step
from safegym.utils.validation import Array

_BLOCK = 1 << 18


def step_at(log: Log, rows: Any, states: Array, terminated: Any = None, truncated: Any = None) -> Step:
    """The steps whose columns stand in some rows, and that reached these states. Flags not given are the rows' own."""
    roles, never = log.roles, np.zeros(len(states), dtype=bool)
    if terminated is None:
        terminated, truncated = flags_at(log, rows, never)
    action, reward = (roles[role][rows] if role in roles else None for role in ("action", "reward"))
    info = {name: values[rows] for name, values in log.columns.items()}
    observed = states.astype(np.float32) if states.shape[1] == len(log.single_precision) > 0 else states
    return Step(observed, action, reward, terminated, truncated, info, states, batched=True)


def flags_at(log: Log, rows: Any, never: Array) -> tuple[Array, Array]:
    """`terminated` and `truncated` at some rows. A `done` is whichever of the two the log does not mark."""
    truncated, done = (log.roles[role][rows] if role in log.roles else never for role in ("truncated", "done"))
    terminated = log.roles["terminated"][rows] if "terminated" in log.roles else done & ~truncated
    return terminated, truncated | (done & ~terminated)


def outcomes_of(log: Log, rule: FailureRule, rows: Any, step: Step) -> Array:
    """How the steps in some rows ended. In a file from `collect`, that has been decided already."""
    if step.reward is None and getattr(rule.safe_set, "success_reward", None) is not None:
        if "exited" not in log.roles:
            raise ArgumentError(f"{rule.safe_set} needs a column `reward` or `exited`. Add one.")
        step.reward = np.where(log.roles["exited"][rows], -np.inf, np.inf)
    outcomes = rule.outcome(step)
    if "exited" in log.roles:
        outcomes[log.roles["exited"][rows]] = FAILED
    if "outcome" in log.roles:
        decided = log.roles["outcome"][rows].astype(np.int64)
        outcomes = np.where(decided != 0, decided, outcomes)
    return np.asarray(outcomes)


def blocks(count: int) -> Iterator[slice]:
    """The rows of a log, so many at a time that memory stays flat."""
    return (slice(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK))


def transition_endings(log: Log, rule: FailureRule) -> Array:
    """How each of a log's independent transitions ended."""
    assert log.successors is not None
    rule.check_needs_no_past()
    parts = [outcomes_of(log, rule, rows, step_at(log, rows, log.successors[rows])) for rows in blocks(len(log.states))]
    return np.asarray(np.concatenate(parts) & ENDING)
