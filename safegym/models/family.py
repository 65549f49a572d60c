"""The family of risks that calibration picks from. Each is at least the one before it at every state."""

import numpy as np

from safegym.models.bounds import CalibratedBound, RiskModel, spread
from safegym.utils.validation import Array

INFLATIONS = np.concatenate([[0], np.geomspace(0.005, 2, 200), np.geomspace(2.5, 1001, 20)])  # the last gives risk 1
_LEAST_PACE, _PACE_A_SPREAD = 0.02, 0.3  # the share of states that the link moves by, at an inflation of 1


class RiskFamily:
    """As the inflation rises, the model's link also moves toward the safe side.

    Inflation covers the luck of the draws cheaply. But a model also puts an edge a little out of place, and inflating
    all states to cover the few on its wrong side would cost far more than moving the edge.

    Args:
        scores, weights: Those of the examples, which tell what share of states lies between two scores.
    """

    def __init__(self, model: RiskModel, scores: Array, weights: Array) -> None:
        self.model = model
        self._scores, places = np.unique(np.append(scores, model.knots), return_inverse=True)
        masses = np.bincount(places[: len(scores)], weights, len(self._scores)) + 1e-6
        masses /= masses.sum()
        self._ranks = np.cumsum(masses)
        self._knot_ranks = self._ranks[places[len(scores) :]]
        self._pace = _LEAST_PACE + _PACE_A_SPREAD * masses @ spread(np.interp(self._scores, model.knots, model.rates))

    def _moved(self, inflation: float) -> RiskModel:
        moved = np.interp(self._knot_ranks + self._pace * inflation, self._ranks, self._scores)
        knots, firsts = np.unique(moved, return_index=True)
        return RiskModel(self.model.scorer, knots.tolist(), np.array(self.model.rates)[firsts].tolist())

    def bound(self, floor: float, inflation: float) -> CalibratedBound:
        """The member with this inflation."""
        return CalibratedBound(self._moved(inflation), floor, inflation)

    def least_inflations(self, scores: Array, risks: Array, floor: float) -> Array:
        """For states with these scores, the least inflation whose member has at least these risks."""
        found, uncovered = np.zeros(len(scores)), np.arange(len(scores))
        for inflation in INFLATIONS:
            found[uncovered] = inflation
            rates = self._moved(inflation).rates_at(scores[uncovered])
            uncovered = uncovered[rates + floor + inflation * spread(rates) < risks[uncovered]]
            if len(uncovered) == 0:
                break
        return found
