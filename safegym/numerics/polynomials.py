"""Tensor-product polynomial bases on a box. The first coordinate's index varies slowest."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from safegym.errors import ArgumentError
from safegym.validation import MAX_COEFFICIENTS, Array

_CACHE_FLOATS = 3 << 15  # three quarters of a 1 MB cache


def coefficient_count(degree: int, dimension: int) -> int:
    """The size of a tensor basis, refused past the limit."""
    count: int = (degree + 1) ** dimension
    if count > MAX_COEFFICIENTS:
        size = f"{count:,}" if count < 10**18 else f"{degree + 1}^{dimension}"
        raise ArgumentError(
            f"degree={degree} in {dimension} dimensions gives {size} coefficients; the limit is "
            f"{MAX_COEFFICIENTS:,}. Lower the degree, or use Calibrated or Exact, which have no such limit."
        )
    return count


def box_around(bounds: tuple[Array, Array] | None, states: Array) -> tuple[Array, Array]:
    """The given bounds, with the range of `states` wherever they are missing or infinite."""
    low, high = bounds or (np.array(-np.inf), np.array(np.inf))
    low, high = (
        np.where(np.isfinite(low), low, states.min(axis=0)),
        np.where(np.isfinite(high), high, states.max(axis=0)),
    )
    return low, np.where(high > low, high, low + np.maximum(1, np.abs(low)))


def _tensor(factors: Array) -> Array:
    """From (coordinates, degree + 1, points) to the basis over those coordinates, (functions, points)."""
    if len(factors) == 0:
        return np.ones((1, factors.shape[2]))
    return np.asarray(functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), factors))


@dataclass(frozen=True, eq=False)
class Handelman:
    """Products of t^i (1 - t)^(degree - i), with t a coordinate scaled to [0, 1] and clipped there."""

    low: Array
    high: Array
    degree: int

    @property
    def size(self) -> int:
        return coefficient_count(self.degree, len(self.low))

    @functools.cached_property
    def weights(self) -> Array:
        """The constant factor of each basis function."""
        return np.ones(self.size)

    def _factors(self, columns: Array, weights: Array | float, buffer: Array | None = None) -> Array:
        """The one-dimensional bases at the points in `columns`; the first coordinate's carries `weights`."""
        shape = (len(columns), self.degree + 1, columns.shape[1])
        factors = np.empty(shape) if buffer is None else buffer[: math.prod(shape)].reshape(shape)
        rising = columns - self.low[:, None]
        rising *= 1 / (self.high - self.low)[:, None]
        np.fmin(np.fmax(rising, 0, out=rising), 1, out=rising)  # unlike clip, this also removes NaN
        falling = 1 - rising
        factors[:, 0] = 1
        factors[0, 0] = weights
        for power in range(1, self.degree + 1):
            np.multiply(factors[:, power - 1], rising, out=factors[:, power])
        fallen = falling
        for power in reversed(range(self.degree)):
            factors[:, power] *= fallen
            if power:
                fallen = fallen * falling
        return factors

    def matrix(self, states: Array) -> Array:
        """Each basis function (a column) at each state (a row)."""
        return np.asarray(_tensor(self._factors(states.T, 1.0)).T * self.weights)

    def sums(self, points: Array, counted: Array) -> Array:
        """The sum of the basis over the `counted` points of each group, for points (groups, draws, dimension).

        The sum is a matrix product of the basis's two halves, so the full basis is never formed.
        """
        groups, draws, dimension = points.shape
        half = (dimension + 1) // 2
        floats_a_point = (self.degree + 1) * dimension + (self.degree + 1) ** half
        block = max(1, _CACHE_FLOATS // floats_a_point)
        group_step, draw_step = max(1, block // draws), min(draws, block)
        buffer = np.empty(dimension * (self.degree + 1) * group_step * draw_step)
        total = np.zeros((groups, self.size))
        for group in range(0, groups, group_step):
            for draw in range(0, draws, draw_step):
                part = np.s_[group : group + group_step, draw : draw + draw_step]
                shape = counted[part].shape
                columns = points[part].transpose(2, 0, 1).reshape(dimension, -1)
                factors = self._factors(columns, counted[part].reshape(-1), buffer)
                left, right = (_tensor(side).reshape(-1, *shape) for side in (factors[:half], factors[half:]))
                total[part[0]] += (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).reshape(shape[0], -1)
        return np.asarray(total * self.weights)

    @functools.cached_property
    def _single(self) -> tuple[list[tuple[float, float]], Array, Array]:
        powers = np.arange(self.degree + 1.0)
        return (list(zip(self.low.tolist(), (self.high - self.low).tolist(), strict=True)), powers, powers[::-1].copy())

    def value(self, scaled_coefficients: Array, state: Array) -> float:
        """The polynomial at one state, given coefficients already multiplied by `weights`."""
        axes, rising, falling = self._single
        result = scaled_coefficients
        for coordinate, (low, width) in zip(state.tolist(), axes, strict=True):
            t = (coordinate - low) / width
            t = 0.0 if t < 0 else 1.0 if t > 1 else t
            result = (t**rising * (1 - t) ** falling).dot(result.reshape(self.degree + 1, -1))
        return float(result[0])


class Bernstein(Handelman):
    """The Handelman basis with binomial weights. It sums to 1, so coefficients bound the polynomial."""

    @functools.cached_property
    def weights(self) -> Array:
        binomials = np.array([math.comb(self.degree, power) for power in range(self.degree + 1)], dtype=float)
        return _tensor(np.tile(binomials[:, None], (len(self.low), 1, 1)))[:, 0]
