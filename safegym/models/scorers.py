"""Fitted models that rank states from risky to safe, held as plain numbers and evaluated with NumPy.

Each takes one state or a batch of rows.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array


@dataclass(frozen=True, eq=False)
class Network:
    """Monomials of the standardised state, then linear layers with ReLU between them."""

    center: Array
    scale: Array
    monomials: Array  # (factors, features): indexes into (1, x1, x2, ...), multiplied together
    layers: tuple[tuple[Array, Array], ...]

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array]:
        inverse = np.hstack([np.zeros((len(self.scale), 1)), np.diag(1 / self.scale)])
        return inverse, np.append(1.0, -self.center / self.scale)

    @functools.cached_property
    def _is_linear(self) -> bool:
        return np.array_equal(self.monomials, [np.arange(len(self.scale) + 1)])

    def features(self, states: Array) -> Array:
        """The input of the last layer."""
        weights, bias = self._factors
        factors = states.dot(weights) + bias
        if self._is_linear:
            values = factors
        elif states.ndim == 1:
            values = np.multiply.reduce(factors[self.monomials])
        else:
            rows = np.ascontiguousarray(factors.T)
            values = np.empty((self.monomials.shape[1], len(states)))
            for feature, term in zip(values, self.monomials.T, strict=True):  # one at a time stays in the cache
                np.multiply.reduce(rows[term[term > 0]], out=feature)
            values = values.T
        for weights, bias in self.layers[:-1]:
            values = values.dot(weights)
            values += bias
            np.maximum(values, 0.0, out=values)
        return np.asarray(values)

    @functools.cached_property
    def _folded(self) -> tuple[Array, Array, list[Array]]:
        """The layers with the standardising taken into the first, and later biases fed by a unit that is always 1."""
        (scaling, shift), (first, bias) = self._factors, self.layers[0]
        later = [np.vstack(layer) for layer in self.layers[1:]]
        later[:-1] = [np.column_stack([weights, np.eye(len(weights))[-1]]) for weights in later[:-1]]
        return np.column_stack([scaling @ first, np.zeros(len(scaling))]), np.append(shift @ first + bias, 1.0), later

    def __call__(self, states: Array) -> Array:
        if len(self.layers) == 1 or not self._is_linear:
            weights, bias = self.layers[-1]
            return np.asarray(self.features(states).dot(weights) + bias)
        # A run calls this for every step, and so does a wrapper. With a row for each unit, NumPy's loops are long.
        weights, bias, later = self._folded
        values: Array = weights.T.dot(states.T)
        values += bias if states.ndim == 1 else bias[:, None]
        for weights in later:
            values = weights.T.dot(np.maximum(values, 0.0, out=values))
        return values.T

    def to_dict(self) -> dict[str, Any]:
        return {
            "center": self.center.tolist(),
            "scale": self.scale.tolist(),
            "monomials": self.monomials.tolist(),
            "layers": [[weights.tolist(), bias.tolist()] for weights, bias in self.layers],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Network":
        layers = tuple(
            (np.array(weights, dtype=float), np.array(bias, dtype=float)) for weights, bias in data["layers"]
        )
        return cls(
            np.array(data["center"]), np.array(data["scale"]), np.array(data["monomials"], dtype=np.intp), layers
        )


@dataclass(frozen=True, eq=False)
class MarginScorer:
    """The predicted clearance to the nearest face, in units of its predicted spread.

    The network gives the change of each clearance, then the spread of each. Where many faces may be near at once,
    `hazards` maps a face's clearance to its hazard, as knots and values, and the score is less the sum of those.
    """

    network: Network
    least_spread: Array
    hazards: Array | None = None

    def rooms(self, states: Array, safe_set: SafeSet) -> Array:
        """The predicted clearance to each face, in units of its predicted spread."""
        outputs, faces = self.network(states), len(self.least_spread)
        room: Array = safe_set.clearances(states) + outputs[..., :faces]
        return room / np.maximum(outputs[..., faces:], self.least_spread)

    def __call__(self, states: Array, safe_set: SafeSet) -> Any:
        room = self.rooms(states, safe_set)
        if self.hazards is not None:
            return -np.add.reduce(np.interp(room, self.hazards[0], self.hazards[1]), axis=-1)
        return room[room.argmin()] if states.ndim == 1 else room.min(axis=1)

    def to_dict(self) -> dict[str, Any]:
        data = {"kind": "margin", "network": self.network.to_dict(), "least_spread": self.least_spread.tolist()}
        return data if self.hazards is None else data | {"hazards": self.hazards.tolist()}


@dataclass(frozen=True, eq=False)
class ExitScorer:
    """The log-odds of staying safe."""

    network: Network

    def __call__(self, states: Array, safe_set: SafeSet) -> Any:
        return self.network(states).T[0]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "exit", "network": self.network.to_dict()}


@dataclass(frozen=True, eq=False)
class ForestScorer:
    """The mean of decision trees whose nodes share one table. A leaf is its own child.

    None is fitted any more, but stored certificates hold them.
    """

    roots: Array
    coordinates: Array
    thresholds: Array
    children: Array  # (nodes, 2): at or below the threshold, and above it
    values: Array
    depth: int

    def __call__(self, states: Array, safe_set: SafeSet) -> Any:
        rows = np.atleast_2d(states)
        nodes, index = (np.broadcast_to(self.roots, (len(rows), len(self.roots))), np.arange(len(rows))[:, None])
        for _ in range(self.depth):
            nodes = self.children[nodes, (rows[index, self.coordinates[nodes]] > self.thresholds[nodes]).view(np.int8)]
        # Rounded, so that the order of the sum cannot move a state across a step of the link.
        scores = self.values[nodes].mean(axis=1).round(12)
        return scores[0] if states.ndim == 1 else scores

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "forest", **{name: np.asarray(value).tolist() for name, value in vars(self).items()}}


@dataclass(frozen=True)
class NoScorer:
    """Ranks all states alike."""

    def __call__(self, states: Array, safe_set: SafeSet) -> Any:
        return np.zeros(states.shape[:-1])[()]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "none"}


Scorer = MarginScorer | ExitScorer | ForestScorer | NoScorer


def scorer_from_dict(data: Mapping[str, Any]) -> Scorer:
    """The inverse of a scorer's `to_dict`."""
    match data["kind"]:
        case "margin":
            hazards = np.array(data["hazards"]) if "hazards" in data else None
            return MarginScorer(Network.from_dict(data["network"]), np.array(data["least_spread"]), hazards)
        case "exit":
            return ExitScorer(Network.from_dict(data["network"]))
        case "forest":
            tables = {
                name: np.array(data[name]) for name in ("roots", "coordinates", "thresholds", "children", "values")
            }
            return ForestScorer(depth=int(data["depth"]), **tables)
        case "none":
            return NoScorer()
    raise ValueError(f"unknown model {data['kind']!r}")
