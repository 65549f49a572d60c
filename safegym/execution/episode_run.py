"""A run of whole episodes: it takes the shortcuts that replays earn, and starts again without one that fails."""

import dataclasses
import json
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from safegym.draws.checks import set_states
from safegym.episodes import independence
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import Findings, ReplayTask, differs_from_the_original
from safegym.episodes.routes import EpisodeRoute, hopeful_route, policy_on, reseeded_generators, without_twin
from safegym.episodes.sampler import EpisodeSampler
from safegym.episodes.tasks import CHUNK_ROUTE, EpisodeTask
from safegym.errors import ArgumentError
from safegym.execution.evidence import Evidence, Picks
from safegym.execution.order import run_in_order
from safegym.execution.runs import Run
from safegym.helpers.heartbeat import naming_the_state_on_error
from safegym.problem.names import listed
from safegym.sampling.chunks import Chunk, Columns
from safegym.sampling.problem import DEFAULT_BUDGET
from safegym.sampling.units import unit_warnings
from safegym.simulators.carried import Carried, shown
from safegym.simulators.noise import draw_seed, stream

T = TypeVar("T")

SERIES = "episodes"
_REPLAYED_SHARE = 0.022  # of the run's steps, at each of the two checks
_LEAST_REPLAYED = 200  # steps, where no budget is set


class RouteChanged(Exception):
    """The episodes so far are dropped, and the run starts again on another route."""


class EpisodeRun:
    """Supervises the sampler of an open run.

    Args:
        purpose: What the episodes are for. A run folder serves one purpose only.
        series: The name of their series of seeds. An audit must not meet the certificate's own.
        traced: Whether all records need a trace.
    """

    def __init__(self, run: Run, purpose: dict[str, Any], *, series: str = SERIES, traced: bool = False) -> None:
        self._run, self._live = run, run.live
        self._series = series
        self._traced = traced
        self._was_moved = False
        self._remarks: list[str] = []
        self._fixed_noise: list[str] = []
        run.claim(purpose)
        self._plan = run.folder.read_plan() if run.folder else {}
        self.route = self._first_route()
        self.warnings = run.warn(unit_warnings(run.live, draw_seed(stream(run.seed, "checks")), []))
        run.learn_changes(run.live.changed_attributes(quick=False))
        self._runner = run.open_runner(CHUNK_ROUTE, in_one_process=run.live.batched)
        self._start_sampler()

    def move_to(self, run: Run) -> None:
        """Go on in another run of the same problem, since this one's was closed."""
        run.record["env"] = self._run.record["env"]
        self._run, self._live, self._was_moved = run, run.live, True
        self.sampler.live = run.live
        self.steps += run.live.trial_steps
        self._stand_in = policy_on(self.route, run.live)
        self._runner = run.open_runner(CHUNK_ROUTE, in_one_process=run.live.batched)

    def _first_route(self) -> EpisodeRoute:
        live, run = self._live, self._run
        with live.noise.borrowed(), naming_the_state_on_error():
            route = hopeful_route(live, run.placement.copies, self._remarks)
            if live.problem.sets_states:
                set_states.check_starts(live, stream(run.seed, "checks"))
            if not (live.batched or live.exclusive):
                follow_the_argument, self._fixed_noise = reseeded_generators(live)
                route = route.changed(passes_seed=bool(follow_the_argument))
        return EpisodeRoute(**self._plan["route"]) if "route" in self._plan else route

    def _start_sampler(self) -> None:
        live = self._live
        self._plan["route"] = dataclasses.asdict(self.route)
        self.steps = live.trial_steps + self._plan.get("dropped_steps", 0)
        self._stand_in = policy_on(self.route, live)
        self._evidence = Evidence(live.simulator.size, self._fixed_noise)
        horizon_is_known = self._run.record["states"]["horizon_given"] or live.time_limit
        self.sampler: EpisodeSampler = EpisodeSampler(
            live,
            self,
            copies=self.route.copies,
            horizon=live.problem.horizon if horizon_is_known else None,
            progress=self._run.placement.progress,
            plan=self._plan,
            keep_plan=self._keep_plan,
        )

    def _keep_plan(self) -> None:
        if self._run.folder:
            self._run.folder.keep_plan(self._plan)

    def sample(self, use: Callable[[EpisodeSampler], T]) -> T:
        """What `use` makes of the episodes, once the checks at their end have passed."""
        while True:
            try:
                result = use(self.sampler)
                self.check_at_the_end()
                return result
            except RouteChanged:
                continue

    # What the sampler asks of its supervisor.

    def chunk(self, index: int, first: int, count: int, step_limit: float, deadline: float) -> Chunk:
        """The chunk that has this index, and begins with the episode `first`."""
        task = EpisodeTask(self.route, self._series, first, self._stand_in, self._traced)
        alone = self.route.one_env or index == 0
        return Chunk(
            task, self._run.seed, self.stage, index, count, step_limit=step_limit, deadline=deadline, alone=alone
        )

    @property
    def stage(self) -> str:
        """The name of the chunks. Those of a route that was dropped keep theirs."""
        return f"{self._series}{len(self._plan.get('dropped', ())) or ''}"

    def run_chunks(self, chunks: list[Chunk]) -> Generator[Columns, None, None]:
        """Their columns, in order."""
        return run_in_order(chunks, self._runner, self._run.folder, may_repeat=False)

    def steps_under_way(self) -> float:
        """A count that rises with each step."""
        return self._runner.steps() or self.steps

    @property
    def steps_in_the_budget(self) -> int:
        """The steps so far. A default budget is for the episodes that count, and not for many that were dropped."""
        return int(self.steps - self._plan.get("forgiven_steps", 0))

    def steps_to_keep(self) -> int:
        """The steps that the replays still to come may take."""
        if self._live.batched or not self.sampler.limits.steps:
            return 0
        if self._evidence.replayed is None:
            return 3 * self._replay_steps()
        return self._replay_steps() if self._evidence.replayed.env_step is None else 0

    def inspect(self, chunk: Chunk, columns: Columns, records: EpisodeRecords) -> None:
        """Count and check a chunk before its episodes are used."""
        self.steps += int(columns["steps"][0])
        noticed = json.loads(columns["noticed"][0]) if "noticed" in columns else {}
        self._run.learn_changes([*map(json.loads, columns.get("changed", ())), *noticed.get("changed", ())])
        self._evidence.add_outcomes(records)
        self._follow_up(noticed)
        self._look_for_hidden_resets(records)
        if self._evidence.repeats.add(records) and (self._has_several_envs or self._was_moved):
            self._evidence.refuse_repeats()
        if not self._live.batched:
            self._evidence.picks.add(records, stored="stored" in columns)
            if self._evidence.replayed is None and self.sampler.stopped_by != "interrupt":
                self._replay(early=True)

    # The checks.

    @property
    def _has_several_envs(self) -> bool:
        spread = self._runner.parallel and not self.route.one_env
        return spread or self.route.copies > 1 or self._live.simulator.size > 1

    def _follow_up(self, noticed: dict[str, Any]) -> None:
        if "carried" in noticed:
            self._evidence.carried = Carried(noticed["carried"]["growth"], tuple(noticed["carried"]["untried"]))
        if "no_copies" in noticed:
            self._drop(self.route.changed(copies=1), f"The env has no equal copies. {noticed['no_copies']}")
        if noticed.get("functions_remember") and self._live.batched:
            raise ArgumentError(
                "A function given as unsafe, success or features changes as it is called, and the slots of a batched "
                "env would share that memory. Make it an object with reset(), or use text with total, ever or held."
            )
        if noticed.get("functions_remember"):
            self._drop(self.route.changed(copies=1, twin=False), "One of your functions remembers earlier steps.")
        if noticed.get("staggered"):
            self._drop(self.route.changed(skips_first=True), "The env cuts its slots' first episodes short.")

    def _look_for_hidden_resets(self, records: EpisodeRecords) -> None:
        if (
            self.route.loses_last
            or self._evidence.last_states_seen > 1000
            or not self._live.problem.rule.reads_the_observation
        ):
            return
        self._evidence.last_states_seen += len(records)
        if independence.hides_last_states(records):
            reason = "The env resets itself inside step, so the observation that ends an episode is the next one's."
            self._drop(self.route.changed(loses_last=True), reason)

    def _replay_steps(self) -> int:
        """A share of the run, or a whole episode where the count of failures rests on the replay."""
        sampler, route = self.sampler, self.route
        steps = int(_REPLAYED_SHARE * sampler.expected_steps())
        if not sampler.limits.steps:
            steps = max(steps, _LEAST_REPLAYED)
        at_stake = route.copies > 1 or route.arrays or self._evidence.picks.any_stored
        return max(steps, sampler.lengths.longest if at_stake else 1)

    def _replay(self, early: bool) -> None:
        picks, sampler = self._evidence.picks, self.sampler
        if not picks.episodes():
            return
        left = (sampler.limits.steps or np.inf) - self.steps_in_the_budget
        step_limit = min(self._replay_steps(), left // 2 if early else left)
        self._evidence.picks = Picks()
        age = max(sampler.lengths.count, sampler.expected_steps() / sampler.lengths.mean) * self._has_several_envs
        task = ReplayTask(
            self.route, self._series, picks.episodes(), self._stand_in, self._evidence.carried, age, early
        )
        chunk = Chunk(
            task, self._run.seed, f"replay-{self.stage}", early, 1, step_limit=step_limit, alone=True, stored=False
        )
        [columns] = self.run_chunks([chunk])
        found: Findings = columns["findings"][0]
        self.steps += found.steps

        self._weigh(found, stored=picks.any_stored)
        self._live.observations = [row for episode in found.observations for row in episode] or self._live.observations
        if found.policy_step is not None and found.policy_changed:
            self._evidence.policy_carries = True
        if self._evidence.replayed and found.policy_step is None:
            found = dataclasses.replace(found, policy_step=self._evidence.replayed.policy_step)
        self._evidence.replayed = found

    def _weigh(self, found: Findings, stored: bool) -> None:
        """Drop the shortcut that a replay speaks against, or note what it showed of the env."""
        route, carried = self.route, self._evidence.carried
        departs = found.env_step is not None
        where = f"Run again alone, an episode went otherwise from step {found.env_step}."
        if departs and stored and found.repeats_itself and self._run.folder:
            difference = f"a stored episode, run again, goes otherwise from step {found.env_step}, as after an edit"
            raise self._run.folder.refusal("env or condition", difference)
        if departs and route.twin:
            self._drop(without_twin(self._live, route, self._run.placement.copies, self._remarks), where)
        # With noise that no seed reaches, nothing can be replayed and nothing is seen to differ.
        is_only_noise = departs and not (found.repeats_itself or carried.untried)
        on_their_word = is_only_noise and (route.copies == 1 or self._run.placement.copies)
        if self._has_several_envs and not (on_their_word or self._live.exclusive):
            alone = route.changed(copies=1, twin=False, one_env=True)
            if departs:
                self._drop(alone.changed(one_env=not is_only_noise), where)
            if found.age_matters or carried.untried:
                names = listed([shown(path) for path in carried.untried or carried.growth][:3])
                self._drop(alone, f"The env carries {names} from one episode to the next, which copies would not.")
            if found.policy_step is not None and (route.copies > 1 or found.policy_changed):
                reason = f"Given an episode alone, the policy acted otherwise at step {found.policy_step}."
                self._drop(alone.changed(one_env=route.copies == 1), reason)
        if route.arrays and differs_from_the_original(self._live.given_policy.without_arrays(), found):
            self._drop(route.changed(arrays=False), "The policy's network acted otherwise in NumPy than in torch.")
        self._evidence.env_carries |= departs and bool(carried.untried or carried.growth)
        if departs and (self._evidence.env_carries or not is_only_noise):
            kept = [shown(path) for path in (*carried.untried, *carried.growth)][:3]
            self._evidence.dependence = f"{where} The env carries {listed(kept)} through a reset." if kept else where

    def _drop(self, route: EpisodeRoute, reason: str) -> None:
        lost = [name for name in self.route.shortcuts() if name not in route.shortcuts()]
        lost += ["workers"] * (self._runner.parallel and route.one_env and not self.route.one_env)
        dropped = f"So the run started again without {' and '.join(lost)}." if lost else "So the run started again."
        limits = self.sampler.limits
        if limits.budget and self.steps > limits.budget / 2:
            raise ArgumentError(
                f"{reason} The episodes so far must be dropped, and most of the budget is spent. Run again with "
                "copies=1 and no workers, or with a larger budget."
            )
        self._plan["dropped"] = [*self._plan.get("dropped", ()), f"{reason} {dropped}"]
        self._plan["dropped_steps"] = self.steps - self._live.trial_steps
        if not limits.budget and self.steps > DEFAULT_BUDGET / 10:
            self._plan["forgiven_steps"] = self.steps
        self._plan["rounds"] = []
        self._plan.pop("fitting_count", None)
        self.route = route
        self._start_sampler()
        self._keep_plan()
        raise RouteChanged

    def check_at_the_end(self) -> None:
        """Replay again, and refuse episodes whose failures drift or cycle. It may raise `RouteChanged`."""
        interrupted = self.sampler.stopped_by == "interrupt"
        unchecked = self._evidence.replayed is None or self._evidence.replayed.env_step is None
        if not self._live.batched and unchecked and (not interrupted or self._has_several_envs):
            self._replay(early=self._evidence.replayed is None)
        if self._live.batched and self._evidence.repeats.needs_a_second_round and not interrupted:
            self._run_a_second_round()
        self._evidence.refuse_patterns(
            lags=(1, self.route.copies, self._live.simulator.size), independent=self._live.problem.independent
        )

    def _run_a_second_round(self) -> None:
        count = self.sampler.lengths.count
        left = (self.sampler.limits.budget or np.inf) - self.steps
        chunk = dataclasses.replace(self.chunk(-1, count, count, left, np.inf), stored=False)
        [columns] = self.run_chunks([chunk])
        self.steps += int(columns["steps"][0])
        self._evidence.repeats.add(EpisodeRecords.from_columns(columns))
        self._evidence.refuse_repeats()

    # What the result says of the run.

    def doubts(self) -> list[str]:
        """Reasons not to rely on the statements."""
        is_varied = self._run.record.get("ranges")  # then the agent's own returns are no measure
        return self._evidence.doubts({} if is_varied else self._live.given_policy.origin)

    @property
    def is_dependent(self) -> bool:
        """Whether the episodes were seen to depend on earlier ones."""
        return self._evidence.is_dependent

    def finish(self) -> dict[str, Any]:
        """What a result records of the run."""
        live, route, longest = self._live, self.route, self.sampler.lengths.longest
        replays = self._evidence.replayed is not None and self._evidence.replayed.env_step is None
        shortcuts = [*["a seed for each episode"] * replays, *route.shortcuts()]
        notes = [*self.warnings, *self._run.policy_notes(), *self._plan.get("dropped", ())]
        if live.batched and self.steps > DEFAULT_BUDGET == self.sampler.limits.steps and not self.sampler.limits.budget:
            size = live.simulator.size
            notes.append(f"The default budget grew to {self.steps:,} steps, to hold an episode of all {size:,} slots.")
        if live.batched and self._run.wants_workers:
            notes.append("A batched env runs in this process, so the workers were not used.")
        if self._evidence.repeats.all_alike and live.problem.dimension:
            notes.append("All episodes looked the same, so the result is about that one episode.")
        record = self._run.finished_record()
        if longest > record["states"]["episode_steps"]:  # a wrapper spreads the time limit out
            record["states"] = record["states"] | {"episode_steps": live.longest_episode}
        return record | {
            "route": "batched" if live.batched else "vector" if route.twin else "episodes",
            "copies": route.copies,
            "episode_route": dataclasses.asdict(route)
            | {"one_env": False, "series": self._series, "stage": self.stage},
            "shortcuts": shortcuts,
            "checks": [*self._remarks, *(["Episodes that were run again alone agreed at every step."] * replays)],
            "replay_caution": self._evidence.replay_caution(self._has_several_envs),
            "notes": notes,
        }

    @property
    def cut_at(self) -> int | None:
        """The steps after which safegym itself ended some episodes, if it did."""
        cut = self._live.longest_episode
        return cut if self.sampler.lengths.longest >= cut else None
