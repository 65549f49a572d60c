"""`unsafe=` and `success=`: a statement about a step, as text or as a function."""

import ast
import contextlib
import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning
from safegym.introspection.fingerprints import fingerprint
from safegym.problem import expressions, syntax
from safegym.problem.batch_expressions import BatchEvaluation
from safegym.problem.expressions import Evaluator
from safegym.problem.info_keys import KEY_REMEDY, InfoKeys
from safegym.problem.names import Names, listed, positions_of
from safegym.problem.steps import FIELDS, NoEnv, Step
from safegym.utils.arrays import to_numpy

ConditionLike = str | Callable[[Any], Any]
Unsafe = ConditionLike | Mapping[str, ConditionLike]

SO_FAR = ("steps", "episode_return")
_MISTAKES = (TypeError, ValueError, IndexError, ArithmeticError)


@dataclasses.dataclass(frozen=True)
class _Reading:
    """Where a name's value is found: `source` is a field of the step, `"column"`, `"past"` or `"constant"`."""

    source: str
    read: Callable[[Step], Any]

    @property
    def needs_the_observation(self) -> bool:
        return self.source in ("obs", "state")


@dataclasses.dataclass(frozen=True)
class Condition:
    """A statement that holds on some steps.

    Attributes:
        source: The text or the function. It is None for a function that a file could not hold.
        record: What a certificate stores: `text`, or a function's `name` and `fingerprint`.
        argument: The argument that it was given as, for messages.
        kind: The name of the kind of failure that it states, if it has one.
        names: The coordinates and columns that it may name.
    """

    source: ConditionLike | None
    record: Mapping[str, str]
    argument: str = "unsafe"
    kind: str | None = None
    names: Names = dataclasses.field(default_factory=Names)

    @staticmethod
    def of(given: object, argument: str = "unsafe", kind: str | None = None) -> "Condition":
        """The condition that a user gave. Malformed text is refused at once."""
        if isinstance(given, str):
            expressions.evaluator(syntax.parse(given), lambda name: lambda step, missing: None)
            return Condition(given, {"text": given}, argument, kind)
        if not callable(given):
            raise ArgumentError(
                f"{argument}={given!r:.100} is not a condition: give text, such as 'info.cost > 0', or a function "
                "of a step."
            )
        return Condition(given, function_record(given), argument, kind)

    def on(self, names: Names) -> "Condition":
        """The condition with its names looked up, or an error that lists those that there are."""
        bound = dataclasses.replace(self, names=names)
        if bound.source is None:
            raise ArgumentError(
                f"This certificate's condition is {self}, which a file cannot hold. Pass it again, as "
                f"{self.argument}= (--{self.argument} module:function)."
            )
        _ = bound.sources
        return bound

    @functools.cached_property
    def tree(self) -> ast.expr | None:
        """The syntax tree of text. A function has none."""
        if "text" not in self.record:
            return None
        tree = syntax.parse(self.record["text"])
        return syntax.with_dotted_names(tree, self.names.in_a_log) if self.names.of_a_log else tree

    @functools.cached_property
    def sources(self) -> frozenset[str]:
        """The fields of a step that it reads, with `"column"` and `"past"`. A function may read any."""
        if self.tree is None:
            return frozenset({*FIELDS, "column", "past"})
        found = {self._reading(name).source for name in syntax.names_in(self.tree)} - {"constant"}
        return frozenset(found | {"past" for _ in syntax.calls_over_time(self.tree)})

    @property
    def meaning(self) -> tuple[str | None, str]:
        """A value that two conditions share if they are the same, however they are spaced."""
        return self.kind, ast.dump(syntax.parse(self.record["text"])) if self.tree else self.record["fingerprint"]

    @property
    def memory_key(self) -> str:
        """Where a step's past holds this function's copy for one slot."""
        return f"{self.argument} {self.kind}"

    @property
    def value_key(self) -> str:
        """Where a step's past holds the value of a function that is called at every step."""
        return f"value of {self.memory_key}"

    @functools.cached_property
    def _readings(self) -> dict[str, _Reading]:
        return {}

    def _reading(self, name: str) -> _Reading:
        if name not in self._readings:
            self._readings[name] = self._find(name)
        return self._readings[name]

    def _find(self, name: str) -> _Reading:
        names = self.names
        if name == "state":
            return _Reading("state", names.reader_of(list(range(len(names.state))), one=False))
        if name == "obs":
            return _Reading("obs", lambda step: step.obs if step.true_obs is None else step.true_obs)
        if name in FIELDS:
            return _Reading(name, operator.attrgetter(name))
        if found := positions_of(name, names.state):
            one = len(found) == 1 and not names.state[found[0]].startswith(f"{name}[")
            return _Reading("state", names.reader_of(found, one))
        if found := positions_of(name, names.columns):
            return _Reading("column", lambda step: step.info.get(names.columns[found[0]]))
        if name in SO_FAR:
            return _Reading("past", lambda step: None if step.past is None else step.past[name])
        if name == "done":
            return _Reading("terminated", lambda step: step.terminated | step.truncated)
        if name in syntax.CONSTANTS:
            return _Reading("constant", lambda step: syntax.CONSTANTS[name])
        if whole_name := names.ending_in(name):
            return self._find(whole_name)
        others = [column for column in names.columns if column not in names.state]
        columns = f"; and the columns {listed(others)}" if others else ""
        raise ArgumentError(
            f"{self.argument} names {name!r:.100}, which is not there. It may use {listed([*FIELDS, *SO_FAR])}; the "
            f"state's coordinates ({listed(names.state)}){columns}. Put a name with spaces in backquotes."
        )

    def _lookup(self, name: str) -> Evaluator:
        reading = self._reading(name)
        read = reading.read
        may_be_lost = reading.needs_the_observation

        def value_of(step: Step, missing: list[str]) -> Any:
            value = read(step)
            if value is None:
                missing.append(f"there is no {name}")
                return math.nan
            return math.nan if may_be_lost and step.lost else expressions.plain(value)

        return value_of

    def _rows(self, name: str, step: Step) -> tuple[Any, Any]:
        reading = self._reading(name)
        return reading.read(step), reading.needs_the_observation and step.lost

    @functools.cached_property
    def info_keys(self) -> InfoKeys:
        """The keys of `info` that it names, and which of them have been there in this process."""
        return InfoKeys(self.tree if self.names.info_may_lack_keys else None)

    def evaluator_of(
        self, tree: ast.expr, finish: Callable[[Any], Any], without_a_key: Any = None
    ) -> Callable[[Step], Any]:
        """The function that gives a part of the text for one step or a batch.

        Args:
            finish: It is applied to each value.
            without_a_key: The value for a step whose `info` lacks a key. None makes that an error. So does False or
                0 if the text would not come to that with the key at 0, as `not info.key` would not.
        """
        evaluate = expressions.evaluator(tree, self._lookup)
        info_keys = self.info_keys

        def value_without_a_key(step: Step, missing: list[str]) -> Any:
            if not all(lack.startswith("info") for lack in missing) or self.names.of_a_log:
                raise self._mistake(f"{missing[0]}. Name something that is there")
            if self.names.info_may_lack_keys and without_a_key is not None:
                with contextlib.suppress(*_MISTAKES):
                    if without_a_key or not np.any(finish(evaluate(step, expressions.MissingAsZero()))):
                        info_keys.passed_over = missing[0]
                        return without_a_key
            raise self._mistake(f"{missing[0]}. {KEY_REMEDY}")

        def value_of(step: Step) -> Any:
            if info_keys.unseen:
                info_keys.look_at(step.info)
            if step.batched:
                return of_batch(step)
            missing: list[str] = []
            try:
                value = finish(evaluate(step, missing))
            except _MISTAKES as error:
                raise self._mistake(f"{error}. Mend that") from error
            if missing and np.any(value != value):
                return value_without_a_key(step, missing)
            return value

        def of_batch(step: Step) -> Any:
            evaluation = BatchEvaluation(step, self._rows)
            values = evaluation.rows(tree)
            if finish is _verdict and values.dtype != bool:
                if values.size != len(values) or values.dtype.kind == "U":
                    evaluation.unusual = step.live_rows()
                values = values.reshape(len(values), -1)[:, 0] != 0
            if finish is _number:
                if values.size != len(values) or values.dtype.kind == "U":
                    evaluation.unusual = step.live_rows()
                    values = np.zeros(len(values))
                values = values.reshape(len(values)).astype(float)
            if not evaluation.unusual.any():
                return values
            rows = np.flatnonzero(evaluation.unusual)
            singly = np.array([value_of(step.row(row)) for row in rows])
            merged = np.zeros((len(values), *singly.shape[1:]), dtype=np.result_type(values, singly))
            if merged.shape == values.shape:
                merged[:] = values
            merged[rows] = singly
            return merged

        return value_of

    def _mistake(self, reason: str) -> ArgumentError:
        return ArgumentError(f"{self.argument} ({self}) cannot be evaluated: {reason}.")

    @functools.cached_property
    def verdict(self) -> Callable[[Step], Any]:
        """Whether it holds on a step, or on each of a batch. It is NaN where a NaN or a lost observation decides."""
        if self.tree is None:
            return functools.partial(self._call, _function_verdict)
        return self.evaluator_of(self.tree, _verdict, without_a_key=False)

    @functools.cached_property
    def value(self) -> Callable[[Step], Any]:
        """The number that it gives for a step, or for each live row of a batch. It is NaN where that is not known."""
        if self.tree is None:
            return functools.partial(self._call, _number)
        return self.evaluator_of(self.tree, _number)

    @functools.cached_property
    def margin(self) -> Callable[[Step], Any] | None:
        """The signed room until its comparisons make it true, or NaN. None if it has no comparison."""
        tree = self.tree and syntax.margin_tree(self.tree)
        if tree is None:
            return None
        evaluate = expressions.evaluator(tree, self._lookup)

        def margin(step: Step) -> Any:
            # It only helps the forecast, and may reach what `and` guards, so nothing in it is an error.
            if step.batched:
                evaluation = BatchEvaluation(step, self._rows)
                values = evaluation.rows(tree)
                least = values.reshape(len(values), -1).min(axis=1, initial=np.inf) if values.ndim > 1 else values
                return np.where(evaluation.unusual, np.nan, least)
            try:
                value = evaluate(step, [])
                return float(value.min() if type(value) is np.ndarray else value)
            except _MISTAKES:
                return math.nan

        return margin

    def _call(self, finish: Callable[[Any], Any], step: Step) -> Any:
        if step.batched:
            verdicts = np.zeros(len(step.state))
            for row in np.flatnonzero(step.live_rows()):
                verdicts[row] = self._call(finish, step.row(row))
            return verdicts
        function: Any = step.past.get(self.memory_key, self.source) if step.past else self.source
        view = _StepView(step, self)
        try:
            verdict = finish(function(view))
        except _LostError:
            return math.nan
        except KeyError as error:
            raise self._mistake(f"there is no key {error}; info has {listed(list(step.info))}") from error
        except ArgumentError:
            raise
        except _MISTAKES as error:
            raise self._mistake(f"{error}. Mend that") from error
        if view._read_nan and not verdict and finish is _function_verdict:
            warnings.warn(
                f"{self.argument} ({self}) read a NaN, with which every comparison is false, and returned False. If "
                "that is not meant, test for it with math.isnan.",
                SafeGymWarning,
                stacklevel=2,
            )
        return verdict

    def __str__(self) -> str:
        return self.record.get("text") or f"the function {self.record['name']}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Condition, (self.source, dict(self.record), self.argument, self.kind, self.names)


def _verdict(value: Any) -> Any:
    if type(value) is bool or type(value) is np.bool_:
        return bool(value)
    holds = expressions.truth(value)
    if type(holds) is np.ndarray or (isinstance(value, list | tuple | Mapping) and value and _is_all_false(value)):
        raise TypeError("it gives several values for one step; put any(...) or all(...) around them")
    return holds


def _function_verdict(result: Any) -> Any:
    if result is None:
        raise TypeError("it returned None, not True or False")
    return result if type(result) is bool else _verdict(np.asarray(to_numpy(result), dtype=float))


def _number(value: Any) -> float:
    numbers = np.asarray(to_numpy(value))
    if numbers.size != 1 or numbers.dtype.kind not in "biuf":
        raise TypeError(f"it gives {value!r:.60}, which is not one number")
    return float(numbers.item())


def _is_all_false(values: Any) -> bool:
    """Python calls `[False]` true, which nobody means."""
    return isinstance(values, Mapping) or not any(np.any(value) for value in values)


def function_record(function: Callable[..., Any]) -> dict[str, str]:
    """What a certificate stores of a user's function."""
    return {"name": getattr(function, "__name__", type(function).__name__), "fingerprint": fingerprint(function)}


class _LostError(BaseException):
    """A function asked for an observation that the env has lost. No handler of the user's should catch it."""


class _StepView:
    """What a user's function gets: the fields of a step, `env`, and all else that text may name, as attributes."""

    def __init__(self, step: Step, condition: Condition) -> None:
        self._step = step
        self._condition = condition
        self._read_nan = False

    def __getattr__(self, name: str) -> Any:
        step, condition = self._step, self._condition
        if name == "env" and not positions_of(name, condition.names.state):
            if step.env is None:
                raise condition._mistake("a log has no step.env")
            if isinstance(step.env, NoEnv):
                raise condition._mistake(f"there is no step.env, since {step.env.reason}")
            return step.env
        reading = condition._reading(name)
        if step.lost and reading.needs_the_observation:
            raise _LostError
        value = reading.read(step)
        if value is None:
            reason = "only Episodes follows an episode's past" if reading.source == "past" else "the step has none"
            raise condition._mistake(f"there is no {name}, since {reason}")
        return _WatchedInfo(value, self._note) if name == "info" else self._note(value)

    def _note(self, value: Any) -> Any:
        self._read_nan |= isinstance(value, float | np.floating) and value != value
        return value


class _WatchedInfo(dict[str, Any]):
    """An `info` that passes each value that is read through a function."""

    def __init__(self, info: Any, note: Callable[[Any], Any]) -> None:
        super().__init__(info)
        self._note = note

    def __getitem__(self, key: str) -> Any:
        return self._note(super().__getitem__(key))

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401 (this is `get`)
