"""Users' functions and objects in the form of `Policy`."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import behaviour_parts, code_fingerprint
from safegym.introspection.generators import find_generators, positions
from safegym.introspection.objects import reset_of, walk
from safegym.policies.base import Memory, Policy, stack
from safegym.simulators.noise import Noise
from safegym.utils.arrays import first_leaf, is_tensor, mapped, objects, rows_of
from safegym.utils.classes import is_a, module_of

_UNCHANGEABLE = frozenset({int, float, bool, str, np.int64, np.int32, np.float32, np.float64})


def kept(action: Any) -> Any:
    """A copy, since a policy may write its next action into the same array."""
    if type(action) is np.ndarray:
        return action.copy()
    return action if type(action) in _UNCHANGEABLE else mapped(_copied, action)


def _copied(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return part.copy()
    if is_a(part, "torch", "Tensor"):
        return part.detach().clone()
    if isinstance(part, list):
        return list(map(kept, part))
    return part if is_tensor(part) else copy.deepcopy(part)


class FunctionPolicy(Policy):
    """A function from one observation to one action."""

    is_users_code = takes_tensors = True

    def __init__(self, function: Any) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        found = [value for _, value in walk(function, "policy", behaviour_parts) if is_a(value, "torch", "Module")]
        self._weights = [weight for network in found for weight in network.parameters()]

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        return [kept(self.function(observation)) for observation in observations], None

    def essence(self) -> object:
        return self.function

    def settings(self) -> dict[str, Any]:
        essence = self.essence()
        found = {"code": code_fingerprint(essence)}
        if inspect.ismethod(essence):
            found["code"] = code_fingerprint(essence.__func__)
            essence = essence.__self__
        return found | dict(behaviour_parts(essence))

    def revision(self) -> object:
        return [weight._version for weight in self._weights] or None

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionPolicy":
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


class BatchFunctionPolicy(FunctionPolicy):
    """A function that declares, with `batched = True`, that it takes stacked observations and gives an action each."""

    batched = costly = True

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        actions = kept(self.function(observations))
        if type(actions) is type(observations) is np.ndarray and actions.shape[:1] == observations.shape[:1]:
            return actions, None
        if isinstance(actions, list):
            actions = stack(actions)
        shape, count = tuple(np.shape(first_leaf(actions))), len(first_leaf(observations))
        if shape[:1] != (count,):
            raise ArgumentError(f"The batched policy gave shape {shape} for {count} observations: give a row for each.")
        return actions, None


class _Episode(NamedTuple):
    """What an `ObjectPolicy` remembers of one episode."""

    controller: Any
    state: Any  # what `predict` returned beside its action


class ObjectPolicy(FunctionPolicy):
    """An object or a function with memory of its own: it has `reset()`, or SB3's `predict`, or both.

    It is given one observation at a time. Where episodes run side by side, each has a copy of one that has `reset()`.

    Args:
        method: The name of the method that acts. None calls the object itself.
    """

    def __init__(self, function: Any, method: str | None) -> None:
        super().__init__(function)
        self._method = method
        self._has_reset = reset_of(function) is not None
        self._in_a_batch_of_one = getattr(function, "batched", False) is True
        self._copies = self._has_reset
        self._keywords: list[str] = []
        if method == "predict":
            self.deterministic = True
            parameters = inspect.signature(function.predict).parameters
            open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
            known = ("state", "episode_start", "deterministic")
            self._keywords = [name for name in known if open_ended or name in parameters]
        # Copies share the generators, since a copied one would repeat its noise.
        self._noise = Noise(policy=function)
        found = (value for _, value in walk(function, "policy", behaviour_parts))
        self._shared = [*self._noise.held.values(), *self._weights, *filter(_is_never_copied, found)]

    def has_memory(self, observation: Any) -> bool:
        if self._has_reset:
            return True  # its memory may fill only on rare steps, so no trial can rule it out
        with self._noise.borrowed():
            _, episode = self._one(copy.deepcopy(observation), None)
        return episode.state is not None

    def alone(self) -> Policy:
        twin = copy.copy(self)
        twin._copies = False
        return twin

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        if not self._can_be_copied:
            return self
        with self._noise.borrowed():
            first, second = (self._own_generators(self._fresh()) for _ in range(2))
        repeating = [name for name, position in first.items() if position == second.get(name)]
        if repeating:
            raise ArgumentError(
                f"The noise from {repeating[0]} repeats in every draw, because reset() seeds it with a fixed value. "
                "Make the generator once, in the constructor."
            )
        return self

    def sharing(self, parts: Sequence[Any]) -> Policy:
        twin = copy.copy(self)
        twin._shared = [*self._shared, *parts]
        return twin

    def _own_generators(self, controller: Any) -> dict[str, object]:
        shared = set(map(id, self._shared))
        found = find_generators(controller, "policy")
        return positions({name: generator for name, generator in found.items() if id(generator) not in shared})

    def _copy(self, controller: Any) -> Any:
        """A copy with memory of its own, or the object itself if it cannot have one."""
        try:
            return copy.deepcopy(controller, {id(value): value for value in self._shared})
        except Exception:  # such as a solver's handle
            return controller

    @property
    def _can_be_copied(self) -> bool:
        return self._has_reset and self._copy(self.function) is not self.function

    def _fresh(self) -> Any:
        controller = self._copy(self.function) if self._copies else self.function
        if self._has_reset:
            _reset(controller)
        return controller

    def _refuse_to_share(self) -> NoReturn:
        raise ArgumentError(
            f"The policy {self.name} has a memory that cannot be copied, so it can follow only one episode at a time. "
            "Use Episodes on a single env, or keep its memory in an object that copy.deepcopy can copy."
        )

    def branch(self, memory: Memory) -> Memory:
        if memory is None or not self._copies:
            return None if memory is None else memory.copy()
        branches = [_Episode(self._copy(episode.controller), episode.state) for episode in memory]
        if branches[0].controller is self.function:
            self._refuse_to_share()
        return objects(branches)

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        if memory is not None and len(memory) > 1 and self._has_reset and memory[0].controller is self.function:
            self._refuse_to_share()
        episodes = [None] * len(observations) if memory is None else memory
        actions, episodes_after = zip(*map(self._one, observations, episodes), strict=True)
        return list(actions), objects(episodes_after)

    def _one(self, observation: Any, episode: _Episode | None) -> tuple[Any, _Episode]:
        controller, state = episode or (self._fresh(), None)
        if self._in_a_batch_of_one:
            observation = stack([observation])
        if self._method == "predict":
            known = {"state": copy.deepcopy(state), "episode_start": np.array([episode is None]), "deterministic": True}
            result = controller.predict(observation, **{name: known[name] for name in self._keywords})
            action, state = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        else:
            action = getattr(controller, self._method)(observation) if self._method else controller(observation)
        action = rows_of(action, 0) if self._in_a_batch_of_one else action
        return kept(action), _Episode(controller, copy.deepcopy(state))

    def essence(self) -> object:
        if not self._can_be_copied:
            return self.function
        # `reset` may draw numbers, which must neither move the user's generators nor change the digest.
        with self._noise.borrowed():
            self._noise.seed_outside(np.random.default_rng(0))
            controller = self._copy(self.function)
            _reset(controller)
            return controller


def _reset(controller: Any) -> None:
    (controller if hasattr(controller, "reset") else controller.__self__).reset()


def _is_never_copied(value: object) -> bool:
    """Spaces and envs are the user's own, and a lock cannot be copied."""
    return isinstance(value, gym.Space | gym.Env) or module_of(type(value)) == "_thread"
