"""The one form that every policy takes inside safegym."""

import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safegym.introspection.fingerprints import behaviour_parts, fingerprint, layer_attributes, own_layers
from safegym.introspection.objects import walk
from safegym.introspection.settings import recorded_value
from safegym.utils.arrays import in_library_of, is_tensor, to_numpy
from safegym.utils.classes import is_a
from safegym.utils.validation import Array

Memory = Array | None


class Masked(NamedTuple):
    """Observations, with the actions that the env allows at each."""

    observation: Any
    mask: Any


class Policy(ABC):
    """A map from observations and explicit memory to actions. It can be called, and has SB3's `predict`."""

    name: str
    batched = False  # `act` takes stacked observations, not a list
    costly = False  # a call costs far more than an env step, so it pays to batch across env copies
    pure = False  # no noise and no shared state, so threads may call it
    is_users_code = False  # it runs a function or an object of the user's, which may change as it acts
    runs_as_arrays = False  # it is a torch network that NumPy runs
    takes_tensors = False  # it is given observations in the env's own array type, and not in NumPy's
    needs_masks = False  # it is given `Masked` observations, with the env's `action_masks()`
    origin: Mapping[str, Any] = {}  # the files and options that would load it again
    notes: tuple[str, ...] = ()  # what a certificate must say of it
    deterministic: bool | None = None  # the mode asked of a model that has both
    overridden: Array | None = None  # for a filter, the rows of the last `act` whose action it changed

    _own_memory: Memory = None

    @abstractmethod
    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        """Actions for a batch. Memory has one row an observation, and is None at the start of an episode."""

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> "Policy":
        """The policy that sampling uses on an env with these spaces, or an error if they do not fit."""
        return self

    def behind(self, env: Any) -> "Policy":
        """The policy without those of its vector wrappers that a batched env already has."""
        return self

    def unwrapped(self) -> "Policy":
        """The policy itself, if this one only passes its actions on."""
        return self

    def has_memory(self, observation: Any) -> bool:
        """Whether an action may depend on earlier steps of its episode. It may act on `observation` to find out."""
        return False

    def without_arrays(self) -> "Policy":
        """The policy that sampling uses if its network must not be run by NumPy."""
        return self

    @property
    def is_known_to_be_noisy(self) -> bool:
        """Whether safegym itself samples its actions, each row apart, so that a replay cannot expect the same."""
        return self.deterministic is False

    def alone(self) -> "Policy":
        """The policy that runs one episode at a time, with the user's own object and no copy of it."""
        return self

    def sharing(self, parts: Sequence[Any]) -> "Policy":
        """The policy that sampling uses if it shares these objects with the env, so that they are never copied."""
        return self

    def branch(self, memory: Memory) -> Memory:
        """A memory that acting on `memory` leaves as it is now."""
        return memory

    def essence(self) -> object:
        """What fixes the policy's behaviour."""
        return {key: value for key, value in vars(self).items() if key not in ("_own_memory", "name")}

    def settings(self) -> dict[str, Any]:
        """The parts of its essence that have names, so that a mismatch can say which of them differs."""
        return {}

    def fingerprint(self, ignored: Collection[str] = ()) -> str:
        """A digest that changes when the policy's behaviour does, leaving out the `ignored` layer attributes."""
        return fingerprint(self.essence(), functools.partial(behaviour_parts, ignored=ignored))

    def layer_attributes(self) -> dict[str, str]:
        """A digest for each name of an attribute that the user's own torch layers hold beside their weights."""
        found: dict[str, list[Any]] = {}
        for _, value in walk(self.essence(), "policy", behaviour_parts):
            for layer in own_layers(value) if is_a(value, "torch", "Module") else ():
                for name, part in layer_attributes(layer).items():
                    found.setdefault(name, []).append(part)
        return {name: fingerprint(values) for name, values in found.items()}

    def revision(self) -> object:
        """A quick token that changes when the policy may have been trained. None if that cannot be seen."""
        return None

    def describe(self) -> dict[str, Any]:
        """What a certificate records of the policy."""
        described: dict[str, Any] = {
            "name": self.name,
            "fingerprint": self.fingerprint(),
            "deterministic": self.deterministic,
        }
        if settings := self.recorded_settings():
            described["settings"] = settings
        return described

    def recorded_settings(self) -> dict[str, Any]:
        """The settings as plain data. Text may be a key to a server, so only its digest is kept."""
        return {name: recorded_value(value, keep_text=False) for name, value in self.settings().items()}

    def act_on_list(self, observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
        """`act` for a list of observations."""
        if not self.batched:
            return self.act(observations, memory)
        batch = stack(observations)
        return self.act(batch if self.takes_tensors else to_numpy(batch), memory)

    def is_batch(self, observation: Any) -> bool:
        """Whether `predict` was given several observations."""
        return np.ndim(observation) > 1

    def predict(
        self, observation: Any, state: Memory = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Any, Memory]:
        """SB3's interface. `state` is the memory; it starts afresh when None and where `episode_start` is set."""
        batch = self.is_batch(observation)
        observations = observation if batch else stack([observation])
        actions, memory = self.act(observations, self.branch(state))
        if state is not None and episode_start is not None and np.any(episode_start):
            starting = np.asarray(episode_start, dtype=bool).reshape(-1)
            fresh_actions, fresh_memory = self.act(observations, None)
            assert memory is not None and fresh_memory is not None
            actions[starting], memory[starting] = fresh_actions[starting], fresh_memory[starting]
        action = actions if batch else actions[0]
        return (np.asarray(action).item() if np.ndim(action) == 0 else np.array(action)), memory

    def __call__(self, observation: Any) -> Any:
        """The next action, with memory kept here until `reset`."""
        action, self._own_memory = self.predict(observation, self._own_memory)
        return action

    def reset(self) -> None:
        """Forget the memory kept by calls. Do this at the start of each episode."""
        self._own_memory = None

    def __repr__(self) -> str:
        return self.name


def stack(observations: Sequence[Any]) -> Any:
    """A list of observations as one batch, with a dict of arrays for Dict observations."""
    if type(observations[0]) is np.ndarray:
        return np.array(observations)
    if isinstance(observations[0], Masked):
        return Masked(*map(stack, zip(*observations, strict=True)))
    if isinstance(observations[0], Mapping):
        return {key: stack([observation[key] for observation in observations]) for key in observations[0]}
    if is_a(observations[0], "torch", "Tensor"):
        return sys.modules["torch"].stack(list(observations))
    batch = np.array(observations)
    return in_library_of(observations[0], batch) if is_tensor(observations[0]) else batch
