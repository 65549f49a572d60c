"""How `VectorPACSafetyWrapper` learns what each slot did: from its own env where that is at hand, or from the batch."""

import copy
import functools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from safegym.errors import ArgumentError
from safegym.problem.problem import Features
from safegym.problem.rule import ENDING, FailureRule
from safegym.problem.steps import Step
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.layers import Info, system_wrappers
from safegym.simulators.makers import Env
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state, live_reader, numbers_of, vector_states
from safegym.simulators.tap import remove_taps
from safegym.utils.arrays import rows_of
from safegym.utils.validation import Array

_PER_SUB_ENV = "Put a PACSafetyWrapper on each sub-env instead; the vector env gathers their info."


class Moves(NamedTuple):
    """The steps, or the resets, that some slots have just made: how each ended, and the state that it came to."""

    slots: Any = ()
    endings: Any = ()
    states: Any = ()
    observation_of: Any = None  # a function of a slot


class EndOfEpisodeTap(gym.Wrapper[Any, Any, Any, Any]):
    """Judges a sub-env's resets and steps as they happen, since an autoreset hides the last of an episode."""

    def __init__(self, env: Env, rule: FailureRule, features: Features) -> None:
        super().__init__(env)
        self._simulator = SingleEnv(env, live_reader(env, features))
        self._rule = rule
        self._past = rule.new_past(own_functions=False)
        self.unread: dict[str, tuple[int, Array, Any]] = {}

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        start = self._simulator.after_reset(self.env.reset(seed=seed, options=options))
        if self._past:
            self._past.restart()
        self.unread["reset"] = self._rule.outcome_at_start(start) & ENDING, start.state, copy.copy(start.obs)
        return start.obs, start.info

    def step(self, action: Any) -> Any:
        step = self._simulator.step(action)
        if self._past:
            self._past.add(step)
        self.unread = {"step": (self._rule.ending(step), step.state, step.obs)}
        return self._simulator.returned


class TappedSlots:
    """A `SyncVectorEnv`, each of whose envs gets a tap around it."""

    def __init__(self, env: Any, rule: FailureRule, features: Features) -> None:
        self._env = env
        self._taps = [EndOfEpisodeTap(single, rule, features) for single in env.unwrapped.envs]
        env.unwrapped.envs[:] = self._taps

    def close(self) -> None:
        """Give the vector env its own sub-envs back."""
        self._env.unwrapped.envs[:] = [tap.env for tap in self._taps]
        for tap in self._taps:
            remove_taps(tap)

    def _unread(self, kind: str) -> Moves:
        found = [(slot, *tap.unread.pop(kind)) for slot, tap in enumerate(self._taps) if kind in tap.unread]
        if not found:
            return Moves()
        slots, endings, states, observations = zip(*found, strict=True)
        by_slot = dict(zip(slots, observations, strict=True))
        return Moves(np.array(slots), np.array(endings), np.array(states), by_slot.get)

    def reset(self, seed: Any, options: Info | None) -> tuple[Any, Moves]:
        """What the env returns, and the resets."""
        return self._env.reset(seed=seed, options=options), self._unread("reset")

    def step(self, actions: Any) -> tuple[Any, Moves, Moves]:
        """What the env returns, the steps, and the resets that followed them."""
        return self._env.step(actions), self._unread("step"), self._unread("reset")


class _WithOwnStates(BatchedEnv):
    """A batch whose certificate is about the env's own state, which may not be its observation."""

    asks_sub_envs = False

    def _states(self, step: Step) -> Array:
        if self.asks_sub_envs:
            return np.array([flat_state(state) for state in self.base.call("get_state")])
        if self.mode == AutoresetMode.SAME_STEP or isinstance(self.base, AsyncVectorEnv):
            return super()._states(step)
        return np.array(vector_states(self.base, step.obs))


class ObservedSlots:
    """Any batched env, judged by what it returns.

    Args:
        single: An env like those of its slots, if the certificate was made on one.
    """

    def __init__(self, env: Any, rule: FailureRule, features: Features, single: Env | None, loses_last: bool) -> None:
        self._rule = rule
        self._batch = BatchedEnv(env, features)
        if single is not None and features == "env":
            self._batch = own = _WithOwnStates(env, features)
            own.asks_sub_envs = _must_ask_for_states(single, isinstance(own.base, AsyncVectorEnv), own.mode)
        self._batch.serve(rule)
        self._batch.loses_last = loses_last
        self._past = rule.new_past(self._batch.size, own_functions=False)

    def _moves(self, step: Step, outcomes: Array) -> Moves:
        slots = np.flatnonzero(step.live_rows())
        return Moves(
            slots, outcomes[slots] & ENDING, step.state[slots].astype(float), functools.partial(rows_of, step.obs)
        )

    def _resets(self) -> Moves:
        started = self._batch.started
        if started is None:
            return Moves()
        if self._past:
            self._past.restart(started.live_rows())
        return self._moves(started, self._rule.outcome_at_start(started))

    def reset(self, seed: Any, options: Info | None) -> tuple[Any, Moves]:
        """What the env returns, and the resets."""
        self._batch.reset(seed, options)
        return self._batch.returned, self._resets()

    def step(self, actions: Any) -> tuple[Any, Moves, Moves]:
        """What the env returns, the steps, and the resets that followed them."""
        step = self._batch.step(np.asarray(actions) if isinstance(actions, list) else actions)
        if self._past:
            self._past.add(step)
        return self._batch.returned, self._moves(step, self._rule.outcome(step)), self._resets()


def _must_ask_for_states(single: Env, in_processes: bool, mode: AutoresetMode | None) -> bool:
    """Whether the sub-envs' states come from `get_state`. It refuses sub-envs whose exits would not be seen."""
    reader = live_reader(single, "env")
    observation, info = single.reset(seed=0)
    state, seen = reader.read(observation, info), numbers_of(observation)
    observed = not system_wrappers(single) and seen.shape == state.shape and np.allclose(seen, state, rtol=1e-6)
    if not observed and mode == AutoresetMode.SAME_STEP:
        raise ArgumentError(f"Under SAME_STEP autoreset the last state of an episode cannot be read. {_PER_SUB_ENV}")
    if not observed and in_processes and reader.owner is None:
        raise ArgumentError(f"The state of sub-envs in other processes cannot be read from outside. {_PER_SUB_ENV}")
    return in_processes and reader.owner is not None and mode != AutoresetMode.SAME_STEP
