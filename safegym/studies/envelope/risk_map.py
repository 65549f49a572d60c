"""The search's model of risk over the parameters, and the largest box that it expects to be safe enough.

It only steers the search. Nothing that is certified rests on it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, special

from safegym.simulators.vary import Ranges
from safegym.utils.validation import Array

# The log-odds may bend upward at each of these distances, so they can stay flat up to a cliff.
_KNOTS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])
_RIDGE = 1e-3

_STEPS_A_FACE = 100
_POINTS = 512


@dataclasses.dataclass(frozen=True)
class Space:
    """The ranges of the parameters as arrays, the point that every box holds, and which parameters count."""

    names: tuple[str, ...]
    low: Array
    high: Array
    nominal: Array
    counts: Array

    @staticmethod
    def of(ranges: Ranges, nominal: Mapping[str, float], counts: list[bool]) -> "Space":
        """The space of some ranges."""
        low, high = np.array(list(ranges.values()), dtype=float).T
        return Space(tuple(ranges), low, high, np.array([nominal[name] for name in ranges], float), np.array(counts))

    def ranges(self, low: Array, high: Array) -> dict[str, tuple[float, float]]:
        """A box by its names. The ends of a parameter that counts are ints."""
        kinds = [int if counts else float for counts in self.counts]
        return {name: (kinds[index](low[index]), kinds[index](high[index])) for index, name in enumerate(self.names)}

    def distances(self, points: Array) -> Array:
        """From the nominal point toward each face, as a share of the way there: (points, parameters, 2)."""
        room = np.stack([self.nominal - self.low, self.high - self.nominal], axis=-1)
        offsets = (points - self.nominal)[..., None] * (-1, 1)
        return np.asarray(offsets.clip(0) / np.where(room > 0, room, 1))

    def spread_over(self, low: Array, high: Array, shares: Array) -> Array:
        """Points of a box, from uniform numbers, as `Vary` draws them."""
        whole = np.minimum(high, low + np.floor(shares * (high - low + 1)))
        return np.asarray(np.where(self.counts, whole, low + shares * (high - low)))

    def volume(self, low: Array, high: Array) -> float:
        """A box's share of the whole."""
        whole = self.high - self.low + self.counts
        return float(np.prod(((high - low + self.counts) / np.where(whole > 0, whole, 1))[whole > 0]))


def _features(space: Space, points: Array) -> Array:
    return np.asarray((space.distances(points)[..., None] - _KNOTS).clip(0))


def _fitted(features: Array, failed: Array, used: Array) -> tuple[float, Array, float]:
    """A logistic model on the faces in use: its intercept, its weights, none negative, and its loss."""
    columns = np.column_stack([np.ones(len(failed)), features[:, used].reshape(len(failed), -1)])

    def loss(weights: Array) -> tuple[float, Array]:
        logits = columns @ weights
        value = np.sum(np.logaddexp(0, logits) - failed * logits) + _RIDGE * weights @ weights
        return value, columns.T @ (special.expit(logits) - failed) + 2 * _RIDGE * weights

    bounds = [(None, None)] + [(0, None)] * (columns.shape[1] - 1)
    best = optimize.minimize(loss, np.zeros(columns.shape[1]), jac=True, bounds=bounds, method="L-BFGS-B")
    weights = np.zeros(features.shape[1:])
    weights[used] = best.x[1:].reshape(-1, len(_KNOTS))
    return float(best.x[0]), weights, float(best.fun)


@dataclasses.dataclass(frozen=True)
class RiskMap:
    """The log-odds of failure, as a sum of terms that each grow from the nominal point toward one face."""

    space: Space
    intercept: float
    weights: Array

    @staticmethod
    def fit(space: Space, points: Array, failed: Array) -> "RiskMap":
        """The model of some episodes, without the faces that they give no evidence against."""
        features = _features(space, points)
        used: Any = np.ones(features.shape[1:3], dtype=bool)
        intercept, weights, loss = _fitted(features, failed, used)
        while (used := weights.any(axis=2)).any():
            faces = np.eye(used.size, dtype=bool)[used.ravel()].reshape(-1, *used.shape)
            simpler = min((_fitted(features, failed, used & ~face) for face in faces), key=lambda fit: fit[2])
            if simpler[2] - loss > math.log(len(failed)) / 2:  # the Bayesian information criterion
                break
            intercept, weights, loss = simpler
        return RiskMap(space, intercept, weights)

    def terms(self, points: Array) -> Array:
        """What each parameter adds to the log-odds at each point."""
        return np.asarray((_features(self.space, points) * self.weights).sum(axis=(2, 3)))

    def risk(self, points: Array) -> Array:
        """The chance of failure that it expects at each point."""
        return np.asarray(special.expit(self.intercept + self.terms(points).sum(axis=1)))

    @property
    def _shares(self) -> Array:
        """Fixed points of the unit cube, evenly spread along each axis."""
        even = np.tile((np.arange(_POINTS)[:, None] + 0.5) / _POINTS, len(self.space.names))
        return np.random.default_rng(0).permuted(even, axis=0)

    def effects(self) -> dict[str, float]:
        """Each parameter's share of the spread of the log-odds over the whole ranges."""
        space = self.space
        spreads = self.terms(space.spread_over(space.low, space.high, self._shares)).std(axis=0)
        return dict(zip(space.names, (spreads / (spreads.sum() or 1)).tolist(), strict=True))

    def box(self, aim: float) -> tuple[Array, Array]:
        """Grow a box from the nominal point, always at the face that gains most volume for its risk."""
        space, shares = self.space, self._shares
        limits = np.stack([space.low, space.high], axis=1)
        box = np.where(self.weights.any(axis=2), space.nominal[:, None], limits)
        steps = (limits - space.nominal[:, None]) / _STEPS_A_FACE
        steps = np.where(space.counts[:, None], np.sign(steps) * np.ceil(np.abs(steps)), steps)

        def terms_of(candidate: Array) -> Array:
            return self.terms(space.spread_over(candidate[:, 0], candidate[:, 1], shares))

        while True:
            terms = terms_of(box)
            logits = self.intercept + terms.sum(axis=1)
            grown = np.clip(box + steps, space.low[:, None], space.high[:, None])
            # The terms add up, so one evaluation for each side serves the faces of all parameters.
            moved = [terms_of(np.where(np.arange(2) == side, grown, box)) - terms for side in range(2)]
            risks = special.expit(logits[:, None, None] + np.stack(moved, axis=2)).mean(axis=0)
            widths = np.ptp(box, axis=1, keepdims=True) + np.abs(steps).max(axis=1, keepdims=True) + 1e-300
            gains = np.abs(grown - box) / widths / np.maximum(risks - special.expit(logits).mean(), 1e-12)
            gains[risks > aim] = 0
            if gains.max() <= 0:
                return self._rounded(box)
            face = np.unravel_index(gains.argmax(), gains.shape)
            box[face] = grown[face]

    def _rounded(self, box: Array) -> tuple[Array, Array]:
        """Ends of few digits, which a sentence can give exactly."""
        space = self.space
        for index, (low, high) in enumerate(zip(space.low, space.high, strict=True)):
            places = 3 - math.floor(math.log10(high - low)) - 1 if high > low else 0
            kept = np.isin(box[index], (low, high, space.nominal[index]))
            box[index] = np.where(kept, box[index], box[index].round(places)).clip(low, high)
        return np.minimum(box[:, 0], space.nominal), np.maximum(box[:, 1], space.nominal)
