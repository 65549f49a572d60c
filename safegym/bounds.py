"""The functions from a state inside the safe set to its certified bound. Each is plain numbers.

`values` takes a batch. `value` is the same for one state, and is quick enough to run at every step.
"""

import bisect
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.numerics.polynomials import Bernstein
from safegym.numerics.scorers import Scorer, scorer_from_dict
from safegym.sets import SafeSet
from safegym.validation import Array

_BLOCK = 4096


def in_blocks(function: Callable[[Array, SafeSet], Array], states: Array, safe_set: SafeSet) -> Array:
    """A function of states, evaluated a block at a time so that memory stays flat."""
    blocks = (function(states[first : first + _BLOCK], safe_set) for first in range(0, len(states), _BLOCK))
    return np.concatenate([np.empty(0), *blocks])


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
class BarrierBound:
    """max(0, 1 - λ - h(x)), with h a Bernstein polynomial."""

    basis: Bernstein
    coefficients: Array
    slack: float

    @functools.cached_property
    def _scaled(self) -> Array:
        return np.asarray(self.coefficients * self.basis.weights)

    def values(self, states: Array, safe_set: SafeSet) -> Array:
        return np.asarray(np.clip(1 - self.slack - self.basis.matrix(states) @ self.coefficients, 0, 1))

    def value(self, state: Array, safe_set: SafeSet) -> float:
        return max(0.0, 1 - self.slack - self.basis.value(self._scaled, state))

    def to_dict(self) -> dict[str, Any]:
        box = {"low": self.basis.low.tolist(), "high": self.basis.high.tolist(), "degree": self.basis.degree}
        return {"kind": "barrier", **box, "coefficients": self.coefficients.tolist(), "lambda": self.slack}


@dataclass(frozen=True, eq=False)
class RiskModel:
    """An estimate of the exit rate: a scorer, and a piecewise linear link from its score to the rate."""

    scorer: Scorer
    knots: list[float]
    rates: list[float]

    def estimates(self, states: Array, safe_set: SafeSet) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            scores = in_blocks(self.scorer, states, safe_set)
        return np.asarray(np.interp(np.where(np.isnan(scores), -np.inf, scores), self.knots, self.rates))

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


Bound = ConstantBound | BarrierBound | CalibratedBound


def bound_from_dict(data: Mapping[str, Any]) -> Bound:
    """The inverse of a bound's `to_dict`."""
    match data["kind"]:
        case "constant":
            return ConstantBound(float(data["safety"]))
        case "barrier":
            basis = Bernstein(np.array(data["low"]), np.array(data["high"]), int(data["degree"]))
            return BarrierBound(basis, np.array(data["coefficients"]), float(data["lambda"]))
        case "calibrated":
            model = RiskModel(scorer_from_dict(data["scorer"]), list(data["knots"]), list(data["rates"]))
            return CalibratedBound(model, float(data["floor"]), float(data["inflation"]))
    raise ValueError(f"unknown bound {data['kind']!r}")
