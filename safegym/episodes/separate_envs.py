"""The loop for plain envs, each of which runs one episode at a time. With one env it is the user's own loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords, Trace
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
from safegym.simulators.states import flat_state
from safegym.utils.validation import Array


class Episode:
    """An episode as far as it has come.

    Attributes:
        slot: Which of the envs runs it.
        states: The start, and the state after each step.
        flags: The last step's `terminated` and `truncated`, once there is an `outcome`.
    """

    def __init__(self, index: int, slot: int, start: Step) -> None:
        self.index = index
        self.slot = slot
        self.parameters = start.info.get(PARAMETERS_KEY) if isinstance(start.info, dict) else None
        self.states = [start.state]
        self.actions: list[Any] = []
        self.rewards: list[Any] = []
        self.margins: list[float] = []
        self.flags = False, False
        self.outcome = GOES_ON


class SeparateEnvs:
    """A `Simulator` that gives the next episode to whichever env is free, and asks the policy about all at once.

    Args:
        in_waves: Whether an env waits for all the others before it begins its next episode.
    """

    def __init__(
        self,
        live: LiveEnvs,
        envs: Sequence[SingleEnv],
        policy: Policy,
        *,
        in_waves: bool = False,
        on_step: StepCallback | None = None,
    ) -> None:
        self._envs = envs
        self._policy = policy
        self._rule = live.problem.rule
        self._longest = live.longest_episode
        self._activity = live.activity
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
        running = [episode for episode in earlier if episode.outcome == GOES_ON]
        if self._in_waves and running:
            return running
        free = sorted(set(range(len(self._envs))) - {episode.slot for episode in running})
        while free and len(episodes) < len(seeds):
            index = len(episodes)
            episode = self._begin(index, free[0], int(seeds[index]), None if starts is None else starts[index])
            episodes.append(episode)
            if episode.outcome == GOES_ON:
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
            if self._policy.needs_masks:
                observations = [policy_input(self._policy, env.env, env.observation) for env in envs]
            actions = self._actor.for_separate_envs(observations, slots)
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
        if len(episode.states) >= self._longest and not step.terminated:
            step.truncated = True
        if past := self._pasts[episode.slot]:
            past.add(step)
        outcome = rule.outcome(step)
        if rule.margin:
            episode.margins.append(rule.margin(step))
        episode.rewards.append(step.reward)
        episode.states.append(step.state)
        if self._on_step:
            self._on_step(episode.index, step)
        if outcome == GOES_ON:
            return False
        episode.flags = bool(step.terminated), bool(step.truncated)
        episode.outcome = outcome
        return True


def _records_of(episodes: list[Episode], rule: FailureRule, seeds: Array, starts: Array | None) -> EpisodeRecords:
    if not episodes:
        return EpisodeRecords.empty()
    states: list[Array] = []
    actions: list[Any] = []
    rewards: list[Any] = []
    margins: list[float] = []
    for episode in episodes:
        length = len(episode.states) - 1  # Ctrl-C may have come in the middle of one more step
        states += episode.states
        actions += episode.actions[:length]
        rewards += episode.rewards[:length]
        margins += episode.margins[:length]

    lengths = np.array([len(episode.states) - 1 for episode in episodes])
    last_rows = np.cumsum(lengths + 1) - 1
    all_states = _stacked(states)
    step_margins = np.array(margins, dtype=float) if rule.margin else np.full(lengths.sum(), np.nan)
    if rule.safe_set.bounds is not None:
        next_states = np.delete(all_states, last_rows - lengths, axis=0)
        step_margins = np.fmin(step_margins, rule.safe_set.margin(next_states))
    if rewards and isinstance(rewards[0], Mapping):
        rewards = list(map(flat_state, rewards))
    step_rewards = _stacked(rewards).sum(axis=1)  # an env may have several agents or objectives

    count = len(episodes)
    labels = {"seed": seeds[:count], "slot": np.array([episode.slot for episode in episodes])}
    if starts is not None:
        labels["start"] = starts[:count]
    return EpisodeRecords(
        states=np.delete(all_states, last_rows, axis=0),
        margins=step_margins,
        lengths=lengths,
        outcomes=np.array([episode.outcome for episode in episodes], dtype=np.int64),
        returns=np.bincount(np.repeat(np.arange(count), lengths), step_rewards, count),
        labels=labels | _parameter_labels(episodes),
        trace=Trace(
            actions=_stacked(actions),
            rewards=step_rewards,
            last_states=all_states[last_rows],
            flags=np.array([episode.flags for episode in episodes]),
        ),
    )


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
