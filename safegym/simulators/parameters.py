"""The parameters that `Vary` can set in an env."""

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import listed
from safegym.simulators.physics import value_at
from safegym.utils.classes import is_a, package_of

_CONSTANTS = {
    "CartPoleEnv": ("gravity", "masscart", "masspole", "length", "force_mag", "tau"),
    "PendulumEnv": ("g", "m", "l", "dt", "max_torque"),
    "MountainCarEnv": ("force", "gravity"),
    "Continuous_MountainCarEnv": ("power",),
    "AcrobotEnv": ("LINK_LENGTH_1", "LINK_MASS_1", "LINK_MASS_2", "LINK_COM_POS_1", "LINK_COM_POS_2", "LINK_MOI"),
}
FACTORS = ("mass", "friction", "gravity", "motor")  # of a MuJoCo model


@dataclasses.dataclass(frozen=True)
class Parameter:
    """Something that can vary between episodes.

    Attributes:
        own: Its value in the env as it was given, if that is known.
        counts: Whether it takes whole numbers. None leaves that to the type of its range's ends.
        is_needed: Whether the env cannot be made without it.
    """

    kind: Literal["disturbance", "keyword", "constant", "factor"]
    own: float | None
    counts: bool | None = False
    is_needed: bool = False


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
            types = {getattr(one, "__name__", one) for one in (keyword.annotation, *get_args(keyword.annotation))}
            # A default such as `wind=0` is often meant as a float.
            undeclared = None if isinstance(own, int | np.integer) else False
            counts = False if "float" in types else True if "int" in types else undeclared
            found[keyword.name] = Parameter("keyword", float(own) if is_number else None, counts, own is keyword.empty)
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
        found |= {name: Parameter("factor", 1.0) for name in FACTORS if name not in found}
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


def configuration_key(base: Any, name: str, maker: Callable[..., Any] | None) -> Parameter | None:
    """The parameter for a name such as `config.density`, if the env holds a number there.

    The env is made again if its maker takes that configuration, since its constructor may work things out from it.
    """
    try:
        own = value_at(base, name)
    except (AttributeError, KeyError):
        return None
    if not isinstance(own, int | float | np.number) or isinstance(own, bool):
        return None
    root = name.partition(".")[0]
    is_taken = maker is not None and _takes(maker, root)
    is_passed_on = maker is not None and _passes_keywords_on(maker) and _takes(type(base), root)
    counts = None if isinstance(own, int | np.integer) else False
    return Parameter("keyword" if is_taken or is_passed_on else "constant", float(own), counts)


def _takes(function: Any, keyword: str) -> bool:
    return keyword in inspect.signature(function).parameters
