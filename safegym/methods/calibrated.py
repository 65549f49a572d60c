"""Calibrated: a fitted risk model, inflated until a fresh sample vouches for it."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from safegym.draws.samples import DRAW_CHOICES, Samples, Source
from safegym.errors import ArgumentError
from safegym.methods.base import Plan, StateMethod, Verdict
from safegym.methods.calibration_design import (
    LEVELS,
    RETEST_FACTOR,
    RETEST_LEVEL,
    Design,
    RateGroups,
    best_design,
    design_for,
    error_correlation,
    rate_groups,
)
from safegym.models.family import INFLATIONS, RiskFamily
from safegym.models.selection import doubt_about, fit_risk_model
from safegym.problem.problem import DEFAULT_BUDGET
from safegym.stats.binomial import complement, randomised_upper_bound, trials_for_no_hit, upper_bound
from safegym.utils.validation import MAX_STEPS, Array, integer, probability

_FITTING_SHARE = 0.27
_DOUBTFUL = 0.1


def calibrate(source: Source, family: RiskFamily, design: Design, rng: np.random.Generator) -> tuple[float, Samples]:
    """The least inflation that covers all fresh states but the `design.tolerated` worst, and their sample."""

    def needs_of(drawn: Samples, level: float) -> Array:
        uppers = randomised_upper_bound(drawn.exits, drawn.n_draws, level, rng.random(len(drawn.exits)))
        return family.least_inflations(family.model.scores(drawn.states, source.safe_set), uppers, design.floor)

    samples = source.draw_within_budget("calibration", design.n_states, design.n_draws, last=not design.retested)
    needs = needs_of(samples, design.level)
    if design.retested and len(needs) == design.n_states:
        # Many of the highest needs are bad luck. They stay in the sample's order, which the test of drift needs.
        worst = np.sort(np.argsort(-needs, kind="stable")[: design.retested])
        again = source.draw_within_budget("retest", len(worst), RETEST_FACTOR * design.n_draws, samples.states[worst])
        worst = worst[: len(again.exits)]
        needs[worst] = np.minimum(needs[worst], needs_of(again, RETEST_LEVEL))
    # A state that the budget did not reach needs the most that there is.
    needs = np.append(needs, np.full(design.n_states - len(needs), INFLATIONS[-1]))
    return float(np.sort(needs)[-1 - design.tolerated]), samples


@dataclass(frozen=True)
class Calibrated(StateMethod):
    """A tight bound for each state from at most `budget` simulator steps.

    `budget=None` is 200,000 where states can be set. Where they are reached by rollouts it is larger, and is
    announced before it is spent.
    """

    state_fraction: float = 0.95
    confidence: float = 1 - 1e-6
    budget: int | None = None

    title: ClassVar[str] = "Calibrated"

    def __post_init__(self) -> None:
        self._check(probability, "state_fraction", "confidence")
        if self.budget is not None:
            self._check(integer, "budget", high=MAX_STEPS)

    @property
    def least_states(self) -> int:
        """The fewest states that can carry the guarantee."""
        return trials_for_no_hit(LEVELS[-1] * complement(self.state_fraction), complement(self.confidence))

    @property
    def step_budget(self) -> int:
        return self.budget or DEFAULT_BUDGET

    def with_budget(self, steps: int) -> "Calibrated":
        return dataclasses.replace(self, budget=steps)

    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        """The sizes shown are those for a system with no exit; the fitted model decides the real ones."""
        budget, least = self.budget or DEFAULT_BUDGET, self.least_states * horizon + overhead
        if budget < least:
            raise ArgumentError(
                f"budget={budget:,} is too small for this guarantee: the least that will do is {least:,} steps, and "
                f"a bound of 95% takes about {50 * (least - overhead):,}. Raise it, or ask for a weaker guarantee."
            )
        fitted = min(int(_FITTING_SHARE * budget), budget - least) // horizon
        draws = (budget - overhead) // horizon - fitted
        sizes = [(draws // n_draws, n_draws) for n_draws in DRAW_CHOICES if draws // n_draws >= self.least_states]
        rate = float(upper_bound(0, fitted, 0.9))
        design = best_design(sizes, RateGroups.single(rate), 0.0, self.state_fraction, self.confidence)
        return Plan(
            design.n_states,
            design.n_draws,
            budget,
            self.state_fraction,
            self.confidence,
            max(0.0, 1 - rate - design.floor),
        )

    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        designs = (design_for(n_states, n_draws, level, self.state_fraction, self.confidence) for level in LEVELS)
        safety = max((1 - design.floor for design in designs if design), default=0.0)
        return Plan(n_states, n_draws, n_states * n_draws * horizon, self.state_fraction, self.confidence, safety)

    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        interest = functools.partial(doubt_about, safe_set=source.safe_set, rng=rng)
        examples = source.explore(self.budget, _FITTING_SHARE, self.least_states, interest)
        sizes = source.designs(self.least_states)
        model, model_name = fit_risk_model(examples, source.safe_set, rng)
        if source.deterministic:  # a state is then either safe or not, and a bound between the two misleads
            model = dataclasses.replace(model, rates=[1.0 if rate > _DOUBTFUL else rate for rate in model.rates])
        scores = model.scores(examples.states, source.safe_set)
        estimates, family = model.rates_at(scores), RiskFamily(model, scores, examples.weights)
        correlation = 1.0 if source.deterministic else error_correlation(model, examples, source.safe_set, rng)
        noisy_exits = examples.exited.any() and not source.deterministic
        can_retest = bool(noisy_exits and source.chooses_states and any(n_draws > 1 for _, n_draws in sizes))
        groups = rate_groups(examples, estimates, source.deterministic)
        design = best_design(
            sizes, groups, correlation, self.state_fraction, self.confidence, can_retest, source.begun_calibration
        )
        # All is fixed by here, before the samples that carry the guarantee are drawn.
        inflation, samples = calibrate(source, family, design, rng)
        details = {
            "model": model_name,
            "examples": len(examples.states),
            "correlation": correlation,
            "q": design.level,
            "retested": design.retested,
            "tolerated": design.tolerated,
            "inflation": inflation,
        }
        bound = family.bound(design.floor, inflation)
        return Verdict(True, bound, self.state_fraction, self.confidence, design.n_states, samples, details)
