"""Episodes: the method that samples whole episodes, and gives them to its estimators."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from safegym.episodes.plan import Limits
from safegym.episodes.source import EpisodeSource
from safegym.errors import ArgumentError
from safegym.methods.base import Method
from safegym.methods.driver import Driver
from safegym.methods.estimators import ESTIMATORS
from safegym.methods.estimators.base import Estimator, Outcomes, Settings
from safegym.methods.estimators.failure_rate import LOW_SHARE, FailureRate, least_count, safety_interval
from safegym.problem.problem import LONGEST_FORECAST
from safegym.problem.rule import TRUNCATED, FailureRule
from safegym.stats.betting import upper_rate
from safegym.stats.binomial import complement, upper_bound
from safegym.utils.validation import MAX_EPISODES, MAX_HORIZON, MAX_STEPS, integer, number, probability


@dataclass(frozen=True)
class Episodes(Method):
    """Bounds the chance that a whole episode has no failure, and the short-term risk of its states.

    It stops at the first limit given; with none, at 200,000 steps. Ctrl-C gives the result of the episodes so far.

    Args:
        confidence: The chance that all of its statements hold together.
        budget: The most simulator steps to spend.
        episodes: The most episodes to run.
        seconds: The most time to spend on running them.
        require: Stop as soon as it is settled whether an episode is safe with at least this probability.
        false_warnings: The warning is set to rise in about this share of safe episodes.
        lead: A warning is in time if it comes this many steps before the failure. It is at most the horizon.
            None means 10, or the horizon if that is shorter.
        lower_bound_only: Give all of 1 - confidence to the lower bound on a safe episode, and fit nothing. On a log, or
            with `episodes` as the only limit, that is Clopper-Pearson's bound, and allows no second look: the run
            does not stop early, and its folder cannot be extended.
    """

    confidence: float = 0.99
    budget: int | None = None
    episodes: int | None = None
    seconds: float | None = None
    _: KW_ONLY
    require: float | None = None
    false_warnings: float = 0.1
    lead: int | None = None
    lower_bound_only: bool = False

    title: ClassVar[str] = "Episodes"
    takes_episodes = True

    def __post_init__(self) -> None:
        self._check(probability, "confidence", "false_warnings")
        if not isinstance(self.lower_bound_only, bool):
            raise ArgumentError(f"lower_bound_only={self.lower_bound_only!r:.100} is not allowed: give True or False.")
        for name, check, limits in (
            ("budget", integer, {"high": MAX_STEPS}),
            ("episodes", integer, {"high": MAX_EPISODES}),
            ("seconds", number, {"low": 0}),
            ("require", probability, {}),
            ("lead", integer, {"high": MAX_HORIZON}),
        ):
            if getattr(self, name) is not None:
                self._check(check, name, **limits)

    @property
    def is_one_look(self) -> bool:
        """Whether all of δ is spent at one count of episodes."""
        return self.lower_bound_only and self.episodes is not None and not (self.budget or self.seconds)

    @property
    def limits(self) -> Limits:
        """Where a run stops."""
        may_stop_early = self.require is not None and not self.is_one_look
        return Limits(self.budget, self.episodes, self.seconds, may_stop_early)

    @property
    def purpose(self) -> dict[str, Any]:
        """What a run folder must have been made for. Limits are no part of that where they may be widened."""
        purpose: dict[str, Any] = {"name": "Episodes", "confidence": self.confidence}
        if self.lower_bound_only:
            purpose |= {"lower_bound_only": True, "fixed count of episodes": self.limits.fixed_count}
        return purpose

    def check(self, rule: FailureRule) -> None:
        """Refuse settings that do not go with what is asked."""
        if self.lower_bound_only and rule.measures:
            raise ArgumentError(
                "lower_bound_only=True leaves no confidence for the bounds of measures. Leave out one of the two."
            )
        if self.require is not None and not rule.is_stated:
            raise ArgumentError(
                f"require={self.require} is about failures, and nothing says what one is. Give unsafe= (--unsafe)."
            )

    @property
    def delta(self) -> float:
        """The chance that some statement is wrong."""
        return complement(self.confidence)

    def driver(
        self, source: EpisodeSource, new_rng: Callable[[], np.random.Generator], *extra: type[Estimator]
    ) -> Driver:
        """A driver of the registered estimators and some `extra` ones. `new_rng` gives the generator for fitting."""
        self.check(source.rule)
        longest_lead = source.horizon or LONGEST_FORECAST
        if self.lead and self.lead > longest_lead:
            raise ArgumentError(
                f"lead={self.lead} is longer than the horizon of {longest_lead} steps. Shorten it, or pass "
                f"horizon={self.lead} (--horizon)."
            )

        def new_estimators() -> list[Estimator]:
            settings = Settings.of(
                source,
                rng=new_rng(),
                lead=self.lead,
                false_warnings=self.false_warnings,
                confidence=self.confidence,
                lower_bound_only=self.lower_bound_only,
            )
            return [kind(settings) for kind in (*ESTIMATORS, *extra) if kind.applies_to(settings)]

        return Driver(source, new_estimators)

    def interval(self, driver: Driver) -> tuple[float, float]:
        """Bounds on the chance of a safe episode, from a driver's episodes so far."""
        if not len(driver.outcomes):
            return 0.0, 1.0
        return safety_interval(driver.outcomes, driver.delta_of(FailureRate, self.delta), self.lower_bound_only)

    def is_settled(self, driver: Driver) -> bool:
        """Whether there is a requirement, and it is shown to be met or missed."""
        if self.require is None or driver.source.is_complete or self.is_one_look:
            return False
        low, high = self.interval(driver)
        return low >= self.require or high < self.require

    @property
    def _rate_delta(self) -> float:
        """The failure rate's part of δ, in a run with no measures."""
        return self.delta if self.lower_bound_only else FailureRate.delta_share * self.delta

    def best_bound(self, count: int) -> float:
        """The lower bound on the chance of a safe episode, if none of this many fails."""
        steps = np.ones(count, np.int8)
        outcomes = Outcomes(steps, np.full(count, TRUNCATED, np.int8), fixed_count=self.limits.fixed_count, steps=steps)
        return safety_interval(outcomes, self._rate_delta, self.lower_bound_only)[0]

    def episodes_to_settle(self, failure_rate: float, unknown_rate: float = 0.0, least: int = 1) -> int | None:
        """The episodes after which the requirement is met or missed, if they fail and are unknown at these rates.

        With `lower_bound_only` it is the count to fix in advance.
        """
        required = self.require
        delta = self._rate_delta
        assert required is not None

        def is_settled(total: int) -> bool:
            hits = (failure_rate + unknown_rate) * total
            if self.lower_bound_only:
                return bool(1 - upper_bound(hits, total, 1 - delta) >= required)
            low = 1 - upper_rate(hits, total, LOW_SHARE * delta)
            high = upper_rate((1 - failure_rate) * total, total, (1 - LOW_SHARE) * delta)
            return low >= required or high < required

        return least_count(is_settled, least)
