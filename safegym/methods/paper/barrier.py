"""The bound that a stochastic barrier gives."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.methods.paper.polynomials import Bernstein
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array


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
