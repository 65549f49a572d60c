"""Walking the objects behind a user's env, policy or function."""

import functools
import inspect
import random
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from pathlib import PurePath
from typing import Any

import numpy as np

from safegym.utils.classes import ancestry, is_a, module_of, package_of

Parts = Iterable[tuple[str, Any]]

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, Enum, PurePath, range, slice)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_STDLIB = sysconfig.get_path("stdlib")


def reset_of(value: object) -> Callable[[], object] | None:
    """The `reset()` that clears the memory of a policy or a condition: its own, or that of a method's object."""
    for owner in (value, getattr(value, "__self__", None)):
        reset = getattr(owner, "reset", None)
        is_env = hasattr(owner, "step") and hasattr(owner, "action_space")  # its reset would end the episode
        if callable(reset) and not (is_env and owner is not value) and _takes_no_argument(reset):
            return reset  # type: ignore[no-any-return]
    return None


def _takes_no_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except ValueError:  # compiled code may show no signature
        return True
    except TypeError:
        return False
    return True


def is_generator(value: object) -> bool:
    """Whether `value` is a random generator of NumPy, torch or the standard library."""
    return _is_generator_type(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _is_generator_type(kind: type) -> bool:
    known = ("torch", "Generator") in ancestry(kind) or issubclass(kind, _GENERATORS)
    return known and not issubclass(kind, random.SystemRandom)


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is installed, as against the user's own code."""
    package = str(module).partition(".")[0]
    if package in sys.stdlib_module_names or package in ("safegym", "safegym_envs"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and ("-packages" in file or file.startswith(_STDLIB))


def _names(code: types.CodeType) -> list[str]:
    nested = [name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const)]
    return list(dict.fromkeys([*code.co_names, *nested]))


def _function_parts(function: types.FunctionType) -> Parts:
    yield "<defaults>", (function.__defaults__, function.__kwdefaults__)
    yield "<attributes>", vars(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # a variable not yet assigned
            continue
    library = is_library(function.__module__)
    names = _names(function.__code__)
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, types.ModuleType):
            if not is_library(value.__name__):
                yield from ((f"{name}.{member}", vars(value)[member]) for member in names if member in vars(value))
        elif name in function.__globals__ and (not library or is_generator(value)):
            yield name, value


@functools.lru_cache(maxsize=1024)
def _searched_bases(kind: type) -> list[type]:
    """The user's own classes; and an installed env's, since its methods may draw from a module's generator."""
    return [
        base
        for base in kind.__mro__
        if not is_library(module_of(base))
        or (("gymnasium", "Env") in ancestry(base) and package_of(base) not in ("gymnasium", "safegym"))
    ]


@functools.lru_cache(maxsize=1024)
def _slots(kind: type) -> list[str]:
    return [name for base in kind.__mro__ for name in vars(base).get("__slots__", ()) if not name.startswith("__")]


def _class_parts(kind: type) -> Parts:
    for base in _searched_bases(kind):
        for name, value in vars(base).items():
            if not name.startswith(("__", "_abc_")) or name == "__call__":
                yield name, value


def parts(value: Any) -> Parts:
    """The named objects that `value` holds directly."""
    if isinstance(value, (*PLAIN, np.ndarray, types.ModuleType)) or is_generator(value):
        return ()
    if is_a(value, "logging", "Logger") or is_a(value, "torch", "Tensor") or is_a(value, "safegym", "Certificate"):
        return ()
    if isinstance(value, dict):
        return [(str(key) if isinstance(key, (*PLAIN, tuple)) else "<key>", item) for key, item in value.items()]
    if isinstance(value, list | tuple | deque):
        return [(str(index), item) for index, item in enumerate(value)]
    if isinstance(value, set | frozenset):
        return [("<member>", item) for item in sorted(value, key=repr)]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, functools.partial):
        return [("func", value.func), ("args", value.args), ("keywords", value.keywords)]
    if isinstance(value, types.GeneratorType):
        frame = getattr(value, "gi_frame", None)
        return list(frame.f_locals.items()) if frame else ()
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType | staticmethod | classmethod | property):
        return [(name, getattr(value, name, None)) for name in ("__self__", "__func__", "fget")]
    return [
        *getattr(value, "__dict__", {}).items(),
        *((name, getattr(value, name, None)) for name in _slots(type(value))),  # type: ignore[arg-type]
        ("<class>", type(value)),
    ]


def walk(root: object, name: str, parts_of: Callable[[Any], Parts] = parts) -> Iterator[tuple[str, Any]]:
    """Every object that can be reached from `root`, once each, with its path. Plain values are left out."""
    seen = {id(root): root}
    queue = deque([(name, root)])
    while queue:
        path, value = queue.popleft()
        yield path, value
        for key, part in parts_of(value):
            if not isinstance(part, PLAIN) and id(part) not in seen:
                seen[id(part)] = part
                queue.append((f"{path}.{key}", part))
