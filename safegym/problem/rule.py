"""The one rule for how a step ends. Every route, wrapper and log asks it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.conditions import Condition
from safegym.problem.sets import AllStates, NotTerminated, SafeSet, checked_set
from safegym.problem.steps import Step

# How a step ends. They are plain integers, since arrays and files hold them.
GOES_ON = 0
FAILED = 1  # the state left the safe set, or `unsafe` held
FINISHED = 2  # the env terminated, and that is known to be safe
TRUNCATED = 3  # a time limit or the env's own clock ended the episode
UNSETTLED = 4  # the env terminated inside the safe set, and nobody has said whether that is safe


def _pick(condition: Any, chosen: int, otherwise: int) -> int:
    return chosen if condition else otherwise


@dataclasses.dataclass(frozen=True)
class FailureRule:
    """What a failure is.

    Attributes:
        safe_set: A step fails if its state is outside.
        unsafe: A step also fails if this holds.
        endings: `"safe"` or `"unsafe"` says what a termination with no failure is. None leaves it to the others.
    """

    safe_set: SafeSet
    unsafe: Condition | None = None
    endings: str | None = None

    @staticmethod
    def of(safe_set: object, unsafe: object = None, endings: object = None) -> "FailureRule":
        """The rule for a user's arguments, each of which may be None."""
        if not (endings is None or (isinstance(endings, str) and endings in ("safe", "unsafe"))):
            raise ArgumentError(f"endings={endings!r:.100} is not allowed: give 'safe' or 'unsafe'.")
        if endings == "safe" and isinstance(safe_set, NotTerminated):
            raise ArgumentError(f"Under {safe_set} a termination is a failure, so leave out endings='safe'.")
        return FailureRule(
            AllStates() if safe_set is None else checked_set(safe_set),
            None if unsafe is None else Condition.of(unsafe),
            endings,
        )

    @property
    def has_safe_set(self) -> bool:
        """Whether the user or the env gave a safe set."""
        return type(self.safe_set) is not AllStates

    @property
    def is_stated(self) -> bool:
        """Whether anyone has said what a failure is."""
        return self.has_safe_set or self.unsafe is not None or self.endings == "unsafe"

    def on(self, state_names: Sequence[str], columns: Sequence[str] = ()) -> "FailureRule":
        """The rule for a state with these names, and for a log with these columns."""
        unsafe = self.unsafe.on(state_names, columns) if self.unsafe else None
        return FailureRule(self.safe_set.on(state_names), unsafe, self.endings)

    @functools.cached_property
    def _termination(self) -> tuple[int, float | None]:
        """What a termination with no failure is, and the last reward from which it is a goal all the same."""
        if isinstance(self.safe_set, NotTerminated):
            return FAILED, self.safe_set.success_reward
        if self.endings == "unsafe":
            return FAILED, None
        return FINISHED if self.endings == "safe" or self.unsafe else UNSETTLED, None

    @property
    def terminations_fail(self) -> bool:
        """Whether a whole episode that terminates has failed, unless it reached a goal."""
        return bool(episode_failed(self._termination[0]))

    def ending(self, step: Step) -> Any:
        """How a step ended, or an array of that for a batch of steps."""
        if not (step.batched or step.terminated or step.truncated):  # by far the commonest step
            unsafe = self.unsafe is not None and not self.unsafe.needs_an_ending and self.unsafe.holds(step)
            return GOES_ON if not unsafe and self.safe_set.holds_one(step.state) else FAILED
        pick: Any = np.where if step.batched else _pick
        termination, goal = self._termination
        if goal is not None:
            termination = pick(step.reward >= goal, FINISHED, termination)
        ending = pick(step.terminated, termination, pick(step.truncated, TRUNCATED, GOES_ON))
        if self.unsafe is not None:
            ending = pick(self.unsafe.holds(step), FAILED, ending)
        inside = self.safe_set.holds(step.state) if step.batched else self.safe_set.holds_one(step.state)
        return pick(inside, ending, FAILED)

    def fails_at_start(self, step: Step) -> Any:
        """Whether an episode has failed as soon as it is reset, or each of a batch."""
        outside = ~self.safe_set.holds(step.state) if step.batched else not self.safe_set.holds_one(step.state)
        return outside | (self.unsafe.holds_at_start(step) if self.unsafe else False)

    @functools.cached_property
    def margin_condition(self) -> Condition | None:
        """The condition, if its comparisons give a margin."""
        return self.unsafe if self.unsafe and self.unsafe.has_margin else None

    def describe(self) -> dict[str, Any]:
        """What a result records of the rule, beside its safe set."""
        described = {"unsafe": dict(self.unsafe.record) if self.unsafe else None, "endings": self.endings}
        return {key: value for key, value in described.items() if value}

    def in_words(self, state_names: Sequence[str]) -> str:
        """What a failure is, as a phrase that follows "a failure is"."""
        ways = []
        if self.safe_set.bounds is not None:
            ways.append(f"leaving the safe set ({self.safe_set.in_words(state_names)})")
        if self.unsafe:
            ways.append(
                f"a step on which {self.unsafe} holds"
                if "name" in self.unsafe.record
                else f"a step with `{self.unsafe}`"
            )
        termination, goal = self._termination
        if termination == FAILED:
            ways.append("any termination" if goal is None else f"a termination with a last reward below {goal:g}")
        return ", or ".join(ways) or "a state that is not finite"


def is_cut_short(ending: Any, steps_left: Any, from_set_state: bool) -> Any:
    """Whether a draw counts as an exit because its episode ended, without a failure, before its horizon did."""
    return ((ending == UNSETTLED) | ((ending == TRUNCATED) & from_set_state)) & (steps_left > 0)


def episode_failed(ending: Any) -> Any:
    """Whether a whole episode with this ending counts as failed. In doubt, it does."""
    return (ending == FAILED) | (ending == UNSETTLED)
