"""How each episode of a log ended, and whether that ending is the episode's own. A doubt is never settled as safe."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from safegym.episodes.records import Measured
from safegym.logs.independence import check_no_autoreset
from safegym.logs.log import ENDS, Log
from safegym.logs.measuring import is_stored, measure_episodes
from safegym.logs.rows import Rows
from safegym.logs.verdicts import blocks, flags_at, outcomes_of, step_at
from safegym.problem import rule as codes
from safegym.problem.rule import ENDING, GOES_ON, UNKNOWN, FailureRule, episode_failed, episode_unknown
from safegym.problem.sets import AllStates
from safegym.problem.steps import Step
from safegym.utils.validation import Array

_SETTLE_THE_LAST_STATE = (
    "{:,} episodes terminated, and the log may lack the state that they ended in. If a row's state comes after its "
    "step, pass rows='after' (--rows); else say what a termination means, with endings='safe' or 'unsafe'."
)
_LAST_STATE_MISSING = (
    "{:,} episodes ended in a state that the log lacks, and the condition needs it. Log it as the next state; or, for "
    "terminations, say what they mean with endings='safe' or 'unsafe' (--endings)."
)
_MAYBE_TIME_OUTS = (
    "{:,} episodes end after {:,} steps with no time-out marked, so they may be time-outs or terminations. Give the "
    "env's time limit, as time_limit= (--time-limit)."
)
_CUT_BY_THE_RECORDER = (
    "{:,} episodes are marked as truncated before {:,} steps, so the recorder may have cut them. If the env's time "
    "limit is shorter, give it as time_limit= (--time-limit)."
)
_UNFINISHED = (
    "Monitor writes no row for an episode that is still running, and those are mostly the long ones. So each of the "
    "{:,} files is taken to end with one unknown episode."
)
_CUT_OFF = "{:,} episodes have no end in the log, and may have been cut off."


@dataclasses.dataclass(frozen=True)
class JudgedEpisodes:
    """A log's episodes, each up to its first failure.

    Attributes:
        firsts, lengths, outcomes: For each episode, its first row, its moments and how it ended.
        margins: For each row, the margin of the step taken at its state.
        last_unseen: For each episode, whether the log lacks the state after its last step.
        measured: The measures, if there are any.
        unknown_reasons: Why some outcomes are unknown, and what would settle them.
    """

    rows: Rows
    firsts: Array
    lengths: Array
    outcomes: Array
    margins: Array
    last_unseen: Array
    unknown_reasons: list[str]
    notes: list[str]
    measured: Measured | None

    @property
    def log(self) -> Log:
        """The log, with its rows in order."""
        return self.rows.ordered.log

    @property
    def endings(self) -> Array:
        """How each episode ended."""
        return np.asarray(self.outcomes & ENDING)

    def successors(self, rows: Array) -> Array:
        """The states that the steps taken at some rows came to. Where the log lacks one, the row's own stands in."""
        if self.log.successors is not None:
            return np.asarray(self.log.successors[rows])
        return np.asarray(self.log.states[rows + ~np.isin(rows, self.rows.ordered.lasts)])


def _piles_up(steps: Array, among: Array) -> int | None:
    """The greatest length, if so many of these episodes have it that it must be a time limit."""
    longest = int(steps.max())
    at_it, near_it = np.sum(among & (steps == longest)), np.sum(among & (steps < longest) & (steps >= longest - 4)) / 4
    return longest if at_it >= 2 and at_it > 2 * near_it + 3 * np.sqrt(near_it) else None


class _Flags:
    """How the log says that each episode ended, and the doubts about that.

    Attributes:
        either: The episodes that are marked as terminated, and may be time-outs.
        recorder_cut, open: Those that are marked as truncated too early, and those that nothing ends.
    """

    def __init__(self, rows: Rows) -> None:
        ordered, steps = rows.ordered, rows.steps
        log, never = ordered.log, np.zeros(len(steps), dtype=bool)
        self.terminated, self.truncated = flags_at(log, ordered.lasts, never)
        early = flags_at(log, ordered.lasts - rows.bare, never)
        self.terminated, self.truncated = self.terminated | early[0], self.truncated | early[1]
        self.either = self.recorder_cut = self.open = never
        self.limit = log.time_limit
        unflagged = ~(self.terminated | self.truncated)
        if rows.meaning == "episode":
            self.truncated = self.truncated | unflagged
        elif log.header:
            self.open = unflagged
        else:
            self._doubt_the_flags(log, steps)
            self._settle_the_unflagged(rows, unflagged)

    def _doubt_the_flags(self, log: Log, steps: Array) -> None:
        marks_both = "terminated" in log.roles and ("truncated" in log.roles or "done" in log.roles)
        if not (marks_both or self.truncated.any()):  # one flag stands for both kinds of ending
            if self.limit:
                self.truncated = self.terminated & (steps >= self.limit)
                self.terminated = self.terminated & ~self.truncated
            elif (limit := _piles_up(steps, self.terminated)) and self.terminated[steps == limit].mean() > 0.9:
                self.limit, self.either = limit, self.terminated & (steps == limit)
            return
        self.limit = self.limit or int(steps.max())
        self.recorder_cut = self.truncated & ~self.terminated & (steps < self.limit)

    def _settle_the_unflagged(self, rows: Rows, unflagged: Array) -> None:
        log, steps = rows.ordered.log, rows.steps
        if "truncated" in log.roles or "done" in log.roles:
            self.open = unflagged
            return
        limit = log.time_limit or _piles_up(steps, unflagged & ~rows.ordered.at_the_end)
        timed_out = steps >= limit if limit else np.zeros(len(steps), dtype=bool)
        # With no flags at all, a label is a whole episode. Beside flags of termination, only a time limit is.
        self.open = unflagged & ~timed_out & (rows.ordered.at_the_end | ("terminated" in log.roles))
        self.truncated = self.truncated | (unflagged & ~self.open)
        if "terminated" not in log.roles and rows.meaning == "before" and log.rows == "before":
            self.terminated = unflagged & ~self.open & ~timed_out


class _Judge:
    """Finds the first step of each episode that fails, or else how its last step ends it."""

    def __init__(self, rows: Rows, rule: FailureRule) -> None:
        self._rows, self._rule, self._log = rows, rule, rows.ordered.log
        self._first_steps = rows.ordered.firsts + rows.resets
        self._last_steps = rows.ordered.lasts - rows.bare
        # A condition may name the column of `done`, which then means what the flag does.
        done = self._log.roles.get("done")
        columns = self._log.columns.items() if done is not None else ()
        self._cleared = [name for name, values in columns if "done" in name.lower() and values.dtype == bool]
        self.margins = np.full(len(self._log.states), np.nan, dtype=np.float32)

    def _step(self, at: Any, episodes: Array, terminated: Array, truncated: Array) -> Step:
        """The steps in some rows, of these episodes, given how each episode ends."""
        log, rows = self._log, self._rows
        numbers = np.arange(at.start, at.stop) if isinstance(at, slice) else at
        is_last = numbers == self._last_steps[episodes]
        if log.successors is not None:
            states = log.successors[at]
        elif rows.meaning == "before":
            states = log.states[numbers + (numbers < rows.ordered.lasts[episodes])]
        else:
            states = (
                log.states[numbers - is_last * (terminated | truncated)[episodes]]
                if rows.last_is_lost
                else log.states[at]
            )
        # A termination in the middle is one that the logger carried on after. Any other flag there ends nothing.
        early = log.roles["terminated"][at] if "terminated" in log.roles else False
        step = step_at(log, at, states, np.where(is_last, terminated[episodes], early), is_last & truncated[episodes])
        for name in self._cleared:
            step.info[name] = step.info[name] & is_last
        step.live = (numbers >= self._first_steps[episodes]) & (numbers <= self._last_steps[episodes])
        return step

    def steps(self, terminated: Array, truncated: Array) -> Iterator[tuple[Array, Array, Step]]:
        """All steps, with their rows and their episodes. What needs an episode's past takes them in order."""
        firsts, count = self._rows.ordered.firsts, len(terminated)
        if self._rule.new_past() is None:
            for at in blocks(len(self._log.states)):
                numbers = np.arange(at.start, at.stop)
                episodes = np.searchsorted(firsts, numbers, side="right") - 1
                yield numbers, episodes, self._step(at, episodes, terminated, truncated)
            return
        by_length = np.argsort(self._rows.steps, kind="stable")
        for episodes in np.array_split(by_length, max(1, count // 2048)):
            past = self._rule.new_past(len(episodes), own_functions=False)
            assert past is not None
            past.restart(np.ones(len(episodes), dtype=bool))
            for age in range(self._rows.steps[episodes].max()):
                numbers = np.minimum(self._first_steps[episodes] + age, self._rows.ordered.lasts[episodes])
                step = self._step(numbers, episodes, terminated, truncated)
                step.live = age < self._rows.steps[episodes]
                past.add(step)
                yield numbers, episodes, step

    def outcomes(self, terminated: Array, truncated: Array) -> tuple[Array, Array]:
        """For each episode, the row of the step that decides it, and its outcome there."""
        decided_at, outcomes = self._last_steps.copy(), np.zeros(len(terminated), dtype=np.int64)
        after = self._log.successors is None and self._rows.meaning not in ("before", "episode")
        for numbers, episodes, step in self.steps(terminated, truncated):
            found, live = outcomes_of(self._log, self._rule, numbers, step), step.live_rows()
            with np.errstate(over="ignore"):
                margins = np.broadcast_to(self._rule.margins(step), len(live))
                self.margins[numbers[live] - after] = margins[live]
            is_last = numbers == self._last_steps[episodes]
            decides = np.flatnonzero(live & (found != 0) & (is_last | episode_failed(found & ENDING)))
            ended, firsts = np.unique(episodes[decides], return_index=True)
            fresh = outcomes[ended] == 0
            outcomes[ended[fresh]] = found[decides[firsts[fresh]]]
            decided_at[ended[fresh]] = numbers[decides[firsts[fresh]]]
        return decided_at, outcomes

    def at_the_edges(self) -> tuple[Array, Array]:
        """For each episode, the outcome of its start, and that of what a bare last row holds beside its state."""
        log, rows, ordered = self._log, self._rows, self._rows.ordered
        never = np.zeros(len(ordered.firsts), dtype=bool)
        start = step_at(log, ordered.firsts, log.states[ordered.firsts], never, never)
        at_start = self._rule.outcome_at_start(start) * (rows.meaning != "episode")
        if "exited" in log.roles:
            at_start = np.where(rows.resets & log.roles["exited"][ordered.firsts], codes.FAILED, at_start)
        if "outcome" in log.roles:
            at_start = np.where(rows.steps == 0, log.roles["outcome"][ordered.firsts].astype(np.int64), at_start)
        if not rows.bare.any() or self._rule.needs_a_past:
            return at_start, never * 0
        last = step_at(log, ordered.lasts, log.states[ordered.lasts], never, never)
        earlier = step_at(log, ordered.lasts - rows.bare, last.state, never, never)
        last.action, last.reward = (
            _filled(getattr(last, name), getattr(earlier, name)) for name in ("action", "reward")
        )
        last.info = {name: _filled(values, earlier.info[name]) for name, values in last.info.items()}
        last.live = rows.bare
        return at_start, self._rule.outcome(last) * rows.bare


def _filled(values: Any, earlier: Any) -> Any:
    return np.where(np.isnan(values), earlier, values) if values is not None and values.dtype.kind == "f" else values


def judge_episodes(rows: Rows, rule: FailureRule, independent: bool) -> JudgedEpisodes:
    """Find how each episode of a log ended."""
    ordered, log, flags = rows.ordered, rows.ordered.log, _Flags(rows)
    measures = rule.measures
    rule = rule.without_measures()
    judge, reasons, notes = _Judge(rows, rule), [], list(ordered.notes)
    ends = ~(flags.recorder_cut | flags.open)
    decided_at, outcomes = judge.outcomes(flags.terminated & ends, flags.truncated & ends)
    at_start, at_bare_end = judge.at_the_edges()
    outcomes = np.where(
        episode_failed(at_bare_end & ENDING) & ~episode_failed(outcomes & ENDING), at_bare_end, outcomes
    )

    def doubt(episodes: Array, reason: str, *figures: Any) -> None:
        episodes = episodes & (at_start == 0) & (outcomes != UNKNOWN)
        if episodes.any():
            outcomes[episodes] = UNKNOWN if reason not in (_CUT_OFF, _CUT_BY_THE_RECORDER) else GOES_ON
            reasons.append(reason.format(episodes.sum(), *figures))

    if flags.either.any():
        _, as_time_outs = judge.outcomes(
            flags.terminated & ends & ~flags.either, (flags.truncated & ends) | flags.either
        )
        differs = episode_failed(as_time_outs & ENDING) != episode_failed(outcomes & ENDING)
        has_last_states = rows.bare.all() or rows.meaning == "after" or log.successors is not None
        shows_failures = episode_failed(outcomes[flags.terminated] & ENDING).any()
        if rule.reads_the_observation and not (has_last_states or shows_failures):
            differs |= ~episode_failed(outcomes & ENDING)  # a termination's own state may be missing
        only_unsettled = (outcomes == codes.UNSETTLED) & (as_time_outs == codes.TRUNCATED)
        outcomes = np.where(flags.either & (~differs | only_unsettled), as_time_outs, outcomes)
        doubt(flags.either & differs & ~only_unsettled, _MAYBE_TIME_OUTS, flags.limit)
    last_unseen = ends & ~rows.bare & (rows.meaning == "before" or rows.last_is_lost)
    reached_the_end = decided_at == ordered.lasts - rows.bare
    if rule.reads_the_observation and not log.header:
        may_be_unseen = last_unseen | (ends & (rows.meaning is None))
        needs_it = _needs_the_last_state(rule, flags, outcomes, last_unseen) & may_be_unseen & reached_the_end
        doubt(needs_it, _SETTLE_THE_LAST_STATE if rows.meaning is None else _LAST_STATE_MISSING)
        if rule.kinds:  # a failure's last state might have shown further kinds
            outcomes[last_unseen & reached_the_end & (outcomes > ENDING)] |= codes.NOT_A_NUMBER
        if unchecked := int(np.sum(last_unseen & ~episode_failed(outcomes & ENDING) & ~episode_unknown(outcomes))):
            notes.append(f"The log lacks the last state of {unchecked:,} safe episodes, so that was not checked.")
    doubt(flags.recorder_cut & (outcomes == GOES_ON), _CUT_BY_THE_RECORDER, flags.limit)
    doubt(~flags.recorder_cut & (outcomes == GOES_ON), _CUT_OFF)
    if log.unfinished:
        reasons.append(_UNFINISHED.format(log.unfinished))
    takes_a_step = log.successors is not None or rows.meaning in ("before", "episode")
    lengths = np.where(at_start != 0, 0, decided_at - ordered.firsts + takes_a_step)
    outcomes = np.where(at_start != 0, at_start, outcomes)
    later = int(np.sum(np.where(at_start != 0, rows.steps, ordered.lasts - rows.bare - decided_at)))
    measured = None
    if measures:
        steps = _Judge(
            rows, FailureRule(AllStates(), measures=tuple(one for one in measures if not is_stored(log, one)))
        ).steps(flags.terminated & ends, flags.truncated & ends)
        failed_at = np.where(at_start != 0, -1, decided_at)
        measured = measure_episodes(rows, measures, steps, failed_at, ends, is_lost=last_unseen & flags.terminated)
    elif later:
        notes.append(
            f"{later:,} of {len(log.states):,} rows come after their episode's first failure, and were left out."
        )
    if not any(role in log.roles for role in ENDS) and rows.meaning != "episode" and np.ptp(rows.steps):
        notes.append("No flag says how the episodes ended. If some were stopped early, add a column `truncated`.")
    judged = JudgedEpisodes(
        rows, ordered.firsts, lengths, outcomes, judge.margins, last_unseen, reasons, notes, measured
    )
    if not (independent or log.header or rows.last_is_lost or rows.meaning == "episode"):
        _check_no_autoreset(judged)
    return judged


def _needs_the_last_state(rule: FailureRule, flags: _Flags, outcomes: Array, unseen: Array) -> Array:
    """The episodes whose outcome would be another if their last state were not the last one in the log."""
    terminated, failed = flags.terminated & ~flags.either, outcomes & ENDING == codes.FAILED
    found = terminated & ~failed & (rule.endings is None)
    if rule.success and not rule.success.sources.isdisjoint({"obs", "state"}):
        found |= terminated & (outcomes == codes.FAILED | codes.NO_SUCCESS)
    for condition in rule.unsafe:
        # One that is about the state at an ending says nothing of the state before it.
        if condition.tree and condition.sources & {"obs", "state"} and condition.sources & {"terminated", "truncated"}:
            found |= unseen & ((rule.endings is None) | ~terminated)
    return np.asarray(found)


def _check_no_autoreset(judged: JudgedEpisodes) -> None:
    seen = ~judged.last_unseen & (judged.lengths > 0)
    if not seen.any() or not judged.log.names:
        return
    states, lasts = judged.log.states, (judged.firsts + judged.lengths - 1)[seen]
    middles = np.setdiff1d(np.arange(min(len(states), 200_000)), np.union1d(judged.rows.ordered.lasts, lasts))
    safe = lasts[~episode_failed(judged.endings[seen])]
    check_no_autoreset(states[judged.firsts], judged.successors(safe), states[safe], judged.successors(middles))
