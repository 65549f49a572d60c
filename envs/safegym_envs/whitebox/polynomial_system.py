"""A benchmark as polynomials, with its safe set and its noise scaled to reach 1."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from scipy import integrate

from safegym.errors import ArgumentError, import_extra
from safegym.problem.sets import Box
from safegym.utils.validation import Array
from safegym_envs.benchmarks.systems import Benchmark

_OUTER_SLACK = 1.02


class NotPolynomialError(ArgumentError):
    """The system's equations are not polynomials."""


def exponents(variables: int, degree: int) -> Array:
    """The exponents of all monomials up to `degree`, lowest first."""
    picks = itertools.combinations_with_replacement(range(variables + 1), degree)
    table = np.array(
        [np.bincount(pick, minlength=variables + 1)[1:] if pick else np.zeros(variables, int) for pick in picks]
    )
    return table[np.argsort(table.sum(axis=1), kind="stable")]


def evaluate(powers: Array, coefficients: Array, points: Array) -> Array:
    """A polynomial at each row of `points`."""
    table = points.T[:, None] ** np.arange(powers.max() + 1)[:, None]
    columns = np.arange(points.shape[1])
    return np.asarray(
        sum(value * table[columns, row].prod(axis=0) for row, value in zip(powers, coefficients, strict=True))
    )


class PolynomialSystem:
    """The variables are the state's coordinates and then the noises. A set is polynomials that are at least 0 on it."""

    def __init__(self, benchmark: Benchmark) -> None:
        sympy = import_extra("sympy", "sos")
        assert benchmark.safe_set.bounds is not None
        self.benchmark, self.reach = benchmark, float(benchmark.safe_set.bounds[1][0])
        self.dimension, self.variables = benchmark.action_size, benchmark.action_size + len(benchmark.noises)
        self.ring, *symbols = sympy.ring(f"v:{self.variables}", sympy.RR)
        self.state, self.noise = symbols[: self.dimension], symbols[self.dimension :]
        try:
            self.successor = self.step(self.state, self.noise)
        except (TypeError, sympy.polys.polyerrors.BasePolynomialError) as error:
            raise NotPolynomialError("The system is not polynomial: use a black-box method.") from error
        self.is_box = isinstance(benchmark.safe_set, Box)
        self.noise_set = [1 - d * d for d in self.noise]
        self.degree = max(sum(term) for part in self.successor for term in part)
        self.state_degree = max(sum(term[: self.dimension]) for part in self.successor for term in part)

    def step(self, state: Any, noise: Any) -> list[Any]:
        """The benchmark's own equations in scaled variables, for symbols or for rows of numbers."""
        laws = self.benchmark.noises
        real_noise = [
            (law.low + law.high) / 2 + (law.high - law.low) / 2 * d for law, d in zip(laws, noise, strict=True)
        ]
        return [
            part * (1 / self.reach) for part in self.benchmark.successor([self.reach * x for x in state], real_noise)
        ]

    def within(self, radius: float) -> list[Any]:
        """The safe set, enlarged `radius` times."""
        squares = [x * x for x in self.state]
        return [radius**2 - square for square in (squares if self.is_box else [sum(squares)])]

    def radius(self, points: Array) -> Array:
        """How much the safe set must be enlarged to hold each point."""
        return np.asarray(np.linalg.norm(points, np.inf if self.is_box else 2, axis=1))

    def dense_states(self, rng: np.random.Generator, count: int) -> Array:
        """States in the safe set, half of them on its edge, where constraints are tightest."""
        states = self.benchmark.safe_set.sample(rng, count) / self.reach
        edge = states[: count // 2]
        edge[:] = np.clip(edge * rng.uniform(1, 3, (len(edge), 1)), -1, 1) if self.is_box else edge
        edge /= self.radius(edge)[:, None]
        return states

    def dense_successors(self, rng: np.random.Generator, states: Array) -> Array:
        """A successor of each state, often under the most extreme noise."""
        noise = np.clip(rng.uniform(-2, 2, (len(self.noise), len(states))), -1, 1)
        return np.array(self.step(states.T, noise)).T

    @functools.cached_property
    def outer_radius(self) -> float:
        """The enlargement that holds the safe set and, with some slack, the successors of dense samples."""
        rng = np.random.default_rng(0)
        return _OUTER_SLACK * max(
            1.0, float(self.radius(self.dense_successors(rng, self.dense_states(rng, 400_000))).max())
        )

    def monomials_of(self, factors: list[Any], powers: Array) -> list[Any]:
        """Each monomial of `powers` in the given polynomials."""
        built = {(0,) * self.dimension: self.ring.one}
        for row in map(tuple, powers[1:].tolist()):
            axis = next(index for index, power in enumerate(row) if power)
            built[row] = built[(*row[:axis], row[axis] - 1, *row[axis + 1 :])] * factors[axis]
        return list(built.values())

    def expectation(self, polynomial: Any) -> Any:
        """The mean over the noise."""
        mean: dict[tuple[int, ...], float] = {}
        for term, value in polynomial.items():
            key = term[: self.dimension] + (0,) * len(self.noise)
            moments = (
                _moment(law, power) for law, power in zip(self.benchmark.noises, term[self.dimension :], strict=True)
            )
            mean[key] = mean.get(key, 0.0) + float(value) * math.prod(moments)
        return self.ring.from_dict(mean)


@functools.cache
def _moment(law: Any, power: int) -> float:
    def mass(exponent: int) -> float:
        middle, half = (law.low + law.high) / 2, (law.high - law.low) / 2
        return float(integrate.quad(lambda d: d**exponent * law.density(middle + half * d), 0, 1, epsabs=0)[0])

    return 0.0 if power % 2 else mass(power) / mass(0)  # every law is symmetric
