"""Reading an env's state, and naming its coordinates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import Names
from safegym.problem.problem import Features
from safegym.simulators.adapters import MUJOCO, Adapter, adapter_for, mujoco_diverged, mujoco_names
from safegym.simulators.layers import Info, base_of, env_attribute, layers, system_wrappers
from safegym.simulators.makers import Env
from safegym.simulators.tap import Tap
from safegym.utils.arrays import to_numpy
from safegym.utils.validation import MAX_DIMENSION, Array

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
        yield name, to_numpy(value)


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


def rows_of_numbers(observations: Any) -> Array:
    """`numbers_of` for each row of a batch. It stays in single precision if all of it is, and may be no copy."""
    is_table = type(observations) is np.ndarray and observations.ndim == 2
    if is_table and observations.dtype.char in "fd" and observations.shape[1] <= MAX_DIMENSION:
        return observations  # type: ignore[no-any-return]
    parts = [part for _, part in _leaves(observations) if _usable_leaves(part[0], _LARGEST_GRID)]
    if not parts:
        return np.empty((len(next(_leaves(observations))[1]), 0))
    precision = np.float32 if all(part.dtype == np.float32 for part in parts) else np.float64
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=precision)


def names_of(observation: Any, declared: list[str], *, whole: bool = False) -> Names:
    """The names of the state that an observation gives: the declared ones if they fit, else its keys, else numbers.

    With `whole`, pictures count too.
    """
    leaves = _usable_leaves(observation, MAX_DIMENSION if whole else _LARGEST_GRID)
    singles = [getattr(part, "dtype", None) == np.float32 for _, part in leaves for _ in range(np.size(part))]
    found = next((names for names in (declared, _key_names(leaves)) if len(names) == len(singles)), [""] * len(singles))
    return Names(
        tuple(name or f"x{index + 1}" for index, name in enumerate(found)),
        single_precision=frozenset(np.flatnonzero(singles).tolist()),
    )


def _key_names(leaves: list[tuple[str, Any]]) -> list[str]:
    names = []
    for key, part in leaves:
        names += [key] if np.ndim(part) == 0 else [key and f"{key}[{index}]" for index in range(np.size(part))]
    return names if all(names) else []


class StateReader:
    """Reads the state of one env.

    The env's own state comes from `get_state()`, else from an adapter, else it is the base env's observation.
    """

    def __init__(self, env: Env, adapter: Adapter | None, features: Features, tap: Tap | None = None) -> None:
        self.env = env
        self.base = base_of(env)
        self.adapter = adapter
        self.features = features
        self.tap = tap
        self.owner = next((layer for layer in layers(env) if hasattr(layer, "get_state")), None)
        if self.owner is self.base and adapter:
            self.owner = None
        self.needs_tap = features == "env" and self.owner is None and adapter is None
        self._may_diverge = adapter == MUJOCO and features != "env"
        self.is_the_observation = features == "observation" and not self._may_diverge

    def read(self, observation: Any, info: Info) -> Array:
        """The state now, given what the outermost wrapper last returned."""
        if self.is_the_observation:
            return numbers_of(observation)
        if self.features == "env":
            return self.own_state(observation)
        state = flat_state(self.features(observation, info)) if callable(self.features) else numbers_of(observation)
        return state * np.nan if self._may_diverge and mujoco_diverged(self.base) else state

    def own_state(self, observation: Any) -> Array:
        """The env's own state now, which is the one that can be set."""
        if self.owner is None and self.adapter is None:
            return self.state_of(self.tap.last[0] if self.tap else observation)
        return flat_state(self._own_value())

    def state_of(self, base_observation: Any) -> Array:
        """The state of an env that offers none but its observation."""
        return numbers_of(base_observation, MAX_DIMENSION)

    def settable_state(self) -> Array | None:
        """The state now, if it is read from the env and not from an observation."""
        return None if self.needs_tap or self.features != "env" else self.own_state(None)

    def _own_value(self) -> Any:
        if self.owner is not None:
            return self.owner.get_state()
        assert self.adapter is not None
        return self.adapter.get_state(self.base)

    def names(self, observation: Any, info: Info) -> Names:
        """A name for each coordinate of the state that `read` gives now."""
        declared = self._declared_names()
        if callable(self.features):
            return _names_of_all(self.features(observation, info), [])
        if self.needs_tap:
            return names_of(self.tap.last[0] if self.tap else observation, declared, whole=True)
        if self.features == "env":
            return _names_of_all(self._own_value(), declared)
        return names_of(observation, self._matching_names(numbers_of(observation), declared))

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


def _names_of_all(value: Any, declared: list[str]) -> Names:
    count = len(flat_state(value))
    if count > MAX_DIMENSION:
        raise ArgumentError(f"The state has {count:,} numbers; the limit is {MAX_DIMENSION:,}. Give features=.")
    return names_of(value, declared, whole=True)


def live_reader(env: Env, features: Features, *, tapped: bool = False) -> StateReader:
    """A reader for an env in use. Where wrappers may hide what the base env does, a tap listens until `remove_taps`."""
    adapter = adapter_for(base_of(env))
    if not ((features == "env" or tapped) and system_wrappers(env)):
        return StateReader(env, adapter, features)
    tap = getattr(vars(base_of(env)).get("step"), "__self__", None)
    if not isinstance(tap, Tap):
        tap = Tap(env, adapter)
        tap.install()
    return StateReader(env, adapter, features, tap)


def vector_states(env: Any, observations: Any) -> Array:
    """The states of a native vector env, one a row."""
    adapter = adapter_for(env.unwrapped)
    if adapter or hasattr(env, "get_state"):
        observations = adapter.get_state(env.unwrapped) if adapter else env.get_state()
    return np.asarray(observations, dtype=np.float64).reshape(env.num_envs, -1)
