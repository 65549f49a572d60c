"""What conditions know of an episode so far: its steps, its return, the functions over time, and its success."""

import ast
import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.introspection.objects import reset_of
from safegym.problem import syntax
from safegym.problem.conditions import Condition
from safegym.problem.expressions import either, truth
from safegym.problem.steps import Step
from safegym.utils.arrays import objects

SUCCEEDED = "succeeded"
# What each function over time is given by a step whose `info` lacks a key. None makes that an error.
_WITHOUT_A_KEY = {
    "total": 0.0,
    "lowest": math.inf,
    "highest": -math.inf,
    "ever": False,
    "held": False,
    "previous": None,
}


def _unless_first(kept: Any, first: Any, otherwise: Any) -> Any:
    """`kept`, but `otherwise` on the first step of an episode. In a batch, `first` is a mask."""
    if type(first) is bool or kept is None:
        return otherwise if kept is None or first else kept
    return np.where(first.reshape(-1, *[1] * (np.ndim(kept) - 1)), otherwise, kept)


def _plain_truth(value: Any) -> Any:
    return value if np.any(value != value) else value != 0


class _OverTime:
    """One call of a function over time. It is given its argument at every step, whatever `and` and `or` skip."""

    def __init__(self, name: str, argument: Callable[[Step], Any], steps: int = 0) -> None:
        self._follow = getattr(self, f"_{name}")
        self._argument = argument
        self._steps = steps
        self._kept: Any = None
        self._possibly: Any = None

    def value(self, step: Step, first: Any) -> Any:
        return self._follow(self._argument(step), first)

    def _total(self, value: Any, first: Any) -> Any:
        self._kept = _unless_first(self._kept, first, 0) + value
        return self._kept

    def _lowest(self, value: Any, first: Any) -> Any:
        earlier = _unless_first(self._kept, first, math.inf)
        if isinstance(value, np.ndarray):
            self._kept = np.minimum(earlier, value)
        else:  # NumPy is slow on single numbers
            self._kept = value if value < earlier or value != value else earlier
        return self._kept

    def _highest(self, value: Any, first: Any) -> Any:
        earlier = _unless_first(self._kept, first, -math.inf)
        if isinstance(value, np.ndarray):
            self._kept = np.maximum(earlier, value)
        else:
            self._kept = value if value > earlier or value != value else earlier
        return self._kept

    def _latest(self, value: Any, first: Any) -> Any:
        return value

    def _previous(self, value: Any, first: Any) -> Any:
        earlier = _unless_first(self._kept, first, value)
        self._kept = copy.deepcopy(value)  # the env may write its next one into the same array
        return earlier

    def _ever(self, value: Any, first: Any) -> Any:
        earlier = _unless_first(self._kept, first, False)
        if type(earlier) is bool and type(value) is bool:
            self._kept = earlier or value
        else:
            self._kept = _plain_truth(either(1.0 * earlier, truth(value)))
        return self._kept

    def _held(self, value: Any, first: Any) -> Any:
        holds = value if type(value) is bool else truth(value)
        self._kept = (_unless_first(self._kept, first, 0) + 1) * (holds == 1)
        self._possibly = (_unless_first(self._possibly, first, 0) + 1) * (holds != 0)
        surely = self._kept >= self._steps
        undecided = surely != (self._possibly >= self._steps)
        return np.where(undecided, math.nan, surely)[()] if np.any(undecided) else surely


def _as_numbers(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


class Past:
    """Follows the episode of one slot, or those of `size` slots whose steps come as a batch.

    Args:
        own_functions: Whether the user's functions are reset and called as they are. If not, each slot has a copy
            of those that have `reset()`.
    """

    def __init__(
        self,
        conditions: list[Condition],
        success: Condition | None,
        measures: list[Condition],
        size: int | None,
        own_functions: bool,
    ) -> None:
        self._size = size
        self._steps: Any = 0 if size is None else np.zeros(size, dtype=int)
        self._return: Any = 0.0
        self._functions: dict[str, Any] = {}
        self._calls: dict[str, _OverTime] = {}
        for condition in (*conditions, *measures):
            self._add_calls(condition)
            if reset_of(condition.source):
                slots = [
                    condition.source if own_functions else copy.deepcopy(condition.source) for _ in range(size or 1)
                ]
                self._functions[condition.memory_key] = slots[0] if size is None else objects(slots)
        for measure in measures:
            if reset_of(measure.source):  # it has a memory, so it must see every step
                self._calls[measure.value_key] = _OverTime("latest", measure.value)
        if success:
            self._calls[SUCCEEDED] = _OverTime("ever", success.verdict)

    def _add_calls(self, condition: Condition) -> None:
        for name, call in syntax.calls_over_time(condition.tree) if condition.tree else ():
            finish = truth if name in ("ever", "held") else _as_numbers
            argument = condition.evaluator_of(call.args[0], finish, _WITHOUT_A_KEY[name])
            steps = ast.literal_eval(call.args[1]) if name == "held" else 0
            self._calls[ast.dump(call)] = _OverTime(name, argument, steps)

    def restart(self, slots: Any = None) -> None:
        """Begin a new episode; in a batch, in the slots of this mask."""
        if self._size is None:
            self._steps = 0
        else:
            self._steps = np.where(slots, 0, self._steps)
        for functions in self._functions.values():
            for function in [functions] if self._size is None else functions[slots]:
                reset = reset_of(function)
                assert reset is not None
                reset()

    def add(self, step: Step) -> None:
        """Take the next step into account, and fill in its `past`."""
        first = self._steps == 0
        self._steps = self._steps + 1
        reward = sum(step.reward.values()) if isinstance(step.reward, Mapping) else step.reward
        self._return = None if reward is None else _unless_first(self._return, first, 0.0) + reward
        step.past = past = {"steps": self._steps, "episode_return": self._return, **self._functions}
        for key, call in self._calls.items():
            past[key] = call.value(step, first)
