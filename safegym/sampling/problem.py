"""The closed loop under study: an env, a policy, a safe set, a distribution of states and a horizon."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.environment.adapters import Adapter, adapter_for
from safegym.environment.copying import copy_env, shares_through_function
from safegym.environment.handle import Lane, wired
from safegym.environment.layers import env_attribute, layers
from safegym.environment.making import Env, EnvMaker, checked_env, make, maker_for
from safegym.environment.noise import borrowed_globals, find_generators, restoring
from safegym.errors import ArgumentError, SamplingError
from safegym.helpers.objects import fingerprint, walk
from safegym.helpers.validation import MAX_DIMENSION, MAX_HORIZON, Array, floats, integer, show_state
from safegym.identity.envs import describe_env, env_difference
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.safety.sets import SafeSet, checked_set

EnvLike = Env | str | EnvMaker
States = str | Callable[[np.random.Generator, int], Any]

DEFAULT_EPISODE_STEPS = 1000
_NAMED_STATES = ("uniform", "visited", "initial")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that another process needs to build the loop."""

    env: Env | EnvMaker
    adapter: Adapter | None
    identity: dict[str, Any]
    policy: Policy
    safe_set: SafeSet
    states: States
    horizon: int

    @property
    def sets_states(self) -> bool:
        """Whether states are put into the env, as against reached by running it."""
        return self.states not in ("visited", "initial")

    def draw_states(self, rng: np.random.Generator, count: int) -> Array:
        """States from a distribution that needs no simulator."""
        if not callable(self.states):
            return self.safe_set.sample(rng, count)
        states = floats("what the states function returned", self.states(rng, count))
        states = states[:, None] if states.ndim == 1 else states
        if states.ndim != 2 or len(states) != count:
            raise ArgumentError(
                f"states(rng, {count}) returned shape {states.shape}: return {count} rows, one a state."
            )
        inside = self.safe_set.contains(states)
        if not inside.all():
            raise ArgumentError(
                f"The states function returned {show_state(states[~inside][0])}, outside {self.safe_set}. "
                "Draw again in the function until each state is inside."
            )
        return states


class Loop:
    """A recipe with live copies of its env."""

    def __init__(self, recipe: Recipe, lane: Lane, cleanup: contextlib.ExitStack) -> None:
        self.recipe, self.lane, self._cleanup = recipe, lane, cleanup
        self._lanes = [lane]
        self.action_space = lane.env.action_space
        self.tolerance = env_attribute(lane.env, "state_tolerance")
        self.exclusive = bool(env_attribute(lane.env, "exclusive"))
        self.time_limit = min((limit._max_episode_steps for limit in lane.time_limits), default=None)
        # One walk finds what the policy and the states function draw from; nothing replaces those later.
        self.outer_generators = find_generators(recipe.policy, "policy") | find_generators(recipe.states, "states")
        cleanup.enter_context(restoring(self.outer_generators.values()))
        with blaming(lambda: "in a plain reset"):
            lane.reset(0)
            self.dimension = len(lane.state())

    @functools.cached_property
    def policy_reads_env(self) -> bool:
        """Whether the policy holds this very env, and so would not follow a copy of it."""
        return any(value is self.lane.tap.env for _, value in walk(self.recipe.policy, "policy"))

    @functools.cached_property
    def may_copy(self) -> bool:
        """Whether a copy of the live env could be faithful. Only a trial shows that it is."""
        return not (self.exclusive or self.policy_reads_env or shares_through_function(self.lane))

    def lanes(self, count: int) -> list[Lane]:
        """`count` separate copies of the env, made on first use."""
        while len(self._lanes) < count:
            if isinstance(self.recipe.env, gym.Env):
                self._lanes.append(copy_env(self.lane))
                continue
            env = make(self.recipe.env)
            if env.unwrapped is self.lane.tap.env:
                raise ArgumentError("The env function returned the same env twice. Make a new one in each call.")
            self._lanes.append(_open_lane(env, self.recipe, self._cleanup))
            self._lanes[-1].reset(0)  # or its first chunk would find fewer generators, and seed them differently
        return self._lanes[:count]

    def misses(self, wanted: Array, reached: Array) -> Array:
        """For each row, whether a reset ended further from the state asked for than rounding explains."""
        bounds = self.recipe.safe_set.bounds
        widths = 0 if bounds is None else np.nan_to_num(bounds[1] - bounds[0], posinf=0)
        # Single precision may round a state, but never by a noticeable part of the safe set.
        rounding = np.minimum(1e-6 * (np.abs(wanted) + widths) + 1e-30, np.where(widths, 1e-3 * widths, np.inf))
        allowed = rounding if self.tolerance is None else self.tolerance
        return np.asarray(~(np.abs(reached - wanted) <= allowed).all(axis=-1))

    def check_reached(self, wanted: Array, reached: Array) -> None:
        """Refuse an env whose reset did not take the states asked for."""
        missed = np.flatnonzero(not np.array_equal(wanted, reached) and self.misses(wanted, reached))
        if len(missed):
            raise ArgumentError(
                f"{self.recipe.identity['id']} did not take the state: asked for {show_state(wanted[missed[0]])}, it "
                f"is at {show_state(reached[missed[0]])} after reset. Make reset honour options={{'state': x}} "
                "(add get_state() unless the state is the observation, with a Dict's keys sorted), keep the safe set "
                "within the env's range, use safegym.register_adapter, or certify with states='visited'."
            )

    def close(self) -> None:
        """Close the envs made here and restore the user's. Calling it again does nothing."""
        self._cleanup.close()


@contextlib.contextmanager
def blaming(where: Callable[[], str]) -> Iterator[None]:
    """Report an error of the env or the policy together with the state that caused it."""
    try:
        yield
    except (ArgumentError, SamplingError):
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise SamplingError(
            f"{type(error).__name__}: {error}\nThe env or the policy raised this {where()}, "
            f"in {frame.name} at {frame.filename}:{frame.lineno}. "
            "No draw may be skipped, so there is no certificate until it is mended."
        ) from error


def _open_lane(env: Env, recipe: Recipe, cleanup: contextlib.ExitStack) -> Lane:
    cleanup.callback(env.close)
    difference = env_difference(recipe.identity, describe_env(env))
    if difference:
        raise ArgumentError(
            f"Copies of the env differ: the first is {difference}. Pass a function that makes the same env each time."
        )
    return cleanup.enter_context(wired(env, recipe.adapter))


def reopen_loop(recipe: Recipe, cleanup: contextlib.ExitStack) -> Loop:
    """Build the loop of a recipe that came from another process."""
    with borrowed_globals():
        env = recipe.env if isinstance(recipe.env, gym.Env) else make(recipe.env)
        return Loop(recipe, _open_lane(env, recipe, cleanup), cleanup)


def env_source(env: EnvLike) -> Env | EnvMaker:
    """A live env, or a function that makes one."""
    if isinstance(env, str):
        return maker_for(env)
    return env if callable(env) and not isinstance(env, gym.Env) else checked_env(env)


def open_loop(
    env: EnvLike, policy: object, safe_set: SafeSet | None, states: States, horizon: int, cleanup: contextlib.ExitStack
) -> tuple[Loop, dict[str, Any]]:
    """Check the user's arguments, and return the loop and what a certificate records of it. No step is spent."""
    horizon = integer("horizon", horizon, 1, MAX_HORIZON)
    if not callable(states) and not (isinstance(states, str) and states in _NAMED_STATES):
        raise ArgumentError(
            f"states={states!r:.100} is unknown: use one of {_NAMED_STATES} or a function (rng, count)."
        )
    source = env_source(env)
    with borrowed_globals():
        live = source if isinstance(source, gym.Env) else make(source)
        if live is not source:
            cleanup.callback(live.close)
        safe_set = checked_set(env_attribute(live, "safe_set") if safe_set is None else safe_set)
        given = as_policy(env_attribute(live, "default_policy") if policy is None else policy)
        adapter, identity = adapter_for(live.unwrapped), describe_env(live)
        names = env_attribute(live, "state_names") or (adapter.state_names if adapter else ())
        _check_wrappers(live)
        record = {
            "env": identity,
            "policy": given.describe(),
            "default_policy": policy is None or policy is env_attribute(live, "default_policy"),
        }
        bound = given.bound_to(live.observation_space, live.action_space)
        lane = cleanup.enter_context(wired(live, adapter))
        recipe = Recipe(lane.env if live is source else source, adapter, identity, bound, safe_set, states, horizon)
        loop = Loop(recipe, lane, cleanup)
        if loop.time_limit is not None and loop.time_limit < horizon:
            raise ArgumentError(
                f"horizon={horizon} is longer than the env's time limit of {loop.time_limit} steps. "
                f"Shorten it, or make the env with max_episode_steps={horizon}."
            )
        _check_dimension(loop)
        record |= {"states": _describe_states(loop), "state_names": _names(names, loop.dimension)}
    return loop, record


def _check_wrappers(env: Env) -> None:
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
            raise ArgumentError(
                "NormalizeObservation still updates its statistics, so the system drifts as it is sampled. Freeze "
                "that wrapper itself: env.set_wrapper_attr('update_running_mean', False, force=False)."
            )


def _check_dimension(loop: Loop) -> None:
    dimension, safe_set = loop.dimension, loop.recipe.safe_set
    if dimension > MAX_DIMENSION:
        raise ArgumentError(f"The state has {dimension:,} numbers; the limit is {MAX_DIMENSION:,}. Add a get_state().")
    if safe_set.dimension not in (None, dimension):
        raise ArgumentError(
            f"{safe_set} has dimension {safe_set.dimension}, but the state of {loop.recipe.identity['id']} has "
            f"{dimension}, as in {show_state(loop.lane.state())}. Give a safe set of dimension {dimension}."
        )


def _names(names: Sequence[str], dimension: int) -> list[str]:
    return list(map(str, names)) if len(names) == dimension else [f"x{index + 1}" for index in range(dimension)]


def _describe_states(loop: Loop) -> dict[str, Any]:
    states = loop.recipe.states
    if callable(states):
        return {"kind": "function", "name": getattr(states, "__name__", "function"), "fingerprint": fingerprint(states)}
    return {
        "kind": states,
        **({"episode_steps": loop.time_limit or DEFAULT_EPISODE_STEPS} if states == "visited" else {}),
    }
