"""Copying a live env without the ways in which `deepcopy` and `pickle` silently get it wrong."""

import copy
import io
import types
from collections.abc import Iterator
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
from gymnasium.utils import EzPickle

from safegym.helpers.objects import Parts, is_a, is_generator, module_of, parts, walk

T = TypeVar("T")


def _is_shared(value: object) -> bool:
    # Generators are shared because a copied one would repeat its noise; the rest never change.
    constant = isinstance(value, gym.Space | gym.envs.registration.EnvSpec) or is_a(value, "mujoco", "MjModel")
    return constant or is_generator(value) or is_a(value, "gymnasium", "MujocoRenderer")


def _copied_parts(value: Any) -> Parts:
    if _is_shared(value) or isinstance(value, type | types.FunctionType):
        return ()
    return [(name, part) for name, part in parts(value) if name != "P" or not _has_table(value)]


def _has_table(value: object) -> bool:
    return module_of(type(value)).startswith("gymnasium.envs.toy_text")


def copy_env(original: T) -> T:
    """A deep copy, with its state and edits, that draws from the original's generators."""
    return next(copies_of(original))


def copies_of(original: T) -> Iterator[T]:
    """Any number of such copies, from one walk. The original must not change meanwhile."""
    shared: dict[int, Any] = {}
    simulations, rebuilt = [], []
    for _, value in walk(original, "env", _copied_parts):
        if _is_shared(value):
            shared[id(value)] = value
        elif is_a(value, "mujoco", "MjData"):
            simulations.append(value)
        elif _has_table(value) and hasattr(value, "P"):
            shared[id(value.P)] = value.P
        elif isinstance(value, EzPickle):  # it would be rebuilt from its constructor's arguments alone
            rebuilt.append(value)
    while True:
        memo = shared | {id(data): copy.copy(data) for data in simulations}
        memo |= {id(value): _blank(type(value)) for value in rebuilt}
        for value in rebuilt:
            vars(memo[id(value)]).update(copy.deepcopy(vars(value), memo))
        yield copy.deepcopy(original, memo)


def shares_through_function(original: object) -> bool:
    """Whether a function inside the env refers to one of its layers. A copy's function would read the original."""
    inside = [value for _, value in walk(original, "env", _copied_parts)]
    own = {id(value) for value in inside if isinstance(value, gym.Env)}
    functions = [value for value in inside if isinstance(value, types.FunctionType)]
    return any(id(value) in own for _, value in walk(functions, "function"))


def _update(target: object, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def _blank(kind: type) -> object:
    return object.__new__(kind)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, EzPickle):
            return _blank, (type(value),), vars(value), None, None, _update
        return super().reducer_override(value)


def pickled(value: object) -> bytes:
    """`value` for another process, with lambdas, notebook classes and the state of EzPickle envs."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()
