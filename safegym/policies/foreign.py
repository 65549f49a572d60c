"""Users' functions and objects in the form of `Policy`."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.fingerprints import behaviour_parts
from safegym.helpers.objects import is_a, walk
from safegym.helpers.validation import Array
from safegym.policies.base import Memory, Policy
from safegym.simulators.noise import Noise, find_generators, positions


def _objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))


def _kept(action: Any) -> Any:
    """A copy, since a policy may write its next action into the same array."""
    return action.copy() if isinstance(action, np.ndarray) else copy.deepcopy(action)


class FunctionPolicy(Policy):
    """A function from one observation to one action."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        found = [value for _, value in walk(function, "policy", behaviour_parts) if is_a(value, "torch", "Module")]
        self._weights = [weight for network in found for weight in network.parameters()]

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        return [_kept(self.function(observation)) for observation in observations], None

    def essence(self) -> object:
        return self.function

    def revision(self) -> object:
        return [weight._version for weight in self._weights] or None

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionPolicy":
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


class BatchFunctionPolicy(FunctionPolicy):
    """A function that declares, with `batched = True`, that it takes stacked observations and gives an action each."""

    batched = costly = True

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        actions = np.array(self.function(observations))
        count = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        if actions.shape[:1] != (count,):
            raise ArgumentError(
                f"The batched policy gave shape {actions.shape} for {count} observations: give a row for each."
            )
        return actions, None


class ResettablePolicy(FunctionPolicy):
    """A callable object that keeps its own memory and has `reset()`. Each episode gets a copy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Copies share the generators: a copied generator would repeat its noise.
        self._noise = Noise(policy=function)
        found = (value for _, value in walk(function, "policy", behaviour_parts))
        self._shared = [
            *self._noise.held.values(),
            *(value for value in found if isinstance(value, gym.Space | gym.Env)),
        ]

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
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
        return copy.deepcopy(controller, {id(value): value for value in self._shared})

    def _fresh(self) -> Any:
        controller = self._copy(self.function)
        controller.reset()
        return controller

    def branch(self, memory: Memory) -> Memory:
        return None if memory is None else _objects(list(map(self._copy, memory)))

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        controllers = _objects([self._fresh() for _ in observations]) if memory is None else memory
        return [
            _kept(controller(seen)) for controller, seen in zip(controllers, observations, strict=True)
        ], controllers

    def essence(self) -> object:
        # `reset` may draw numbers, which must neither move the user's generators nor change the digest.
        with self._noise.borrowed():
            self._noise.seed_outside(np.random.default_rng(0))
            return self._fresh()


class PredictorPolicy(FunctionPolicy):
    """An object with SB3's `predict`. It is given one observation at a time, since it may not take batches."""

    deterministic = True

    def __init__(self, predictor: Any) -> None:
        super().__init__(predictor)
        self._predict = predictor.predict
        parameters = inspect.signature(predictor.predict).parameters
        open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._keywords = [
            name for name in ("state", "episode_start", "deterministic") if open_ended or name in parameters
        ]

    def _one(self, observation: Any, state: Any) -> tuple[Any, Any]:
        known = {"state": copy.deepcopy(state), "episode_start": np.array([state is None]), "deterministic": True}
        result = self._predict(observation, **{name: known[name] for name in self._keywords})
        action, state = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        return _kept(action), copy.deepcopy(state)

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        states = [None] * len(observations) if memory is None else memory
        actions, states_after = zip(*map(self._one, observations, states), strict=True)
        return list(actions), None if all(state is None for state in states_after) else _objects(states_after)
