"""The envs of a problem, open in this process."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.copies import copy_env, copy_obstacle, shared_parts
from safegym.introspection.generators import borrowed_globals
from safegym.policies import as_policy
from safegym.policies.actions import decide, policy_input
from safegym.policies.base import Memory
from safegym.problem.problem import LONGEST_EPISODE, Features, Problem
from safegym.problem.steps import Step
from safegym.runtime.activity import Activity
from safegym.runtime.watchdog import watchdog
from safegym.simulators.adapters import Adapter
from safegym.simulators.batched import BatchedEnv, declared_time_limit, first_sub_env, open_batched, sub_envs
from safegym.simulators.identity import Change, changes, describe_env, env_difference, maker_like, without
from safegym.simulators.layers import base_of, env_attribute
from safegym.simulators.makers import EnvMaker, close, is_batched, is_env, make
from safegym.simulators.noise import Noise
from safegym.simulators.single import SingleEnv, open_single
from safegym.simulators.twin import make_twin
from safegym.utils.validation import Array, show_state

_SMALL_VECTOR = 1024  # vector envs up to this size are kept, since whole episodes go through every size
_MOST_SPREAD = 10  # a wrapper may take this many steps for each that an inner time limit counts


class LiveEnvs:
    """The envs of a problem that are open in this process, with the policy and the generators that go with them.

    Closing it leaves a user's own env as it was given, and closes those that were made.

    Attributes:
        first: The first env, which is the user's own if it was given as an object.
        activity: What the envs are working on.
        trial_steps: The steps that were spent on checks.
        observations: Some that the policy was given in the checks.
    """

    def __init__(
        self, problem: Problem, first: SingleEnv | BatchedEnv, activity: Activity, cleanup: contextlib.ExitStack
    ) -> None:
        self.problem = problem
        self.first = first
        self.activity = activity
        self.batched = isinstance(first, BatchedEnv)
        self.action_space = first.action_space
        self.tolerance = env_attribute(first.env, "state_tolerance")
        self.exclusive = bool(env_attribute(first.env, "exclusive"))
        self.time_limit = declared_time_limit(first.env)
        self.shared_with_policy = [] if problem.policy.pure else shared_parts(first.env, problem.policy)
        self.policy = problem.policy.sharing(self.shared_with_policy)
        self.noise = Noise(policy=problem.policy, states=problem.states)
        self.trial_steps = 0
        self.observations: Sequence[Any] = ()
        self._singles = [first] if isinstance(first, SingleEnv) else []
        self._vector_envs = threading.local()
        self._first_fingerprint = self.policy.fingerprint() if self.policy.is_users_code else None
        self._first_layer_attributes = self.policy.layer_attributes()
        self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Close the envs. What is known of them can still be read."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def single(self) -> SingleEnv:
        """The first env, where that is not a batched one."""
        return self._singles[0]

    @property
    def longest_episode(self) -> int:
        """The steps after which safegym itself ends an episode."""
        return self.problem.cut_after or max(LONGEST_EPISODE, _MOST_SPREAD * (self.time_limit or 0))

    @property
    def expected_end(self) -> int:
        """The steps after which an episode that has not terminated is expected to be over."""
        return self.problem.cut_after or self.time_limit or self.longest_episode

    @functools.cached_property
    def second_env_obstacle(self) -> str | None:
        """Why the policy must not drive any other env than the first, or None."""
        if self.exclusive:
            return "it holds a server"
        if self.shared_with_policy:
            return f"the policy shares a {type(self.shared_with_policy[0]).__name__} with it"
        return None

    @functools.cached_property
    def copy_obstacle(self) -> str | None:
        """Why the live env must not be copied, or None. Only a trial shows that a copy is faithful."""
        return self.second_env_obstacle or copy_obstacle(self.single)

    def singles(self, count: int) -> list[SingleEnv]:
        """`count` separate envs, made on first use."""
        while len(self._singles) < count:
            self._singles.append(copy_env(self.single) if is_env(self.problem.env) else self._make_another())
        return self._singles[:count]

    def _make_another(self) -> SingleEnv:
        env = make(self.problem.env)
        if base_of(env) is self.single.base:
            raise ArgumentError("The env function returned the same env twice. Make a new one in each call.")
        self._cleanup.callback(close, env)
        _check_is_the_same_system(env, self.problem)
        another = _open_again(env, self.problem, self.activity, self._cleanup)
        assert isinstance(another, SingleEnv)
        return another

    def vector_env(self, size: int) -> Any:
        """This thread's native vector env of `size` copies."""
        held: dict[int, Any] = vars(self._vector_envs).setdefault("by_size", {})
        if size not in held:
            for large in [other for other in held if other > _SMALL_VECTOR]:
                held.pop(large).close()
            held[size] = make_twin(self.single.env, size, self.time_limit)
        return held[size]

    def seen(self, single: SingleEnv, step: Step) -> Any:
        """What the policy is given after this step, which must be that env's latest."""
        return policy_input(self.policy, single.env, step.obs)

    def act(self, observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
        """The policy's actions for a list of what it sees."""
        return decide(self.policy, self.action_space, observations, memory)

    def changed_attributes(self, *, quick: bool = True) -> set[Change]:
        """The attributes of the first env that are no longer as they were given."""
        if self.batched and not sub_envs(self.first.env):
            return set()
        return changes(self.problem.identity, describe_env(self.first.env, quick=quick))

    def learn_changes(self, changed: Iterable[Sequence[Any]]) -> None:
        """Take attributes of the env that were seen to change for state, and no longer for settings."""
        identity = without(self.problem.identity, {(layer, name) for layer, name in changed})
        self.problem = dataclasses.replace(self.problem, identity=identity)

    def changed_layer_attributes(self) -> list[str]:
        """The attributes of the policy's torch layers that have changed in use, and so are state."""
        now = self.policy.layer_attributes()
        return sorted(name for name in now if self._first_layer_attributes.get(name) != now[name])

    def policy_has_changed(self) -> bool:
        """Whether a user's policy holds other values now than before it first acted, even after its `reset()`."""
        return self._first_fingerprint not in (None, self.policy.fingerprint())

    def difference_from(self, recorded: Mapping[str, Any]) -> str | None:
        """How a recorded env differs from this one as it was given, in words."""
        return env_difference(recorded, self.problem.identity, _fresh_envs(self.problem, self.first.env))

    def check_reached(self, wanted: Array, reached: Array) -> None:
        """Refuse an env whose reset ended further from the states asked for than rounding explains."""
        if np.array_equal(wanted, reached):
            return
        bounds = self.problem.rule.safe_set.bounds
        widths = 0 if bounds is None else np.nan_to_num(bounds[1] - bounds[0], posinf=0)
        # Single precision may round a state, but never by a noticeable part of the safe set.
        rounding = np.minimum(1e-6 * (np.abs(wanted) + widths) + 1e-30, np.where(widths, 1e-3 * widths, np.inf))
        allowed = rounding if self.tolerance is None else self.tolerance
        missed = np.flatnonzero(~(np.abs(reached - wanted) <= allowed).all(axis=-1))
        if len(missed):
            raise ArgumentError(
                f"{self.problem.identity['id']} did not take the state: asked for {show_state(wanted[missed[0]])}, it "
                f"is at {show_state(reached[missed[0]])} after reset. Make reset honour options={{'state': x}} "
                "(add get_state() unless the state is the observation, with a Dict's keys sorted), keep the safe set "
                "within the env's range, use safegym.register_adapter, or certify with states='visited' or Episodes."
            )


def first_reset(env: SingleEnv | BatchedEnv, activity: Activity) -> Step:
    """Reset a new env, so that its generators exist before any chunk looks for them."""
    with activity.in_user_code():
        if isinstance(env, SingleEnv):
            return env.reset(0)
        env.reset(0)
    assert env.started is not None
    return env.started


def open_env(
    env: Any, adapter: Adapter | None, features: Features, cleanup: contextlib.ExitStack
) -> SingleEnv | BatchedEnv:
    """Make an env of either kind ready for sampling, until `cleanup` ends."""
    if is_batched(env):
        return cleanup.enter_context(open_batched(env, features))
    return cleanup.enter_context(open_single(env, adapter, features))


def _fresh_envs(problem: Problem, env: Any) -> EnvMaker | None:
    """A function that makes the problem's env anew, if there is one and it may be called beside `env`."""
    if is_env(problem.env) or is_batched(env) or env_attribute(env, "exclusive"):
        return maker_like(env)
    return problem.env  # type: ignore[no-any-return]


def _check_is_the_same_system(env: Any, problem: Problem) -> None:
    if difference := env_difference(problem.identity, describe_env(env), _fresh_envs(problem, env)):
        raise ArgumentError(
            f"Copies of the env differ: the first is {difference}. Pass a function that makes the same env each time, "
            "or list that attribute in the env's connection_arguments if it does not change the system."
        )


def _open_again(
    env: Any, problem: Problem, activity: Activity, cleanup: contextlib.ExitStack
) -> SingleEnv | BatchedEnv:
    opened = open_env(env, problem.adapter, problem.features, cleanup)
    if isinstance(opened, SingleEnv):
        opened.unwrapped_fields = problem.unwrapped_fields
    first_reset(opened, activity)
    return opened


def reopen(problem: Problem, timeout: float | None = None, *, in_a_worker: bool = False) -> LiveEnvs:
    """Open the envs of a problem again. A worker owns the env that it was sent, and closes it."""
    activity = Activity()
    with contextlib.ExitStack() as cleanup, watchdog(activity, timeout), borrowed_globals():
        env = problem.env if is_env(problem.env) else make(problem.env)
        if in_a_worker or env is not problem.env:
            cleanup.callback(close, env)
            _check_is_the_same_system(env, problem)
        if problem.provenance.get("default_policy") and env is not problem.env:  # it may read the env that it came with
            policy = as_policy(env_attribute(first_sub_env(env), "default_policy"))
            if shared_parts(env, policy):
                problem = dataclasses.replace(problem, policy=policy, given_policy=policy)
        return LiveEnvs(problem, _open_again(env, problem, activity, cleanup), activity, cleanup)
