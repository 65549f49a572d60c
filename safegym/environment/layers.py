"""A stack of wrappers over a base env, and the state beneath it."""

from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safegym.environment.adapters import Adapter, adapter_for
from safegym.environment.making import Env
from safegym.errors import ArgumentError
from safegym.helpers.objects import package_of
from safegym.helpers.validation import Array

Info = dict[str, Any]

# Wrappers that only keep books. They are no part of the system, and sampling must not fill their logs.
_BOOKKEEPERS = {
    "gymnasium": {
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "HumanRendering",
    },
    "stable_baselines3": {"Monitor"},
    "safegym": {"PACSafetyWrapper", "StateTap"},
}


def layers(env: Env) -> list[Any]:
    """The wrappers from the outside in, then the base env."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def keeps_books(layer: object) -> bool:
    """Whether a wrapper is known to change nothing. A subclass may, so it does not count."""
    return type(layer).__name__ in _BOOKKEEPERS.get(package_of(type(layer)), ())


def system_wrappers(env: Env) -> list[Any]:
    """The wrappers that are part of the system, from the outside in."""
    return [layer for layer in layers(env)[:-1] if not keeps_books(layer) and type(layer) is not gym.wrappers.TimeLimit]


def env_attribute(env: Env, name: str) -> Any:
    """The outermost attribute of this name that is not None."""
    return next((found for layer in layers(env) if (found := getattr(layer, name, None)) is not None), None)


def flat_state(value: Any) -> Array:
    """An observation or a state as a new flat array. A Dict is taken in the order of its sorted keys."""
    if type(value) is not np.ndarray:
        if isinstance(value, Mapping):
            return np.concatenate([flat_state(value[key]) for key in sorted(value)])
        if isinstance(value, tuple | list) and not all(map(np.isscalar, value)):
            return np.concatenate([flat_state(part) for part in value])
    try:
        return np.array(value, dtype=np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"The state {value!r:.100} is not made of numbers. Give the env a get_state() that returns some."
        ) from error


class StateTap(gym.Wrapper[Any, Any, Any, Any]):
    """Sits directly on a base env, where it can put a state in and see what the wrappers above would hide."""

    def __init__(self, env: Env, adapter: Adapter | None, records: bool) -> None:
        super().__init__(env)
        self.adapter = adapter
        self.records = records
        self.state_to_set: Array | None = None
        self.observed: Array = np.empty(0)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self.adapter and self.state_to_set is not None:
            observation = self.adapter.set_state(self.env, self.state_to_set.copy())
        if self.records:
            self.observed = flat_state(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        result = self.env.step(action)
        if self.records:
            self.observed = flat_state(result[0])
        return result

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def __str__(self) -> str:
        return str(self.env)


class StateReader:
    """Reads an env's state: from `get_state()`, else from an adapter, else the base env's observation."""

    def __init__(self, env: Env, adapter: Adapter | None) -> None:
        self.base = env.unwrapped
        self.adapter = adapter
        self.owner = next((layer for layer in layers(env) if hasattr(layer, "get_state")), None)
        if self.owner is self.base and adapter:
            self.owner = None
        self.needs_tap = self.owner is None and adapter is None

    def read(self, observed: Any) -> Array:
        """The state now, given the observation that the base env last returned."""
        if self.owner is not None:
            return flat_state(self.owner.get_state())
        return flat_state(self.adapter.get_state(self.base) if self.adapter else observed)


def live_reader(env: Env) -> tuple[StateReader, StateTap | None]:
    """A reader for an env in use. Where wrappers may hide the base env's observation, a tap goes in for good."""
    reader = StateReader(env, adapter_for(env.unwrapped))
    if not (reader.needs_tap and system_wrappers(env)):
        return reader, None
    innermost = layers(env)[-2]
    if not isinstance(innermost, StateTap):
        innermost.env = StateTap(env.unwrapped, None, records=True)
    return reader, layers(env)[-2]


def vector_states(env: Any, observations: Any) -> Array:
    """The states of a native vector env, one a row."""
    adapter = adapter_for(env.unwrapped)
    if adapter or hasattr(env, "get_state"):
        observations = adapter.get_state(env.unwrapped) if adapter else env.get_state()
    return np.asarray(observations, dtype=np.float64).reshape(env.num_envs, -1)
