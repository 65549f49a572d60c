"""Digests of the code and the numbers that an object holds.

Stored certificates hold these fingerprints, so what is hashed must not change.
"""

import contextlib
import hashlib
import types
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from safegym.introspection.objects import PLAIN, Parts, is_generator, is_library, parts
from safegym.utils.classes import is_a, module_of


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
    if isinstance(value, PLAIN):
        return repr(value.item() if isinstance(value, np.generic) else value).encode()
    if isinstance(value, types.FunctionType) and not is_library(value.__module__):
        return _code_text(value.__code__).encode()
    named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | types.ModuleType | np.ufunc)
    return str((value if named else type(value)).__name__).encode()


def code_fingerprint(value: Any) -> str:
    """A digest of a function's own code, or of an object's class name, without the values that it holds."""
    return hashlib.sha256(_own_bytes(value)).hexdigest()[:32]


def behaviour_parts(value: Any, ignored: Collection[str] = ()) -> Parts:
    """`parts`, without what changes as an object is used but does not change what it computes.

    `ignored` names attributes of the user's own torch layers that were seen to change in use.
    """
    if is_a(value, "torch", "Module"):
        layers = [(name, type(layer).__name__) for name, layer in value.named_modules()]
        own = [(type(layer), layer_attributes(layer, ignored)) for layer in own_layers(value)]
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


def own_layers(network: Any) -> list[Any]:
    """The layers of a torch module whose classes are the user's own."""
    return [layer for layer in network.modules() if not is_library(module_of(type(layer)))]


def layer_attributes(layer: Any, ignored: Collection[str] = ()) -> dict[str, Any]:
    """The public numbers that a torch layer holds beside its weights."""
    return {
        name: part
        for name, part in vars(layer).items()
        if name[0] != "_" and name != "training" and name not in ignored
        if isinstance(part, (*PLAIN, np.ndarray)) or is_a(part, "torch", "Tensor")
    }


def _hides_its_numbers(value: object) -> bool:
    """Whether `value` is compiled, like a fitted tree, and shows its content only to `pickle`."""
    pickles = type(value).__getstate__ is not object.__getstate__ and not hasattr(value, "__dict__")
    return pickles and not (isinstance(value, PLAIN) or is_generator(value) or is_a(value, "mujoco", "MjData"))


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
        elif not isinstance(value, (*PLAIN, np.ndarray)):
            # Whether equal tuples are one object is up to the interpreter, and they cannot hold themselves.
            if not isinstance(value, tuple):
                seen[id(value)] = (len(seen), value)
            pending.extend(parts_of(value))
    return digest.hexdigest()[:32]
