"""Episodes in plain envs, one slot each. With one env this is the plain loop."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.episodes.loop import Allowance, Work
from safegym.episodes.paths import Path
from safegym.episodes.records import EpisodeRecords, Trace
from safegym.helpers.validation import Array
from safegym.policies.actor import Actor
from safegym.problem.rule import GOES_ON
from safegym.simulators.parameter_trials import PARAMETERS_KEY
from safegym.simulators.single import SingleEnv


class SeparateSlots:
    """Runs some episodes in these envs. The next episode goes to whichever env is free."""

    def __init__(self, work: Work, envs: Sequence[SingleEnv]) -> None:
        self._work = work
        self._envs = envs
        self._actor = Actor(work.policy, envs[0].action_space, len(envs))
        self._pasts = [work.rule.new_past(own_functions=len(envs) == 1) for _ in envs]
        self._paths: list[Path] = []
        self._running: list[Path] = []
        self._free = list(range(len(envs)))

    def begin(self) -> None:
        self._free += [path.slot for path in self._running if path.outcome != GOES_ON]
        self._running = [path for path in self._running if path.outcome == GOES_ON]
        if self._work.in_waves and self._running:
            return
        self._free.sort()
        while self._free and len(self._paths) < len(self._work.seeds):
            slot = self._free[0]
            path = Path(self._work, len(self._paths), slot, self._envs[slot], self._pasts[slot])
            self._actor.restart(slot)
            self._paths.append(path)
            if path.outcome == GOES_ON:
                self._running.append(path)
                self._free.pop(0)

    def advance(self, allowance: Allowance) -> bool:
        running = self._running
        if len(self._envs) == 1:
            return bool(running) and running[0].run(self._actor.for_one_env(), allowance)
        slots = [path.slot for path in running]
        while running and allowance.spend(len(running)):
            actions = self._actor.for_separate_envs(list(map(Path.seen, running)), slots)
            # All move before any is judged, since code that runs many times in a row stays in the processor's cache.
            returned = list(map(Path.move, running, actions))
            if any(list(map(Path.judge, running, actions, returned))):
                return True
        return False

    def records(self) -> EpisodeRecords:
        paths, rule = self._paths, self._work.rule
        if not paths:
            return EpisodeRecords(np.empty((0, 0)), np.empty(0), *np.empty((3, 0), dtype=int))
        lengths = np.array([len(path.states) - 1 for path in paths])
        ends = np.cumsum(lengths)

        def of_moments(name: str) -> list[Any]:
            return list(itertools.chain.from_iterable(getattr(path, name)[: len(path.states) - 1] for path in paths))

        all_states = _stacked(list(itertools.chain.from_iterable(path.states for path in paths)))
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


def _parameter_labels(paths: list[Path]) -> dict[str, Array]:
    first = paths[0].parameters
    if not isinstance(first, dict) or not all(isinstance(value, int | float) for value in first.values()):
        return {}
    found = [path.parameters if isinstance(path.parameters, dict) else {} for path in paths]
    return {f"{PARAMETERS_KEY}.{name}": np.array([own.get(name, 0) for own in found]) for name in first}
