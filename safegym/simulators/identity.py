"""What makes two envs the same system.

A setting is an argument of the env or a wrapper, a value that the env declares in `setting_names`, or an attribute
that was seen not to change while the env was sampled.
"""

import contextlib
import copy
import functools
import inspect
import re
from collections.abc import Mapping, Set
from typing import Any

import gymnasium as gym

from safegym.introspection.attributes import settings_of
from safegym.introspection.copies import copy_env, copy_obstacle
from safegym.introspection.fingerprints import fingerprint
from safegym.introspection.generators import borrowed_globals, find_generators, restoring
from safegym.introspection.settings import recorded_value, same_setting, setting_difference
from safegym.simulators.batched import sub_envs
from safegym.simulators.layers import base_of, env_attribute, five_values, system_wrappers
from safegym.simulators.makers import Env, EnvMaker, is_batched, make
from safegym.simulators.noise import Noise
from safegym.simulators.old_gym import OldGymEnv
from safegym.utils.classes import is_a

Change = tuple[int, str]  # a layer, counted from the base env, and the name of an attribute

_PLACING = re.compile(r"num_envs|batch_size|thread|seed|render|vectorization_mode|base_path|max_episode_steps")
_COMPARED_STEPS = 20


def describe_env(env: Env, *, quick: bool = False) -> dict[str, Any]:
    """The env's id, class, attributes and wrappers as they are now. No step is taken.

    A key that ends in `=` is an argument, and one that ends in `!` was declared. `quick` leaves out what is large.
    """
    if is_batched(env):
        return _describe_batched(env, quick)
    base = base_of(env)
    if is_a(base, "safegym", "Vary"):
        varied: dict[str, Any] = base.description
        return varied | {"wrappers": [*_describe_wrappers(env, quick), *varied["wrappers"]]}
    name = type(base.held if isinstance(base, OldGymEnv) else base).__name__
    return {
        "id": base.spec.id if base.spec else name,
        "class": name,
        "settings": settings_of(base, base.spec.kwargs if base.spec else {}, quick),
        "wrappers": _describe_wrappers(env, quick),
    }


def _describe_wrappers(env: Env, quick: bool) -> list[dict[str, Any]]:
    return [
        {"class": type(layer).__name__, "settings": settings_of(layer, getattr(layer, "_saved_kwargs", {}), quick)}
        for layer in system_wrappers(env)
    ]


def _describe_batched(env: Any, quick: bool) -> dict[str, Any]:
    """Its first slot's env if that is at hand, so that it matches a single env. Else its class and its arguments."""
    outer = [{"class": type(layer).__name__, "settings": {}} for layer in system_wrappers(env)]
    base = base_of(env)
    if singles := sub_envs(env):
        described = describe_env(singles[0], quick=quick)
    elif isinstance(base, gym.vector.AsyncVectorEnv):
        with contextlib.closing(base.env_fns[0]()) as single:
            described = describe_env(single, quick=quick)
    else:
        spec = getattr(base, "spec", None)
        arguments = getattr(spec, "kwargs", None) or getattr(base, "config", None)
        arguments = arguments if isinstance(arguments, Mapping) else {}
        settings = {f"{name}=": recorded_value(value) for name, value in arguments.items() if not _PLACING.search(name)}
        name = type(base).__name__
        described = {"id": getattr(spec, "id", name), "class": name, "settings": settings, "wrappers": []}
    return described | {"wrappers": [*outer, *described["wrappers"]]}


def _layers_of(description: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [description, *description["wrappers"]]


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> set[Change]:
    """The attributes that differ between two descriptions of one env."""
    return {
        (index, name)
        for index, (old, new) in enumerate(zip(_layers_of(before), _layers_of(after), strict=True))
        for name, value in new["settings"].items()
        if old["settings"].get(name, value) != value
    }


def without(description: Mapping[str, Any], changed: Set[Change]) -> dict[str, Any]:
    """A description less the attributes that were seen to change, and all that lies in a container that did."""
    kept = []
    for index, layer in enumerate(_layers_of(description)):
        names = {name for where, name in changed if where == index and name[-1] not in "=!"}
        containers = tuple(name.removesuffix("<keys>") for name in names if name.endswith("<keys>"))
        settings = {
            name: value
            for name, value in layer["settings"].items()
            if name not in names and not name.startswith(containers)
        }
        kept.append({**layer, "settings": settings})
    return {**kept[0], "wrappers": kept[1:]}


def _difference(recorded: Mapping[str, Any], actual: Mapping[str, Any]) -> str | None:
    """The first way in which two descriptions differ, in words."""
    for key in ("id", "class"):
        if recorded[key] != actual[key]:
            return f"the env {recorded[key]}, not {actual[key]}"
    names = [[wrapper["class"] for wrapper in side["wrappers"]] for side in (recorded, actual)]
    if names[0] != names[1]:
        return f"the wrappers {names[0]}, not {names[1]}"
    for old, new in zip(_layers_of(recorded), _layers_of(actual), strict=True):
        for key in sorted({*old["settings"], *new["settings"]}):
            values = old["settings"].get(key, "unset"), new["settings"].get(key, "unset")
            # An attribute that only one side has is state, or comes from another version of the env's package.
            if not same_setting(*values) and (key.endswith("=") or "unset" not in values):
                return f"{old['class']} with {setting_difference(key.rstrip('=!'), *values)}"
    return None


def maker_like(env: Any) -> EnvMaker | None:
    """A function that makes a fresh base env like this one's, if its spec or its class is enough for that."""
    base = base_of(env)
    if is_a(base, "safegym", "Vary"):
        return maker_like(base.inner)
    if is_batched(env) or env_attribute(env, "exclusive"):
        return None
    if base.spec is not None:
        return functools.partial(gym.make, base.spec, disable_env_checker=True)
    try:
        inspect.signature(type(base)).bind()
    except (TypeError, ValueError):
        return None
    return type(base)


def _random_episode(env: Env) -> str:
    """A digest of some steps of an env, whose noise and actions are always the same."""
    actions = copy.deepcopy(env.action_space)
    actions.seed(0)
    Noise().seed_all(env, 0)
    seen = [fingerprint(env.reset(seed=0)[0])]
    for _ in range(_COMPARED_STEPS):
        *results, _ = five_values(env.step(actions.sample()))
        seen.append(fingerprint(results))
        if results[2] or results[3]:
            break
    return fingerprint(seen)


def handles_of(maker: EnvMaker) -> set[Change]:
    """The attributes that differ between two fresh envs which run alike, such as an address or a scratch folder."""
    try:
        with borrowed_globals(), contextlib.closing(make(maker)) as first, contextlib.closing(make(maker)) as second:
            differing = changes(describe_env(first), describe_env(second))
            if differing and _random_episode(first) == _random_episode(second):
                return differing
    except Exception:  # nothing was shown to be a handle
        pass
    return set()


def env_difference(recorded: Mapping[str, Any], actual: Mapping[str, Any], maker: EnvMaker | None = None) -> str | None:
    """The first way in which two descriptions differ, in words.

    Args:
        maker: Makes the env of `actual`. It is called only if they differ, to see whether that is a mere handle.
    """
    difference = _difference(recorded, actual)
    if difference is None or maker is None or recorded["class"] != actual["class"]:
        return difference
    return _difference(without(recorded, handles_of(maker)), actual)


def live_env_difference(recorded: Mapping[str, Any], env: Env) -> str | None:
    """`env_difference` for an env in use, which is neither reset nor stepped.

    An attribute may look steady in sampling and still be state, such as a flag for a rare event. So a difference
    is forgiven if resetting a copy of the env clears it.
    """
    difference = env_difference(recorded, describe_env(env), maker_like(env))
    if difference is None or is_batched(env) or env_attribute(env, "exclusive") or copy_obstacle(env):
        return difference
    try:
        with borrowed_globals(), restoring(find_generators(env, "env").values()):
            twin = copy_env(next(iter(system_wrappers(env)), base_of(env)))
            twin.reset(seed=0)
            return difference if env_difference(recorded, describe_env(twin)) else None
    except Exception:  # the env cannot be copied, so the difference stands
        return difference
