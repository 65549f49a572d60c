"""A few trial episodes, which show whether varying an env means what it seems to."""

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from safegym.errors import ArgumentError, warn
from safegym.introspection.carried import CarriedState, Snapshot, shown, snapshot
from safegym.introspection.fingerprints import fingerprint
from safegym.simulators.layers import stateful_layers
from safegym.simulators.noise import Noise
from safegym.simulators.physics import value_at
from safegym.utils.classes import package_of

if TYPE_CHECKING:
    from safegym.simulators.vary import Vary

PARAMETERS_KEY = "parameters"
_STEPS = (5, 30, 300, 300, 300, 300)  # of each trial episode; most parameters show at once
_STEPS_OF_A_SERIES = (30, 5, 5, 5, 5, 5)
# The pairs of places in a range that the trial episodes compare. The two ends may be alike, as those of an angle are.
_PLACES = ((0, 1), (0.13, 0.59), (0, 1), (0.37, 0.83), (0, 0.47), (0.29, 1))
_EXAGGERATIONS = (1e2, 1e-2, 1e4, 1e-4, 1e6, 1e-6)  # they make a rare fault common
_MOST_UNDER_THE_POLICY = 300, 6000  # pairs of episodes, and steps
_RESULTS = ""  # beside the keys of `info`

Digests = dict[str, str]


@dataclasses.dataclass
class TrialFindings:
    """What the trials of a `Vary` found, which all others of the same env go by.

    Attributes:
        carried: The attributes that the env carries through a reset.
        unsteady: The keys of `info` that differ between two runs of one episode, such as a clock.
        without_effect: The parameters that the env keeps, but that changed nothing under random actions.
    """

    carried: tuple[str, ...] = ()
    unsteady: frozenset[str] = frozenset()
    without_effect: tuple[str, ...] = ()


def _begin(env: "Vary", values: Mapping[str, float], seed: int | None) -> tuple[Any, dict[str, Any]]:
    """Reset with this seed. With None, the noise is always the same, but the env is given no seed."""
    if seed is None:
        Noise().seed_all(env, 0)
    else:
        Noise().seed_outside(np.random.default_rng(seed))
    return env.reset(seed=seed, options={PARAMETERS_KEY: values})


def _episode(env: "Vary", values: Mapping[str, float], seed: int | None, steps: int) -> Digests:
    """A digest of the results of some random actions, and one for each key of `info`."""
    actions = copy.deepcopy(env.action_space)
    actions.seed(seed or 0)
    observation, info = _begin(env, values, seed)
    seen: dict[str, list[str]] = {}
    results: Any = observation, None, False, False
    for step in range(steps + 1):
        seen.setdefault(_RESULTS, []).append(fingerprint(results))
        for key, value in info.items():
            if key != PARAMETERS_KEY:
                seen.setdefault(f"info {key}", []).append(fingerprint(value))
        if results[2] or results[3] or step == steps:
            break
        *results, info = env.step(actions.sample())
    return {key: fingerprint(digests) for key, digests in seen.items()}


def _first_episode(env: "Vary", values: Mapping[str, float], seed: int, steps: int) -> Digests:
    env.start_afresh()
    return _episode(env, values, seed, steps)


def _differ(one: Digests, other: Digests, unsteady: frozenset[str]) -> bool:
    return any(one.get(key) != other.get(key) for key in {*one, *other} - unsteady)


def run_trials(env: "Vary") -> None:
    """Fill in an env's `findings`. Refuse a parameter that changes nothing, and an env that cannot be made again."""
    middle = {name: env.value_at(name, 0.5) for name in env.ranges}
    varying = [name for name, (low, high) in env.ranges.items() if low < high]
    if not varying:
        return
    first = _first_episode(env, middle, 0, _STEPS[1])
    again = _first_episode(env, middle, 0, _STEPS[1])
    env.findings.unsteady = frozenset(key for key in first if first[key] != again.get(key))
    keywords = [name for name in varying if env.parameters[name].kind == "keyword"]
    if keywords:
        _find_what_is_carried(env, middle, keywords[0])
    if _RESULTS in env.findings.unsteady:
        warn(
            [
                "No seed fixes this env's episodes, so it cannot be seen whether each parameter takes effect. Make "
                "sure of that yourself, since any range of one that does nothing looks safe."
            ]
        )
        return
    for name in varying:
        if name in keywords:
            _check_reset_keeps(env, name, middle)
        if not _takes_effect(env, name, middle):
            if (
                name not in keywords
                or package_of(type(env.unwrapped)) == "gymnasium"
                or not _is_kept(env, name, middle)
            ):
                raise changes_nothing(env, name)
            env.findings.without_effect += (name,)


def _series(env: "Vary", values: Mapping[str, float], made_again: bool) -> Iterator[str]:
    """The first episodes of a plain loop."""
    env.start_afresh()
    for index, steps in enumerate(_STEPS_OF_A_SERIES):
        if made_again and index:
            env.make_again_next_time()
        yield _episode(env, values, None if index else 0, steps)[_RESULTS]


def _find_what_is_carried(env: "Vary", values: Mapping[str, float], name: str) -> None:
    def after_a_reset() -> Snapshot:
        _begin(env, values, None)
        return snapshot(stateful_layers(env))

    env.start_afresh()
    _begin(env, values, 0)
    before = after_a_reset()
    _episode(env, values, None, _STEPS[1])
    carried = CarriedState.since(before, after_a_reset)
    has_noise = _RESULTS in env.findings.unsteady
    env.findings.carried = carried.changed
    unreadable = [path for path in carried.changed if before.get(path) and before[path].digest is None]
    if unreadable or not (has_noise or list(_series(env, values, False)) == list(_series(env, values, True))):
        what = f"carries {shown(unreadable)}" if unreadable else "carries something"
        raise ArgumentError(
            f"To vary {name}, the env is made again for each episode. But it {what} from earlier episodes that a new "
            "env cannot be given, so only first episodes would be seen. Draw all that differs between episodes from "
            "np_random, in reset."
        )


def _check_reset_keeps(env: "Vary", name: str, middle: dict[str, float]) -> None:
    """Refuse a keyword that the env stores under its own name, and replaces at a reset whatever it was."""
    after_reset = []
    for end in env.ranges[name]:
        env.start_afresh()
        _begin(env, middle | {name: end}, 0)
        if name not in env.stored_keywords:
            return
        after_reset.append(fingerprint(value_at(env.unwrapped, name)))
    if after_reset[0] == after_reset[1]:
        raise set_by_the_env(name, name)


def _takes_effect(env: "Vary", name: str, middle: dict[str, float]) -> bool:
    def changes_an_episode(values: tuple[float, ...], seed: int, steps: int) -> bool:
        one, other = (_first_episode(env, middle | {name: value}, seed, steps) for value in values)
        return _differ(one, other, env.findings.unsteady)

    for seed, (steps, places) in enumerate(zip(_STEPS, _PLACES, strict=True)):
        if changes_an_episode(tuple(env.value_at(name, place) for place in places), seed, steps):
            return True
    if env.parameters[name].kind == "disturbance":
        return True  # we add it ourselves, so it is only too small to have shown
    low, high = env.ranges[name]
    for factor in _EXAGGERATIONS:
        try:
            with warnings.catch_warnings(action="ignore"):
                if changes_an_episode((low, type(low)(factor * max(low, high, key=abs))), 0, _STEPS[1]):
                    return True
        except Exception:  # the env takes no such value
            continue
    return False


def _is_kept(env: "Vary", name: str, middle: dict[str, float]) -> bool:
    """Whether the value is anywhere that a policy, a condition or a rare event could read it."""
    digests = set()
    for place in (0, 0.59, 1):
        env.start_afresh()
        _begin(env, middle | {name: env.value_at(name, place)}, 0)
        held = [
            {key: value for key, value in vars(layer).items() if key not in ("spec", "reset", "step", "_saved_kwargs")}
            for layer in stateful_layers(env)
        ]
        digests.add(fingerprint([held, env.maker]))
    return len(digests) > 1


def changes_nothing(env: "Vary", name: str) -> ArgumentError:
    """The error for a parameter that was not seen to take effect."""
    low, high = env.ranges[name]
    return ArgumentError(
        f"{name} changes nothing in trial episodes between {low:g} and {high:g}, so any range of it would look safe. "
        "It may need another argument, as LunarLander's wind_power needs enable_wind=True (--env-arg). Give that, or "
        "leave it out. If it acts only very rarely, have the env report it in info."
    )


def set_by_the_env(name: str, path: str) -> ArgumentError:
    """The error for a parameter that a reset has overwritten."""
    return ArgumentError(
        f"The env or one of its wrappers sets {path} itself at a reset, which undoes the varied {name}. Take away what "
        "does so, such as a wrapper that randomised it for training."
    )


def check_effect_under_a_policy(env: "Vary", name: str, run_episode: Callable[[int], tuple[str, int]]) -> None:
    """Refuse a parameter that changes nothing under the user's policy and condition either.

    Args:
        run_episode: Runs the episode of a seed, and gives a digest of it and its steps.
    """
    most_pairs, steps_left = _MOST_UNDER_THE_POLICY
    middle = {other: env.value_at(other, 0.5) for other in env.ranges}
    try:
        for seed, places in zip(range(most_pairs), itertools.cycle(_PLACES)):
            digests = set()
            for place in places:
                env.start_afresh()
                env.fixed_values = middle | {name: env.value_at(name, place)}
                digest, steps = run_episode(seed)
                digests.add(digest)
                steps_left -= steps
            if len(digests) > 1:
                return
            if steps_left <= 0:
                break
    finally:
        env.fixed_values = {}
        env.start_afresh()
    raise changes_nothing(env, name)
