"""Copying a live env without the ways in which `deepcopy` and `pickle` silently get it wrong."""

import collections
import copy
import io
import types
from collections.abc import Iterator
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from safegym.introspection.objects import Parts, is_generator, parts, walk
from safegym.utils.classes import is_a, module_of

T = TypeVar("T")


def _is_shared(value: object) -> bool:
    # Generators are shared because a copied one would repeat its noise; the rest never change.
    constant = isinstance(value, gym.Space | gym.envs.registration.EnvSpec) or is_a(value, "mujoco", "MjModel")
    return (
        constant
        or is_a(value, "safegym", "Certificate")
        or is_generator(value)
        or is_a(value, "gymnasium", "MujocoRenderer")
    )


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


def copy_obstacle(original: object) -> str | None:
    """Why a copy of the env must not even be tried, or None."""
    inside = [value for _, value in walk(original, "env", _copied_parts) if not _is_shared(value)]
    for value in inside:
        if hasattr(type(value), "__del__"):
            return f"it holds a {type(value).__name__}, and a discarded copy of that would free what the original uses"
    own = {id(value) for value in inside if isinstance(value, gym.Env)}
    functions = [value for value in inside if isinstance(value, types.FunctionType)]
    if any(id(value) in own for _, value in walk(functions, "function")):
        return "a function in it refers to one of its layers, and a copy's function would read the original"
    return None


def _is_mutable(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.flags.writeable)
    if isinstance(value, dict | list | set | bytearray | collections.deque):
        return True
    code = type | types.FunctionType | types.MethodType | types.ModuleType | types.BuiltinFunctionType | np.ufunc
    if isinstance(value, code | tuple | frozenset | staticmethod | classmethod | property | np.dtype):
        return False
    return not (_is_shared(value) or is_a(value, "safegym", "SafeSet") or is_a(value, "logging", "Logger"))


def shared_parts(env: object, policy: object) -> list[Any]:
    """The mutable objects that a policy reaches and that the env reaches too, other than through the policy."""

    def own_parts(value: Any) -> Parts:
        return () if _is_shared(value) or is_a(value, "safegym", "SafeSet") else parts(value)

    def env_parts(value: Any) -> Parts:
        return [(name, part) for name, part in own_parts(value) if name not in ("default_policy", "_saved_kwargs")]

    def memory_of(value: Any) -> int:
        while isinstance(value, np.ndarray) and value.base is not None:  # a view shares its base's numbers
            value = value.base
        return id(value)

    held = [value for _, value in walk(env, "env", env_parts) if _is_mutable(value)]
    in_env = set(map(memory_of, held))
    return [
        value for _, value in walk(policy, "policy", own_parts) if _is_mutable(value) and memory_of(value) in in_env
    ]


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
