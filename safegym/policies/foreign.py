"""Users' functions and objects in the form of `Policy`."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safegym.introspection import behaviour_parts, fingerprint, is_a, is_generator, walk
from safegym.policies.base import Memory, Policy
from safegym.validation import Array


def _objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))


class FunctionPolicy(Policy):
    """A function from one observation to one action."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        found = [value for _, value in walk(function, "policy", behaviour_parts) if is_a(value, "torch", "Module")]
        self._weights = [weight for network in found for weight in network.parameters()]

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        return [self.function(observation) for observation in observations], None

    def fingerprint(self) -> str:
        return fingerprint(self.function)

    def revision(self) -> object:
        return [weight._version for weight in self._weights] or None

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionPolicy":
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


class ResettablePolicy(FunctionPolicy):
    """A callable object that keeps its own memory and has `reset()`. Each episode gets a copy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Copies share the generators: a copied generator would repeat its noise.
        found = walk(function, "policy", behaviour_parts)
        self._shared = [
            value
            for _, value in found
            if is_generator(value) or is_a(value, "gymnasium", "Space") or is_a(value, "gymnasium", "Env")
        ]

    def _copy(self, controller: Any) -> Any:
        return copy.deepcopy(controller, {id(value): value for value in self._shared})

    def _fresh(self) -> Any:
        controller = self._copy(self.function)
        controller.reset()
        return controller

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        controllers = [self._fresh() for _ in observations] if memory is None else list(map(self._copy, memory))
        actions = [controller(seen) for controller, seen in zip(controllers, observations, strict=True)]
        return actions, _objects(controllers)

    def fingerprint(self) -> str:
        return fingerprint(self._fresh())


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
        return result if isinstance(result, tuple) and len(result) == 2 else (result, None)

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        states = [None] * len(observations) if memory is None else memory
        actions, states_after = zip(*map(self._one, observations, states), strict=True)
        return list(actions), None if all(state is None for state in states_after) else _objects(states_after)
