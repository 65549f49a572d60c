"""`unsafe=`: a failure stated as text or as a function of a step."""

import ast
import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.fingerprints import fingerprint
from safegym.problem import expressions
from safegym.problem.expressions import Evaluator
from safegym.problem.names import listed, positions_of
from safegym.problem.steps import FIELDS, Step

Unsafe = str | Callable[[Any], Any]


@dataclasses.dataclass(frozen=True)
class Condition:
    """A condition that is true on a failed step.

    Attributes:
        source: The text or the function. It is None for a function that a file could not hold.
        record: What a certificate stores: `text`, or a function's `name` and `fingerprint`.
        state_names: The coordinates that the condition may name.
        columns: The columns of a log that it may name. Their values are in the step's `info`.
    """

    source: Unsafe | None
    record: Mapping[str, str]
    state_names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    @staticmethod
    def of(unsafe: object) -> "Condition":
        """The condition that a user gave. Malformed text is refused at once."""
        if isinstance(unsafe, Condition):
            return unsafe
        if isinstance(unsafe, str):
            expressions.evaluator(expressions.parse(unsafe), lambda name: lambda step, missing: None)
            return Condition(unsafe, {"text": unsafe})
        if not callable(unsafe):
            raise ArgumentError(
                f"unsafe={unsafe!r:.100} is not a condition: give text, such as 'info.cost > 0', or a "
                "function of a step."
            )
        return Condition(unsafe, function_record(unsafe))

    def on(self, state_names: Sequence[str], columns: Sequence[str] = ()) -> "Condition":
        """The condition with its names looked up, or an error that lists those that there are."""
        bound = dataclasses.replace(self, state_names=tuple(state_names), columns=tuple(columns))
        _ = bound._evaluate
        return bound

    @property
    def names(self) -> set[str] | None:
        """The names that text uses. None for a function, which may use any."""
        if not isinstance(self.source, str):
            return None
        return {node.id for node in ast.walk(expressions.parse(self.source)) if isinstance(node, ast.Name)}

    @property
    def meaning(self) -> str:
        """A value that two conditions share if they are the same, however they are spaced or named."""
        return ast.dump(expressions.parse(self.record["text"])) if "text" in self.record else self.record["fingerprint"]

    def lookup(self, name: str) -> Evaluator:
        """The function that reads a name from a step."""
        if name in FIELDS:
            read = operator.attrgetter(name)

            def field(step: Step, missing: list[str]) -> Any:
                value = read(step)
                if value is None:
                    missing.append(f"there is no {name}")
                return value

            return field
        if found := positions_of(name, self.state_names):
            index = found[0] if len(found) == 1 and not self.state_names[found[0]].startswith(f"{name}[") else found
            return lambda step, missing: step.state[:, index] if step.batched else step.state[index]
        if found := positions_of(name, self.columns):
            return lambda step, missing: step.info.get(self.columns[found[0]])
        others = [column for column in self.columns if column not in self.state_names]
        raise ArgumentError(
            f"unsafe names {name!r:.100}, which is not there. It may use {listed(FIELDS)}; the state's coordinates "
            f"({listed(self.state_names)}){f'; and the columns {listed(others)}' if others else ''}. "
            "Put a name with spaces in backquotes."
        )

    @functools.cached_property
    def _evaluate(self) -> Evaluator:
        if isinstance(self.source, str):
            return expressions.evaluator(expressions.parse(self.source), self.lookup)
        if self.source is None:
            raise ArgumentError(
                f"This certificate's failure condition is {self}, which a file cannot hold. Pass it again, as "
                "unsafe= (--unsafe module:function)."
            )
        return self._call

    @functools.cached_property
    def _margin(self) -> Evaluator | None:
        if not isinstance(self.source, str):
            return None
        return expressions.margin_evaluator(expressions.parse(self.source), self.lookup)

    @functools.cached_property
    def needs_an_ending(self) -> bool:
        """Whether it is false on every step that is neither terminated nor truncated, whatever else is unknown."""
        if not isinstance(self.source, str):
            return False
        unknown = Step(None, None, None, False, False, None, np.full(len(self.state_names), np.nan))
        try:
            return not self.columns and bool(self._value(unknown, []) == 0)
        except ArgumentError:
            return False

    @property
    def has_margin(self) -> bool:
        """Whether comparisons tell how near a step came to failing."""
        return self._margin is not None

    def margin(self, step: Step) -> Any:
        """The signed room to a failure: positive where the condition is false."""
        assert self._margin is not None
        return np.min(self._margin(step, []), axis=() if step.batched else None)

    def _call(self, step: Step, missing: list[str]) -> Any:
        assert callable(self.source)
        if step.batched:
            return np.array([self._call(step.row(row), missing) for row in range(len(step.state))]).ravel()
        view = _StepView(step, self)
        try:
            result = self.source(view)
        except _NoValueError as error:
            missing.append(f"there is no {error}")
            return np.nan
        except KeyError as error:
            missing.append(f"there is no key {error}; info has {listed(list(step.info))}")
            return np.nan
        if view.met_nan():
            return np.nan
        if result is None:
            raise TypeError("it returned None, not True or False")
        return float(result) if isinstance(result, bool | np.bool_) else np.asarray(result, dtype=float)

    def _value(self, step: Step, missing: list[str]) -> Any:
        try:
            value = self._evaluate(step, missing)
            if type(value) is float:
                return value
            value = np.asarray(value, dtype=float)
            if value.size not in ((1, len(step.state)) if step.batched else (1,)):
                raise TypeError("it gives several values for one step; put any(...) or all(...) around them")
        except ArgumentError:
            raise
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            raise ArgumentError(f"unsafe ({self}) cannot be evaluated: {error}. Mend the condition.") from error
        return np.broadcast_to(value.ravel(), len(step.state)) if step.batched else value.item()

    def holds(self, step: Step) -> Any:
        """Whether a step failed, or each of a batch. A NaN is a failure, and a missing key an error."""
        missing: list[str] = []
        value = self._value(step, missing)
        if missing and np.isnan(value).any():
            raise ArgumentError(f"unsafe ({self}) cannot be evaluated: {missing[0]}. Name something that is there.")
        return value != 0

    def holds_at_start(self, step: Step) -> Any:
        """Whether a reset is already a failure, whatever the action and the reward that it lacks might be."""
        try:
            value = self._value(step, [])
        except ArgumentError:  # a reset's info may have other shapes; the first step reports a real mistake
            return False
        return (value != 0) & (value == value)

    def __str__(self) -> str:
        return self.record.get("text") or f"the function {self.record['name']}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Condition, (self.source, dict(self.record), self.state_names, self.columns)


def function_record(function: Callable[..., Any]) -> dict[str, str]:
    """What a certificate stores of a user's function."""
    return {"name": getattr(function, "__name__", type(function).__name__), "fingerprint": fingerprint(function)}


class _NoValueError(Exception):
    """A function asked for the action or the reward where there is none."""


class _StepView:
    """What a user's function gets: the fields of a step and the state's coordinates, as attributes."""

    def __init__(self, step: Step, condition: Condition) -> None:
        self._step, self._condition = step, condition
        self._values_read: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._step, name) if name in FIELDS else self._condition.lookup(name)(self._step, [])
        if value is None:
            raise _NoValueError(name)
        if name == "info":
            return _WatchedInfo(value, self._values_read)
        if name == "reward":
            self._values_read.append(value)
        return value

    def met_nan(self) -> bool:
        """Whether the function read a NaN, with which every comparison is false."""
        return any(isinstance(value, float | np.floating) and np.isnan(value) for value in self._values_read)


class _WatchedInfo(dict[str, Any]):
    """An `info` that adds each value that is read to a list."""

    def __init__(self, info: Any, values_read: list[Any]) -> None:
        super().__init__(info)
        self._values_read = values_read

    def __getitem__(self, key: str) -> Any:
        self._values_read.append(super().__getitem__(key))
        return self._values_read[-1]

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401 (this is `get`)
