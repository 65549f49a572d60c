"""A chunk of episodes: running one in whichever process has the problem open, and keeping it in a run folder."""

import dataclasses
import json
import math
import time
from collections.abc import Sequence

import numpy as np

from safegym.episodes.batched_env import BatchedSimulator
from safegym.episodes.continuation import can_be_compared, carried_since, state_after_a_reset, state_now
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.seeding import episode_seeds, first_seed, prepare
from safegym.episodes.separate_envs import SeparateEnvs
from safegym.episodes.shared_memory import MemoryWitness
from safegym.episodes.simulator import Simulator, StepBudget
from safegym.errors import SafeGymError
from safegym.introspection.carried import CarriedState, CarriedValues
from safegym.introspection.fingerprints import fingerprint
from safegym.policies.base import Policy
from safegym.problem.problem import LONGEST_EPISODE
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.identity import Change
from safegym.simulators.live import LiveEnvs
from safegym.simulators.single import SingleEnv
from safegym.simulators.twin import Twin
from safegym.stats.seeds import SEED_LIMIT, draw_seed, rng_for
from safegym.storage.chunks import noticed_in
from safegym.storage.run_folder import RunFolder
from safegym.utils.validation import Columns


@dataclasses.dataclass(frozen=True)
class ChunkResult:
    """The episodes of a chunk, and what was noticed while they ran.

    Attributes:
        changed: The env's attributes that are no longer as they were given.
        carried: What the env was seen to carry through a reset. Only a run's first chunk looks.
        carried_values: Those attributes as they were when the chunk was over.
        no_copies: Why the env could not be copied, if it could not.
        functions_remember: Whether a user's function changed while several episodes shared it.
        staggered: Whether a batched env cut its slots' first episodes short.
        never_resets: Whether a batched env went on with a slot's episode after its ending.
        hides_steps: Whether a wrapper took several steps of the env for one of its own.
        unseen_keys, lacked_key: The keys of `info` that the conditions name and that no step in this process had; and
            what a step that lacked one did have, in words.
        is_stored: Whether it comes from a run folder.
    """

    records: EpisodeRecords
    steps: int
    interrupted: bool = False
    changed: Sequence[Change] = ()
    carried: CarriedState | None = None
    carried_values: CarriedValues | None = None
    no_copies: str | None = None
    functions_remember: bool = False
    staggered: bool = False
    never_resets: bool = False
    hides_steps: bool = False
    unseen_keys: Sequence[str] = ()
    lacked_key: str | None = None
    is_stored: bool = False

    def to_columns(self) -> Columns:
        """The result as a run folder holds it."""
        noticed = {name: getattr(self, name) for name in _NOTICED}
        if self.carried:
            noticed["carried"] = dataclasses.asdict(self.carried)
        if self.carried_values:
            noticed["carried_values"] = dataclasses.asdict(self.carried_values)
        counts = {"steps": np.array([self.steps]), "interrupted": np.array([self.interrupted])}
        return self.records.to_columns() | counts | {"noticed": np.array([json.dumps(noticed)])}

    @staticmethod
    def from_columns(columns: Columns, has_copies: bool) -> "ChunkResult":
        """The inverse of `to_columns`, for every version. `has_copies` says whether the folder's route has some."""
        noticed = noticed_in(columns, has_copies)
        if carried := noticed.get("carried"):
            noticed["carried"] = CarriedState(tuple(carried["changed"]), tuple(carried["irregular"]))
        if values := noticed.get("carried_values"):
            noticed["carried_values"] = CarriedValues(**values)
        return ChunkResult(EpisodeRecords.from_columns(columns), int(columns["steps"][0]), is_stored=True, **noticed)


_NOTICED = (
    "changed",
    "no_copies",
    "functions_remember",
    "staggered",
    "never_resets",
    "hides_steps",
    "unseen_keys",
    "lacked_key",
)


@dataclasses.dataclass(frozen=True)
class EpisodeChunk:
    """Some episodes to run. They depend on the fields up to `count` alone, whichever process runs them.

    Attributes:
        seed, series: The run's seed, and the name of its series of episode seeds.
        stage, index: The name of the chunks of one route, and this one's place among them.
        first, count: The index of its first episode, and how many it has.
        deadline: The time, in seconds since the epoch, at which its episodes are cut off.
        policy: One that stands in for the problem's.
        traced: Whether a batched env's records need a trace too.
        carried: The attributes that the env is known to carry.
    """

    route: EpisodeRoute
    seed: int
    series: str
    stage: str
    index: int
    first: int
    count: int
    step_limit: float = math.inf
    deadline: float = math.inf
    policy: Policy | None = None
    traced: bool = False
    carried: Sequence[str] = ()

    @property
    def name(self) -> str:
        """Its stage and its place, which tell it from the run's other tasks."""
        return f"{self.stage}-{self.index}-{self.step_limit}"

    @property
    def is_pinned(self) -> bool:
        """Whether it must run in the run's first env."""
        return self.route.one_env or self.index == 0

    def __call__(self, live: LiveEnvs) -> ChunkResult:
        """Run the episodes."""
        states_rng, noise_rng, policy_rng = rng_for(self.seed, self.stage, self.index).spawn(3)
        problem = live.problem
        budget = StepBudget(self.step_limit, self.deadline)
        with live.noise.borrowed(), live.activity.in_user_code():
            live.noise.seed_outside(policy_rng)
            starts = problem.draw_states(states_rng, self.count) if problem.sets_states else None
            if self.route.format_v2:
                seeds = noise_rng.integers(SEED_LIMIT, size=self.count)
            else:
                seeds = episode_seeds(self.seed, self.series, self.first, self.count)
            try:
                envs = self._prepared_envs(live, noise_rng)
            except SafeGymError as error:
                if self.route.copies == 1:
                    raise
                return ChunkResult(EpisodeRecords.empty(), 0, no_copies=str(error))
            looks_for_carried_state = self.first == 0 and not self.route.format_v2 and can_be_compared(live)
            before = state_after_a_reset(live) if looks_for_carried_state else None
            functions_before = self._shared_functions(live)

            simulator, witness = self._simulator(live, envs, noise_rng)
            records = simulator.run(seeds, starts, budget)

            if starts is not None and records.trace:
                live.check_reached(starts[: len(records)], records.first_states())
            if witness and not budget.interrupted:
                witness.refuse_shared_memory()
            never_resets = self._never_resets(live, records, budget)
            hides_steps = live.first.hides_steps or any(env.hides_steps for env in envs)
            info_keys = [expression.info_keys for expression in problem.rule.expressions]
            carried = carried_since(before, live) if before is not None and not budget.interrupted else None
            carried_paths = carried.changed if carried else self.carried
            return ChunkResult(
                records,
                budget.steps,
                budget.interrupted,
                changed=sorted(live.changed_attributes(quick=self.first != 0)),
                carried=carried,
                carried_values=CarriedValues.of(state_now(live), carried_paths) if carried_paths else None,
                functions_remember=self._shared_functions(live) != functions_before,
                staggered=self._is_staggered(live, simulator),
                never_resets=never_resets,
                hides_steps=hides_steps,
                unseen_keys=sorted(path for keys in info_keys for path in keys.unseen),
                lacked_key=next((keys.passed_over for keys in info_keys if keys.unseen and keys.passed_over), None),
            )

    def _prepared_envs(self, live: LiveEnvs, noise_rng: np.random.Generator) -> list[SingleEnv]:
        if live.batched:
            return []
        envs = live.singles(1 if self.route.twin else min(self.route.copies, self.count))
        for slot, env in enumerate(envs):
            prepare(live, env, self.route, first_seed(self.seed, self.series, self.first + slot))
            if self.route.format_v2:
                live.noise.seed_env(env.env, noise_rng.spawn(1)[0])
        return envs

    def _simulator(
        self, live: LiveEnvs, envs: list[SingleEnv], noise_rng: np.random.Generator
    ) -> tuple[Simulator, MemoryWitness | None]:
        """The loop for this route, and what watches the policy in it, if anything must."""
        route = self.route
        policy = self.policy or live.policy
        if route.twin:
            twin = Twin(envs[0], live.vector_env, min(route.copies, self.count))
            longest = live.expected_end
            return BatchedSimulator(
                live, twin, policy, first=self.first, longest=longest, traced=True, seeded=True
            ), None
        if not isinstance(live.first, BatchedEnv):
            return SeparateEnvs(live, envs, policy, first=self.first, in_waves=route.format_v2), None

        env = live.first
        env.serve(live.problem.rule)
        env.loses_last = route.loses_last
        env.skips_first = route.skips_first
        env.in_waves = route.in_waves
        live.noise.seed_env(env.env, noise_rng.spawn(1)[0])
        env.start_over(draw_seed(noise_rng) // 2)  # each slot adds its number to the seed
        witness = MemoryWitness(policy, env) if self.first == 0 and not policy.batched else None
        # The first chunk's last states tell whether the env hides them.
        traced = self.traced or (self.first == 0 and live.problem.rule.reads_the_observation)
        return BatchedSimulator(
            live, env, policy, first=self.first, longest=live.longest_episode, traced=traced, on_step=witness
        ), witness

    def _shared_functions(self, live: LiveEnvs) -> str | None:
        """A digest of the user's functions, if episodes that run side by side share them."""
        if self.route.copies == 1 and live.first.size == 1:
            return None
        return fingerprint([live.problem.rule.functions, live.problem.features])

    def _never_resets(self, live: LiveEnvs, records: EpisodeRecords, budget: StepBudget) -> bool:
        env = live.first
        if not isinstance(env, BatchedEnv) or self.route.in_waves:
            return False
        if env.declares_its_mode:
            return env.autoresets.never_resets
        if env.autoresets.awaits_a_step and not budget.interrupted and budget.spend(env.size):
            env.step(env.last_action)
        is_endless = records.steps >= max(live.longest_episode, LONGEST_EPISODE)
        return env.autoresets.never_resets or bool(is_endless[env.size :].any() and not is_endless[: env.size].any())

    def _is_staggered(self, live: LiveEnvs, simulator: Simulator) -> bool:
        if not (live.batched and isinstance(simulator, BatchedSimulator)) or self.route.skips_first:
            return False
        lengths = simulator.first_truncations()
        return len(np.unique(lengths[lengths != live.expected_end])) > 1


@dataclasses.dataclass(frozen=True)
class StoredEpisodes:
    """The chunks of episodes in a run folder."""

    folder: RunFolder

    def load(self, chunk: EpisodeChunk) -> ChunkResult | None:
        """A finished chunk, if it is there."""
        columns = self.folder.read_chunk(chunk.stage, chunk.index)
        if columns is not None:
            columns = self.folder.verified(columns, chunk.stage, chunk.index, chunk.count)
        return None if columns is None else ChunkResult.from_columns(columns, chunk.route.copies > 1)

    def store(self, chunk: EpisodeChunk, result: ChunkResult) -> None:
        """Keep a chunk, unless Ctrl-C or the clock cut it off."""
        if not result.interrupted and time.time() <= chunk.deadline:
            self.folder.write_chunk(result.to_columns(), chunk.stage, chunk.index, chunk.count)
