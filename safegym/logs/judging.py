"""Applying the rule for how a step ends to the rows of a log."""

import dataclasses
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.logs.independence import check_no_autoreset
from safegym.logs.log import Log
from safegym.logs.ordering import Ordered, end_flags, taken
from safegym.problem.rule import FAILED, GOES_ON, TRUNCATED, FailureRule, episode_failed
from safegym.problem.steps import Step

_BLOCK = 1 << 18


def _step(log: Log, rows: Any, states: Array) -> Step:
    """The steps whose flags and columns stand in some rows, and that reached these states."""
    roles, never = log.roles, np.zeros(len(states), dtype=bool)
    truncated = roles["truncated"][rows] if "truncated" in roles else never
    done = roles["done"][rows] if "done" in roles else never
    terminated = roles["terminated"][rows] if "terminated" in roles else done & ~truncated
    action, reward = (roles[role][rows] if role in roles else None for role in ("action", "reward"))
    info = {name: values[rows] for name, values in log.columns.items()}
    return Step(states, action, reward, terminated, truncated | (done & ~terminated), info, states, True)


def judge(log: Log, rule: FailureRule, rows: Array, states: Array, reached: Array) -> tuple[Array, Array]:
    """How each step ended, and its margin. Its flags are in `rows`, and it came to `states[reached]`."""
    endings, margins = np.empty(len(rows), dtype=np.int8), np.full(len(rows), np.nan, dtype=np.float32)
    for first in range(0, len(rows), _BLOCK):
        block = slice(first, first + _BLOCK)
        step = _step(log, rows[block], states[reached[block]])
        if step.reward is None and getattr(rule.safe_set, "success_reward", None) is not None:
            if "exited" not in log.roles:
                raise ArgumentError(f"{rule.safe_set} needs a column `reward` or `exited`. Add one.")
            step.reward = np.where(log.roles["exited"][rows[block]], -np.inf, np.inf)
        endings[block] = rule.ending(step)
        with np.errstate(over="ignore"):
            if rule.margin_condition:
                margins[block] = rule.margin_condition.margin(step)
            if rule.safe_set.bounds is not None:
                margins[block] = np.fmin(margins[block], rule.safe_set.margin(step.state))
    if "exited" in log.roles:
        endings[log.roles["exited"][rows]] = FAILED
    return endings, margins


@dataclasses.dataclass(frozen=True)
class JudgedEpisodes:
    """A log's episodes, each up to its first failure.

    Attributes:
        firsts, lengths, endings: For each episode, its first row, its moments and how it ended.
        margins: For each row, the margin of the step taken there.
        successors: For each row, the row of `successor_states` that the step came to.
        end_unseen: For each episode, whether the log lacks the state after its last step.
    """

    log: Log
    firsts: Array
    lengths: Array
    endings: Array
    margins: Array
    successors: Array
    successor_states: Array
    end_unseen: Array
    notes: list[str]


def _ends_with_a_bare_state(ordered: Ordered) -> bool:
    """Whether each episode's last row holds only the state that the step in the row before it came to."""
    log, lasts = ordered.log, ordered.lasts[ordered.lasts > ordered.firsts]
    if len(lasts) == 0:
        return False
    flags = end_flags(log)
    of_steps = [log.roles[role] for role in ("reward", "action", "cost") if role in log.roles]
    of_steps += [values for values in log.columns.values() if values.dtype.kind == "f"]
    empty = any(np.isnan(values[lasts]).mean() > 0.9 and not np.isnan(values[lasts - 1]).all() for values in of_steps)
    return bool(empty or (flags[lasts - 1].any() and flags[lasts - 1].sum() >= flags[lasts].sum()))


def _credit_last_rows(ordered: Ordered, rule: FailureRule, steps: Array) -> None:
    """A last row that is only partly blank tells of the step that came to it, and may hold its failure."""
    log, lasts = ordered.log, ordered.lasts[ordered.lasts > ordered.firsts]
    last, before = taken(log, lasts), taken(log, lasts - 1)
    telling = end_flags(last).copy()
    for own, earlier in ((last.roles, before.roles), (last.columns, before.columns)):
        for name in (name for name, values in own.items() if values.dtype.kind == "f"):
            telling |= np.isnan(own[name]).reshape(len(lasts), -1).any(axis=1)
            own[name] = np.where(np.isnan(own[name]), earlier[name], own[name])
    rows = np.arange(len(lasts))
    endings = judge(last, rule, rows, last.states, rows)[0]
    counts = telling & ((endings == FAILED) | (steps[lasts - 1] == GOES_ON))
    steps[lasts[counts] - 1] = endings[counts]


def _check_no_gaps(ordered: Ordered, source: str) -> None:
    """Refuse a regular clock that skips a beat, since a failure may be in the missing rows."""
    if "time" not in ordered.log.roles or ordered.log.roles["time"].dtype.kind not in "fiu":
        return
    time = ordered.log.roles["time"]
    rows = np.delete(np.arange(len(time) - 1), ordered.lasts[:-1])
    beats = (time[rows + 1] - time[rows]).astype(float)
    usual = float(np.median(beats)) if len(beats) else 0.0
    skips = rows[beats > 1.9 * usual]
    if usual > 0 and len(skips) and np.isclose(beats, usual, rtol=0.01).mean() > 0.7:
        raise ArgumentError(
            f"In {source}, the time jumps from {time[skips[0]]:g} to {time[skips[0] + 1]:g} within an episode, where "
            f"steps take {usual:g}. A failure may be in the missing rows. Restore them or, if none is missing, leave "
            "out the column of time."
        )


def judge_episodes(ordered: Ordered, rule: FailureRule, source: str, independent: bool) -> JudgedEpisodes:
    """Find how each episode of a log ended."""
    log, firsts, lasts, notes = ordered.log, ordered.firsts, ordered.lasts, []
    rows = np.arange(len(log.states), dtype=np.int32)
    flag_rows, reached, states, sizes = rows, rows, log.successors, lasts - firsts + 1
    end_unseen, bare = np.zeros(len(firsts), dtype=bool), False
    if states is None:
        states, reached, bare = log.states, rows + 1, _ends_with_a_bare_state(ordered)
        reached[lasts] = lasts
        _check_no_gaps(ordered, source)
        if log.flags_look_ahead and not bare and not log.header:
            end_unseen[:] = True
        else:
            flag_rows, sizes = rows if bare else reached, sizes - 1
    else:
        _check_chained(ordered, source)
    steps, margins = judge(log, rule, flag_rows, states, reached)
    final = steps[lasts]
    if bare:
        _credit_last_rows(ordered, rule, steps)
    steps[lasts[sizes < lasts - firsts + 1]] = GOES_ON  # no step was taken from such a row
    ended_at = np.minimum.reduceat(np.where(steps != GOES_ON, rows, len(rows)), firsts)
    has_end = ended_at < len(rows)
    lengths = np.where(has_end, ended_at - firsts + 1, sizes)
    endings = np.where(has_end, steps[ended_at.clip(max=len(rows) - 1)], GOES_ON).astype(np.int8)
    endings = np.where((sizes == 0) & end_flags(log)[lasts], final, endings)  # a lone row that ends its episode
    start = _step(log, firsts, log.states[firsts])
    if flag_rows is rows:  # the first row's columns are of the first step, and not of the reset
        start = Step(start.obs, None, None, False, False, {}, start.state, True)
    unsafe_start = np.broadcast_to(rule.fails_at_start(start), len(firsts))
    if "exited" in log.roles and flag_rows is not rows:
        unsafe_start = unsafe_start | log.roles["exited"][firsts]
    lengths, endings = np.where(unsafe_start, 0, lengths), np.where(unsafe_start, FAILED, endings)
    failed = episode_failed(endings)
    goes_past_its_end = np.flatnonzero(~failed & (lengths < sizes))
    if len(goes_past_its_end):
        raise ArgumentError(
            f"In {source}, episode {log.roles['episode'][firsts[goes_past_its_end[0]]]} goes on after a flag has ended "
            "it. Give each episode its own label, or add a column `env` or a time."
        )
    if later := int((sizes - lengths).sum()):
        notes.append(f"{later:,} of {len(rows):,} rows come after their episode's first failure, and were left out.")
    endings = _settle_open_episodes(ordered, endings, lengths, notes)
    seen = ~end_unseen & (lengths > 0)
    if not (independent or log.header) and seen.any():
        middle = np.delete(reached, np.union1d(lasts, (firsts + lengths - 1)[seen]))[:200_000]
        last_rows = (firsts + lengths - 1)[seen & ~failed]
        check_no_autoreset(log.states[firsts], states[reached[last_rows]], log.states[last_rows], states[middle])
    if unchecked := int(np.sum(end_unseen & ~failed & (endings != GOES_ON))):
        notes.append(
            f"The log lacks the last state of {unchecked:,} safe episodes, so only its flags and columns were checked."
        )
    return JudgedEpisodes(log, firsts, lengths, endings, margins, reached, states, end_unseen, notes)


def _check_chained(ordered: Ordered, source: str) -> None:
    """Refuse episodes with rows that are missing or out of order, since a failure may be in those."""
    log = ordered.log
    assert log.successors is not None
    for first in range(0, len(log.states) - 1, _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(log.states) - 1))
        reached, following = log.successors[rows], log.states[rows + 1]
        broken = ~np.isclose(reached, following, rtol=1e-4, atol=1e-9).all(axis=1) & np.isfinite(reached).all(axis=1)
        wrong = np.setdiff1d(rows[broken], ordered.lasts)
        if len(wrong):
            raise ArgumentError(
                f"In {source}, a step ends at {show_state(log.successors[wrong[0]])}, but its episode's "
                "next row begins "
                f"at {show_state(log.states[wrong[0] + 1])}. Rows are missing, out of order, or of several envs: add "
                "them, or a column `time`, `env` or `episode`."
            )


def _settle_open_episodes(ordered: Ordered, endings: Array, lengths: Array, notes: list[str]) -> Array:
    """Tell which episodes with no failure and no flag at their end were cut off. The others ran their course."""
    roles, unflagged = ordered.log.roles, endings == GOES_ON
    if not unflagged.any() or "truncated" in roles or "done" in roles:
        return endings
    if "episode" not in roles:
        return endings
    longest = lengths[~episode_failed(endings)].max()
    short = unflagged & (lengths < longest)
    has_time_limit = np.sum(unflagged & ~short) >= max(2, unflagged.sum() / 2)
    cut_off = short if has_time_limit else unflagged & ordered.at_the_end
    if "terminated" in roles and not has_time_limit:
        cut_off = unflagged
    if (unflagged & ~cut_off).any() and not has_time_limit:
        notes.append(
            "No flag says how the episodes ended, and they differ in length. Those that ended before the log did "
            "count as having run their course; if some were stopped early, add a column `truncated` or `done`."
        )
    return np.where(unflagged & ~cut_off, TRUNCATED, endings)
