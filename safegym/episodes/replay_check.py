"""The one check that earns every shortcut: some sampled episodes are run again, each alone, in the plain loop.

The env is given the recorded actions, so that rounding cannot grow. The policy and the condition see the steps that
follow, and every one of them must agree with the record.
"""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.episodes.loop import Allowance, run_episodes
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.separate_slots import SeparateSlots
from safegym.episodes.tasks import first_seed, first_states, prepare, work_for
from safegym.helpers.arrays import in_library_of, is_tensor, mapped, to_numpy
from safegym.helpers.validation import Array
from safegym.policies.actions import same_actions
from safegym.policies.base import Memory, Policy, stack
from safegym.problem.rule import GOES_ON
from safegym.sampling.chunks import Chunk, Columns, Route
from safegym.sampling.live import LiveProblem
from safegym.simulators.carried import Carried
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state

_AGES = (1.0, 0.65, 0.3)  # as shares of the run's episodes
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


class Prompted(Policy):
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


def _first_difference(again: EpisodeRecords, recorded: EpisodeRecords, compares_rewards: bool) -> int | None:
    """The first step at which a replay, which may have been cut short, departs from the record. 0 is the reset."""
    assert again.trace is not None
    if not _same_states(first_states(again), first_states(recorded)) and (recorded.trace or recorded.lengths[0]):
        return 0
    count = int(min(again.lengths[0], recorded.lengths[0]))
    paths = [np.vstack([one.states, *([one.trace.last_states] if one.trace else [])]) for one in (again, recorded)]
    shared = min(map(len, paths))
    differs = np.zeros(count + 1, dtype=bool)
    differs[:shared] = ~np.isclose(paths[0][:shared], paths[1][:shared], 1e-6, 1e-7, equal_nan=True).all(axis=1)
    if recorded.trace:
        differs[1:] |= ~np.isclose(again.margins[:count], recorded.margins[:count], 1e-4, 1e-5, equal_nan=True)
    if recorded.trace and compares_rewards:
        differs[1:] |= ~np.isclose(again.trace.rewards[:count], recorded.trace.rewards[:count], 1e-5, equal_nan=True)
    if differs.any():
        return int(differs.argmax())
    if again.endings[0] == GOES_ON:
        return count if count == recorded.lengths[0] and recorded.endings[0] != GOES_ON else None
    outcome = again.outcomes[0] if recorded.trace else again.endings[0]  # a chunk of version 2 holds no causes
    return None if (again.lengths[0], outcome) == (recorded.lengths[0], recorded.outcomes[0]) else count


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a replay found.

    Attributes:
        env_step, policy_step: The first step at which the env or the condition, and the policy, departed.
        policy_changed: Whether the policy's own state changed, like a random key that each worker would repeat.
        repeats_itself: Whether the env, where it departed, did the same in a second replay.
        age_matters: Whether the numbers that the env carries change what its reset does, or make it raise.
        observations, actions: What the policy saw and did, if those are plain arrays, with each episode's length.
    """

    steps: int = 0
    env_step: int | None = None
    policy_step: int | None = None
    policy_changed: bool = False
    repeats_itself: bool = True
    age_matters: bool = False
    observations: Sequence[Array] = ()
    actions: Sequence[Array] = ()


@dataclasses.dataclass(frozen=True)
class ReplayTask:
    """The task of a chunk that replays episodes. Its step limit is shared among them, in their order.

    Attributes:
        carried: What the env was seen to carry through a reset.
        age: The episodes that one env would have run in the plain loop, if several share them. Else 0.
        tries_again: Whether an episode that departs is run a second time, to tell noise from a real difference.
    """

    route: EpisodeRoute
    series: str
    episodes: Sequence[EpisodeRecords]
    policy: Policy | None
    carried: Carried
    age: float
    tries_again: bool

    def __call__(self, live: LiveProblem, _: Route, chunk: Chunk, *rngs: np.random.Generator) -> Columns:
        """The `Findings`, as the one entry of a column."""
        with contextlib.ExitStack() as cleanup:
            # Growing old may leave marks that cannot be undone, so a spare env does that.
            ages = bool(self.age and self.carried.growth and not live.second_env_obstacle)
            env = live.spare(cleanup) if ages else live.handle
            prepare(live, env, self.route, first_seed(chunk.seed, self.series))
            findings = self._in_old_age(live, env, chunk) if ages else self._replay(live, env, 0, chunk.step_limit)
            if findings.policy_step is not None:
                findings = dataclasses.replace(findings, policy_changed=live.policy_has_changed())
        return {"findings": np.array([findings])}

    def _in_old_age(self, live: LiveProblem, env: SingleEnv, chunk: Chunk) -> Findings:
        try:
            if not self.carried.changes_a_reset(env, self.age):
                return self._replay(live, env, self.age, chunk.step_limit)
        except Exception:  # such as an index past the end of a list; a real fault recurs in the plain loop
            pass
        return Findings(age_matters=True)

    def _replay(self, live: LiveProblem, env: SingleEnv, age: float, step_limit: float) -> Findings:
        found, rule = Findings(), live.problem.rule
        compares_rewards = not (rule.sources.isdisjoint({"reward", "past"}) and live.problem.dimension)
        for recorded, share in zip(self.episodes, _AGES, strict=False):
            limit = min(step_limit - found.steps, recorded.lengths[0])
            if limit <= 0 < recorded.lengths[0]:
                break
            if recorded.trace is None and live.policy.costly:  # there are no actions to hold the policy to
                limit = min(limit, _STEPS_BEFORE_ROUNDING_GROWS)
            again, policy = self._alone(live, env, recorded, age * share, limit)
            env_step = _first_difference(again, recorded, compares_rewards)
            found = dataclasses.replace(found, steps=found.steps + int(again.lengths[0]), env_step=env_step)
            if env_step is not None and self.tries_again:
                second, _ = self._alone(live, env, recorded, age * share, env_step, other_noise=recorded.trace is None)
                repeats = _first_difference(second, again, compares_rewards) is None
                found = dataclasses.replace(found, steps=found.steps + int(second.lengths[0]), repeats_itself=repeats)
            if env_step is not None:
                break
            if found.policy_step is None and not live.policy.is_known_to_be_noisy:
                found = dataclasses.replace(found, policy_step=policy.first_difference())
            if policy.observations and policy.observations[0] is not None:
                seen, done = stack(policy.observations), np.array(policy.own_actions)
                found = dataclasses.replace(
                    found, observations=[*found.observations, seen], actions=[*found.actions, done]
                )
        return found

    def _alone(
        self,
        live: LiveProblem,
        env: SingleEnv,
        recorded: EpisodeRecords,
        age: float,
        limit: float,
        other_noise: bool = False,
    ) -> tuple[EpisodeRecords, Prompted]:
        policy = Prompted(self.policy or live.policy, recorded.trace.actions if recorded.trace else None)
        work = work_for(live, recorded.labels["seed"], recorded.labels.get("start"), policy=policy)
        seeder = env.seeder
        if recorded.trace is None:  # format version 2 gave the seed to reset, and to nothing else
            env.seeder = None
            live.noise.seed_all(env.env, int(other_noise))
        allowance = Allowance(limit)
        with self.carried.aged(env, age):
            again = run_episodes(SeparateSlots(work, [env]), allowance)
        env.seeder = seeder
        if allowance.interrupted:
            raise KeyboardInterrupt
        return again, policy


def differs_from_the_original(policy: Policy, findings: Findings) -> bool:
    """Whether the user's own model acts otherwise, on the replayed observations, than its network as arrays did."""
    for observations, actions in zip(findings.observations, findings.actions, strict=True):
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
