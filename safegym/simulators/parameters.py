"""The parameters that `Vary` can set in an env, and how each is set."""

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.objects import is_a, package_of
from safegym.problem.names import listed

_CONSTANTS = {
    "CartPoleEnv": ("gravity", "masscart", "masspole", "length", "force_mag", "tau"),
    "PendulumEnv": ("g", "m", "l", "dt", "max_torque"),
    "MountainCarEnv": ("force", "gravity"),
    "Continuous_MountainCarEnv": ("power",),
    "AcrobotEnv": ("LINK_LENGTH_1", "LINK_MASS_1", "LINK_MASS_2", "LINK_COM_POS_1", "LINK_COM_POS_2", "LINK_MOI"),
}
# What each factor multiplies in a MuJoCo model.
_FACTORS = {
    "mass": ("body_mass", "body_inertia"),
    "friction": ("geom_friction", "pair_friction"),
    "gravity": ("opt.gravity",),
    "motor": ("actuator_gear",),
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """Something that can vary between episodes.

    Attributes:
        own: Its value in the env as it was given, if that is known.
        counts: Whether it takes whole numbers, if its range has whole ends.
    """

    kind: Literal["disturbance", "keyword", "constant", "factor"]
    own: float | None
    counts: bool = False


DISTURBANCES = {
    "action_noise": Parameter("disturbance", 0.0),
    "observation_noise": Parameter("disturbance", 0.0),
    "action_delay": Parameter("disturbance", 0, counts=True),
}


def keywords_of(function: Any, given: Mapping[str, Any] = {}) -> dict[str, Parameter]:
    """The keywords that a function declares, but for those that hold anything other than a number."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    found = {}
    for keyword in declared:
        own = given.get(keyword.name, keyword.default)
        is_number = isinstance(own, int | float | np.number) and not isinstance(own, bool)
        can_be_named = keyword.kind in (keyword.POSITIONAL_OR_KEYWORD, keyword.KEYWORD_ONLY)
        if can_be_named and (is_number or own is keyword.empty or own is None):
            whole = isinstance(own, int | np.integer) and keyword.annotation not in (float, "float")
            counts = whole or keyword.annotation in (int, "int")
            found[keyword.name] = Parameter("keyword", float(own) if is_number else None, counts)
    return found


def _passes_keywords_on(maker: Any) -> bool:
    return any(one.kind is one.VAR_KEYWORD for one in inspect.signature(maker).parameters.values())


def parameters_of(env: Any, maker: Callable[..., Any] | None) -> dict[str, Parameter]:
    """All that can vary in an env. The keywords count only if there is a function to make it again."""
    base, found = env.unwrapped, dict(DISTURBANCES)
    if maker and _passes_keywords_on(maker):
        spec = base.spec
        found |= keywords_of(type(base))
        if spec:
            entry = spec.entry_point
            found |= keywords_of(entry if callable(entry) else type(base), spec.kwargs)
    if is_a(base, "gymnasium", "MujocoEnv"):
        found |= {name: Parameter("factor", 1.0) for name in _FACTORS if name not in found}
    for kind in type(base).__mro__:
        for name in _CONSTANTS.get(kind.__name__, ()) if package_of(kind) == "gymnasium" else ():
            found[name] = Parameter("constant", float(getattr(base, name)))
    is_the_users = maker and package_of(maker.func if isinstance(maker, functools.partial) else maker) != "gymnasium"
    found |= keywords_of(maker) if is_the_users else {}
    return {name: parameter for name, parameter in found.items() if name != "render_mode"}


def unknown_parameter(name: object, known: Mapping[str, Parameter], can_remake: bool) -> ArgumentError:
    """The error for a name that is no parameter."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    remedy = "" if can_remake else " For a keyword of its constructor, pass its id or a function that makes it."
    return ArgumentError(f"{name!r:.100} is no parameter of this env.{hint} It has {listed(sorted(known))}.{remedy}")


def set_constants(base: Any, values: Mapping[str, float]) -> None:
    """Set physical constants of one of Gymnasium's classic envs, and what it derives from them."""
    for name, value in values.items():
        setattr(base, name, value)
    if values and is_a(base, "gymnasium", "CartPoleEnv"):
        base.total_mass = base.masspole + base.masscart
        base.polemass_length = base.masspole * base.length


class MujocoFactors:
    """Scales one env's model, always from the values that it was made with."""

    def __init__(self, base: Any) -> None:
        self._base = base
        self._own = {path: self._array(path).copy() for paths in _FACTORS.values() for path in paths}

    def _array(self, path: str) -> Any:
        return functools.reduce(getattr, path.split("."), self._base.model)

    def set(self, factors: Mapping[str, float]) -> None:
        """Apply the factors, and renew what MuJoCo derives from the masses."""
        import mujoco

        for name, factor in factors.items():
            for path in _FACTORS[name]:
                self._array(path)[:] = factor * self._own[path]
        mujoco.mj_setConst(self._base.model, self._base.data)
