"""A model of how likely an episode is to fail from each start, and the sets of starts that it marks out.

No guarantee depends on this fit: a poor one gives a small set or none, and never a false one.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from safegym.models.learners import trained_network
from safegym.models.scorers import Network
from safegym.utils.validation import Array

_MEMBERS = 5
_LEAST_OF_EACH = 3  # failed and safe episodes
_NETWORK: dict[str, Any] = {"hidden": (24, 24), "updates": 1500, "step_size": 0.02}
_BLOCK = 2048  # states at once, so that the layers stay in the processor's cache
_BOX_MARGIN = 0.25  # of the range of the starts that were seen


@dataclasses.dataclass(frozen=True, eq=False)
class StartSet:
    """The states in a box whose predicted chance of a failure lies from `least` to `most`.

    Attributes:
        networks: Their mean output, times `slope` plus `offset`, is the log-odds of a failure.
        low, high: The corners of the box, beyond which the model has seen nothing.
    """

    networks: Sequence[Network]
    slope: float
    offset: float
    low: Array
    high: Array
    least: float = 0.0
    most: float = 1.0

    def risks(self, states: Array) -> Array:
        """The predicted chance of a failure from each state."""
        outputs = np.zeros(len(states))
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(states), _BLOCK):
                block = slice(first, first + _BLOCK)
                for network in self.networks:
                    outputs[block] += network(states[block].astype(float, copy=False))[:, 0]
        return np.asarray(special.expit(self.slope * outputs / max(len(self.networks), 1) + self.offset))

    def holds(self, rows: Array) -> Array:
        """Whether each state is in the set."""
        inside = np.all((rows >= self.low) & (rows <= self.high), axis=1)
        if self.least > 0 or self.most < 1:
            risks = self.risks(rows[inside])
            inside[inside] = (risks >= self.least) & (risks <= self.most)
        return np.asarray(inside)

    def between(self, least: float, most: float) -> "StartSet":
        """The set with other limits on the risk."""
        return dataclasses.replace(self, least=float(least), most=float(most))

    def to_dict(self) -> dict[str, Any]:
        """The set as plain data."""
        networks = [network.to_dict() for network in self.networks]
        return vars(self) | {"networks": networks, "low": self.low.tolist(), "high": self.high.tolist()}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "StartSet":
        """The inverse of `to_dict`."""
        networks = [Network.from_dict(network) for network in stored["networks"]]
        return StartSet(
            **{**stored, "networks": networks, "low": np.array(stored["low"]), "high": np.array(stored["high"])}
        )


def _calibration(outputs: Array, failed: Array) -> tuple[float, float]:
    """The slope and the offset that make log-odds of a model's outputs, on starts that it was not fitted on."""
    # The labels are pulled in a little, as in Platt's method, so that a perfect split has a finite slope.
    labels = np.where(failed, 1 - 1 / (failed.sum() + 2), 1 / (np.sum(~failed) + 2))
    inputs = np.column_stack([outputs, np.ones(len(outputs))])

    def loss(weights: Array) -> tuple[float, Array]:
        odds = inputs @ weights
        return float(np.sum(np.logaddexp(0, odds) - labels * odds)), (special.expit(odds) - labels) @ inputs

    from scipy import optimize  # slow to import, and seldom needed

    slope, offset = optimize.minimize(loss, [0.5, 0.0], jac=True, method="L-BFGS-B", bounds=[(0, 3), (None, None)]).x
    return float(slope), float(offset)


def fit_start_set(starts: Array, failed: Array, seen: Array, rng: np.random.Generator) -> StartSet:
    """The set of all starts around those `seen`, with a model of the risk from some that were run."""
    seen = seen[np.isfinite(seen).all(axis=1)].astype(float)
    margin = _BOX_MARGIN * np.ptp(seen, axis=0) + 1e-6 * np.abs(seen).max(axis=0)
    box = seen.min(axis=0) - margin, seen.max(axis=0) + margin
    usable = np.isfinite(starts).all(axis=1)
    starts = starts[usable].astype(float)
    failed = failed[usable]
    constant = StartSet((), 0.0, float(special.logit((failed.sum() + 0.5) / (len(failed) + 1))), *box)
    fewer = min(failed.sum(), np.sum(~failed))
    if fewer < _LEAST_OF_EACH or not np.ptp(starts, axis=0).any():
        return constant

    # Each member leaves out a part of the starts, with its share of the failures, and is judged on those.
    folds = np.argsort(np.lexsort([rng.random(len(failed)), failed])) % _MEMBERS
    held_out = np.empty(len(failed))
    networks = []
    for member in range(_MEMBERS):
        own = folds != member
        network = trained_network(
            starts[own], failed[own], rng, classify=True, decay=0.05, blur=0.3 / np.sqrt(fewer), **_NETWORK
        )
        held_out[~own] = network(starts[~own])[:, 0]
        networks.append(network)
    slope, offset = _calibration(held_out, failed)
    return StartSet(networks, slope, offset, *box) if slope > 0 else constant
