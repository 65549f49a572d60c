"""The stream of a problem's episodes. It owns the envs, the workers and the run folder, and has its route checked."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, Self

from safegym.draws.checks import set_states
from safegym.episodes.chunks import ChunkResult, EpisodeChunk, StoredEpisodes
from safegym.episodes.continuation import CatchUp, carried_since, state_after_a_reset
from safegym.episodes.evidence import Evidence
from safegym.episodes.plan import Limits, RunPlan
from safegym.episodes.records import KEPT_FAILURES, EpisodeRecords
from safegym.episodes.route_check import RouteCheck, carries_in_words, in_one_env
from safegym.episodes.routes import EpisodeRoute, first_route, policy_on
from safegym.episodes.schedule import Schedule
from safegym.episodes.seeding import SERIES, first_seed, prepare
from safegym.episodes.source import EpisodeSource, Restart
from safegym.errors import ArgumentError, warn
from safegym.introspection.carried import shown
from safegym.problem.problem import DEFAULT_BUDGET
from safegym.problem.provenance import shown_names
from safegym.runtime.options import RunOptions
from safegym.runtime.order import run_in_order
from safegym.runtime.progress import TimeEstimate, progress_bar
from safegym.runtime.runners import Runner
from safegym.runtime.threads import single_threaded
from safegym.runtime.watchdog import watchdog
from safegym.simulators.describing import claim_folder
from safegym.simulators.live import LiveEnvs, reopen
from safegym.simulators.makers import is_env
from safegym.simulators.units import unit_warnings
from safegym.simulators.workers import check_workers, start_runner
from safegym.stats.seeds import draw_seed, rng_for
from safegym.storage.run_folder import open_folder


class EpisodeStream(EpisodeSource):
    """Yields records in order of index, whatever order they finish in; or a `Restart`, if its route proves wrong.

    It is open from the start, and until `close`. A study calls `pause` and `resume` between its turns.

    Args:
        live: The open problem, which the stream now owns.
        purpose: What the episodes are for. A run folder serves one purpose only.
        series: The name of their series of seeds. An audit must not meet the certificate's own.
        traced: Whether all records need a trace.

    Attributes:
        remarks, notes: What `check` says of the route, and what a certificate must say of it.
    """

    def __init__(
        self,
        live: LiveEnvs,
        options: RunOptions,
        purpose: Mapping[str, Any],
        *,
        series: str = SERIES,
        traced: bool = False,
    ) -> None:
        self.live = live
        self.options = options
        self.series = series
        self.rule = live.problem.rule
        self.state_names = shown_names(live.problem.provenance)
        horizon_is_known = (
            live.problem.provenance["states"]["horizon_given"] or live.time_limit or live.problem.cut_after
        )
        self.horizon = live.problem.horizon if horizon_is_known else None
        self.remarks: list[str] = []
        self.notes: list[str] = []
        self._has_had_another_env = False
        self._traced = traced
        self._runner: Runner | None = None
        self._turn = contextlib.ExitStack()
        try:
            check_workers(live, options)
            self._begin_turn()
            if self.folder:
                claim_folder(self.folder, live, purpose, self.seed)
            self.plan = RunPlan(**self.folder.read_plan()) if self.folder else RunPlan()
            self._check_before_any_step()
            self._runner = start_runner(live, options)
            self._start_route()
        except BaseException:
            self.close()
            raise

    def _check_before_any_step(self) -> None:
        """Choose the first route, and warn of a safe set in the wrong units."""
        live = self.live
        with live.noise.borrowed(), live.activity.in_user_code():
            self.route, self._fixed_noise = first_route(live, self.options.copies, self.remarks)
            if live.problem.sets_states:
                set_states.check_starts(live, rng_for(self.seed, "checks"))
            if self.plan.route:
                self.route = EpisodeRoute.from_dict(self.plan.route)
            elif self.route.copies > 1 and not live.problem.independent:
                # A count of resets shows now, and then no episode has to be dropped.
                prepare(live, live.single, self.route, first_seed(self.seed, self.series))
                if carried := carried_since(state_after_a_reset(live), live).paths(env_has_noise=True):
                    self.route = in_one_env(self.route)
                    self.notes.append(carries_in_words(carried))
        warnings = unit_warnings(live, draw_seed(rng_for(self.seed, "checks")), [])
        warn(warnings)
        self.notes += warnings
        live.learn_changes(live.changed_attributes(quick=False))

    def _start_route(self) -> None:
        self.plan.route = self.route.to_dict()
        self.schedule = Schedule(self.live, self.plan, self.route.copies)
        self.evidence = Evidence(self.live.first.size, self._fixed_noise)
        self._stand_in = policy_on(self.route, self.live)
        self._check = RouteCheck(self._chunk(0, 0, 0, math.inf), self.schedule, self.evidence, self.options.copies)
        self._chunk_steps = 0
        self._held: EpisodeRecords | None = None
        self._last_stored: ChunkResult | None = None

    # The life of the envs.

    def _begin_turn(self) -> None:
        self.folder, self.seed = open_folder(self.options, self._turn)
        self.options = dataclasses.replace(self.options, seed=self.seed)
        self._turn.enter_context(watchdog(self.live.activity, self.options.timeout))
        self._turn.enter_context(single_threaded())

    def pause(self) -> None:
        """End a turn. The envs are closed, unless a new one would forget what the old one carries."""
        self._turn.close()
        if is_env(self.live.problem.env) or not self.evidence.carried:
            self._close_envs()

    def resume(self) -> None:
        """Begin another turn."""
        if self._runner is None:
            observations = self.live.observations
            trial_steps = self.live.trial_steps
            self.live = reopen(self.live.problem, self.options.timeout)
            self.live.observations = observations
            self.live.trial_steps = trial_steps
            self._runner = start_runner(self.live, self.options)
            self._has_had_another_env = True
        self._begin_turn()

    def _close_envs(self) -> None:
        runner, self._runner = self._runner, None
        with contextlib.closing(self.live):
            if runner:
                runner.close()

    def close(self) -> None:
        """Close the envs, the workers and the folder."""
        with self._turn:
            self._close_envs()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # Running chunks.

    @property
    def runner(self) -> Runner:
        """Where the chunks run."""
        assert self._runner is not None, "the stream is paused or closed"
        return self._runner

    @property
    def stage(self) -> str:
        """The name of this route's chunks. Those of a route that was dropped keep theirs."""
        return f"{self.series}{len(self.plan.dropped) or ''}"

    @property
    def steps(self) -> int:
        """The simulator steps so far, with those of checks and of dropped episodes."""
        return self.live.trial_steps + self.plan.dropped_steps + self._chunk_steps + self._check.steps

    @property
    def _steps_in_budget(self) -> int:
        return self.steps - self.plan.forgiven_steps

    @property
    def has_several_envs(self) -> bool:
        """Whether the episodes run in copies, slots or workers."""
        in_workers = self.runner.is_parallel and not self.route.one_env
        return in_workers or self.route.copies > 1 or self.live.first.size > 1

    def _chunk(self, index: int, first: int, count: int, step_limit: float, deadline: float = math.inf) -> EpisodeChunk:
        """The chunk of this route that has this index, and begins with the episode `first`."""
        return EpisodeChunk(
            route=self.route,
            seed=self.seed,
            series=self.series,
            stage=self.stage,
            index=index,
            first=first,
            count=count,
            step_limit=step_limit,
            deadline=deadline,
            policy=self._stand_in,
            traced=self._traced or self.evidence.n_failed < KEPT_FAILURES,  # a kept failure stores its actions
            carried=self.evidence.carried_state.changed,
        )

    def save_plan(self) -> None:
        if self.folder:
            self.folder.keep_plan(dataclasses.asdict(self.plan))

    def _next_chunks(self, deadline: float) -> list[EpisodeChunk]:
        schedule = self.schedule
        planned_rounds = len(self.plan.rounds)
        steps_spent = self._steps_in_budget
        if schedule.limits.steps and not self.live.batched:
            steps_spent += self._check.steps_to_keep()
        sizes = schedule.next_round(steps_spent)
        if len(self.plan.rounds) > planned_rounds:
            self.save_plan()
        chunks = []
        first = schedule.next_episode
        for index, (count, step_limit) in enumerate(sizes, schedule.n_chunks):
            chunks.append(self._chunk(index, first, count, step_limit, deadline))
            first += count
        return chunks

    def take(self, limits: Limits) -> Generator[EpisodeRecords | Restart, None, None]:
        self.plan.adopt(limits)
        self.schedule.limits = limits
        self.stopped_by = None
        deadline = time.time() + (limits.seconds or math.inf)
        with self._showing_progress(limits) as show_progress:
            while not self.stopped_by and (chunks := self._next_chunks(deadline)):
                restart = yield from self._take_round(chunks, show_progress)
                if restart:
                    self._start_again(restart)
                    yield restart

    def _take_round(
        self, chunks: list[EpisodeChunk], show_progress: Callable[[], None]
    ) -> Generator[EpisodeRecords, None, Restart | None]:
        cache = StoredEpisodes(self.folder) if self.folder else None
        # An env that carries state may have to catch up between two chunks, so its chunks do not run ahead.
        groups = [[chunk] for chunk in chunks] if self.evidence.carried else [chunks]
        for group in groups:
            if restart := self._catch_up(group[0]):
                return restart
            results = run_in_order(group, self.runner, cache, while_waiting=show_progress)
            with contextlib.closing(results):
                for chunk, result in zip(group, results, strict=True):
                    records = self._count(chunk, result)
                    show_progress()
                    restart = self._check.inspect(result, records, self.live)
                    if not restart:
                        self._refuse_repeats(records)
                        self.evidence.refuse_unseen_keys(is_last=False)
                    if not restart and self.evidence.replayed is None and self.stopped_by != "interrupt":
                        restart = self._check.replay(
                            self.live, self.runner, self._steps_left, self.has_several_envs, self.folder
                        )
                        self.save_plan()
                    if restart := restart or self._keep_to_one_env():
                        return restart
                    # A cut-off episode drops all that come after it. If the run goes on, it counts as unknown.
                    if self._held is not None:
                        yield from self._held.parts(len(self._held))
                    self._held = records.part(records.whole) if records.whole < len(records) else None
                    yield from records.parts(records.whole)
                    if self.stopped_by:
                        return None
        self.schedule.n_rounds += 1
        return self._check.replay_first_steps(self.live, self.runner, self._steps_left)

    def _count(self, chunk: EpisodeChunk, result: ChunkResult) -> EpisodeRecords:
        self._chunk_steps += result.steps
        self.live.learn_changes(result.changed)
        self._last_stored = result if result.is_stored else None
        self._has_had_another_env |= result.is_stored
        if result.interrupted:
            self.stopped_by = "interrupt"
        elif time.time() > chunk.deadline:
            self.stopped_by = "clock"
        return self.schedule.add(chunk, result.records)

    @property
    def _steps_left(self) -> float:
        return (self.schedule.limits.steps or math.inf) - self._steps_in_budget

    def _refuse_repeats(self, records: EpisodeRecords) -> None:
        if self.evidence.repeats.add(records) and (self.has_several_envs or self._has_had_another_env):
            self.evidence.refuse_repeats()
            if self.live.batched and not self.live.problem.independent:
                self.evidence.refuse_slots_of_one_game()

    def _keep_to_one_env(self) -> Restart | None:
        """An env that carries state gets no copies and no workers. The first chunk never ran on a worker's env."""
        carried = self.evidence.carried
        if not carried or self.route.one_env or self.live.batched or self.live.problem.independent:
            return None
        if self.route.copies > 1:
            return Restart(in_one_env(self.route), carries_in_words(carried))
        if self.runner.is_parallel:
            warn([carries_in_words(carried)])
        self.route = in_one_env(self.route)
        return None

    def _catch_up(self, chunk: EpisodeChunk) -> Restart | None:
        """Before the first chunk that a run folder lacks, bring the env to where the stored episodes left theirs."""
        evidence = self.evidence
        if self._last_stored is None or not evidence.carried or self.live.problem.independent:
            return None
        if self.folder and self.folder.has_chunk(chunk.stage, chunk.index):
            return None
        task = CatchUp(
            route=self.route,
            first_seed=first_seed(self.seed, self.series),
            paths=evidence.carried_state.changed,
            values=self._last_stored.carried_values,
            episodes=chunk.first // self.live.first.size + self.schedule.n_chunks,
        )
        if self.runner.run(task):
            return None
        reason = (
            f"The env carries {shown(evidence.carried)} from one episode to the next, and a new env could not be "
            "brought to where the episodes in run_dir left off."
        )
        return Restart(self.route, reason, by_chance=evidence.replays_differ, new_env=True)

    @contextlib.contextmanager
    def _showing_progress(self, limits: Limits) -> Iterator[Callable[[], None]]:
        """Yield a function that updates the bar, and the estimate of the time."""
        total, unit = (limits.steps, " steps") if limits.steps else (limits.episodes, " episodes")
        estimate = TimeEstimate(
            steps_taken=lambda: self.runner.worker_steps or max(self.live.activity.steps, self.steps),
            steps_in_all=lambda: self.schedule.expected_steps(),
        )
        tells_the_time = self.options.progress is not False and not limits.seconds
        with progress_bar(self.options.progress, total, "episodes", unit) as bar:

            def show_progress() -> None:
                bar.update((self._steps_in_budget if limits.steps else self.schedule.lengths.count) - bar.n)
                if tells_the_time:
                    estimate.update()

            self.live.activity.on_step = estimate.update if tells_the_time else None
            try:
                yield show_progress
            finally:
                self.live.activity.on_step = None

    def _start_again(self, restart: Restart) -> None:
        plan = self.plan
        limits = self.schedule.limits
        if restart.new_env or (not limits.budget and self.steps > DEFAULT_BUDGET / 10):
            plan.forgiven_steps = self.steps  # a default budget is for the episodes that count
        if limits.budget and self._steps_in_budget > 0.9 * limits.budget:
            raise ArgumentError(
                f"{restart.reason} The episodes so far must be dropped, and most of the budget is spent. Run again "
                "with copies=1 and no workers, or with a larger budget."
            )
        lost = [name for name in self.route.optimisations() if name not in restart.route.optimisations()]
        if self.runner.is_parallel and restart.route.one_env and not self.route.one_env:
            lost.append("workers")
        without = f" without {' and '.join(lost)}" if lost else ""
        plan.dropped.append(f"{restart.reason} So the run started again{without}.")
        plan.dropped_steps = self.steps - self.live.trial_steps
        if restart.by_chance:
            failed = self.evidence.failed
            plan.discarded = plan.discarded[0] + len(failed), plan.discarded[1] + int(failed.sum())
        plan.rounds = []
        plan.fitting_count = None
        if restart.new_env:
            self.close()
            self.resume()
        self.route = restart.route
        self._start_route()
        self.schedule.limits = limits
        self.save_plan()

    def finish(self, interrupted: bool) -> Restart | None:
        if self.live.batched:
            if not interrupted:
                steps_left = (self.schedule.limits.budget or math.inf) - self.steps
                self._check.look_for_a_shared_seed(self.runner, steps_left)
                if not self.live.problem.independent:
                    self.evidence.refuse_slots_of_one_game()
        elif not self.evidence.replays_differ and (self.has_several_envs or not interrupted):
            restart = self._check.replay(self.live, self.runner, self._steps_left, self.has_several_envs, self.folder)
            self.save_plan()
            restart = restart or self._check.replay_first_steps(self.live, self.runner, self._steps_left)
            if restart:
                self._start_again(restart)
                return restart
        self.evidence.refuse_unseen_keys(is_last=True)
        lags = 1, self.route.copies, self.live.first.size
        self.evidence.refuse_patterns(lags, self.live.problem.independent)
        return None
