"""The loop for plain envs, each of which runs one episode at a time. With one env it is the user's own loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords, Measured, Trace
from safegym.episodes.simulator import StepBudget, StepCallback
from safegym.policies.actions import policy_input
from safegym.policies.actor import Actor
from safegym.policies.base import Policy
from safegym.problem.rule import GOES_ON, FailureRule
from safegym.problem.steps import Step
from safegym.runtime.activity import NO_STATE
from safegym.simulators.live import LiveEnvs
from safegym.simulators.parameter_trials import PARAMETERS_KEY
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state, numbers_of
from safegym.utils.validation import Array


class Episode:
    """An episode as far as it has come.

    Attributes:
        slot: Which of the envs runs it.
        states: The start, and the state after each step.
        flags: The last step's `terminated` and `truncated`, once there is an `outcome`.
        is_over: Whether it takes no more steps. With measures, that may be long after its `outcome`.
        later_rewards: Those of the steps after its first failure.
        values, exposures: Those of the measures, at its last step and at its first failure.
    """

    def __init__(self, index: int, slot: int, start: Step) -> None:
        self.index = index
        self.slot = slot
        self.parameters = start.info.get(PARAMETERS_KEY) if isinstance(start.info, dict) else None
        self.states = [start.state]
        self.actions: list[Any] = []
        self.observations: list[Array] = []
        self.overridden: list[bool] = []
        self.rewards: list[Any] = []
        self.margins: list[float] = []
        self.flags = False, False
        self.outcome = GOES_ON
        self.is_over = False
        self.later_rewards: list[Any] = []
        self.values: list[float] = []
        self.exposures: list[float] = []
        self.is_lost = False
        self.succeeded = False


class SeparateEnvs:
    """A `Simulator` that gives the next episode to whichever env is free, and asks the policy about all at once.

    Args:
        rule: One that stands in for the problem's.
        first: The index of the first episode in its run, for messages.
        in_waves: Whether an env waits for all the others before it begins its next episode.
    """

    def __init__(
        self,
        live: LiveEnvs,
        envs: Sequence[SingleEnv],
        policy: Policy,
        *,
        rule: FailureRule | None = None,
        first: int = 0,
        in_waves: bool = False,
        on_step: StepCallback | None = None,
    ) -> None:
        self._envs = envs
        self._policy = policy
        self._rule = rule or live.problem.rule
        self._first = first
        self._longest = live.longest_episode
        self._activity = live.activity
        self._keeps_observations = live.problem.keeps_observations
        self._in_waves = in_waves
        self._on_step = on_step
        self._actor = Actor(policy, live.action_space, len(envs))
        self._pasts = [self._rule.new_past(own_functions=len(envs) == 1) for _ in envs]

    def run(self, seeds: Array, starts: Array | None, budget: StepBudget) -> EpisodeRecords:
        episodes: list[Episode] = []
        running: list[Episode] = []
        try:
            while running := self._begin_more(running, episodes, seeds, starts):
                if not self._run_until_one_ends(running, budget):
                    break
        except KeyboardInterrupt:
            budget.interrupted = True
        return _records_of(episodes, self._rule, seeds, starts)

    def _begin_more(
        self, earlier: list[Episode], episodes: list[Episode], seeds: Array, starts: Array | None
    ) -> list[Episode]:
        """Add episodes to `episodes` while an env is free, and return those that are running now."""
        running = [episode for episode in earlier if not episode.is_over]
        if self._in_waves and running:
            return running
        free = sorted(set(range(len(self._envs))) - {episode.slot for episode in running})
        while free and len(episodes) < len(seeds):
            index = len(episodes)
            episode = self._begin(index, free[0], int(seeds[index]), None if starts is None else starts[index])
            episodes.append(episode)
            if not episode.is_over:
                running.append(episode)
                free.pop(0)
        return running

    def _begin(self, index: int, slot: int, seed: int, start: Array | None) -> Episode:
        self._activity.at(NO_STATE if start is None else start)
        step = self._envs[slot].begin(seed, start)
        episode = Episode(index, slot, step)
        if past := self._pasts[slot]:
            past.restart()
        self._actor.restart(slot)
        if self._on_step:
            self._on_step(index, step)
        episode.outcome = self._rule.outcome_at_start(step)
        episode.is_over = episode.outcome != GOES_ON and not self._rule.measures
        return episode

    def _run_until_one_ends(self, running: list[Episode], budget: StepBudget) -> bool:
        """Step all of these episodes together. False means that the budget ended first."""
        slots = [episode.slot for episode in running]
        envs = [self._envs[slot] for slot in slots]
        one_has_ended = False
        while not one_has_ended:
            if not budget.spend(len(running)):
                return False
            observations = [env.observation for env in envs]
            if self._keeps_observations:
                for episode, observation in zip(running, observations, strict=True):
                    episode.observations.append(numbers_of(observation))
            if self._policy.needs_masks:
                observations = [policy_input(self._policy, env.env, env.observation) for env in envs]
            actions = self._actor.for_separate_envs(observations, slots)
            if self._keeps_observations:
                for episode in running:
                    episode.overridden.append(self._actor.overridden()[episode.slot])
            for place, episode in enumerate(running):
                action = actions[place]
                self._activity.at(episode.states[-1])
                # Copied first, since a wrapper may write into it.
                episode.actions.append(action if type(action) is int else flat_state(action))
                if self._record(episode, envs[place].step(action)):
                    one_has_ended = True
        return True

    def _record(self, episode: Episode, step: Step) -> bool:
        """Add a step to its episode, and tell whether that is over."""
        rule = self._rule
        if len(episode.states) + len(episode.later_rewards) >= self._longest and not step.terminated:
            step.truncated = True
        if past := self._pasts[episode.slot]:
            past.add(step)
        if episode.outcome == GOES_ON:
            outcome = rule.outcome(step)
            if rule.margin:
                episode.margins.append(rule.margin(step))
            episode.rewards.append(step.reward)
            episode.states.append(step.state)
            if outcome != GOES_ON:
                self._conclude(episode, step, outcome)
        else:
            episode.later_rewards.append(step.reward)
        if self._on_step:
            self._on_step(episode.index, step)
        if rule.measures and (step.terminated or step.truncated):
            episode.values = [measure.at_the_end(step, self._first + episode.index) for measure in rule.measures]
            episode.is_lost = bool(step.lost)
            episode.succeeded = bool(rule.succeeded(step))
            episode.is_over = True
        return episode.is_over

    def _conclude(self, episode: Episode, step: Step, outcome: int) -> None:
        episode.flags = bool(step.terminated), bool(step.truncated)
        episode.outcome = outcome
        episode.is_over = not self._rule.measures
        if not any(episode.flags):
            episode.exposures = [measure.at_a_failure(step) for measure in self._rule.measures]


def _records_of(episodes: list[Episode], rule: FailureRule, seeds: Array, starts: Array | None) -> EpisodeRecords:
    if not episodes:
        return EpisodeRecords.empty()
    states: list[Array] = []
    actions: list[Any] = []
    observations: list[Array] = []
    overridden: list[bool] = []
    rewards: list[Any] = []
    margins: list[float] = []
    for episode in episodes:
        length = len(episode.states) - 1  # Ctrl-C may have come in the middle of one more step
        states += episode.states
        actions += episode.actions[:length]
        observations += episode.observations[:length]
        overridden += episode.overridden[:length]
        rewards += episode.rewards[:length]
        margins += episode.margins[:length]

    lengths = np.array([len(episode.states) - 1 for episode in episodes])
    last_rows = np.cumsum(lengths + 1) - 1
    all_states = _stacked(states)
    step_margins = np.array(margins, dtype=float) if rule.margin else np.full(lengths.sum(), np.nan)
    if rule.safe_set.bounds is not None:
        next_states = np.delete(all_states, last_rows - lengths, axis=0)
        step_margins = np.fmin(step_margins, rule.safe_set.margin(next_states))
    step_rewards = _summed(rewards)

    count = len(episodes)
    returns = np.bincount(np.repeat(np.arange(count), lengths), step_rewards, count).astype(float)
    for row, episode in enumerate(episodes):
        if episode.later_rewards:
            returns[row] += _summed(episode.later_rewards).sum()
    labels = {"seed": seeds[:count], "slot": np.array([episode.slot for episode in episodes])}
    if starts is not None:
        labels["start"] = starts[:count]
    if rule.measures and rule.success:
        labels["succeeded"] = np.array([episode.succeeded for episode in episodes])
    return EpisodeRecords(
        states=np.delete(all_states, last_rows, axis=0),
        margins=step_margins,
        lengths=lengths,
        outcomes=np.array([episode.outcome if episode.is_over else GOES_ON for episode in episodes], dtype=np.int64),
        returns=returns,
        starts=all_states[last_rows - lengths],
        measured=_measured(episodes, lengths, len(rule.measures)) if rule.measures else None,
        labels=labels | _parameter_labels(episodes),
        trace=Trace(
            actions=_stacked(actions),
            rewards=step_rewards,
            last_states=all_states[last_rows],
            flags=np.array([episode.flags for episode in episodes]),
            observations=_stacked(observations) if observations else np.empty((lengths.sum(), 0)),
            overridden=np.array(overridden)[:, None] if overridden else np.empty((lengths.sum(), 0)),
        ),
    )


def _summed(rewards: list[Any]) -> Array:
    """One reward for each step, though an env may have several agents or objectives."""
    if rewards and isinstance(rewards[0], Mapping):
        rewards = list(map(flat_state, rewards))
    return np.asarray(_stacked(rewards).sum(axis=1))


def _measured(episodes: list[Episode], lengths: Array, n_measures: int) -> Measured:
    none = [np.nan] * n_measures
    values = np.array([episode.values or none for episode in episodes])
    exposures = np.array([episode.exposures or episode.values or none for episode in episodes])
    exposures[lengths == 0] = 0
    may_be_unknown = np.array([episode.is_lost or not episode.is_over for episode in episodes])
    steps = lengths + [len(episode.later_rewards) for episode in episodes]
    return Measured(steps, values, exposures, unknown=np.isnan(values) & may_be_unknown[:, None])


def _stacked(rows: list[Any]) -> Array:
    """Numbers or flat arrays as the rows of one array. Shorter ones are filled up with NaN."""
    try:
        stacked = np.array(rows, dtype=float)
    except ValueError:
        stacked = np.full((len(rows), max(map(np.size, rows))), np.nan)
        for row, values in zip(stacked, rows, strict=True):
            row[: np.size(values)] = values
    return stacked[:, None] if stacked.ndim == 1 else stacked


def _parameter_labels(episodes: list[Episode]) -> dict[str, Array]:
    first = episodes[0].parameters
    if not isinstance(first, dict) or not all(isinstance(value, int | float) for value in first.values()):
        return {}
    found = [episode.parameters if isinstance(episode.parameters, dict) else {} for episode in episodes]
    return {f"{PARAMETERS_KEY}.{name}": np.array([own.get(name, 0) for own in found]) for name in first}
