"""Setting the numbers of an env that is already made, reading them back, and giving it its own again."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.utils.classes import is_a

# What each factor multiplies in a MuJoCo model.
_FACTORS = {
    "mass": ("body_mass", "body_inertia"),
    "friction": ("geom_friction", "pair_friction"),
    "gravity": ("opt.gravity",),
    "motor": ("actuator_gear", "actuator_gainprm", "actuator_biasprm", "actuator_forcerange"),
}
# What MuJoCo works out from the masses.
_FROM_THE_MASSES = (
    "body_subtreemass",
    "body_invweight0",
    "dof_invweight0",
    "dof_M0",
    "tendon_invweight0",
    "actuator_acc0",
)
# What CartPole works out from its constants, once.
_CARTPOLE_DERIVED: dict[str, Callable[[Mapping[str, float]], float]] = {
    "total_mass": lambda constants: constants["masspole"] + constants["masscart"],
    "polemass_length": lambda constants: constants["masspole"] * constants["length"],
}
# They go by the env, since a live one may be varied by one `Vary` after another.
_OWN_VALUES: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


def _member(holder: Any, key: str) -> Any:
    return holder[key] if isinstance(holder, Mapping) else getattr(holder, key)


def value_at(holder: Any, path: str) -> Any:
    """What an object holds at a path of attributes and keys, such as `config.density`."""
    return functools.reduce(_member, path.split("."), holder)


def set_value_at(root: Any, path: str, value: Any) -> None:
    """Put a value there. An array is written into, since a compiled model reads it in place."""
    outer, _, key = path.rpartition(".")
    holder = value_at(root, outer) if outer else root
    if isinstance(value, np.ndarray):
        _member(holder, key)[:] = value
    elif isinstance(holder, dict):
        holder[key] = value
    else:
        object.__setattr__(holder, key, value)  # a configuration may be a frozen dataclass


def _scaled_rows(model: Any, array: str) -> Any:
    """Which rows of an array a factor applies to. A servo measures through its gear, so its gains are scaled."""
    if not array.startswith("actuator"):
        return True
    import mujoco

    gains = (mujoco.mjtGain.mjGAIN_FIXED, mujoco.mjtGain.mjGAIN_AFFINE)
    biases = (mujoco.mjtBias.mjBIAS_NONE, mujoco.mjtBias.mjBIAS_AFFINE)
    if set(model.actuator_gaintype) - set(map(int, gains)) or set(model.actuator_biastype) - set(map(int, biases)):
        raise ArgumentError(
            "motor scales plain motors and servos, and this model has muscles or the like. Leave it out."
        )
    is_a_servo = model.actuator_biastype[:, None] != int(mujoco.mjtBias.mjBIAS_NONE)
    return ~is_a_servo if array == "actuator_gear" else is_a_servo


def set_physics(base: Any, constants: Mapping[str, float], factors: Mapping[str, float]) -> dict[str, dict[str, Any]]:
    """Set an env's constants, or scale a MuJoCo model from the values that it had before any was set.

    Returns:
        For each parameter, the paths that it was written to and their values.
    """
    if not (constants or factors):
        return {}
    own = _OWN_VALUES.setdefault(base, {})

    def own_value(path: str) -> Any:
        if path not in own:
            value = value_at(base, path)
            own[path] = value.copy() if isinstance(value, np.ndarray) else value
        return own[path]

    written: dict[str, dict[str, Any]] = {name: {name: value} for name, value in constants.items()}
    for name, factor in factors.items():
        written[name] = {
            f"model.{array}": own_value(f"model.{array}") * np.where(_scaled_rows(base.model, array), factor, 1)
            for array in _FACTORS[name]
        }
    for values in written.values():
        for path, value in values.items():
            own_value(path)
            set_value_at(base, path, value)
    if is_a(base, "gymnasium", "CartPoleEnv"):
        for name, formula in _CARTPOLE_DERIVED.items():
            at_first = formula(vars(base) | own)
            if name in own or formula(vars(base)) != at_first:
                # In proportion, since the user may have edited it or left it stale.
                setattr(base, name, formula(vars(base)) * (own_value(name) / at_first))
    if "mass" in factors:
        import mujoco

        for array in _FROM_THE_MASSES:
            own_value(f"model.{array}")
        own_value("model.stat.meaninertia")
        mujoco.mj_setConst(base.model, base.data)
    return written


def overwritten(base: Any, written: Mapping[str, Mapping[str, Any]]) -> tuple[str, str] | None:
    """The first parameter, and its path, that no longer has what `set_physics` wrote."""
    for name, values in written.items():
        for path, value in values.items():
            if not np.array_equal(value_at(base, path), value):
                return name, path
    return None


def restore_physics(base: Any) -> None:
    """Undo every `set_physics` on this env."""
    for path, value in _OWN_VALUES.pop(base, {}).items():
        set_value_at(base, path, value)
