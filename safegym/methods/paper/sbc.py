"""SBC-III: stochastic barrier certificates (the paper's Theorem 4)."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from safegym.draws.samples import Batch, Source
from safegym.errors import ArgumentError
from safegym.methods.base import Plan, StateMethod, Verdict
from safegym.methods.paper.barrier import BarrierBound
from safegym.methods.paper.polynomials import Bernstein, box_around, coefficient_count
from safegym.methods.paper.scenario_lp import solve_scenario_lp
from safegym.stats import sample_sizes as sizes
from safegym.stats.binomial import complement
from safegym.utils.validation import MAX_DEGREE, Columns, check_sample_size, integer, number, probability


def barrier_rows(basis: Bernstein, batch: Batch) -> Columns:
    """For each state, the mean of the basis over the successors that stayed inside, less the basis there."""
    return {"rows": basis.sums(batch.successors, ~batch.exited) / batch.exited.shape[1] - basis.matrix(batch.states)}


@dataclass(frozen=True)
class SBC(StateMethod):
    """A bound for each state, 1 - λ - h(x), on a fraction 1 - alpha1/(split·delta2) of states.

    `degree` is per coordinate, `split` is the paper's l, `coefficient_bound` its U_a and `n_objective` its N_o.
    """

    alpha1: float = 0.01
    delta1: float = 1e-6
    delta2: float = 0.999
    split: float = 0.2
    degree: int = 1
    tau: float = 0.01
    coefficient_bound: float = 1.1
    _: KW_ONLY
    n_objective: int = 1000

    title: ClassVar[str] = "SBC-III"

    def __post_init__(self) -> None:
        self._check(probability, "alpha1", "delta1", "delta2", "split", "tau")
        self._check(integer, "degree", low=0, high=MAX_DEGREE)
        self._check(integer, "n_objective", high=10**4)
        self._check(number, "coefficient_bound")
        if self.coefficient_bound < 1:
            raise ArgumentError(
                f"coefficient_bound={self.coefficient_bound} is below h outside the set: give 1 or more."
            )
        sizes.check_nested(self.alpha1, self.split, self.delta2)

    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        coefficients = coefficient_count(self.degree, dimension)
        n_states = sizes.round_up(sizes.scenario_states(self.alpha1, self.delta1, coefficients))
        n_draws = sizes.round_up(sizes.hoeffding_draws(self.tau / self.coefficient_bound, self.split, self.delta2))
        check_sample_size(n_states, n_draws, horizon, coefficients + 2 * dimension + 1)
        fraction = sizes.nested_fraction(self.alpha1, self.split, self.delta2)
        return Plan(
            n_states, n_draws, n_states * n_draws * horizon, fraction, complement(self.delta1), complement(self.tau)
        )

    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        alpha1 = sizes.scenario_alpha(n_states, self.delta1, coefficient_count(self.degree, dimension))
        fraction = sizes.nested_fraction(alpha1, self.split, self.delta2)
        tau = self.coefficient_bound * sizes.hoeffding_precision(n_draws, self.split, self.delta2)
        return Plan(
            n_states, n_draws, n_states * n_draws * horizon, fraction, complement(self.delta1), max(0.0, 1 - tau)
        )

    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        plan = self.plan(source.dimension, source.horizon)
        anchors = source.anchors(self.n_objective)
        basis = Bernstein(*box_around(source.safe_set.bounds, anchors), self.degree)
        n_states, n_draws = source.sizes(plan.n_states, plan.n_draws)
        check_sample_size(n_states, n_draws, source.horizon, basis.size)
        samples = source.draw("sbc", n_states, n_draws, functools.partial(barrier_rows, basis))
        cost = basis.matrix(anchors).mean(axis=0)
        limits = -self.tau - samples.exits / n_draws  # h is 1 at each successor that left
        coefficients, slack = solve_scenario_lp(cost, samples.extra["rows"], limits, self.coefficient_bound)
        details = {"lambda": slack, "objective": slack + float(cost @ coefficients)}
        bound = BarrierBound(basis, coefficients, slack)
        return Verdict(True, bound, plan.state_fraction, plan.confidence, n_states, samples, details)
