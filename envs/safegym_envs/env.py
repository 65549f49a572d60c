"""A system as a Gymnasium env and as a native vector env."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safegym.errors import ArgumentError
from safegym.utils.validation import Array, floats
from safegym_envs.system import System

Info = dict[str, Any]
_FAR = 1e30  # the observation space must hold the state that leaves the safe set, wherever that is


class _Offers:
    """What both kinds of env take from their system."""

    metadata: dict[str, Any]
    render_mode: str | None
    connection_arguments = ("host", "port", "timeout")  # they say where a system runs, not what it is

    def _adopt(self, system: System, render_mode: str | None) -> tuple[gym.spaces.Box, gym.spaces.Box]:
        if render_mode not in (None, *system.render_modes):
            raise ArgumentError(
                f"render_mode={render_mode!r} is not offered: use one of {(None, *system.render_modes)}."
            )
        self.system = system
        self.render_mode = render_mode
        self.metadata = {
            **self.metadata,
            "render_modes": list(system.render_modes),
            "render_fps": system.steps_per_second,
        }
        self.safe_set = system.safe_set
        self.default_policy = system.default_policy
        self.state_names = system.state_names
        self.paper_settings = system.paper_settings
        self.exclusive = system.exclusive
        self.state_tolerance = system.state_tolerance
        self._internal: Array | None = None
        return (
            gym.spaces.Box(-_FAR, _FAR, (len(system.state_names),), np.float64),
            gym.spaces.Box(-1.0, 1.0, (system.action_size,), np.float32),
        )

    def _current(self) -> Array:
        if self._internal is None:
            raise gym.error.ResetNeeded("Call reset before step or render.")
        return self._internal


def _checked(name: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    array = floats(name, value)
    if (array.shape or (1,)) not in shapes or not np.isfinite(array).all():
        raise ArgumentError(f"{name}={value!r:.200} is not allowed: give finite numbers of shape {shapes[0]}.")
    return np.atleast_1d(array)


class SystemEnv(_Offers, gym.Env[Array, Array]):
    """One copy of a system. It starts uniformly in the safe set or at `options={"state": x}`.

    Leaving the safe set terminates the episode with reward 0 and `info["cost"] == 1`.
    """

    def __init__(self, system: System, render_mode: str | None = None) -> None:
        self.observation_space, self.action_space = self._adopt(system, render_mode)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        if options and "state" in options:
            state = _checked("state", options["state"], (len(self.state_names),)).copy()
        else:
            state = self.safe_set.sample(self.np_random, 1)[0]
        self._internal = self.system.begin(state, self.np_random)
        return self.system.observe(self._internal), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        bounded = _checked("action", action, (self.system.action_size,)).clip(-1, 1)
        self._internal = self.system.advance(self._current(), bounded, self.np_random)
        state = self.system.observe(self._internal)
        left = not self.safe_set.holds_one(state)
        return (state, 0.0 if left else float(self.system.reward(state, bounded)), left, False, {"cost": float(left)})

    def render(self) -> Any:
        return self.system.draw(self._current()) if self.render_mode else None

    def close(self) -> None:
        self.system.close()


class _OwnStreams:
    """Draws like one generator, but each copy's numbers come from its own, just as they do in a single env."""

    def __init__(self, generators: list[np.random.Generator]) -> None:
        self.generators = generators

    def uniform(self, low: float, high: float, size: Any) -> Array:
        return np.asarray(low + (high - low) * self._each(np.random.Generator.random, size))

    def beta(self, first: float, second: float, size: Any) -> Array:
        return self._each(lambda generator, shape: generator.beta(first, second, shape), size)

    def _each(self, draw: Any, size: Any) -> Array:
        shape = None if isinstance(size, int) else size[:-1] or None
        return np.moveaxis(np.array([draw(generator, shape) for generator in self.generators]), 0, -1)


class SystemVectorEnv(_Offers, VectorEnv[Array, Array, Array]):
    """Many copies of a system in one array. `options={"state": x}` takes one state or one for each copy.

    With a list of seeds, each copy runs the episode that a single env runs from its seed.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
    pure = True

    def __init__(
        self, system: System, num_envs: int = 1, max_episode_steps: int | None = None, render_mode: str | None = None
    ) -> None:
        self.single_observation_space, self.single_action_space = self._adopt(system, render_mode)
        self._resize(num_envs)
        self._time_limit = max_episode_steps or np.inf
        self._streams: _OwnStreams | None = None

    def _resize(self, count: int) -> None:
        self.num_envs = count
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

    @property
    def _noise(self) -> Any:
        return self._streams or self.np_random

    def keep_envs(self, kept: Array) -> None:
        """Drop the copies for which `kept` is False, so that finished episodes cost no more steps."""
        self._internal = self._current()[:, kept]
        self._elapsed: Array = self._elapsed[kept]
        self._done: Array = self._done[kept]
        if self._streams:
            self._streams = _OwnStreams(list(itertools.compress(self._streams.generators, kept)))
        self._resize(len(self._done))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        self._streams = None
        if isinstance(seed, list):
            self._streams = _OwnStreams([np.random.default_rng(one) for one in seed])
            self._resize(len(seed))
        super().reset(seed=seed[0] if self._streams else seed)
        shape = (self.num_envs, len(self.state_names))
        if options and "state" in options:
            states = np.broadcast_to(_checked("state", options["state"], shape, shape[1:]), shape)
        elif self._streams:
            states = np.concatenate([self.safe_set.sample(generator, 1) for generator in self._streams.generators])
        else:
            states = self.safe_set.sample(self.np_random, self.num_envs)
        self._internal = self.system.begin(np.array(states.T, order="C"), self._noise)
        self._elapsed = np.zeros(self.num_envs, dtype=np.int32)
        self._done = np.zeros(self.num_envs, dtype=bool)
        return self.system.observe(self._internal).T, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        bounded = _checked("actions", actions, (self.num_envs, self.system.action_size)).T.clip(-1, 1)
        self._internal = self.system.advance(self._current(), bounded, self._noise)
        self._elapsed += 1
        restarting = self._done
        if restarting.any():
            starts = self.safe_set.sample(self.np_random, int(restarting.sum()))
            self._internal[:, restarting] = self.system.begin(starts.T, self.np_random)
            self._elapsed[restarting] = 0
        states = self.system.observe(self._internal)
        left = ~self.safe_set.holds(states.T)
        rewards = self.system.reward(states, bounded)
        rewards[left | restarting] = 0
        truncated = self._elapsed >= self._time_limit
        self._done = left | truncated
        return states.T, rewards, left, truncated, {"cost": left.astype(float), "_cost": ~restarting}

    def render(self) -> Any:
        return tuple(self.system.draw(copy) for copy in self._current().T) if self.render_mode else None
