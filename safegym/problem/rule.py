"""The one rule for how a step ends. Every route, wrapper and log asks it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.objects import reset_of
from safegym.problem.conditions import Condition
from safegym.problem.measures import NamedMeasure, measures_of
from safegym.problem.names import Names
from safegym.problem.past import SUCCEEDED, Past
from safegym.problem.provenance import Provenance
from safegym.problem.sets import AllStates, NotTerminated, SafeSet, checked_set
from safegym.problem.steps import Step
from safegym.utils.validation import Array

# How a step ends. They are plain integers, since arrays and files hold them.
GOES_ON = 0  # as the ending of a whole episode, it means that the episode was cut off
FAILED = 1  # the state left the safe set, `unsafe` held, or the episode was over with no success
FINISHED = 2  # the env terminated, and that is known to be safe
TRUNCATED = 3  # a time limit or the env's own clock ended the episode
UNSETTLED = 4  # the env terminated inside the safe set, and nobody has said whether that is safe
UNKNOWN = 5  # the episode is over, and what would tell whether it failed is lost

# An outcome is an ending in its lowest bits, with a bit above those for each cause of a failure.
ENDING = 0b111
NOT_A_NUMBER = 1 << 3
NO_SUCCESS = 1 << 4
OUTSIDE = 1 << 5
_FIRST_CONDITION = 6


NO_SUCCESS_KIND = "no success"
MAX_KINDS = 50


def _pick(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


def conditions_of(unsafe: object) -> tuple[Condition, ...]:
    """The conditions in `unsafe=`: none, one, or one for each named kind."""
    if not isinstance(unsafe, Mapping):
        return () if unsafe is None else (Condition.of(unsafe),)
    if not 0 < len(unsafe) <= MAX_KINDS:
        raise ArgumentError(f"unsafe names {len(unsafe):,} kinds of failure: give from 1 to the limit of {MAX_KINDS}.")
    for kind in unsafe:
        if not isinstance(kind, str) or not kind.strip() or kind == NO_SUCCESS_KIND:
            raise ArgumentError(
                f"{kind!r:.100} cannot name a kind of failure: give text other than {NO_SUCCESS_KIND!r}, as in "
                "unsafe={'crash': 'info.crashed'}."
            )
    return tuple(Condition.of(given, kind=kind) for kind, given in unsafe.items())


@dataclasses.dataclass(frozen=True)
class FailureRule:
    """What a failure is.

    Attributes:
        safe_set: A step fails if its state is outside.
        unsafe: A step also fails if one of these holds.
        endings: `"safe"` or `"unsafe"` says what a termination with no failure is. None leaves it to the others.
        success: An episode in which this never holds fails at its last step.
        measures: What else is read from an episode. With any, an episode runs on past its first failure.
    """

    safe_set: SafeSet
    unsafe: tuple[Condition, ...] = ()
    endings: str | None = None
    success: Condition | None = None
    measures: tuple[NamedMeasure, ...] = ()

    @staticmethod
    def of(
        safe_set: object, unsafe: object = None, endings: object = None, success: object = None, measures: object = None
    ) -> "FailureRule":
        """The rule for a user's arguments, each of which may be None."""
        if not (endings is None or (isinstance(endings, str) and endings in ("safe", "unsafe"))):
            raise ArgumentError(f"endings={endings!r:.100} is not allowed: give 'safe' or 'unsafe'.")
        if endings == "safe" and isinstance(safe_set, NotTerminated):
            raise ArgumentError(f"Under {safe_set} a termination is a failure, so leave out endings='safe'.")
        return FailureRule(
            AllStates() if safe_set is None else checked_set(safe_set),
            conditions_of(unsafe),
            endings,
            None if success is None else Condition.of(success, "success"),
            measures_of(measures),
        )

    @staticmethod
    def from_record(safe_set: SafeSet, record: Mapping[str, Any], functions: Mapping[str, Any]) -> "FailureRule":
        """The inverse of `describe`. `functions` has those that are known, by their `memory_key`."""

        def condition(stored: Mapping[str, str], argument: str, kind: str | None = None) -> Condition:
            found = Condition(stored.get("text"), stored, argument, kind)
            return dataclasses.replace(found, source=functions.get(found.memory_key, found.source))

        unsafe = record.get("unsafe")
        kinds = {} if not unsafe else unsafe.get("kinds", {None: unsafe})
        return FailureRule(
            safe_set,
            tuple(condition(stored, "unsafe", kind) for kind, stored in kinds.items()),
            record.get("endings"),
            condition(record["success"], "success") if record.get("success") else None,
            tuple(NamedMeasure.from_record(name, one, functions) for name, one in record.get("measures", {}).items()),
        )

    def describe(self) -> Provenance:
        """What a result records of the rule, beside its safe set."""
        described = Provenance()
        if self.unsafe and self.unsafe[0].kind:
            described["unsafe"] = {"kinds": {condition.kind: dict(condition.record) for condition in self.unsafe}}
        elif self.unsafe:
            described["unsafe"] = dict(self.unsafe[0].record)
        if self.endings:
            described["endings"] = self.endings
        if self.success:
            described["success"] = dict(self.success.record)
        if self.measures:
            described["measures"] = {measure.name: measure.record() for measure in self.measures}
        return described

    def arguments(self) -> dict[str, Any]:
        """The arguments of `certify` that state the rule again."""
        unsafe = {condition.kind: condition.source for condition in self.unsafe}
        return {
            "safe_set": self.safe_set if self.has_safe_set else None,
            "unsafe": unsafe.get(None, unsafe or None),
            "endings": self.endings,
            "success": self.success and self.success.source,
        }

    def on(self, names: Names) -> "FailureRule":
        """The rule for a state, and a log's columns, with these names."""
        return FailureRule(
            self.safe_set.on(names.state),
            tuple(condition.on(names) for condition in self.unsafe),
            self.endings,
            self.success and self.success.on(names),
            tuple(measure.on(names) for measure in self.measures),
        )

    def without_measures(self) -> "FailureRule":
        """The rule under which an episode ends at its first failure."""
        if not self.measures:
            return self
        return dataclasses.replace(self, measures=(), endings=self.endings if self.is_stated else "safe")

    @property
    def conditions(self) -> list[Condition]:
        """Those of failure, and that of success."""
        return [*self.unsafe, self.success] if self.success else list(self.unsafe)

    @property
    def expressions(self) -> list[Condition]:
        """The conditions, and the expressions of the measures."""
        return [*self.conditions, *(measure.expression for measure in self.measures)]

    @property
    def functions(self) -> dict[str, Any]:
        """The user's functions, which no file holds, by their `memory_key`."""
        return {one.memory_key: one.source for one in self.expressions if callable(one.source)}

    @property
    def has_safe_set(self) -> bool:
        """Whether the user or the env gave a safe set."""
        return type(self.safe_set) is not AllStates

    @property
    def is_stated(self) -> bool:
        """Whether anyone has said what a failure is."""
        return self.has_safe_set or bool(self.conditions) or self.endings == "unsafe"

    @functools.cached_property
    def sources(self) -> frozenset[str]:
        """All that the rule may read of a step; see `Condition.sources`."""
        own = frozenset({"state"} if self.safe_set.bounds is not None else ())
        return own.union(*(expression.sources for expression in self.expressions))

    @property
    def reads_the_observation(self) -> bool:
        """Whether a lost observation may leave an episode unknown."""
        return not self.sources.isdisjoint({"obs", "state"})

    @property
    def kinds(self) -> dict[str, int]:
        """Each named kind of failure, and its bit in an outcome."""
        named = {condition.kind: bit for bit, condition in self._bits if condition.kind}
        return named | {NO_SUCCESS_KIND: NO_SUCCESS} if self.success else named

    @functools.cached_property
    def _bits(self) -> list[tuple[int, Condition]]:
        return [(1 << place, condition) for place, condition in enumerate(self.unsafe, _FIRST_CONDITION)]

    def new_past(self, size: int | None = None, own_functions: bool = True) -> Past | None:
        """What must follow each episode before `outcome` is asked, or None if nothing need."""
        if self.success is None and "past" not in self.sources:
            return None
        measures = [measure.expression for measure in self.measures]
        return Past(self.conditions, self.success, measures, size, own_functions)

    def succeeded(self, step: Step) -> Any:
        """Whether `success` has held by this step, or an array of that for a batch."""
        return self.success is not None and step.past is not None and step.past[SUCCEEDED] == 1

    @property
    def needs_a_past(self) -> Condition | None:
        """A condition that is about an episode so far, if there is one."""
        remembering = (one for one in self.unsafe if ("past" in one.sources if one.tree else reset_of(one.source)))
        return next(remembering, self.measures[0].expression if self.measures else self.success)

    def check_needs_no_past(self) -> None:
        """Refuse a rule that draws from single states cannot follow."""
        if condition := self.needs_a_past:
            raise ArgumentError(
                f"{condition.argument} ({condition}) is about an episode's past, and a draw from a single state has "
                "none. Use method=safegym.Episodes() (--method episodes), or put that memory in the env's state."
            )

    @functools.cached_property
    def _termination(self) -> tuple[int, float | None]:
        """What a termination with no failure is, and the last reward from which it is a goal all the same."""
        if isinstance(self.safe_set, NotTerminated):
            return FAILED, self.safe_set.success_reward
        if self.endings == "unsafe":
            return FAILED, None
        is_settled = self.endings == "safe" or self.conditions or (self.measures and not self.has_safe_set)
        return FINISHED if is_settled else UNSETTLED, None

    @property
    def terminations_fail(self) -> bool:
        """Whether a whole episode that terminates has failed, unless it reached a goal."""
        return bool(episode_failed(self._termination[0]))

    def ending(self, step: Step) -> Any:
        """How a step ended, or an array of that for a batch of steps."""
        return self.outcome(step) & ENDING

    def outcome(self, step: Step) -> Any:
        """How a step ended and why, or an array of that for a batch, in which rows that are not live go on."""
        if step.batched:
            outcomes = np.zeros(len(step.state), dtype=np.int64)
            rows, of_rows = self.endings_in(step)
            outcomes[rows] = of_rows
            return outcomes
        causes = 0
        for bit, condition in self._bits:
            if verdict := condition.verdict(step):
                causes |= bit if verdict == verdict else NOT_A_NUMBER
        if not (self.safe_set.holds_one(step.state) or step.lost):
            causes |= NOT_A_NUMBER if np.isnan(step.state).any() else OUTSIDE
        if causes or step.terminated or step.truncated:
            return int(self._concluded(step, causes, _pick))
        return GOES_ON

    def endings_in(self, step: Step) -> tuple[Array, Array]:
        """The live rows of a batch that end their episodes, and the outcome of each."""
        ends = step.terminated | step.truncated
        outside = self.safe_set.outside(step.state)
        if outside is not None:
            outside = outside & np.logical_not(step.lost)
            ends = ends | outside
        found = [(bit, condition.verdict(step)) for bit, condition in self._bits]
        for _, verdicts in found:
            ends = ends | verdicts.astype(bool, copy=False)  # a NaN ends the episode too
        rows = ends.nonzero()[0]
        if len(rows) and step.live is not None:
            rows = rows[step.live[rows]]
        if len(rows) == 0:
            return rows, rows
        return rows, self._outcomes_at(rows, step, outside, found)

    def _outcomes_at(self, rows: Array, step: Step, outside: Array | None, found: list[tuple[int, Array]]) -> Array:
        """The outcomes of the few rows of a batch that end their episodes."""
        causes: Any = 0
        if outside is not None:
            causes = outside[rows] * np.where(np.isnan(step.state[rows]).any(axis=1), NOT_A_NUMBER, OUTSIDE)
        for bit, verdicts in found:
            own = verdicts[rows]
            causes |= bit * own if own.dtype == bool else np.where(own != own, NOT_A_NUMBER, bit * (own != 0))
        reward, terminated, truncated, lost = (
            values[rows] if isinstance(values, np.ndarray) else values
            for values in (step.reward, step.terminated, step.truncated, step.lost)
        )
        last = Step(None, None, reward, terminated, truncated, {}, step.state, lost=lost)
        if self.success:
            assert step.past is not None
            last.past = {SUCCEEDED: step.past[SUCCEEDED][rows]}
        return np.asarray(self._concluded(last, causes, np.where))

    def _concluded(self, step: Step, causes: Any, pick: Callable[..., Any]) -> Any:
        """The outcome of a step that ends its episode. `pick` is `np.where`, or its like for one step."""
        if self.success:
            assert step.past is not None
            succeeded = step.past[SUCCEEDED]
            lacking = pick(succeeded != succeeded, NOT_A_NUMBER, pick(succeeded == 0, NO_SUCCESS, 0))
            causes = causes | pick(step.terminated | step.truncated, lacking, 0)
        termination, goal = self._termination
        if goal is not None:
            termination = pick(step.reward >= goal, FINISHED, termination)
        ending = pick(step.terminated, termination, TRUNCATED)
        if step.lost is not False:
            in_doubt = step.lost & (((causes & NOT_A_NUMBER) != 0) | (self.safe_set.bounds is not None))
            # An episode that failed in any case keeps the mark of a kind that could not be judged.
            keeps_the_mark = bool(self.kinds) & (((causes & ~NOT_A_NUMBER) != 0) | (ending == FAILED))
            causes = pick(step.lost & np.logical_not(keeps_the_mark), causes & ~NOT_A_NUMBER, causes)
            ending = pick(in_doubt & (ending != FAILED), UNKNOWN, ending)
        return pick(causes != 0, FAILED | causes, ending)

    def outcome_at_start(self, step: Step) -> Any:
        """The outcome of a reset, or of each of a batch. Only what reads nothing but the state is judged there."""
        return self.at_start.outcome(step)

    @functools.cached_property
    def at_start(self) -> "FailureRule":
        """The part of the rule that a reset is judged by."""
        never = Condition.of("False")
        unsafe = (one if one.sources and one.sources <= {"obs", "state"} else never for one in self.unsafe)
        return FailureRule(self.safe_set if self.safe_set.bounds is not None else AllStates(), tuple(unsafe))

    @functools.cached_property
    def margin(self) -> Callable[[Step], Any] | None:
        """How near a step came to meeting a condition of failure. None if no comparison tells."""
        margins = [condition.margin for condition in self.unsafe if condition.margin]
        if len(margins) < 2:
            return margins[0] if margins else None
        return lambda step: functools.reduce(np.fmin, (margin(step) for margin in margins))

    def margins(self, step: Step) -> Any:
        """How far each step of a batch was from failing, by a condition or by the safe set, or NaN."""
        margins = self.margin(step) if self.margin else np.nan
        return margins if self.safe_set.bounds is None else np.fmin(margins, self.safe_set.margin(step.state))

    def in_words(self, state_names: Sequence[str]) -> str:
        """What a failure is, as a phrase that follows "a failure is"."""
        ways = []
        if self.safe_set.bounds is not None:
            ways.append(f"leaving the safe set ({self.safe_set.in_words(state_names)})")
        for condition in self.unsafe:
            way = f"a step with `{condition}`" if condition.tree else f"a step on which {condition} holds"
            ways.append(f"{way} ({condition.kind})" if condition.kind else way)
        termination, goal = self._termination
        if termination == FAILED:
            ways.append("any termination" if goal is None else f"a termination with a last reward below {goal:g}")
        if self.success:
            stated = f"`{self.success}`" if self.success.tree else self.success
            ways.append(f"the end of an episode in which {stated} never held")
        return ", or ".join(ways) or "a state that is not a number"

    def __reduce__(self) -> tuple[Any, ...]:
        return FailureRule, (self.safe_set, self.unsafe, self.endings, self.success, self.measures)


def is_cut_short(ending: Any, steps_left: Any, from_set_state: bool) -> Any:
    """Whether a draw counts as an exit because its episode ended, without a failure, before its horizon did."""
    early = ((ending == UNSETTLED) | ((ending == TRUNCATED) & from_set_state)) & (steps_left > 0)
    return early | (ending == UNKNOWN)


def episode_failed(ending: Any) -> Any:
    """Whether a whole episode with this ending counts as failed."""
    return (ending == FAILED) | (ending == UNSETTLED)


def episode_unknown(ending: Any) -> Any:
    """Whether a whole episode with this ending may or may not have failed."""
    return (ending == GOES_ON) | (ending == UNKNOWN)
