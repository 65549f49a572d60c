"""Recording the episodes or the draws of an open problem in a file."""

import dataclasses
from typing import Self

from safegym.draws.run import DrawRun
from safegym.draws.samples import Batch
from safegym.episodes.describing import cut_at, doubts_about
from safegym.episodes.plan import Limits
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.stream import EpisodeStream
from safegym.errors import warn
from safegym.logs.log import check_count
from safegym.logs.writer import check_target, episode_rows, write_draws, write_episodes
from safegym.methods.driver import Driver
from safegym.methods.estimators.base import Estimator, Outcomes, Settings
from safegym.methods.estimators.measures import check_values
from safegym.runtime.options import RunOptions
from safegym.simulators.live import LiveEnvs
from safegym.utils.files import PathLike
from safegym.utils.validation import Columns, check_sample_size


@dataclasses.dataclass(frozen=True)
class _Rows(Estimator):
    """Keeps every episode as the rows of a time series."""

    parts: tuple[Columns, ...] = ()
    numbers: int = 0

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        if records.measured:
            check_values(records, self.settings.rule.measures)
        numbers = self.numbers + records.states.size + len(records) * records.states.shape[1]
        check_count(numbers, "The log")
        return dataclasses.replace(self, parts=(*self.parts, episode_rows(records)), numbers=numbers)


def collect_episodes(live: LiveEnvs, options: RunOptions, path: PathLike, count: int) -> None:
    """Write this many episodes."""
    with EpisodeStream(live, options, {"name": "collect", "sizes": [count]}, traced=True) as stream:
        driver = Driver(stream, lambda: [_Rows(Settings.of(stream))])
        driver.run(Limits(episodes=count))
        if driver.stopped_by == "interrupt":
            raise KeyboardInterrupt
        doubts = doubts_about(stream)
    warn(doubts)
    write_episodes(path, driver.estimator(_Rows).parts, live.problem, stream.seed, doubts, cut_at(stream))


def _keep_draws(batch: Batch) -> Columns:
    return {"draws": batch.successors, "exited": batch.exited}


def collect_draws(live: LiveEnvs, options: RunOptions, path: PathLike, n_states: int, n_draws: int) -> None:
    """Write `n_draws` successors of each of `n_states` states."""
    problem = live.problem
    numbers_a_state = n_draws * (2 * problem.dimension + 1)
    check_sample_size(n_states, n_draws, problem.horizon, numbers_a_state)
    check_target(path, n_states * numbers_a_state)
    purpose = {"name": "collect", "sizes": [n_states, n_draws]}
    with DrawRun(live, options) as run:
        run.check_for(purpose)
        samples = run.start(purpose).draw("collect", n_states, n_draws, _keep_draws)
        _, counts = run.finish()
        batch = Batch(samples.states, samples.extra["draws"], samples.extra["exited"], counts)
        write_draws(path, batch, problem, run.seed, run.has_memory)
