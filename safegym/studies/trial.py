"""One run of episodes that a study takes up several times. Only the trial whose turn it is has its env open."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safegym.certificates.kinds import EpisodeCertificate
from safegym.certificates.runs import certificate_of
from safegym.episodes.independence import pattern_in
from safegym.episodes.records import EpisodeRecords, Limits
from safegym.execution.arguments import Question
from safegym.execution.episode_run import SERIES, EpisodeRun, RouteChanged
from safegym.execution.runs import Run, open_run
from safegym.helpers.validation import Array
from safegym.methods.episodes import Episodes
from safegym.methods.tally import FITTING_SHARE, Tally
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.simulators.noise import stream
from safegym.studies.study import Study

System = Callable[[], tuple[Any, object]]  # gives an env and a policy, each time that they are needed


class Trial:
    """The episodes of one env and one policy so far.

    Args:
        name: That of its folder, within the study's.
        method: Its confidence is this trial's share of the study's.
        series: Trials of one series meet the same seeds.
    """

    def __init__(
        self, study: Study, name: str, system: System, question: Question, method: Episodes, series: str = SERIES
    ) -> None:
        self.method = method
        self.steps = 0
        self.seconds = 0.0
        self.slots = 1
        self.was_opened = False
        self._study = study
        self._name = name
        self._system = system
        self._question = question
        self._series = series
        self._episodes: EpisodeRun | None = None
        self._forget(0)

    def _forget(self, dimension: int) -> None:
        self.tally = Tally.none(dimension)
        self._columns: list[dict[str, Array]] = []
        self._rng = stream(self._study.seed, "method", self._name)

    def __len__(self) -> int:
        return len(self.tally.lengths)

    @property
    def failed(self) -> Array:
        """Whether each episode is known to have failed."""
        return np.asarray(episode_failed(self.tally.endings))

    @property
    def maybe_failed(self) -> Array:
        """Whether each episode failed or is unknown."""
        return np.asarray(self.failed | episode_unknown(self.tally.endings))

    @property
    def interval(self) -> tuple[float, float]:
        """Bounds on the chance of a safe episode, which hold at every turn at once."""
        return self.method.interval(self.tally.endings, None) if len(self) else (0.0, 1.0)

    def column(self, name: str) -> Array:
        """For each episode its `return`, its least `margin`, or a label such as `seed`."""
        return np.concatenate([np.empty(0), *(columns[name] for columns in self._columns)])

    @property
    def cost(self) -> float:
        """The share of the study's limits that one episode takes."""
        return self._study.share_of(self.steps, len(self), self.seconds) / max(len(self), 1)

    @contextlib.contextmanager
    def turn(self) -> Iterator[Run]:
        """Open its env and its policy for a block."""
        with open_run(*self._system(), self._question, self._study.placement_of(self._name)) as run:
            self.was_opened = True
            if self._episodes is None:
                self._episodes = EpisodeRun(run, {"name": "trial"}, series=self._series)
                self._forget(run.problem.dimension)
            else:
                self._episodes.move_to(run)
            self.slots = run.live.simulator.size
            self._settle_the_account(0)
            yield run

    def _settle_the_account(self, episodes: int) -> None:
        assert self._episodes is not None
        self._study.spend(self._episodes.steps - self.steps, episodes)
        self.steps = self._episodes.steps

    def extend(self, count: float, *, is_last: bool = False, fitted_on: int | None = None) -> None:
        """In its turn, run until there are `count` episodes, the requirement is settled or the study is over.

        Args:
            is_last: Whether the checks at the end of a run follow.
            fitted_on: The first episodes that the forecast is fitted on. None fits none.
        """
        episodes, began = self._episodes, time.time()
        assert episodes is not None
        while True:
            try:
                if fitted_on is not None:
                    episodes.sampler.fit_after(fitted_on)
                self._take(episodes, count)
                if is_last:
                    episodes.check_at_the_end()
                break
            except RouteChanged:
                self._study.spend(0, -len(self))
                self._forget(episodes.sampler.dimension)
            except KeyboardInterrupt:
                episodes.sampler.stopped_by = "interrupt"
                break
        self._study.interrupted |= episodes.sampler.stopped_by == "interrupt"
        self._settle_the_account(0)
        self.seconds += time.time() - began

    def _take(self, episodes: EpisodeRun, count: float) -> None:
        sampler, (steps, more, seconds) = episodes.sampler, self._study.left
        if self._study.interrupted or self.is_settled or min(steps, more, seconds, count - len(self)) <= 0:
            sampler.stopped_by = "interrupt" if self._study.interrupted else sampler.stopped_by
            return
        totals = self.steps + steps, min(count, len(self) + more)
        budget, count_in_all = (int(total) if math.isfinite(total) else None for total in totals)
        limits = Limits(budget, count_in_all, seconds if math.isfinite(seconds) else None, True, may_widen=True)
        with contextlib.closing(sampler.episodes(limits)) as batches:
            for records in batches:
                self.tally = self.tally.plus(records, sampler, None, self._rng)
                self._columns.append({"return": records.returns, "margin": _least_margins(records), **records.labels})
                self._settle_the_account(len(records))
                if self.is_settled:
                    sampler.stopped_by = "requirement"
                    break

    @property
    def is_settled(self) -> bool:
        """Whether the method has a requirement, and it is shown to be met or missed."""
        required = self.method.require
        if required is None:
            return False
        low, high = self.interval
        return low >= required or high < required

    @property
    def is_dependent(self) -> bool:
        """Whether its episodes so far were seen to depend on earlier ones."""
        return bool(self._episodes and self._episodes.is_dependent) or pattern_in(self.failed) is not None

    def fitting_count(self, episodes_in_all: float) -> int:
        """The episodes to fit on: all so far, since they may have played a part in picking this trial, or more."""
        return max(len(self) + 1, int(FITTING_SHARE * episodes_in_all))

    def certificate(self, run: Run, confidence: float, **provenance: Any) -> EpisodeCertificate:
        """In its last turn, its certificate. That states the study's confidence, at which it holds however picked."""
        assert self._episodes is not None
        forecast = self.method.conclude(self.tally, self._episodes.sampler)
        run.record |= provenance
        return certificate_of(forecast, dataclasses.replace(self.method, confidence=confidence), run, self._episodes)


def _least_margins(records: EpisodeRecords) -> Array:
    least = np.full(len(records), np.nan)
    np.fmin.at(least, np.repeat(np.arange(len(records)), records.lengths), records.margins)
    return least
