"""The one check that verifies every optimisation: some sampled episodes are run again, each alone, in the plain loop.

The env is given the recorded actions, so that rounding cannot grow. The policy and the condition see the steps that
follow, and every one of them must agree with the record.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.seeding import first_seed, prepare
from safegym.episodes.separate_envs import SeparateEnvs
from safegym.episodes.simulator import StepBudget
from safegym.policies.actions import same_actions
from safegym.policies.base import Memory, Policy, stack
from safegym.problem.problem import Problem
from safegym.problem.rule import GOES_ON
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state
from safegym.stats.seeds import rng_for
from safegym.utils.arrays import in_library_of, is_tensor, mapped, to_numpy
from safegym.utils.validation import Array

_NUDGES = 16
_STEPS_BEFORE_ROUNDING_GROWS = 3


def _same_states(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-6, atol=1e-7, equal_nan=True)


def is_a_tie(policy: Policy, observation: Any, action: Array) -> bool:
    """Whether rounding alone can tip a batched policy with no memory into this action."""
    if not (policy.batched and type(observation) is np.ndarray and observation.dtype.kind == "f"):
        return False
    nudges = np.random.default_rng(0).normal(0, 1e-5, (_NUDGES, *observation.shape))
    actions, memory = policy.act((observation + nudges * (1 + np.abs(observation))).astype(observation.dtype), None)
    rows = np.asarray(to_numpy(actions), dtype=float).reshape(_NUDGES, -1)
    return memory is None and bool(same_actions(rows, np.tile(action, (_NUDGES, 1))).any())


def _shaped_like(action: Any, numbers: Array) -> Any:
    """Recorded numbers in the form of an action that the policy has just given."""
    taken = 0

    def filled(part: Any) -> Any:
        nonlocal taken
        if isinstance(part, str):
            return part
        model = np.asarray(to_numpy(part))
        values = numbers[taken : taken + model.size].reshape(model.shape).astype(model.dtype)
        taken += model.size
        return in_library_of(part, values) if is_tensor(part) else values[()]

    return mapped(filled, dict(sorted(action.items())) if isinstance(action, Mapping) else action)


class RecordedActions(Policy):
    """Lets a policy act, and hands the env the recorded action in its place. None leaves the policy's own."""

    def __init__(self, policy: Policy, actions: Array | None) -> None:
        self._policy = policy.alone()
        self._recorded = actions
        self.name = policy.name
        self.needs_masks = policy.needs_masks
        self.observations: list[Any] = []
        self.own_actions: list[Array] = []

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        actions, memory = self._policy.act_on_list(observations, memory)
        action = mapped(lambda part: part[0], actions) if isinstance(actions, dict | tuple) else actions[0]
        own, moment = flat_state(action), len(self.own_actions)
        self.own_actions.append(own)
        keeps = type(observations[0]) is np.ndarray and observations[0].ndim < 3
        self.observations.append(observations[0].copy() if keeps else None)
        if self._recorded is not None and moment < len(self._recorded):
            recorded = self._recorded[moment]
            if own.shape == recorded.shape and own.tolist() != recorded.tolist():
                action = _shaped_like(action, recorded)
        return [action], memory

    def first_difference(self) -> int | None:
        """The first step at which the policy did not act as recorded."""
        if self._recorded is None or not self.own_actions or not self._recorded.shape[1]:
            return None
        count = min(len(self.own_actions), len(self._recorded))
        if any(action.shape != self._recorded.shape[1:] for action in self.own_actions):
            return 1
        differing = np.flatnonzero(~same_actions(np.array(self.own_actions[:count]), self._recorded[:count]))
        for moment in differing:
            if not is_a_tie(self._policy, self.observations[moment], self._recorded[moment]):
                return int(moment) + 1
        return None


def first_difference(again: EpisodeRecords, recorded: EpisodeRecords, problem: Problem) -> int | None:
    """The first step at which a replay, which may have been cut short, departs from the record. 0 is the reset."""
    assert again.trace is not None
    has_a_start = recorded.trace or recorded.lengths[0]
    if has_a_start and not _same_states(again.first_states(), recorded.first_states()):
        return 0

    count = int(min(again.lengths[0], recorded.lengths[0]))
    states = np.vstack([again.states, again.trace.last_states])
    recorded_states = np.vstack([recorded.states, recorded.trace.last_states]) if recorded.trace else recorded.states
    shared = min(len(states), len(recorded_states))
    differs = np.zeros(count + 1, dtype=bool)
    differs[:shared] = ~np.isclose(states[:shared], recorded_states[:shared], 1e-6, 1e-7, equal_nan=True).all(axis=1)
    if recorded.trace:
        differs[1:] |= ~np.isclose(again.margins[:count], recorded.margins[:count], 1e-4, 1e-5, equal_nan=True)
        rewards_matter = not problem.dimension or not problem.rule.sources.isdisjoint({"reward", "past"})
        if rewards_matter:
            rewards = again.trace.rewards[:count]
            differs[1:] |= ~np.isclose(rewards, recorded.trace.rewards[:count], 1e-5, equal_nan=True)
    if differs.any():
        return int(differs.argmax())

    if again.endings[0] == GOES_ON:
        should_have_ended = count == recorded.lengths[0] and recorded.endings[0] != GOES_ON
        return count if should_have_ended else None
    outcome = again.outcomes[0] if recorded.trace else again.endings[0]  # a chunk of version 2 holds no causes
    if again.lengths[0] == recorded.lengths[0] and outcome == recorded.outcomes[0]:
        return None
    return count


@dataclasses.dataclass
class ReplayResult:
    """What the replay of some episodes found.

    Attributes:
        env_step, policy_step: The first step at which the env or the condition, and the policy, departed.
        episode: The record that the env departed from.
        repeats_itself: Whether the env, where it departed, did the same in a second replay.
        policy_changed: Whether the policy's own state changed, like a random key that each worker would repeat.
        observations, actions: For each episode, what the policy saw and did, if those are plain arrays.
    """

    steps: int = 0
    env_step: int | None = None
    policy_step: int | None = None
    episode: EpisodeRecords | None = None
    repeats_itself: bool = True
    policy_changed: bool = False
    observations: list[Array] = dataclasses.field(default_factory=list)
    actions: list[Array] = dataclasses.field(default_factory=list)

    @property
    def departure(self) -> str:
        """Where the env departed, as a sentence."""
        return f"Run again alone, an episode went otherwise from step {self.env_step}."


@dataclasses.dataclass(frozen=True)
class ReplayTask:
    """The task of running some episodes again, each alone in the first env.

    Attributes:
        step_limit, steps_each: The episodes share the first, in their order. Each has the second to itself.
        policy: One that stands in for the problem's.
        is_first: Whether this is the run's first replay. An episode that departs is then run a second time, to tell
            noise from a real difference.
    """

    route: EpisodeRoute
    seed: int
    series: str
    stage: str
    episodes: Sequence[EpisodeRecords]
    step_limit: float
    policy: Policy | None
    is_first: bool
    steps_each: float = math.inf

    name = "replay"
    is_pinned = True

    def __call__(self, live: LiveEnvs) -> ReplayResult:
        """Replay the episodes, up to the first that departs from its record."""
        result = ReplayResult()
        with live.noise.borrowed(), live.activity.in_user_code():
            live.noise.seed_outside(rng_for(self.seed, f"replay-{self.stage}", self.is_first).spawn(3)[2])
            prepare(live, live.single, self.route, first_seed(self.seed, self.series))
            for recorded in self.episodes:
                limit = min(self.step_limit - result.steps, self.steps_each, recorded.lengths[0])
                if limit <= 0 < recorded.lengths[0]:
                    break
                if recorded.trace is None and live.policy.costly:  # there are no actions to hold the policy to
                    limit = min(limit, _STEPS_BEFORE_ROUNDING_GROWS)
                again, policy = self._run_alone(live, recorded, limit)
                result.steps += int(again.lengths[0])
                result.env_step = first_difference(again, recorded, live.problem)
                if result.env_step is not None:
                    result.episode = recorded
                    if self.is_first:
                        second, _ = self._run_alone(live, recorded, result.env_step, other_noise=True)
                        result.steps += int(second.lengths[0])
                        result.repeats_itself = first_difference(second, again, live.problem) is None
                    break
                if result.policy_step is None and not live.policy.is_known_to_be_noisy:
                    result.policy_step = policy.first_difference()
                if policy.observations and policy.observations[0] is not None:
                    result.observations.append(stack(policy.observations))
                    result.actions.append(np.array(policy.own_actions))
            result.policy_changed = result.policy_step is not None and live.policy_has_changed()
        return result

    def _run_alone(
        self, live: LiveEnvs, recorded: EpisodeRecords, limit: float, other_noise: bool = False
    ) -> tuple[EpisodeRecords, RecordedActions]:
        env = live.single
        policy = RecordedActions(self.policy or live.policy, recorded.trace.actions if recorded.trace else None)
        seeder = env.seeder
        if recorded.trace is None:  # format version 2 gave the seed to reset, and to nothing else
            env.seeder = None
            live.noise.seed_all(env.env, int(other_noise))
        budget = StepBudget(limit)
        simulator = SeparateEnvs(live, [env], policy, rule=live.problem.rule.without_measures())
        again = simulator.run(recorded.labels["seed"], recorded.labels.get("start"), budget)
        env.seeder = seeder
        if budget.interrupted:
            raise KeyboardInterrupt
        return again, policy


def differs_from_the_original(policy: Policy, replayed: ReplayResult) -> bool:
    """Whether the user's own model acts otherwise, on the replayed observations, than its network as arrays did."""
    for observations, actions in zip(replayed.observations, replayed.actions, strict=True):
        own, memory = policy.act(observations, None)
        if memory is not None:
            own, memory = [], None
            for observation in observations:
                action, memory = policy.act(observation[None], memory)
                own.append(action[0])
        differing = np.flatnonzero(~same_actions(np.reshape(own, actions.shape).astype(float), actions))
        if not all(is_a_tie(policy, observations[row], actions[row]) for row in differing):
            return True
    return False
