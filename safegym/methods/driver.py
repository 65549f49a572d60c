"""The one driver: it takes episodes from a source and feeds them to estimators."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from safegym.episodes.plan import Limits
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.source import EpisodeSource, Restart
from safegym.errors import ArgumentError
from safegym.methods.estimators.base import Estimator, Outcomes
from safegym.methods.estimators.failure_rate import FailureRate
from safegym.utils.validation import MAX_STEPS, Array

FITTING_SHARE = 0.3  # of a run's episodes

# The shares of δ of a run folder from before those were kept in it.
_EARLIER_SHARES = {"episode_safety": 0.6, "kinds": 0.08, "bands": 0.32}
E = TypeVar("E", bound=Estimator)


class Driver:
    """Feeds estimators until a limit, a stopping rule or Ctrl-C. `run` may be called again with wider limits.

    Args:
        new_estimators: Gives estimators that have seen no episode. It is called again after each restart.

    Attributes:
        stopped_by: `"limit"`, `"interrupt"`, `"clock"` or `"requirement"`.
    """

    def __init__(self, source: EpisodeSource, new_estimators: Callable[[], Sequence[Estimator]] = list) -> None:
        self.source = source
        self.stopped_by = "limit"
        self._new_estimators = new_estimators
        self._start()
        if source.plan.shares is None and not source.plan.rounds:
            source.plan.shares = shares_of(self.estimators)

    def _start(self) -> None:
        # One attribute holds both, so that Ctrl-C never finds one updated and the other not.
        self._seen = Outcomes(), tuple(self._new_estimators())
        self._began = time.time()

    @property
    def outcomes(self) -> Outcomes:
        """Those of the episodes so far."""
        return self._seen[0]

    @property
    def estimators(self) -> Sequence[Estimator]:
        """The estimators, which have seen the episodes so far."""
        return self._seen[1]

    def estimator(self, kind: type[E]) -> E:
        """The estimator of this class."""
        return next(estimator for estimator in self.estimators if isinstance(estimator, kind))

    def run(
        self,
        limits: Limits | None,
        *,
        is_settled: Callable[[Self], bool] | None = None,
        is_last: bool = True,
        fitting_count: int | None = None,
    ) -> None:
        """Take episodes.

        Args:
            limits: Where to stop. None takes no more episodes, unless the last checks start the run again.
            is_settled: It is asked after each batch of episodes whether to stop.
            is_last: Whether the checks at the end of a run follow.
            fitting_count: How many of the first episodes to fit models on, for limits that may widen.
        """
        while True:
            if fitting_count is not None:
                self._fit_after(fitting_count)
            if limits is not None:
                self._limits = limits
                self.stopped_by = "limit"
                try:
                    with contextlib.closing(self.source.take(limits)) as batches:
                        for batch in batches:
                            if isinstance(batch, Restart):
                                self._start()
                                continue
                            self._add(batch, limits, fitting_count)
                            if is_settled and is_settled(self):
                                self.stopped_by = "requirement"
                                break
                        else:
                            self.stopped_by = self.source.stopped_by or "limit"
                except KeyboardInterrupt:
                    self.stopped_by = "interrupt"
            if not is_last or not self.source.finish(interrupted=self.stopped_by == "interrupt"):
                return
            if self.stopped_by == "interrupt":  # the episodes so far were just dropped
                raise KeyboardInterrupt
            limits = limits or dataclasses.replace(self._limits, episodes=len(self.outcomes))
            self._start()

    def _fit_after(self, count: int) -> None:
        if self.source.plan.fitting_count is None:
            self.source.plan.fitting_count = count
            self.source.save_plan()

    def _add(self, records: EpisodeRecords, limits: Limits, fitting_count: int | None) -> None:
        plan = self.source.plan
        lengths = np.concatenate([self.outcomes.lengths, records.lengths], dtype=np.int32, casting="unsafe")
        steps = lengths
        if records.measured:
            steps = np.concatenate([self.outcomes.steps, records.steps], dtype=np.int32, casting="unsafe")
        if plan.fitting_count is None and not limits.may_widen:
            fitting_count = self._fitting_count(steps)
        if fitting_count is not None:
            self._fit_after(fitting_count)
        is_fitted = plan.fitting_count is not None and plan.fitting_count <= len(lengths)
        outcomes = Outcomes(
            lengths=lengths,
            codes=np.concatenate([self.outcomes.codes, records.outcomes], dtype=np.int64),
            fitting_count=plan.fitting_count if is_fitted else None,
            fixed_count=plan.fixed_count,
            is_complete=self.source.is_complete,
            discarded=plan.discarded,
            steps=steps,
            planned_limits=plan.planned_limits,
        )
        self._seen = outcomes, tuple(estimator.updated(records, outcomes) for estimator in self.estimators)

    def _fitting_count(self, lengths: Array) -> int | None:
        """How many episodes take the fitting share of the first run's limits, if those with these lengths do."""
        limits = self.source.plan.first_limits
        assert limits is not None
        counts = [math.ceil(FITTING_SHARE * (limits["episodes"] or MAX_STEPS))]
        if limits["budget"]:
            counts.append(int(np.searchsorted(np.cumsum(lengths.clip(1)), FITTING_SHARE * limits["budget"])) + 1)
        if time.time() - self._began > FITTING_SHARE * (limits["seconds"] or math.inf):
            counts.append(len(lengths))
        return min(counts) if min(counts) <= len(lengths) else None

    def findings(self, delta: float) -> dict[str, Any]:
        """What all estimators find. Their bounds hold together, except with probability `delta`."""
        outcomes = self.outcomes
        if outcomes.unknown.all():
            if self.stopped_by == "interrupt":
                raise KeyboardInterrupt
            raise ArgumentError(self.source.why_none_is_known(outcomes.endings))
        found: dict[str, Any] = {}
        for estimator in self.estimators:
            found |= estimator.findings(outcomes, self.delta_of(type(estimator), delta))
        return found

    def delta_of(self, kind: type[Estimator], delta: float) -> float:
        """An estimator's part of `delta`."""
        shares = _EARLIER_SHARES if self.source.plan.shares is None else self.source.plan.shares
        return delta * shares.get(kind.name, 0.0)


def shares_of(estimators: Sequence[Estimator]) -> dict[str, float]:
    """Each estimator's share of δ, by its name."""
    bounding = [estimator for estimator in estimators if estimator.delta_share]
    if bounding and bounding[0].settings.lower_bound_only:
        return {FailureRate.name: 1.0}
    total = max(1.0, math.fsum(estimator.delta_share for estimator in bounding))
    return {estimator.name: estimator.delta_share / total for estimator in bounding}
