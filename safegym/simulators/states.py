"""Reading an env's state, and naming its coordinates."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.objects import package_of
from safegym.helpers.validation import MAX_DIMENSION, Array
from safegym.simulators.adapters import MUJOCO, Adapter, adapter_for, mujoco_diverged, mujoco_names
from safegym.simulators.layers import Info, env_attribute, five_values, layers, system_wrappers
from safegym.simulators.makers import Env

# What the state is: the env's own, the numbers that the policy sees, or a user's function of (obs, info).
Features = Literal["env", "observation"] | Callable[[Any, Info], Any]

_LARGEST_GRID = 512  # an array of bytes with several axes and more entries than this is a picture


def _leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The parts of an observation that are not text, each with its key. A Dict goes by its sorted keys."""
    if isinstance(value, Mapping):
        for key in sorted(value):
            yield from _leaves(value[key], f"{name}.{key}" if name else str(key))
    elif isinstance(value, tuple | list) and any(isinstance(part, str) or not np.isscalar(part) for part in value):
        for index, part in enumerate(value):
            yield from _leaves(part, f"{name}[{index}]" if name else "")
    elif not isinstance(value, str):
        yield name, value


def flat_state(value: Any) -> Array:
    """All the numbers of an observation or a state, as a new flat array."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(np.float64).ravel()
    try:
        return np.concatenate([np.empty(0), *(np.array(part, dtype=np.float64).ravel() for _, part in _leaves(value))])
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"The state {value!r:.100} is not made of numbers. Give features=, or a get_state() that returns some."
        ) from error


def _usable_leaves(observation: Any, largest_grid: int) -> list[tuple[str, Any]]:
    def usable(part: Any) -> bool:
        grid = isinstance(part, np.ndarray) and part.ndim > 1 and part.dtype == np.uint8
        return np.size(part) <= (largest_grid if grid else MAX_DIMENSION)

    return [(name, part) for name, part in _leaves(observation) if usable(part)]


def numbers_of(observation: Any, largest_grid: int = _LARGEST_GRID) -> Array:
    """An observation as a state: its numbers, without text and pictures."""
    if type(observation) is np.ndarray and observation.ndim == 1 and observation.size <= MAX_DIMENSION:
        return observation.astype(np.float64)
    if isinstance(observation, int | np.integer):
        return np.array([observation], dtype=np.float64)
    return flat_state([part for _, part in _usable_leaves(observation, largest_grid)])


def _key_names(leaves: list[tuple[str, Any]]) -> list[str]:
    names = []
    for key, part in leaves:
        names += [key] if np.ndim(part) == 0 else [key and f"{key}[{index}]" for index in range(np.size(part))]
    return names if all(names) else []


class StateTap(gym.Wrapper[Any, Any, Any, Any]):
    """Sits directly on a base env, where it can put a state in and see what the wrappers above would hide."""

    def __init__(self, env: Env, adapter: Adapter | None, records: bool, above: object) -> None:
        super().__init__(env)
        self.adapter, self.records = adapter, records
        # The user's own wrapper expects as many values from `step` as the env gives; Gymnasium's expect five.
        self._converts = above is None or package_of(type(above)) in ("gymnasium", "safegym")
        self.state_to_set: Array | None = None
        self.observed: Array = np.empty(0)
        self.last: Any = ()  # what the base env last returned

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self.adapter and self.state_to_set is not None:
            observation = self.adapter.set_state(self.env, self.state_to_set.copy())
        if self.records:
            self.observed = numbers_of(observation, MAX_DIMENSION)
        self.last = observation, info
        return observation, info

    def step(self, action: Any) -> Any:
        result = self.last = self.env.step(action)
        if self.records:
            self.observed = numbers_of(result[0], MAX_DIMENSION)
        return result if len(result) == 5 or not self._converts else five_values(result)

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def __str__(self) -> str:
        return str(self.env)


class StateReader:
    """Reads the state of one env.

    The env's own state comes from `get_state()`, else from an adapter, else it is the base env's observation.
    """

    def __init__(self, env: Env, adapter: Adapter | None, features: Features) -> None:
        self.env, self.base, self.adapter, self.features = env, env.unwrapped, adapter, features
        self.owner = next((layer for layer in layers(env) if hasattr(layer, "get_state")), None)
        if self.owner is self.base and adapter:
            self.owner = None
        self.needs_tap = features == "env" and self.owner is None and adapter is None
        self.tap: StateTap | None = None
        self._may_diverge = adapter == MUJOCO and features != "env"

    def read(self, observation: Any, info: Info) -> Array:
        """The state now, given what the outermost wrapper last returned."""
        if self.features == "env":
            return self.own_state(observation)
        state = flat_state(self.features(observation, info)) if callable(self.features) else numbers_of(observation)
        return state * np.nan if self._may_diverge and mujoco_diverged(self.base) else state

    def own_state(self, observation: Any) -> Array:
        """The env's own state now, which is the one that can be set."""
        if self.owner is not None:
            return flat_state(self.owner.get_state())
        if self.adapter:
            return flat_state(self.adapter.get_state(self.base))
        return self.tap.observed if self.tap and self.tap.records else numbers_of(observation, MAX_DIMENSION)

    def names(self, observation: Any, info: Info) -> list[str]:
        """A name for each coordinate of the state that `read` gives now."""
        state, declared = self.read(observation, info), self._declared_names()
        if callable(self.features):
            candidates = [_key_names(list(_leaves(self.features(observation, info))))]
        elif self.features == "env":
            inner = self.tap.last[0] if self.tap else observation
            candidates = [declared, _key_names(_usable_leaves(inner, MAX_DIMENSION)) if self.needs_tap else []]
        else:
            candidates = [self._matching_names(state, declared), _key_names(_usable_leaves(observation, _LARGEST_GRID))]
        found = next((names for names in candidates if len(names) == len(state)), [""] * len(state))
        return [name or f"x{index + 1}" for index, name in enumerate(found)]

    def _declared_names(self) -> list[str]:
        names = env_attribute(self.env, "state_names")
        if names is None and self.adapter:
            names = mujoco_names(self.base) if self.adapter == MUJOCO else self.adapter.state_names
        return [] if names is None else list(map(str, names))

    def _matching_names(self, observed: Array, declared: list[str]) -> list[str]:
        """An observed number gets the name of the state's coordinate that is seen to have its value."""
        if not declared:
            return []
        if self.owner is None and self.adapter is None:
            own = numbers_of(self.tap.last[0]) if self.tap else observed
        else:
            own = self.own_state(None)
        if len(own) != len(declared):
            return []
        if len(own) == len(observed) and np.allclose(own, observed, rtol=1e-6, atol=0):
            return declared
        equal = np.isclose(observed[:, None], own, rtol=1e-6, atol=0) & (own != 0)
        names = [declared[row.argmax()] if row.sum() == 1 else "" for row in equal]
        return names if any(names) else []


def live_reader(env: Env, features: Features, *, tapped: bool = False) -> StateReader:
    """A reader for an env in use. Where wrappers may hide the base env's observation, a tap goes in for good."""
    reader = StateReader(env, adapter_for(env.unwrapped), features)
    if (reader.needs_tap or tapped) and system_wrappers(env):
        innermost = layers(env)[-2]
        if not isinstance(innermost, StateTap):
            innermost.env = StateTap(env.unwrapped, None, False, innermost)
        reader.tap = tap = layers(env)[-2]
        tap.records |= reader.needs_tap
    return reader


def vector_states(env: Any, observations: Any) -> Array:
    """The states of a native vector env, one a row."""
    adapter = adapter_for(env.unwrapped)
    if adapter or hasattr(env, "get_state"):
        observations = adapter.get_state(env.unwrapped) if adapter else env.get_state()
    return np.asarray(observations, dtype=np.float64).reshape(env.num_envs, -1)
