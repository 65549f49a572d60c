"""Walking the objects behind a user's env, policy or function, and fingerprinting them.

Stored certificates hold these fingerprints, so what is hashed must not change.
"""

import contextlib
import functools
import hashlib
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

from safegym.helpers.settings import steady_attributes

Parts = Iterable[tuple[str, Any]]

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, Enum, PurePath, range, slice)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_STDLIB = sysconfig.get_path("stdlib")


def is_a(value: object, package: str, name: str) -> bool:
    """`isinstance` for a class of a package that need not be imported."""
    return (package, name) in _ancestry(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _ancestry(kind: type) -> frozenset[tuple[str, str]]:
    return frozenset((package_of(base), base.__name__) for base in kind.__mro__)


def module_of(definition: Any) -> str:
    """The module that defines a class or function. Some classes from C have none."""
    return str(getattr(definition, "__module__", "builtins"))


def package_of(definition: Any) -> str:
    """The top-level package that defines a class or function."""
    return module_of(definition).partition(".")[0]


def is_generator(value: object) -> bool:
    """Whether `value` is a random generator of NumPy, torch or the standard library."""
    return _is_generator_type(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _is_generator_type(kind: type) -> bool:
    known = ("torch", "Generator") in _ancestry(kind) or issubclass(kind, _GENERATORS)
    return known and not issubclass(kind, random.SystemRandom)


@functools.cache
def _is_library(module: str | None) -> bool:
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
    library = _is_library(function.__module__)
    names = _names(function.__code__)
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, types.ModuleType):
            if not _is_library(value.__name__):
                yield from ((f"{name}.{member}", vars(value)[member]) for member in names if member in vars(value))
        elif name in function.__globals__ and (not library or is_generator(value)):
            yield name, value


@functools.lru_cache(maxsize=1024)
def _searched_bases(kind: type) -> list[type]:
    """The user's own classes; and an installed env's, since its methods may draw from a module's generator."""
    return [
        base
        for base in kind.__mro__
        if not _is_library(module_of(base))
        or (("gymnasium", "Env") in _ancestry(base) and package_of(base) not in ("gymnasium", "safegym"))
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
    if isinstance(value, (*_PLAIN, np.ndarray, types.ModuleType)) or is_generator(value):
        return ()
    if is_a(value, "logging", "Logger") or is_a(value, "torch", "Tensor"):
        return ()
    if isinstance(value, dict):
        return [(str(key) if isinstance(key, (*_PLAIN, tuple)) else "<key>", item) for key, item in value.items()]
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
            if not isinstance(part, _PLAIN) and id(part) not in seen:
                seen[id(part)] = part
                queue.append((f"{path}.{key}", part))


def _code_text(code: types.CodeType) -> str:
    def text(const: object) -> str:
        if isinstance(const, types.CodeType):
            return _code_text(const)
        return repr(sorted(const, key=repr) if isinstance(const, frozenset) else const)

    return f"{code.co_code.hex()}{code.co_names}{[text(const) for const in code.co_consts]}"


def _own_bytes(value: Any) -> bytes:
    if is_a(value, "torch", "Tensor"):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + (b"" if value.dtype.hasobject else value.tobytes())
    if isinstance(value, _PLAIN):
        return repr(value.item() if isinstance(value, np.generic) else value).encode()
    if isinstance(value, types.FunctionType) and not _is_library(value.__module__):
        return _code_text(value.__code__).encode()
    named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | types.ModuleType | np.ufunc)
    return str((value if named else type(value)).__name__).encode()


def behaviour_parts(value: Any) -> Parts:
    """`parts`, without what changes as an object is used but does not change what it computes."""
    if is_a(value, "torch", "Module"):
        layers = [(name, type(layer).__name__) for name, layer in value.named_modules()]
        own = [_layer_settings(layer) for layer in value.modules() if not _is_library(module_of(type(layer)))]
        return [("layers", layers), ("weights", dict(value.state_dict())), ("<class>", type(value)), ("own", own)]
    if is_a(value, "stable_baselines3", "BaseAlgorithm"):
        return [("policy", value.policy)]
    if is_a(value, "stable_baselines3", "VecNormalize"):
        return [(name, vars(value).get(name)) for name in ("obs_rms", "norm_obs", "clip_obs", "epsilon")]
    if is_a(value, "gymnasium", "Space"):
        return [("space", repr(value))]
    if is_a(value, "gymnasium", "Env") or is_a(value, "stable_baselines3", "VecEnv"):
        return ()
    if _hides_its_numbers(value):
        with contextlib.suppress(Exception):
            return [("<state>", value.__getstate__())]
    return parts(value)


def _layer_settings(layer: Any) -> tuple[type, dict[str, Any]]:
    return type(layer), {
        name: part
        for name, part in steady_attributes(layer).items()
        if name[0] != "_" and (isinstance(part, (*_PLAIN, np.ndarray)) or is_a(part, "torch", "Tensor"))
    }


def _hides_its_numbers(value: object) -> bool:
    """Whether `value` is compiled, like a fitted tree, and shows its content only to `pickle`."""
    pickles = type(value).__getstate__ is not object.__getstate__ and not hasattr(value, "__dict__")
    return pickles and not (isinstance(value, _PLAIN) or is_generator(value) or is_a(value, "mujoco", "MjData"))


def fingerprint(root: object, parts_of: Callable[[Any], Parts] = behaviour_parts) -> str:
    """A digest of the code and the numbers that `root` holds. The state of random generators is left out."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}
    pending: list[tuple[str, Any]] = [("", root)]
    while pending:
        name, value = pending.pop()
        digest.update(name.encode(errors="replace") + b"=" + _own_bytes(value) + b";")
        if id(value) in seen:
            digest.update(b"#%d" % seen[id(value)][0])
        elif not isinstance(value, (*_PLAIN, np.ndarray)):
            # Whether equal tuples are one object is up to the interpreter, and they cannot hold themselves.
            if not isinstance(value, tuple):
                seen[id(value)] = (len(seen), value)
            pending.extend(parts_of(value))
    return digest.hexdigest()[:32]
