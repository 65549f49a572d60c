"""Running one chunk of episodes, in whichever process has the problem open."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.episodes.batched_slots import BatchedSlots
from safegym.episodes.loop import Allowance, Slots, Work, run_episodes
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.separate_slots import SeparateSlots
from safegym.episodes.shared_memory import MemoryWitness
from safegym.errors import SafeGymError
from safegym.helpers.fingerprints import fingerprint
from safegym.helpers.validation import Array
from safegym.policies.base import Policy
from safegym.sampling.chunks import Chunk, Columns, Route
from safegym.sampling.live import LiveProblem
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.carried import Carried, after_reset
from safegym.simulators.noise import SEED_LIMIT, EpisodeSeeder, draw_seed, stream
from safegym.simulators.single import SingleEnv
from safegym.simulators.twin import Twin

# What the runners need to know. Nothing has shown yet that a seed fixes a chunk, so one that is lost is not repeated.
CHUNK_ROUTE = Route("episodes", reproducible=False)

_SEEDS_A_BLOCK = 4096


def episode_seeds(seed: int, series: str, first: int, count: int) -> Array:
    """The seeds of some episodes. Each depends on its index alone, so that policies can meet the same ones."""
    blocks = range(first // _SEEDS_A_BLOCK, (first + count) // _SEEDS_A_BLOCK + 1)
    seeds = [stream(seed, series, "seeds", block).integers(SEED_LIMIT, size=_SEEDS_A_BLOCK) for block in blocks]
    return np.concatenate(seeds)[first % _SEEDS_A_BLOCK :][:count]


def prepare(live: LiveProblem, env: SingleEnv, route: EpisodeRoute, first_seed: int) -> None:
    """Make an env ready for a route. It is seeded once, as in the plain loop, and each episode then gets generators."""
    env.loses_last = route.loses_last
    if route.released:
        env.seeder = None
        return
    if env.seeder is None:
        env.reset(first_seed)
    env.seeder = EpisodeSeeder(env.env, live.noise, route.passes_seed)


def first_seed(seed: int, series: str, episode: int = 0) -> int:
    """The one seed that an env's `reset` is given, if this is the first episode that it runs."""
    return draw_seed(stream(seed, series, "first reset", episode))


def work_for(live: LiveProblem, seeds: Array, starts: Array | None, **options: Any) -> Work:
    """These episodes of the problem."""
    options = {"policy": live.policy, "rule": live.problem.rule, "longest": live.longest_episode, **options}
    return Work(seeds=seeds, starts=starts, **options)


@dataclasses.dataclass(frozen=True)
class EpisodeTask:
    """The task of a chunk of episodes.

    Attributes:
        series: The name of the run's series of seeds.
        first: The index of the chunk's first episode.
        policy: One that stands in for the problem's.
        traced: Whether a batched env's records need a trace too.
    """

    route: EpisodeRoute
    series: str
    first: int
    policy: Policy | None = None
    traced: bool = False
    on_step: Callable[..., None] | None = None

    def __call__(
        self, live: LiveProblem, _: Route, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
    ) -> Columns:
        """The records as columns, with `steps`, `interrupted`, and what was `noticed` on the way as JSON."""
        problem, route, noticed = live.problem, self.route, dict[str, Any]()
        starts = problem.draw_states(states_rng, chunk.n_states) if problem.sets_states else None
        if route.released:
            seeds = noise_rng.integers(SEED_LIMIT, size=chunk.n_states)
        else:
            seeds = episode_seeds(chunk.seed, self.series, self.first, chunk.n_states)
        work = work_for(live, seeds, starts, policy=self.policy or live.policy, on_step=self.on_step)
        allowance = Allowance(chunk.step_limit, chunk.deadline)
        side_by_side = route.copies > 1 or live.simulator.size > 1
        functions = self._functions(live) if side_by_side else None
        if isinstance(live.simulator, BatchedEnv):
            records = self._in_batched_env(live, live.simulator, work, allowance, noise_rng, noticed)
        else:
            records = self._in_single_envs(live, chunk, work, allowance, noise_rng, noticed)
        if side_by_side and self._functions(live) != functions:
            noticed["functions_remember"] = True
        if starts is not None and records.trace:
            live.check_reached(starts[: len(records)], first_states(records))
        if self.first == 0:
            noticed["changed"] = sorted(live.changed_attributes(quick=False))
        counts = {"steps": np.array([allowance.steps]), "interrupted": np.array([allowance.interrupted])}
        return records.to_columns() | counts | {"noticed": np.array([json.dumps(noticed)])}

    def _functions(self, live: LiveProblem) -> str:
        return fingerprint([live.problem.rule.functions, live.problem.features])

    def _in_single_envs(
        self,
        live: LiveProblem,
        chunk: Chunk,
        work: Work,
        allowance: Allowance,
        noise_rng: np.random.Generator,
        noticed: dict[str, Any],
    ) -> EpisodeRecords:
        route, width = self.route, min(self.route.copies, chunk.n_states)
        try:
            envs = live.handles(1 if route.twin else width)
        except SafeGymError as error:
            noticed["no_copies"] = str(error)
            envs, allowance.limit = live.handles(1), 0
        for slot, env in enumerate(envs):
            prepare(live, env, route, first_seed(chunk.seed, self.series, self.first + slot))
            if route.released:
                live.noise.seed_env(env.env, noise_rng.spawn(1)[0])
        young = after_reset(envs[0]) if self.first == 0 and not (route.released or live.exclusive) else None
        earlier = envs[0].episodes_run
        slots: Slots = SeparateSlots(dataclasses.replace(work, in_waves=route.released), envs)
        if route.twin:
            longest = live.time_limit or work.longest
            work = dataclasses.replace(work, longest=longest, traced=True, in_waves=True)
            slots = BatchedSlots(work, Twin(envs[0], live.vector_env, width))
        records = run_episodes(slots, allowance)
        if young and not allowance.interrupted:
            noticed["carried"] = dataclasses.asdict(Carried.since(young, envs[0], envs[0].episodes_run - earlier))
        return records

    def _in_batched_env(
        self,
        live: LiveProblem,
        env: BatchedEnv,
        work: Work,
        allowance: Allowance,
        noise_rng: np.random.Generator,
        noticed: dict[str, Any],
    ) -> EpisodeRecords:
        env.serve(work.rule)
        env.loses_last, env.skips_first = self.route.loses_last, self.route.skips_first
        live.noise.seed_env(env.env, noise_rng.spawn(1)[0])
        env.start_over(draw_seed(noise_rng) // 2)  # each slot adds its number to the seed
        witness = MemoryWitness(work.policy, env) if self.first == 0 and not work.policy.batched else None
        # The last states tell whether the env hides them, which the first chunk is asked.
        traced = self.traced or (self.first == 0 and work.rule.reads_the_observation)
        work = dataclasses.replace(work, traced=traced, on_step=witness or work.on_step)
        slots = BatchedSlots(work, env, env.masks, live.state_tape)
        records = run_episodes(slots, allowance)
        if witness and not allowance.interrupted:
            witness.refuse_shared_memory()
        cut_short = slots.first_truncations()
        if not env.skips_first and len(np.unique(cut_short[cut_short != live.time_limit])) > 1:
            noticed["staggered"] = True
        return records


def first_states(records: EpisodeRecords) -> Array:
    """The state that each episode began at. One that failed there has no moment, and so needs a trace."""
    starts = np.full((len(records), records.states.shape[1]), np.nan)
    if records.trace:
        starts[:] = records.trace.last_states
    acted = records.lengths > 0
    starts[acted] = records.states[(np.cumsum(records.lengths) - records.lengths)[acted]]
    return starts
