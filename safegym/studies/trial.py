"""One run of episodes that a study takes up several times, in turns."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.issuer import certificate_of_a_stream
from safegym.episodes.independence import pattern_in
from safegym.episodes.plan import Limits, RunPlan
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.seeding import SERIES
from safegym.episodes.source import EpisodeSource
from safegym.episodes.stream import EpisodeStream
from safegym.methods.driver import FITTING_SHARE, Driver, E
from safegym.methods.episodes import Episodes
from safegym.methods.estimators.base import Estimator, Outcomes, Settings
from safegym.methods.estimators.measures import MeasureValues
from safegym.problem.problem import ProblemArguments
from safegym.problem.provenance import Provenance
from safegym.simulators.resolving import open_problem
from safegym.stats.seeds import rng_for
from safegym.studies.study import Study
from safegym.studies.systems import SystemMaker, no_failure_error
from safegym.utils.validation import Array, Columns

PILOT = 16  # episodes, to learn what one costs


@dataclasses.dataclass(frozen=True)
class _EpisodeColumns(Estimator):
    """Keeps each episode's return, its least margin and its labels, by which a study steers."""

    name = "columns"

    parts: tuple[Columns, ...] = ()

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        least_margins = np.full(len(records), np.nan)
        np.fmin.at(least_margins, np.repeat(np.arange(len(records)), records.lengths), records.margins)
        columns = {"return": records.returns, "margin": least_margins, **records.labels}
        return dataclasses.replace(self, parts=(*self.parts, columns))


@dataclasses.dataclass(frozen=True)
class _KeptRecords(Estimator):
    """Keeps the records themselves."""

    name = "records"

    parts: tuple[EpisodeRecords, ...] = ()

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        return dataclasses.replace(self, parts=(*self.parts, records))


class _Kept(EpisodeSource):
    """Some of a stream's episodes, handed out again."""

    is_complete = True

    def __init__(self, stream: EpisodeStream, parts: Sequence[EpisodeRecords]) -> None:
        self.rule = stream.rule
        self.state_names = stream.state_names
        self.horizon = stream.horizon
        self.plan = RunPlan(discarded=stream.plan.discarded)
        self.plan.adopt(Limits(episodes=sum(map(len, parts)), may_stop_early=True))
        self._parts = parts

    def take(self, limits: Limits) -> Generator[EpisodeRecords, None, None]:
        yield from (records for records in self._parts if len(records))


class Trial:
    """The episodes of one env and one policy so far.

    Args:
        name: That of its folder, within the study's.
        method: Its confidence is this trial's share of the study's.
        series: Trials of one series meet the same seeds.
        keeps_records: Whether it keeps the records of its episodes, with their traces, and estimates nothing on the
            way.
        extra: Estimators of the study's own, which `estimator` gives back.

    Attributes:
        steps, seconds: What it has taken of the study's limits.
    """

    def __init__(
        self,
        study: Study,
        name: str,
        system: SystemMaker,
        arguments: ProblemArguments,
        method: Episodes,
        series: str = SERIES,
        *,
        keeps_records: bool = False,
        extra: Sequence[type[Estimator]] = (),
    ) -> None:
        self.method = method
        self.steps = 0
        self.seconds = 0.0
        self.was_opened = False
        self._study = study
        self._name = name
        self._system = system
        self._arguments = arguments | {"whole_episodes": True}
        self._series = series
        self._keeps_records = keeps_records
        self._extra = extra
        self._counted_episodes = 0
        self._driver: Driver | None = None

    def _open(self) -> Driver:
        options = self._study.options_of(self._name)
        live = open_problem(*self._system(), self._arguments, options.timeout)
        self.was_opened = True
        if not live.problem.rule.is_stated:
            live.close()
            raise no_failure_error()
        traced = self._keeps_records or live.problem.keeps_observations
        self.stream = self._study.cleanup.enter_context(
            EpisodeStream(live, options, {"name": "trial"}, series=self._series, traced=traced)
        )
        if self._keeps_records:
            return Driver(
                self.stream, lambda: [kind(Settings.of(self.stream)) for kind in (_EpisodeColumns, _KeptRecords)]
            )
        return self.method.driver(self.stream, self._new_rng, _EpisodeColumns, *self._extra)

    def _new_rng(self) -> np.random.Generator:
        return rng_for(self._study.seed, "method", self._name)

    def estimator(self, kind: type[E]) -> E:
        """One of the `extra` estimators, once it has had a turn."""
        assert self._driver is not None
        return self._driver.estimator(kind)

    @property
    def records(self) -> Sequence[EpisodeRecords]:
        """Those of its episodes so far, if it keeps them."""
        return self._driver.estimator(_KeptRecords).parts if self._driver else ()

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Have its stream open for a block."""
        if self._driver is None:
            self._driver = self._open()
        else:
            self.stream.resume()
        try:
            self._account()
            yield
        finally:
            self.stream.pause()

    @property
    def outcomes(self) -> Outcomes:
        """Those of its episodes so far."""
        return self._driver.outcomes if self._driver else Outcomes()

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def failed(self) -> Array:
        """Whether each episode is known to have failed."""
        return self.outcomes.failed

    @property
    def maybe_failed(self) -> Array:
        """Whether each episode failed or is unknown."""
        return np.asarray(self.outcomes.failed | self.outcomes.unknown)

    @property
    def interval(self) -> tuple[float, float]:
        """Bounds on the chance of a safe episode, which hold at every turn at once."""
        return self.method.interval(self._driver) if self._driver else (0.0, 1.0)

    @property
    def is_settled(self) -> bool:
        """Whether the method has a requirement, and it is shown to be met or missed."""
        return self._driver is not None and not self._keeps_records and self.method.is_settled(self._driver)

    @property
    def is_dependent(self) -> bool:
        """Whether its episodes so far were seen to depend on earlier ones."""
        return self._driver is not None and (self.stream.evidence.is_dependent or pattern_in(self.failed) is not None)

    def column(self, name: str) -> Array:
        """For each episode its `return`, its least `margin`, or a label such as `seed`."""
        parts = self._driver.estimator(_EpisodeColumns).parts if self._driver else ()
        return np.concatenate([np.empty(0), *(columns[name] for columns in parts)])

    def measures(self) -> Mapping[str, Any]:
        """The bounds on its measures as plain data, which hold together with its interval."""
        driver = self._driver
        if driver is None or not (len(self) and self.stream.rule.measures):
            return {}
        delta = driver.delta_of(MeasureValues, self.method.delta)
        return driver.estimator(MeasureValues).findings(driver.outcomes, delta)["measures"]  # type: ignore[no-any-return]

    @property
    def cost(self) -> float:
        """The share of the study's limits that one episode takes."""
        return self._study.share_of(self.steps, len(self), self.seconds) / max(len(self), 1)

    def _account(self) -> None:
        self._study.spend(self.stream.steps - self.steps, len(self) - self._counted_episodes)
        self.steps = self.stream.steps
        self._counted_episodes = len(self)

    def _limits_for(self, count: float) -> Limits | None:
        """The limits under which it comes to `count` episodes, or None if it is to run no more."""
        steps, episodes, seconds = self._study.left
        if self._study.interrupted or self.is_settled or min(steps, episodes, seconds, count - len(self)) <= 0:
            return None
        count = min(count, len(self) + episodes)
        return Limits(
            budget=int(self.steps + steps) if math.isfinite(steps) else None,
            episodes=int(count) if math.isfinite(count) else None,
            seconds=seconds if math.isfinite(seconds) else None,
            may_stop_early=True,
            may_widen=True,
        )

    def extend(self, count: float, *, is_last: bool = False, fitting_count: int | None = None) -> None:
        """In its turn, run until there are `count` episodes, the requirement is settled or the study is over.

        Args:
            is_last: Whether the checks at the end of a run follow.
            fitting_count: How many of the first episodes models are fitted on. None fits none.
        """
        driver = self._driver
        assert driver is not None
        began = time.time()
        if self._study.interrupted:
            driver.stopped_by = "interrupt"

        def is_settled(_: Driver) -> bool:
            self._account()  # so that the progress bar moves
            return self.is_settled

        try:
            driver.run(self._limits_for(count), is_settled=is_settled, is_last=is_last, fitting_count=fitting_count)
        except KeyboardInterrupt:
            driver.stopped_by = "interrupt"
        self._study.interrupted |= driver.stopped_by == "interrupt"
        self._account()
        self.seconds += time.time() - began

    def spend_share(self, share: float, *, pilot: int = PILOT, most: float = math.inf, is_last: bool = False) -> None:
        """In its turn, run a few episodes to learn what one costs, and then as many as take a share of the limits."""
        slots = self.stream.live.first.size
        self.extend(slots * math.ceil(max(pilot, 1) / slots))
        count = 0
        if len(self):
            count = self._study.decided(f"count of {self._name}", lambda: int(share / max(self.cost, 1e-12)))
        self.extend(slots * (int(min(count, most)) // slots), is_last=is_last)

    def fitting_count(self, episodes_in_all: float) -> int:
        """The episodes to fit on: all so far, since they may have played a part in picking this trial, or more."""
        return max(len(self) + 1, int(FITTING_SHARE * episodes_in_all))

    def certificate(
        self, confidence: float, more: Provenance | None = None, may_start_at: Callable[[Array], Array] | None = None
    ) -> EpisodeCertificate:
        """In its last turn, its certificate. That states the study's confidence, at which it holds however picked.

        Args:
            more: What its provenance has beside that of the run.
            may_start_at: For a trial that keeps its records, whether the episode from each start counts. None means
                all.
        """
        driver = self._driver
        assert driver is not None
        if self._keeps_records:
            parts = [one.only(may_start_at(one.first_states())) if may_start_at else one for one in self.records]
            driver = self.method.driver(_Kept(self.stream, parts), self._new_rng)
            driver.run(Limits())
        stated = dataclasses.replace(self.method, confidence=confidence)
        return certificate_of_a_stream(self.stream, driver, stated, self.method.delta, more)
