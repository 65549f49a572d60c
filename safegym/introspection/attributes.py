"""The attributes of an env or a wrapper that may be its settings."""

import argparse
import collections
import functools
import math
import re
import sys
import types
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.introspection.fingerprints import code_fingerprint
from safegym.introspection.objects import is_generator, parts
from safegym.introspection.settings import recorded_value
from safegym.utils.classes import is_a, package_of

# How an env is shown is no part of the system.
_DISPLAY = re.compile(r"(^|[_.])(render(ing|er)?|(off)?screen|verbose|viewer)($|[_.])")
_MUJOCO_DISPLAY = re.compile(r"^(camera_\w+|default_camera_config|width|height|fullpath)($|\.)")
_NOT_SETTINGS = ("env", "spec", "_np_random_seed", "_saved_kwargs", "_cached_spec", "metadata", "_metadata")
_MUJOCO_PHYSICS = ("body_mass", "body_inertia", "geom_size", "geom_friction", "dof_damping", "actuator_gear")
_SCALAR = bool | int | float | str | np.number | np.bool_
_DEPTH = 4
_MOST_PARTS = 64
_LARGE = 4096


def _is_table(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, _SCALAR) or _is_table(item) for item in value)


def _holds_settings(value: object) -> bool:
    """Whether an object is a plain part of an env, as against code, a resource, or something compared elsewhere."""
    if isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return True
    is_ours = is_a(value, "safegym", "SafeSet") or is_a(value, "safegym", "Policy")
    elsewhere = isinstance(value, gym.Env | gym.Space) or is_generator(value) or is_ours
    foreign = package_of(type(value)) in sys.stdlib_module_names or hasattr(type(value), "__del__")
    return not (elsewhere or foreign or isinstance(value, type) or is_a(value, "mujoco", "MjData"))


def _model_digest(model: Any) -> int:
    """All the arrays and the options of a compiled MuJoCo model."""
    digest = 0
    for holder in (model, model.opt):
        for name in dir(holder):
            value = None if name.startswith("_") else getattr(holder, name)
            if isinstance(value, np.ndarray) or (holder is not model and isinstance(value, int | float)):
                digest = zlib.crc32(np.ascontiguousarray(value).tobytes(), digest)
    return digest


def _leaves(name: str, value: Any, depth: int, quick: bool) -> Iterator[tuple[str, Any]]:
    """The numbers, text and arrays in an attribute. `quick` passes over the large ones."""
    if isinstance(value, _SCALAR):
        yield name, value
    elif is_a(value, "mujoco", "MjModel"):
        if not quick:
            yield name, [value.opt.gravity, value.opt.timestep, *(getattr(value, part) for part in _MUJOCO_PHYSICS)]
            yield f"{name} (whole)", _model_digest(value)
    elif isinstance(value, np.ndarray) or is_a(value, "torch", "Tensor"):
        if not quick or math.prod(value.shape) <= _LARGE:
            yield name, value
    elif isinstance(value, Mapping | list | tuple | collections.deque):
        if len(value) > _MOST_PARTS or depth == 0:
            if not quick and _is_table(list(value.values()) if isinstance(value, Mapping) else value):
                yield name, value
            elif not quick and isinstance(value, Mapping):
                yield name, zlib.crc32(repr(value).encode()) if " at 0x" not in repr(value) else len(value)
        elif _is_table(value):
            yield name, value
        else:
            found = list(value.items() if isinstance(value, Mapping) else enumerate(value))
            yield f"{name}.<keys>", sorted(str(key) for key, _ in found if isinstance(key, _SCALAR))
            for key, item in found:
                if isinstance(key, _SCALAR):
                    yield from _leaves(f"{name}.{key}", item, depth - 1, quick)
    elif depth and _holds_settings(value):
        for key, item in parts(value):
            yield from _leaves(f"{name}.{key}", item, depth - 1, quick)


def _function_leaves(name: str, value: Any, depth: int, quick: bool) -> Iterator[tuple[str, Any]]:
    """The code of a user's function, and the numbers and the other functions that it reads."""
    if not isinstance(value, types.FunctionType | types.MethodType | functools.partial):
        yield from _leaves(name, value, depth, quick)
        value = getattr(type(value), "__call__", None)  # noqa: B004 (it is the code that is wanted)
        if not isinstance(value, types.FunctionType):
            return
    yield f"{name}.code", code_fingerprint(value)
    for key, part in parts(value) if depth else ():
        yield from _function_leaves(f"{name}.{key}", part, depth - 1, quick)


def settings_of(layer: Any, arguments: Mapping[str, Any], quick: bool) -> dict[str, Any]:
    """The arguments and attributes of an env or a wrapper as plain data. `quick` leaves out what is large."""
    ignored = (*_NOT_SETTINGS, *getattr(layer, "connection_arguments", ()))
    in_mujoco = is_a(layer, "gymnasium", "MujocoEnv")

    def counts(name: str) -> bool:
        display = _DISPLAY.search(name) or (in_mujoco and _MUJOCO_DISPLAY.search(name))
        return not (display or name in ignored or name.rpartition(".")[2].lstrip("_") in ignored)

    found = {} if quick else {f"{name}=": value for name, value in arguments.items() if counts(name)}
    for name, value in vars(layer).items():
        if counts(name):
            found.update(leaf for leaf in _leaves(name, value, _DEPTH, quick) if counts(leaf[0]))
    for name, function in getattr(layer, "setting_functions", {}).items():
        found.update(_function_leaves(name, function, _DEPTH, quick))
    actions = vars(layer).get("action_space")
    if isinstance(actions, gym.spaces.Box):  # an env may cut its actions to these, as an actuator saturates
        found["action limits"] = np.array([actions.low, actions.high])
    for name in getattr(layer, "setting_names", ()):
        found[f"{name}!"] = getattr(layer, name)
    if isinstance(layer, gym.wrappers.NormalizeObservation):
        found["statistics"] = (layer.obs_rms.mean, layer.obs_rms.var)
    return {name: recorded_value(value) for name, value in sorted(found.items())}
