"""The bounds that a constant or a fitted risk model gives."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from safegym.models.scorers import Scorer
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_LARGEST = 1e300
_BLOCK = 1024  # a network's values for so many states stay in the processor's cache


class Bound(Protocol):
    """A function from a state inside the safe set to its certified bound, held as plain numbers."""

    def values(self, states: Array, safe_set: SafeSet) -> Array:
        """The bounds of a batch of states."""

    def value(self, state: Array, safe_set: SafeSet) -> float:
        """The bound of one state. It is quick enough to run at every step."""

    def to_dict(self) -> dict[str, Any]:
        """The bound as plain data."""


def in_blocks(function: Callable[[Array, SafeSet], Array], states: Array, safe_set: SafeSet) -> Array:
    """A function of states, evaluated a block at a time so that memory stays flat."""
    blocks = (states[first : first + _BLOCK].astype(float, copy=False) for first in range(0, len(states), _BLOCK))
    return np.concatenate([np.empty(0), *(function(block, safe_set) for block in blocks)])


def finite_scores(scorer: Scorer, states: Array, safe_set: SafeSet) -> Array:
    """The score of each state. One that cannot be computed is the lowest."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(in_blocks(scorer, states, safe_set), nan=-_LARGEST).clip(-_LARGEST, _LARGEST)


@dataclass(frozen=True)
class ConstantBound:
    """One bound for all states."""

    safety: float

    def values(self, states: Array, safe_set: SafeSet) -> Array:
        return np.full(len(states), self.safety)

    def value(self, state: Array, safe_set: SafeSet) -> float:
        return self.safety

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "constant", "safety": self.safety}


@dataclass(frozen=True, eq=False)
class RiskModel:
    """An estimate of the exit rate: a scorer, and a piecewise linear link from its score to the rate."""

    scorer: Scorer
    knots: list[float]
    rates: list[float]

    def scores(self, states: Array, safe_set: SafeSet) -> Array:
        return finite_scores(self.scorer, states, safe_set)

    def rates_at(self, scores: Array) -> Array:
        return np.asarray(np.interp(scores, self.knots, self.rates))

    def estimates(self, states: Array, safe_set: SafeSet) -> Array:
        return self.rates_at(self.scores(states, safe_set))

    def estimate(self, state: Array, safe_set: SafeSet) -> float:
        score, knots, rates = float(self.scorer(state, safe_set)), self.knots, self.rates
        if not score > knots[0]:
            return rates[0]
        right = bisect.bisect_left(knots, score)
        if right == len(knots):
            return rates[-1]
        return rates[right] + (rates[right - 1] - rates[right]) * (knots[right] - score) / (
            knots[right] - knots[right - 1]
        )


def spread(rate: Any) -> Any:
    """How fast the certified risk grows with the inflation. It is never 0, so every risk can reach 1."""
    return (rate * (1 - rate) + 1e-6) ** 0.5


@dataclass(frozen=True, eq=False)
class CalibratedBound:
    """1 - min(1, g + floor + inflation·spread(g)), with g the model's estimate."""

    model: RiskModel
    floor: float
    inflation: float

    def values(self, states: Array, safe_set: SafeSet) -> Array:
        rates = self.model.estimates(states, safe_set)
        return np.asarray(np.maximum(0, 1 - rates - self.floor - self.inflation * spread(rates)))

    def value(self, state: Array, safe_set: SafeSet) -> float:
        rate = self.model.estimate(state, safe_set)
        return max(0.0, 1 - rate - self.floor - self.inflation * float(spread(rate)))

    def to_dict(self) -> dict[str, Any]:
        model = {"scorer": self.model.scorer.to_dict(), "knots": self.model.knots, "rates": self.model.rates}
        return {"kind": "calibrated", **model, "floor": self.floor, "inflation": self.inflation}


@dataclass(frozen=True, eq=False)
class BandBound:
    """One bound for each band of a score. The bands run from the lowest scores, which are the riskiest.

    Attributes:
        threshold: The score below which the warning rises, if there is one.
        limits: The least and the greatest of each coordinate that the score is given, if states may be infinite.
    """

    scorer: Scorer
    edges: list[float]
    bounds: list[float]
    threshold: float | None = None
    limits: Array | None = None

    def scores(self, states: Array, safe_set: SafeSet) -> Array:
        """The score of each state. One that cannot be computed is the lowest."""
        with np.errstate(invalid="ignore", over="ignore"):
            scores = in_blocks(self.scorer, states if self.limits is None else states.clip(*self.limits), safe_set)
        return np.where(np.isnan(scores), -np.inf, scores)

    def score(self, state: Array, safe_set: SafeSet) -> float:
        """The score of one state."""
        score = float(self.scorer(state if self.limits is None else state.clip(*self.limits), safe_set))
        return score if score == score else -np.inf

    def value_at(self, score: float) -> float:
        """The bound of the band that holds a score."""
        return self.bounds[bisect.bisect_left(self.edges, score)]

    def values(self, states: Array, safe_set: SafeSet) -> Array:
        return np.asarray(np.array(self.bounds)[np.searchsorted(self.edges, self.scores(states, safe_set))])

    def value(self, state: Array, safe_set: SafeSet) -> float:
        return self.value_at(self.score(state, safe_set))

    def to_dict(self) -> dict[str, Any]:
        data = {"kind": "bands", "scorer": self.scorer.to_dict(), "edges": self.edges, "bounds": self.bounds}
        optional = {"threshold": self.threshold, "limits": None if self.limits is None else self.limits.tolist()}
        return data | {name: value for name, value in optional.items() if value is not None}
