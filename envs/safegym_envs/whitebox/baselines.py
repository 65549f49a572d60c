"""RBC-SOS and SBC-SOS. Every solution is checked, and repaired, on dense samples before it is reported."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.errors import SafeGymError, import_extra
from safegym.utils.validation import Array
from safegym_envs.benchmarks.systems import Benchmark
from safegym_envs.whitebox.polynomial_system import PolynomialSystem, evaluate, exponents
from safegym_envs.whitebox.positivity import gram_size, non_negative

MOST_GRAM = 750
_MOST_GRAM_FOR_CLARABEL = 100  # an interior-point step grows with the sixth power of the side
_COEFFICIENT_BOUND, _GAMMA = 100.0, 0.01
_OBJECTIVE_STATES, _DENSE = 1000, 200_000
_LARGEST_REPAIR = _ACCEPTANCE_MARGIN = 1e-2


class UnsolvedError(SafeGymError):
    """The program of this degree is too large, did not finish or failed its check."""


@dataclass(frozen=True)
class Solution:
    """A checked barrier. `violation` is the worst found on dense samples, and is already paid for in the rest."""

    degree: int
    objective: float
    slack: float
    violation: float
    seconds: float
    reach: float
    coefficients: list[float]

    @property
    def accepts(self) -> bool:
        """For RBC-SOS: whether no state can leave the safe set."""
        return self.objective < 1 - _ACCEPTANCE_MARGIN

    def safety_bound(self, states: Array) -> Array:
        """For SBC-SOS: 1 - λ - h(x), at states inside the safe set."""
        barrier = evaluate(exponents(states.shape[1], self.degree), np.array(self.coefficients), states / self.reach)
        return np.asarray(np.clip(1 - self.slack - barrier, 0, 1))


class _Program:
    """What the two share: a barrier of one degree, its constraints on the sets, and dense samples."""

    def __init__(self, system: PolynomialSystem, degree: int, gram: int) -> None:
        if gram > MOST_GRAM:
            raise UnsolvedError(f"it needs a matrix of side {gram:,}, past the limit of {MOST_GRAM}")
        self.began, self.cvxpy = time.perf_counter(), import_extra("cvxpy", "sos")
        self.system, self.degree, self.gram = system, degree, gram
        self.powers = exponents(system.dimension, degree)
        self.now, self.after = (system.monomials_of(at, self.powers) for at in (system.state, system.successor))
        self.a = self.cvxpy.Variable(len(self.powers), bounds=[-_COEFFICIENT_BOUND, _COEFFICIENT_BOUND])
        self.constraints: list[Any] = []
        self.rng = np.random.default_rng(1)

    def require(self, polynomials: list[Any], constant: Any, on: list[Any], variables: int) -> None:
        """Σ aᵢ·polynomialᵢ + constant ≥ 0 on a set."""
        combinations = [(polynomials, self.a), ([self.system.ring.one], self.cvxpy.hstack([constant]))]
        self.constraints.append(non_negative(combinations, on, variables))

    def require_outside(self, sign: int) -> None:
        """sign·h ≥ 1 between the safe set and the outer set: beyond each face in turn."""
        outer = self.system.within(self.system.outer_radius)
        for face in self.system.within(1):
            self.require([sign * term for term in self.now], -1.0, [*outer, -face], self.system.dimension)

    def solve(self, objective: Any, seconds: float) -> Array:
        problem = self.cvxpy.Problem(self.cvxpy.Minimize(objective), self.constraints)
        options: dict[str, Any] = {"solver": "CLARABEL", "time_limit": seconds, "max_threads": 1}
        if self.gram > _MOST_GRAM_FOR_CLARABEL:
            options = {"solver": "SCS", "time_limit_secs": seconds, "eps": 1e-5, "max_iters": 10**7}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the dense check judges the accuracy
                problem.solve(**options)
        except self.cvxpy.SolverError as error:
            raise UnsolvedError(f"{options['solver']} failed") from error
        if self.a.value is None or problem.status == "user_limit" or problem.solver_stats.solve_time >= seconds:
            raise UnsolvedError(f"{options['solver']} did not finish in {seconds:g} s")
        return np.array(self.a.value)

    def dense_outside(self) -> Array:
        """Points between the safe set's edge and the outer set's."""
        points = self.system.dense_states(self.rng, _DENSE)
        radii = np.clip(self.rng.uniform(-0.2, 1.2, len(points)), 0, 1) * (self.system.outer_radius - 1) + 1
        return np.asarray(points * (radii / self.system.radius(points))[:, None])

    def solution(self, objective: float, slack: float, violation: float, coefficients: Array) -> Solution:
        if violation > _LARGEST_REPAIR:
            raise UnsolvedError(f"its solution violates a constraint by {violation:.2g} on dense samples")
        seconds = time.perf_counter() - self.began
        return Solution(
            self.degree, objective, slack, max(violation, 0.0), seconds, self.system.reach, coefficients.tolist()
        )


def rbc_sos(benchmark: Benchmark, degree: int, seconds: float = 600) -> Solution:
    """Look for a robust barrier. The objective is below 1 only if no state can leave the safe set.

    The paper asks for h ≥ 0 inside and h ≤ -1e-6 outside, which contradict each other on the edge, and which
    h = 0 meets within a solver's tolerance on any system. Here h ≤ -1 outside and h ≥ -η inside. Then
    h(x⁺) ≥ γh(x) - ξ keeps x⁺ inside whenever ξ + γη < 1.
    """
    system = PolynomialSystem(benchmark)
    program = _Program(system, degree, gram_size(system.variables, degree * system.degree))
    xi, eta = program.cvxpy.Variable(nonneg=True), program.cvxpy.Variable(nonneg=True)
    decrease = [after - _GAMMA * now for now, after in zip(program.now, program.after, strict=True)]
    program.require(decrease, xi, [*system.within(1), *system.noise_set], system.variables)
    program.require(program.now, eta, system.within(1), system.dimension)
    program.require_outside(-1)
    a = program.solve(xi + _GAMMA * eta, seconds)

    claimed = float(xi.value + _GAMMA * eta.value)
    successors = system.dense_successors(program.rng, system.dense_states(program.rng, _DENSE))
    inside = max(0.0, -claimed - float(evaluate(program.powers, a, successors).min()))
    outside = max(0.0, 1 + float(evaluate(program.powers, a, program.dense_outside()).max()))
    return program.solution(claimed + inside + outside, float(xi.value), inside + outside, a)


def sbc_sos(benchmark: Benchmark, degree: int, seconds: float = 600) -> Solution:
    """The stochastic barrier with the least λ + mean h, as SBC-III minimises it."""
    system = PolynomialSystem(benchmark)
    program = _Program(system, degree, gram_size(system.dimension, degree * system.state_degree))
    slack = program.cvxpy.Variable(bounds=[0, 1])
    drift = [now - system.expectation(after) for now, after in zip(program.now, program.after, strict=True)]
    program.require(drift, slack, system.within(1), system.dimension)
    program.require(program.now, 0.0, system.within(1), system.dimension)
    program.require_outside(1)
    anchors = benchmark.safe_set.sample(program.rng, _OBJECTIVE_STATES) / system.reach
    cost = np.array([np.prod(anchors**row, axis=1).mean() for row in program.powers])
    a = program.solve(slack + cost @ program.a, seconds)

    states = system.dense_states(program.rng, _DENSE)
    lowest, outside = (float(evaluate(program.powers, a, points).min()) for points in (states, program.dense_outside()))
    lift = max(0.0, -lowest, 1 - outside)
    total_drift = sum((float(value) * term for value, term in zip(a, drift, strict=True)), system.ring.one)
    powers, values = (
        np.array(list(total_drift))[:, : system.dimension],
        np.array(list(map(float, total_drift.values()))),
    )
    needed = max(float(slack.value), 1 - float(evaluate(powers, values, states).min()))
    a[0] += lift
    return program.solution(needed + float(cost @ a), needed, lift + needed - float(slack.value), a)
