"""A few episodes of random actions, which show whether varying an env means what it seems to."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning
from safegym.introspection.fingerprints import fingerprint
from safegym.simulators.noise import Noise

PARAMETERS_KEY = "parameters"

_STEPS = (5, 30, 300, 300, 300, 300)  # of each trial episode; most parameters show at once
_RESULTS = ""  # beside the keys of `info`


def _episode(env: Any, values: Mapping[str, float], seed: int, steps: int, anew: bool = True) -> dict[str, str]:
    """A digest of the steps' results, and one of each number in their `info`. `anew` has the env made again."""
    actions = copy.deepcopy(env.action_space)
    actions.seed(seed)
    Noise().seed_outside(np.random.default_rng(seed))
    if anew:
        env._made_with = None
    shown: dict[str, list[Any]] = {_RESULTS: [fingerprint(env.reset(seed=seed, options={PARAMETERS_KEY: values})[0])]}
    for _ in range(steps):
        *results, info = env.step(actions.sample())
        shown[_RESULTS].append(fingerprint(results))
        for key, value in info.items():
            if isinstance(value, int | float | np.generic):
                shown.setdefault(f"info {key}", []).append(value)
        if results[2] or results[3]:
            break
    return {key: fingerprint(values) for key, values in shown.items()}


def check_parameters(env: Any) -> None:
    """Refuse a `Vary` in which a parameter changes nothing, or whose env forgets something when it is made again."""
    middle = {name: env._value_at(name, 0.5) for name in env.ranges}
    varying = [name for name, (low, high) in env.ranges.items() if low < high]
    if not varying:
        return
    first, again = (_episode(env, middle, 0, _STEPS[1]) for _ in range(2))
    unsteady = {key for key in first if first[key] != again.get(key)}
    if _RESULTS in unsteady:
        warnings.warn(
            "No seed fixes this env's episodes, so it cannot be seen whether each parameter takes effect. Make sure "
            "of that yourself, since any range of one that does nothing looks safe.",
            SafeGymWarning,
            stacklevel=3,
        )
        return
    keywords = [name for name in varying if env.parameters[name].kind == "keyword"]
    if keywords and _episode(env, middle, 0, _STEPS[1], anew=False)[_RESULTS] != first[_RESULTS]:
        raise ArgumentError(
            f"To vary {keywords[0]}, the env is made again for each episode. But its first episode differs from a "
            "later one with the same seed, so only first episodes would be seen. Draw all that differs between "
            "episodes from np_random, in reset."
        )
    for name in varying:
        _check_takes_effect(env, name, middle, unsteady)


def _check_takes_effect(env: Any, name: str, middle: dict[str, float], unsteady: set[str]) -> None:
    low, high = env.ranges[name]
    for seed, steps in enumerate(_STEPS):
        one, other = (_episode(env, middle | {name: end}, seed, steps) for end in (low, high))
        if any(one.get(key) != other.get(key) for key in {*one, *other} - unsteady):
            return
    raise ArgumentError(
        f"{name} changes nothing in trial episodes of random actions between {low:g} and {high:g}, so any range of it "
        "would look safe. It may need another argument, as LunarLander's wind_power needs enable_wind=True "
        "(--env-arg). Give that, or leave it out."
    )
