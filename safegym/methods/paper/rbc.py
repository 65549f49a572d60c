"""RBC-I and RBC-II: robust barrier certificates (the paper's Theorems 1 to 3)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from safegym.draws.samples import Samples, Source
from safegym.errors import ArgumentError, SafeGymError
from safegym.methods.base import Plan, StateMethod, Verdict
from safegym.methods.paper.polynomials import Handelman, box_around, coefficient_count
from safegym.methods.paper.scenario_lp import solve_scenario_lp
from safegym.models.bounds import ConstantBound
from safegym.stats import sample_sizes as sizes
from safegym.stats.binomial import complement
from safegym.utils.validation import MAX_DEGREE, check_sample_size, integer, number, probability

_LP_PAIRS = 1000


@dataclass(frozen=True)
class _RobustBarrier(StateMethod):
    """What the two share: all but the sample size and the guarantee."""

    _: KW_ONLY
    gamma: float = 0.01
    outside_value: float = -1.0
    coefficient_bound: float = 10.0
    xi_bound: float = 10.0

    uses_all_draws: ClassVar[bool]

    def _check_template(self) -> None:
        self._check(probability, "gamma")
        self._check(integer, "degree", low=0, high=MAX_DEGREE)
        self._check(number, "outside_value", low=-1e12, high=0)
        self._check(number, "coefficient_bound", "xi_bound", low=0)
        if self.xi_bound < -self.outside_value:
            raise ArgumentError(
                f"xi_bound={self.xi_bound} leaves no solution after an exit: give {-self.outside_value} or more."
            )

    def _judge(self, source: Source, degree: int) -> Verdict:
        plan = self.plan(source.dimension, source.horizon)
        n_states, n_draws = source.sizes(plan.n_states, plan.n_draws, more_draws=self.uses_all_draws)
        samples = source.draw("rbc", n_states, n_draws, stop_at_exit=True)
        # The optimum is 0 with no exit and -C with one, so counting decides and no solver tolerance can.
        certified = not samples.exits.any()
        xi = 0.0 if certified else -self.outside_value
        solved = self.solve(samples, Handelman(*box_around(source.safe_set.bounds, samples.states), degree))
        if not math.isclose(solved, xi, rel_tol=1e-6, abs_tol=1e-6):
            raise SafeGymError(f"The solver found xi = {solved}, where {xi} is proved. Please report this.")
        remark = "" if certified else "One exit rules out a robust barrier. Calibrated and Exact tolerate exits."
        return Verdict(
            certified,
            ConstantBound(plan.safety),
            plan.state_fraction,
            plan.confidence,
            n_states,
            samples,
            {"xi": xi},
            remark,
        )

    def solve(self, samples: Samples, basis: Handelman) -> float:
        """The least ξ with h(x⁺) ≥ γ h(x) − ξ on the sampled pairs.

        The pairs that h = 0 violates most go in first. Their optimum is h = 0, which meets all the others.
        """
        pairs = np.argsort(-samples.exits, kind="stable")[:_LP_PAIRS]
        exited = samples.exits[pairs] > 0
        after = basis.matrix(samples.successors[pairs]) * ~exited[:, None]
        rows = self.gamma * basis.matrix(samples.states[pairs]) - after
        return solve_scenario_lp(np.zeros(basis.size), rows, self.outside_value * exited, self.coefficient_bound)[1]


@dataclass(frozen=True)
class RBC1(_RobustBarrier):
    """One bound, 1 - alpha2, for a fraction 1 - alpha1 of states, from one draw a state. Any exit refuses.

    Giving `vc_dimension` sizes the sample by the paper's Theorem 1, else by Theorem 2. `degree` is per
    coordinate. The keywords are the paper's γ (`gamma`), C (`outside_value`), U_a and ξ̄ (`xi_bound`).
    """

    alpha1: float = 0.05
    alpha2: float = 0.05
    delta: float = 1e-6
    degree: int = 1
    vc_dimension: int | None = None

    title: ClassVar[str] = "RBC-I"
    uses_all_draws: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check(probability, "alpha1", "alpha2", "delta")
        self._check_template()
        if self.vc_dimension is not None:
            self._check(integer, "vc_dimension", high=10**9)

    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        alpha, coefficients = self.alpha1 * self.alpha2, coefficient_count(self.degree, dimension)
        if self.vc_dimension is None:
            n_states = sizes.round_up(sizes.scenario_states(alpha, self.delta, coefficients))
        else:
            n_states = sizes.round_up(sizes.vc_states(alpha, self.delta, self.vc_dimension))
        check_sample_size(n_states, 1, horizon, 2 * dimension + 1)
        return Plan(
            n_states, 1, n_states * horizon, complement(self.alpha1), complement(self.delta), complement(self.alpha2)
        )

    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        if self.vc_dimension is None:
            alpha = sizes.scenario_alpha(n_states, self.delta, coefficient_count(self.degree, dimension))
        else:
            alpha = sizes.vc_alpha(n_states, self.delta, self.vc_dimension)
        stretch = math.sqrt(alpha / (self.alpha1 * self.alpha2))  # only the product is fixed, so the ratio is kept
        fraction, safety = (max(0.0, 1 - stretch * share) for share in (self.alpha1, self.alpha2))
        return Plan(n_states, 1, n_states * horizon, fraction, complement(self.delta), safety)

    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        return self._judge(source, self.degree)


@dataclass(frozen=True)
class RBC2(_RobustBarrier):
    """One bound, 1 - alpha2, for a fraction 1 - alpha1/(split·delta2) of states, from many draws a state.

    Any exit refuses. `split` is the paper's l; the keywords are as in `RBC1`.
    """

    alpha1: float = 0.01
    alpha2: float = 0.05
    delta1: float = 1e-6
    delta2: float = 0.999
    split: float = 0.2
    degree: int = 1

    title: ClassVar[str] = "RBC-II"
    uses_all_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check(probability, "alpha1", "alpha2", "delta1", "delta2", "split")
        self._check_template()
        sizes.check_nested(self.alpha1, self.split, self.delta2)

    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        n_states = sizes.round_up(
            sizes.scenario_states(self.alpha1, self.delta1, coefficient_count(self.degree, dimension))
        )
        n_draws = sizes.round_up(sizes.hoeffding_draws(self.alpha2, self.split, self.delta2))
        check_sample_size(n_states, n_draws, horizon, 2 * dimension + 1)
        fraction = sizes.nested_fraction(self.alpha1, self.split, self.delta2)
        return Plan(
            n_states, n_draws, n_states * n_draws * horizon, fraction, complement(self.delta1), complement(self.alpha2)
        )

    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        alpha1 = sizes.scenario_alpha(n_states, self.delta1, coefficient_count(self.degree, dimension))
        fraction = sizes.nested_fraction(alpha1, self.split, self.delta2)
        safety = max(0.0, 1 - sizes.hoeffding_precision(n_draws, self.split, self.delta2))
        return Plan(n_states, n_draws, n_states * n_draws * horizon, fraction, complement(self.delta1), safety)

    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        return self._judge(source, self.degree)
