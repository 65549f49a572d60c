"""What makes two envs the same system, as far as can be seen without stepping them."""

import argparse
import dataclasses
import inspect
import math
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.environment.layers import system_wrappers
from safegym.environment.making import Env
from safegym.helpers.objects import fingerprint, is_a, parts
from safegym.helpers.settings import steady_attributes

_COSMETIC = re.compile(r"render|^_?(screen|verbose)")
_COSMETIC_IN_MUJOCO = re.compile(r"render|camera|^(width|height|fullpath)$")
_CONFIGURATIONS = ("config", "cfg", "params", "parameters", "settings")
_SCALAR = bool | int | float | str | np.number
_MUJOCO_PHYSICS = ("body_mass", "body_inertia", "geom_size", "geom_friction", "dof_damping", "actuator_gear")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return {"fingerprint": fingerprint(value)[:16]}


def _leaves(name: str, value: Any, depth: int = 4) -> Iterator[tuple[str, Any]]:
    """The numbers, text and arrays in a setting, which may be a nest of dicts, dataclasses and namespaces."""
    if dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace | argparse.Namespace):
        value = dict(parts(value))
    if isinstance(value, Mapping):
        for key, item in value.items() if depth else ():
            yield from _leaves(f"{name}.{key}", item, depth - 1)
    elif isinstance(value, _SCALAR | np.ndarray) or _is_table(value):
        yield name, value


def _is_table(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, _SCALAR) or _is_table(item) for item in value)


def _settings(layer: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    constructors = (vars(kind)["__init__"] for kind in type(layer).__mro__ if "__init__" in vars(kind))
    named = {name for constructor in constructors for name in inspect.signature(constructor).parameters}
    found: dict[str, Any] = {}
    for name, value in steady_attributes(layer).items():
        # An array may be a buffer and a private number a counter, unless the constructor takes it.
        if name.lstrip("_") in (*named, *_CONFIGURATIONS) or (isinstance(value, _SCALAR) and name[0] != "_"):
            found.update(_leaves(name, value))
    if isinstance(layer, gym.wrappers.NormalizeObservation):
        found["statistics"] = (layer.obs_rms.mean, layer.obs_rms.var)
    cosmetic = _COSMETIC
    if is_a(layer, "gymnasium", "MujocoEnv"):
        cosmetic = _COSMETIC_IN_MUJOCO
        model = layer.model
        found["model"] = [model.opt.gravity, model.opt.timestep, *(getattr(model, name) for name in _MUJOCO_PHYSICS)]
    ignored = ("env", *getattr(layer, "connection_arguments", ()))
    described = {f"{name}=": value for name, value in arguments.items()} | found
    return {
        name: _plain(value)
        for name, value in sorted(described.items())
        if name.strip("_=") not in ignored and not cosmetic.search(name.rstrip("="))
    }


def describe_env(env: Env) -> dict[str, Any]:
    """The env's id, class, settings and wrappers as plain data. A key that ends in `=` is an argument."""
    base = env.unwrapped
    return {
        "id": base.spec.id if base.spec else type(base).__name__,
        "class": type(base).__name__,
        "settings": _settings(base, base.spec.kwargs if base.spec else {}),
        "wrappers": [
            {"class": type(layer).__name__, "settings": _settings(layer, getattr(layer, "_saved_kwargs", {}))}
            for layer in system_wrappers(env)
        ],
    }


def env_difference(recorded: Mapping[str, Any], actual: Mapping[str, Any]) -> str | None:
    """The first way in which two descriptions differ, in words."""
    for key in ("id", "class"):
        if recorded[key] != actual[key]:
            return f"the env {recorded[key]}, not {actual[key]}"
    names = [[wrapper["class"] for wrapper in side["wrappers"]] for side in (recorded, actual)]
    if names[0] != names[1]:
        return f"the wrappers {names[0]}, not {names[1]}"
    for old, new in zip([recorded, *recorded["wrappers"]], [actual, *actual["wrappers"]], strict=True):
        for key in sorted({*old["settings"], *new["settings"]}):
            values = old["settings"].get(key, "unset"), new["settings"].get(key, "unset")
            # An attribute that only one side has may come from another version of the env's package.
            if values[0] != values[1] and (key.endswith("=") or "." in key or "unset" not in values):
                return f"{old['class']} with {key.rstrip('=')}={values[0]!r}, not {values[1]!r}"
    return None
