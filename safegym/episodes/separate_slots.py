"""Episodes in plain envs, one slot each. With one env this is the plain loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.episodes.loop import Work
from safegym.episodes.records import EpisodeRecords, Trace
from safegym.helpers.heartbeat import heartbeat
from safegym.helpers.validation import Array
from safegym.policies.actions import policy_input
from safegym.policies.actor import Actor
from safegym.problem.past import Past
from safegym.problem.rule import GOES_ON
from safegym.simulators.parameter_trials import PARAMETERS_KEY
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state


@dataclass(slots=True)
class _Path:
    """An episode as far as it has come."""

    index: int
    slot: int
    env: SingleEnv
    past: Past | None
    states: list[Array]  # the start, and the state after each step
    parameters: Any
    actions: list[Any] = field(default_factory=list)
    rewards: list[Any] = field(default_factory=list)
    margins: list[float] = field(default_factory=list)
    flags: tuple[bool, bool] = (False, False)
    outcome: int = GOES_ON


class SeparateSlots:
    """Runs some episodes in these envs. The next episode goes to whichever env is free."""

    def __init__(self, work: Work, envs: Sequence[SingleEnv]) -> None:
        self._work = work
        self._envs = envs
        self._actor = Actor(work.policy, envs[0].action_space, len(envs))
        self._pasts = [work.rule.new_past(own_functions=len(envs) == 1) for _ in envs]
        self._paths: list[_Path] = []
        self._running: list[_Path] = []
        self._running_slots: list[int] = []
        self._free = list(range(len(envs)))

    def begin(self) -> None:
        self._running = [path for path in self._running if path.outcome == GOES_ON]
        if not (self._work.in_waves and self._running):
            self._free.sort()
            while self._free and len(self._paths) < len(self._work.seeds):
                path = self._begin_in(self._free[0])
                if path.outcome == GOES_ON:
                    self._running.append(path)
                    self._free.pop(0)
        self._running_slots = [path.slot for path in self._running]

    def _begin_in(self, slot: int) -> _Path:
        work, env, index = self._work, self._envs[slot], len(self._paths)
        start = None if work.starts is None else work.starts[index]
        heartbeat.at(np.empty(0) if start is None else start)
        step = env.begin(int(work.seeds[index]), start)
        parameters = step.info.get(PARAMETERS_KEY) if isinstance(step.info, dict) else None
        path = _Path(index, slot, env, self._pasts[slot], [step.state], parameters)
        self._actor.restart(slot)
        if path.past:
            path.past.restart()
        if work.on_step:
            work.on_step(index, step)
        path.outcome = work.rule.outcome_at_start(step)
        self._paths.append(path)
        return path

    def cost(self) -> int:
        return len(self._running)

    def step(self) -> bool:
        work, running = self._work, self._running
        if work.policy.needs_masks:
            seen = [policy_input(work.policy, path.env.env, path.env.observation) for path in running]
        else:
            seen = [path.env.observation for path in running]
        actions = self._actor.for_separate_envs(seen, self._running_slots)
        margin, any_ended = work.rule.margin, False
        for path, action in zip(running, actions):  # noqa: B905 (a strict zip takes a tenth of the loop's own time)
            states = path.states
            heartbeat.at(states[-1])
            path.actions.append(action if type(action) is int else flat_state(action))  # a wrapper may write into it
            step = path.env.step(action)
            if len(states) >= work.longest and not step.terminated:
                step.truncated = True
            if path.past:
                path.past.add(step)
            outcome = work.rule.outcome(step)
            if margin:
                path.margins.append(margin(step))
            path.rewards.append(step.reward)
            states.append(step.state)
            if work.on_step:
                work.on_step(path.index, step)
            if outcome:
                path.flags = bool(step.terminated), bool(step.truncated)
                path.outcome = outcome
                self._free.append(path.slot)
                any_ended = True
        return any_ended

    def records(self) -> EpisodeRecords:
        paths, rule = self._paths, self._work.rule
        if not paths:
            return EpisodeRecords(np.empty((0, 0)), np.empty(0), *np.empty((3, 0), dtype=int))
        lengths = np.array([len(path.states) - 1 for path in paths])
        ends = np.cumsum(lengths)

        def of_moments(name: str) -> list[Any]:
            return [value for path in paths for value in getattr(path, name)[: len(path.states) - 1]]

        all_states = _stacked([state for path in paths for state in path.states])
        lasts = ends + np.arange(len(paths))
        margins = np.array(of_moments("margins"), dtype=float) if rule.margin else np.full(ends[-1], np.nan)
        if rule.safe_set.bounds is not None:
            margins = np.fmin(margins, rule.safe_set.margin(np.delete(all_states, lasts - lengths, axis=0)))
        rewards = _summed_rewards(of_moments("rewards"))
        returns = np.bincount(np.repeat(np.arange(len(paths)), lengths), rewards, len(paths))
        labels = {"seed": self._work.seeds[: len(paths)], "slot": np.array([path.slot for path in paths])}
        if self._work.starts is not None:
            labels["start"] = self._work.starts[: len(paths)]
        trace = Trace(
            _stacked(of_moments("actions")), rewards, all_states[lasts], np.array([path.flags for path in paths])
        )
        outcomes = np.array([path.outcome for path in paths], dtype=np.int64)
        states = np.delete(all_states, lasts, axis=0)
        return EpisodeRecords(states, margins, lengths, outcomes, returns, labels | _parameter_labels(paths), trace)


def _stacked(rows: list[Any]) -> Array:
    """Numbers or flat arrays as the rows of one array. Shorter ones are filled up with NaN."""
    try:
        stacked = np.array(rows, dtype=float)
    except ValueError:
        stacked = np.full((len(rows), max(map(np.size, rows))), np.nan)
        for row, values in zip(stacked, rows, strict=True):
            row[: np.size(values)] = values
    return stacked[:, None] if stacked.ndim == 1 else stacked


def _summed_rewards(rewards: list[Any]) -> Array:
    """One number for each step, also where an env has several objectives."""
    return np.asarray(_stacked(rewards).sum(axis=1))


def _parameter_labels(paths: list[_Path]) -> dict[str, Array]:
    first = paths[0].parameters
    if not isinstance(first, dict) or not all(isinstance(value, int | float) for value in first.values()):
        return {}
    found = [path.parameters if isinstance(path.parameters, dict) else {} for path in paths]
    return {f"{PARAMETERS_KEY}.{name}": np.array([own.get(name, 0) for own in found]) for name in first}
