"""Episodes: the method that samples whole episodes, and gives them to its estimators."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from safegym.episodes.plan import Limits
from safegym.episodes.source import EpisodeSource
from safegym.errors import ArgumentError
from safegym.methods.base import Method
from safegym.methods.driver import Driver
from safegym.methods.estimators import ESTIMATORS
from safegym.methods.estimators.base import Estimator, Outcomes, Settings
from safegym.methods.estimators.failure_rate import FailureRate, episodes_to_settle, safety_interval
from safegym.problem.problem import LONGEST_FORECAST
from safegym.problem.rule import TRUNCATED
from safegym.stats.binomial import complement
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
    """

    confidence: float = 0.99
    budget: int | None = None
    episodes: int | None = None
    seconds: float | None = None
    _: KW_ONLY
    require: float | None = None
    false_warnings: float = 0.1
    lead: int | None = None

    title: ClassVar[str] = "Episodes"
    takes_episodes = True

    def __post_init__(self) -> None:
        self._check(probability, "confidence", "false_warnings")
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
    def limits(self) -> Limits:
        """Where a run stops."""
        return Limits(self.budget, self.episodes, self.seconds, may_stop_early=self.require is not None)

    @property
    def delta(self) -> float:
        """The chance that some statement is wrong."""
        return complement(self.confidence)

    def driver(
        self, source: EpisodeSource, new_rng: Callable[[], np.random.Generator], *extra: type[Estimator]
    ) -> Driver:
        """A driver of the registered estimators and some `extra` ones. `new_rng` gives the generator for fitting."""
        longest_lead = source.horizon or LONGEST_FORECAST
        if self.lead and self.lead > longest_lead:
            raise ArgumentError(
                f"lead={self.lead} is longer than the horizon of {longest_lead} steps. Shorten it, or pass "
                f"horizon={self.lead} (--horizon)."
            )

        def new_estimators() -> list[Estimator]:
            settings = Settings.of(source, rng=new_rng(), lead=self.lead, false_warnings=self.false_warnings)
            return [kind(settings) for kind in (*ESTIMATORS, *extra) if kind.applies_to(settings)]

        return Driver(source, new_estimators)

    def interval(self, driver: Driver) -> tuple[float, float]:
        """Bounds on the chance of a safe episode, from a driver's episodes so far."""
        if not len(driver.outcomes):
            return 0.0, 1.0
        return safety_interval(driver.outcomes, driver.delta_of(FailureRate, self.delta))

    def is_settled(self, driver: Driver) -> bool:
        """Whether there is a requirement, and it is shown to be met or missed."""
        if self.require is None or driver.source.is_complete:
            return False
        low, high = self.interval(driver)
        return low >= self.require or high < self.require

    def best_bound(self, count: int) -> float:
        """The lower bound on the chance of a safe episode, if none of this many fails."""
        outcomes = Outcomes(
            np.ones(count, np.int8), np.full(count, TRUNCATED, np.int8), fixed_count=self.limits.fixed_count
        )
        return safety_interval(outcomes, FailureRate.delta_share * self.delta)[0]

    def episodes_to_settle(self, failure_rate: float, unknown_rate: float = 0.0, least: int = 1) -> int | None:
        """The episodes after which the requirement is met or missed, if they fail and are unknown at these rates."""
        assert self.require is not None
        return episodes_to_settle(self.require, FailureRate.delta_share * self.delta, failure_rate, unknown_rate, least)
