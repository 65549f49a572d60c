"""`measures=`: numbers that describe an episode, beside whether it failed."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.conditions import Condition, ConditionLike
from safegym.problem.names import Names
from safegym.problem.steps import Step
from safegym.utils.arrays import ends_of, stored_ends
from safegym.utils.validation import number, probability

MAX_MEASURES = 50
# The columns that every table of episodes has, and how those of the start and the parameters begin.
TABLE_COLUMNS = ("episode", "seed", "length", "episode_return", "failed", "kind")
START_PREFIX = "start."
PARAMETER_PREFIX = "parameters."


@dataclasses.dataclass(frozen=True)
class Measure:
    """A number for each episode, such as its total cost, whose mean, quantiles and tails are to be bounded.

    Args:
        expression: Text such as `"total(info.cost)"` or `"lowest(gap)"`, or a function of a step. It is evaluated at
            an episode's last step. A function that has `reset()` is called at every step, and its last value counts.
        low, high: The range that no episode can leave. The mean's lower bound needs `low`, and its upper bound `high`.
        tail: The share of episodes whose mean is the conditional value at risk (CVaR).
    """

    expression: ConditionLike
    low: float | None = None
    high: float | None = None
    tail: float = 0.1

    def __post_init__(self) -> None:
        if not (isinstance(self.expression, str) or callable(self.expression)):
            raise ArgumentError(
                f"{self.expression!r:.100} is not a measure: give text, such as 'total(info.cost)', a function of a "
                "step, or a safegym.Measure."
            )
        object.__setattr__(self, "tail", probability("tail", self.tail))
        for name, no_limit in (("low", -math.inf), ("high", math.inf)):
            value = getattr(self, name)
            object.__setattr__(self, name, None if value is None or value == no_limit else number(name, value))
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ArgumentError(f"low={self.low:g} is not below high={self.high:g}. Give the range of the measure.")


Measures = Mapping[str, Measure | ConditionLike]


@dataclasses.dataclass(frozen=True)
class NamedMeasure:
    """A measure as a run holds it. An end of its range that was not given is infinite."""

    name: str
    expression: Condition
    low: float
    high: float
    tail: float

    @staticmethod
    def from_record(name: str, record: Mapping[str, Any], functions: Mapping[str, Any]) -> "NamedMeasure":
        """The inverse of `record`. `functions` has those that are known, by their `memory_key`."""
        stored = record["expression"]
        expression = Condition(stored.get("text"), stored, "measures", name)
        expression = dataclasses.replace(expression, source=functions.get(expression.memory_key, expression.source))
        return NamedMeasure(name, expression, *ends_of((record["low"], record["high"])), record["tail"])

    def record(self) -> dict[str, Any]:
        """What a result stores of it."""
        low, high = stored_ends((self.low, self.high))
        return {"expression": dict(self.expression.record), "low": low, "high": high, "tail": self.tail}

    def on(self, names: Names) -> "NamedMeasure":
        """The measure for a state, and a log's columns, with these names."""
        return dataclasses.replace(self, expression=self.expression.on(names))

    def _value(self, step: Step) -> Any:
        followed = step.past.get(self.expression.value_key) if step.past else None
        return self.expression.value(step) if followed is None else followed

    def at_the_end(self, step: Step, episode: Any) -> Any:
        """Its value at an episode's last step. In a batch, `episode` has an index for each row."""
        try:
            return self._value(step)
        except ArgumentError as error:
            if not step.batched:
                raise ArgumentError(f"The measure {self.name!r} has no value in episode {episode}: {error}") from error
            for row in np.flatnonzero(step.live_rows()):
                self.at_the_end(step.row(row), episode[row])
            raise

    def at_a_failure(self, step: Step) -> Any:
        """Its value at an episode's first failure. A text may have one only at the last step, and then gives NaN."""
        try:
            return self._value(step)
        except ArgumentError:
            return np.full(len(step.state), np.nan) if step.batched else math.nan


def measures_of(given: object) -> tuple[NamedMeasure, ...]:
    """The measures in `measures=`, which may be None."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ArgumentError(
            f"measures={given!r:.100} is not allowed: give a mapping from names to measures, as in "
            "measures={'cost': 'total(info.cost)'}."
        )
    if len(given) > MAX_MEASURES:
        raise ArgumentError(f"There are {len(given):,} measures; the limit is {MAX_MEASURES}. Give fewer.")
    return tuple(_named(name, measure) for name, measure in given.items())


def _named(name: object, given: Any) -> NamedMeasure:
    if not isinstance(name, str) or not name.strip():
        raise ArgumentError(f"{name!r:.100} cannot name a measure: give text, such as 'cost'.")
    if name in TABLE_COLUMNS or name.startswith((START_PREFIX, PARAMETER_PREFIX)):
        raise ArgumentError(
            f"The table of episodes has its own column {name!r}, so a measure cannot have that name. Give it another, "
            f"such as {'my_' + name!r}."
        )
    measure = given if isinstance(given, Measure) else Measure(given)
    expression = Condition.of(measure.expression, "measures", name)
    return NamedMeasure(name, expression, *ends_of((measure.low, measure.high)), measure.tail)
