"""An env's native vector twin: whether it stands for the env, and running the env's own episodes in it."""

import contextlib
import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.introspection.fingerprints import behaviour_parts, fingerprint
from safegym.introspection.objects import Parts
from safegym.problem.steps import Step
from safegym.simulators.adapters import adapter_for
from safegym.simulators.layers import base_of, system_wrappers
from safegym.simulators.single import SingleEnv
from safegym.utils.classes import is_a, package_of
from safegym.utils.validation import Array

_NO_TIME_LIMIT = 2**31 - 1  # a twin that is given none falls back on a limit of its own


def has_twin(env: Any) -> bool:
    """Whether a native vector env is registered for a single env."""
    spec = base_of(env).spec
    return bool(spec and spec.vector_entry_point)


def make_twin(env: Any, size: int, time_limit: int | None) -> Any:
    """The native vector env, with the single env's arguments and time limit."""
    spec = dataclasses.replace(env.unwrapped.spec, max_episode_steps=time_limit or _NO_TIME_LIMIT)
    spec = dataclasses.replace(spec, additional_wrappers=())
    return gym.make_vec(spec, size, vectorization_mode="vector_entry_point")


def _contents(base: Any) -> str:
    def parts(value: Any) -> Parts:
        return () if is_a(value, "safegym", "Policy") else behaviour_parts(value)

    base.reset(seed=0)
    attributes = {name: part for name, part in sorted(vars(base).items()) if name not in ("spec", "reset", "step")}
    return fingerprint([type(base), attributes], parts)


def why_another_system(env: Any) -> str | None:
    """Why the twin that is registered may not be this very env, or None."""
    base = env.unwrapped
    if system_wrappers(env):
        return "it lacks the env's wrappers"
    if not isinstance(base.observation_space, gym.spaces.Box):
        return "its observations are no Box"
    with contextlib.closing(gym.make(base.spec)) as fresh:
        return None if _contents(fresh.unwrapped) == _contents(base) else "the env has been edited since it was made"


def is_declared_pure(twin: Any, env: Any) -> bool:
    """Whether the twin's own class declares that a step depends on its state, action and seed alone."""
    return bool(vars(type(twin)).get("pure")) and package_of(type(twin)) == package_of(type(env.unwrapped))


def can_follow_seeds(twin: Any) -> bool:
    """Whether each slot can run the episode of a seed: it takes a seed for each, or it can be set to their starts."""
    return hasattr(twin, "keep_envs") or adapter_for(twin.unwrapped) is not None


class Twin:
    """Runs a wave of episodes at once, each from the start that its seed gives in the single env.

    It shrinks as they end, so that no step is idle.

    Args:
        twin_of_size: Gives a native vector env with that many slots.
    """

    def __init__(self, single: SingleEnv, twin_of_size: Any, size: int) -> None:
        self.size = size
        self.action_space = single.action_space
        self.observation: Any = None
        self._single = single
        self._twin_of_size = twin_of_size
        self._twin: Any = None
        self._slots = np.empty(0, dtype=int)  # those that the twin's rows stand for

    def begin(self, wanted: Array, running: Array, seeds: Array | None, starts: Array | None) -> Step | None:
        """Begin the next wave, once the last is over."""
        if running.any() or not wanted.any():
            return None
        assert seeds is not None
        self._slots = np.flatnonzero(wanted)
        firsts, own_states = [], []
        for slot in self._slots:
            firsts.append(self._single.begin(int(seeds[slot]), None if starts is None else starts[slot]))
            own_states.append(self._single.reader.own_state(firsts[-1].obs))
        self._twin = self._twin_of_size(1)
        if hasattr(self._twin, "keep_envs"):
            options = None if starts is None else {"state": starts[self._slots]}
            observations, _ = self._twin.reset(seed=seeds[self._slots].tolist(), options=options)
        else:
            observations = self._set_to(np.array(own_states))
        self.observation = self._spread(observations)
        never = np.zeros(self.size, dtype=bool)
        states = self._spread(np.array([first.state for first in firsts]))
        return Step(self.observation, None, None, never, never, {}, states, True, self._single.env, live=wanted)

    def _set_to(self, states: Array) -> Any:
        self._twin = self._twin_of_size(len(states))
        self._twin.reset(seed=0)
        adapter = adapter_for(self._twin.unwrapped)
        assert adapter is not None
        return adapter.set_state(self._twin.unwrapped, states)

    def _own_states(self, observations: Any) -> Array:
        adapter = adapter_for(self._twin.unwrapped)
        if adapter or hasattr(self._twin, "get_state"):
            observations = adapter.get_state(self._twin.unwrapped) if adapter else self._twin.get_state()
        return np.array(observations, dtype=float).reshape(len(self._slots), -1)

    def _spread(self, rows: Array) -> Array:
        if len(rows) == self.size:
            return np.array(rows)
        spread = np.zeros((self.size, *rows.shape[1:]), dtype=rows.dtype)
        spread[self._slots] = rows
        return spread

    def masks(self) -> None:
        """A policy that needs masks is never run here."""

    def cost(self, running: Array) -> int:
        """Only the running slots are stepped."""
        return int(np.count_nonzero(running))

    def step(self, action: Any, running: Array) -> Step:
        """Step the running slots. The twin's `info` is never read."""
        kept = running[self._slots]
        if not kept.all():
            if hasattr(self._twin, "keep_envs"):
                self._twin.keep_envs(kept)
            else:
                self._set_to(self._own_states(None)[kept])  # its clock restarts, so the caller keeps the time
            self._slots = self._slots[kept]
        observations, rewards, terminated, truncated, _ = self._twin.step(action[self._slots])
        if self._single.reader.features == "env":
            states = self._own_states(observations)
        else:
            states = observations.reshape(len(observations), -1).astype(float)
        self.observation = self._spread(observations)
        rewards, terminated, truncated, states = map(self._spread, (rewards, terminated, truncated, states))
        return Step(self.observation, action, rewards, terminated, truncated, {}, states, True, self._single.env)
