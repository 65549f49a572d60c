"""Tensor-product polynomial bases on a box. The first coordinate's index varies slowest."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from safegym.errors import ArgumentError
from safegym.utils.validation import MAX_COEFFICIENTS, Array

_BLOCK_FLOATS = 1 << 20  # 8 MB: inside the last-level cache, with operations long enough for threads to overlap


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


def _monomials(first: Array | float, ratios: Array, degree: int, out: Array) -> Array:
    """Fill the rows of `out` with `first` times each monomial of `ratios`, in few and large operations."""
    out[0], filled = first, 1
    for ratio in ratios[::-1]:
        end, power = filled * (degree + 1), ratio
        while filled < end:
            count = min(filled, end - filled)
            np.multiply(out[:count], power, out=out[filled : filled + count])
            filled += count
            power = power * power if filled < end else power
    return out


def _power(base: Array, exponent: int) -> Array:
    """By squaring, which is many times faster than NumPy's power."""
    if exponent < 2:
        return base if exponent else np.ones_like(base)
    root = _power(base * base, exponent // 2)
    return np.asarray(root * base) if exponent % 2 else root


@dataclass(frozen=True, eq=False)
class Handelman:
    """Products of t^i (1 - t)^(degree - i), with t a coordinate scaled to [0, 1] and clipped there.

    Each is computed as (1 - t)^degree times a power of t/(1 - t), which takes a third of the operations and
    cancels nothing. For that, t is clipped just short of 1, in the same way wherever the basis is used.
    """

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

    @functools.cached_property
    def _least_room(self) -> float:
        return float(10 ** (-280 / max(self.degree * len(self.low), 1)))

    def _common_and_ratios(self, columns: Array) -> tuple[Array, Array]:
        room = self.high[:, None] - columns
        room *= 1 / (self.high - self.low)[:, None]
        np.fmin(np.fmax(room, self._least_room, out=room), 1, out=room)  # unlike clip, this also removes NaN
        common = _power(np.multiply.reduce(room), self.degree)
        ratios = np.reciprocal(room, out=room)
        ratios -= 1
        return common, ratios

    def matrix(self, states: Array) -> Array:
        """Each basis function (a column) at each state (a row)."""
        table = _monomials(*self._common_and_ratios(states.T), self.degree, np.empty((self.size, len(states))))
        return np.asarray(table.T * self.weights)

    def sums(self, points: Array, counted: Array) -> Array:
        """The sum of the basis over the `counted` points of each group, for points (groups, draws, dimension).

        The sum is a matrix product of the basis's two halves, so the full basis is never formed.
        """
        groups, draws, dimension = points.shape
        half = dimension // 2
        heights = [(self.degree + 1) ** count for count in (half, dimension - half)]
        block = max(1, _BLOCK_FLOATS // sum(heights))
        group_step, draw_step = max(1, block // draws), min(draws, block)
        buffers = [np.empty((height, min(groups, group_step) * draw_step)) for height in heights]
        total = np.zeros((groups, self.size))
        for group in range(0, groups, group_step):
            for draw in range(0, draws, draw_step):
                part = np.s_[group : group + group_step, draw : draw + draw_step]
                shape, count = counted[part].shape, counted[part].size
                common, ratios = self._common_and_ratios(points[part].transpose(2, 0, 1).reshape(dimension, -1))
                common *= counted[part].reshape(-1)
                left = _monomials(common, ratios[:half], self.degree, buffers[0][:, :count]).reshape(-1, *shape)
                right = _monomials(1.0, ratios[half:], self.degree, buffers[1][:, :count]).reshape(-1, *shape)
                total[part[0]] += (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).reshape(shape[0], -1)
        return np.asarray(total * self.weights)

    @functools.cached_property
    def _single(self) -> tuple[list[tuple[float, float]], Array]:
        powers = np.array(list(itertools.product(range(self.degree + 1), repeat=len(self.low))), dtype=float)
        axes = list(zip(self.high.tolist(), (self.high - self.low).tolist(), strict=True))
        return axes, np.stack([powers, self.degree - powers], axis=-1).reshape(len(powers), -1)

    def value(self, scaled_coefficients: Array, state: Array) -> float:
        """The polynomial at one state, given coefficients already multiplied by `weights`.

        Through logarithms, it takes three array operations in any dimension.
        """
        (axes, exponents), least = self._single, self._least_room
        logarithms: list[float] = []
        for coordinate, (high, width) in zip(state.tolist(), axes, strict=True):
            room = (high - coordinate) / width
            room = least if room < least else 1.0 if room > 1 else room
            logarithms += math.log(1 - room or 1e-300), math.log(room)
        return float(np.exp(exponents.dot(logarithms)).dot(scaled_coefficients))


class Bernstein(Handelman):
    """The Handelman basis with binomial weights. It sums to 1, so coefficients bound the polynomial."""

    @functools.cached_property
    def weights(self) -> Array:
        binomials = np.array([math.comb(self.degree, power) for power in range(self.degree + 1)], dtype=float)
        return np.asarray(functools.reduce(np.kron, [binomials] * len(self.low)))
