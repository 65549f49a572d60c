"""A problem with its env open in this process."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.execution.problem import Problem
from safegym.helpers.heartbeat import heartbeat, naming_the_state_on_error
from safegym.helpers.validation import Array, show_state
from safegym.policies.actions import decide, policy_input
from safegym.policies.base import Memory
from safegym.problem.steps import Step
from safegym.simulators.copies import copy_env, copy_obstacle, shared_parts
from safegym.simulators.identity import Change, changes, describe_env, env_difference
from safegym.simulators.layers import env_attribute, time_limit_of
from safegym.simulators.makers import Env, make
from safegym.simulators.noise import Noise, borrowed_globals
from safegym.simulators.single import EnvHandle, open_handle

_SMALL_VECTOR = 1024  # vector envs up to this size are kept, since whole episodes go through every size


class LiveProblem:
    """Holds the handles on a problem's env and the owner of its noise, until `cleanup` ends."""

    def __init__(self, problem: Problem, handle: EnvHandle, cleanup: contextlib.ExitStack) -> None:
        self.problem, self.handle, self.cleanup = problem, handle, cleanup
        self._handles, self._vector_envs = [handle], threading.local()
        handle.vouched_fields = problem.vouched_fields
        self.action_space = handle.env.action_space
        self.tolerance = env_attribute(handle.env, "state_tolerance")
        self.exclusive = bool(env_attribute(handle.env, "exclusive"))
        self.time_limit = time_limit_of(handle.env)
        self.shared_with_policy = [] if problem.policy.pure else shared_parts(handle.env, problem.policy)
        self.policy = problem.policy.sharing(self.shared_with_policy)
        self.noise = Noise(policy=problem.policy, states=problem.states)
        self.given_policy = problem.policy  # as the user has it, where sampling uses a frozen copy
        self.trial_steps = 0  # spent on checks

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
        return self.second_env_obstacle or copy_obstacle(self.handle)

    def handles(self, count: int) -> list[EnvHandle]:
        """Handles on `count` separate envs, made on first use."""
        while len(self._handles) < count:
            if isinstance(self.problem.env, gym.Env):
                self._handles.append(copy_env(self.handle))
                continue
            env = make(self.problem.env)
            if env.unwrapped is self.handle.base:
                raise ArgumentError("The env function returned the same env twice. Make a new one in each call.")
            self._handles.append(_open_again(env, self.problem, self.cleanup))
        return self._handles[:count]

    def vector_env(self, size: int) -> Any:
        """This thread's native vector env of `size` copies."""
        held: dict[int, Any] = vars(self._vector_envs).setdefault("by_size", {})
        if size not in held:
            for large in [other for other in held if other > _SMALL_VECTOR]:
                held.pop(large).close()
            spec = self.handle.base.spec
            assert spec is not None
            spec = dataclasses.replace(spec, max_episode_steps=self.time_limit, additional_wrappers=())
            held[size] = gym.make_vec(spec, size, vectorization_mode="vector_entry_point")
        return held[size]

    def seen(self, handle: EnvHandle, step: Step) -> Any:
        """What the policy is given after this step, which must be the handle's latest."""
        return policy_input(self.policy, handle.env, step.obs)

    def act(self, observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
        """The policy's actions for a list of what it sees."""
        return decide(self.policy, self.action_space, observations, memory)

    def changed_attributes(self, *, quick: bool = True) -> set[Change]:
        """The attributes of the first env that are no longer as they were given."""
        return changes(self.problem.identity, describe_env(self.handle.env, quick=quick))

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


def first_reset(handle: EnvHandle) -> Step:
    """Reset a new env, so that its generators exist before any chunk looks for them."""
    heartbeat.at(np.empty(0))
    with naming_the_state_on_error():
        return handle.reset(0)


def _open_again(env: Env, problem: Problem, cleanup: contextlib.ExitStack) -> EnvHandle:
    cleanup.callback(env.close)
    difference = env_difference(problem.identity, describe_env(env))
    if difference:
        raise ArgumentError(
            f"Copies of the env differ: the first is {difference}. Pass a function that makes the same env each time, "
            "or list that attribute in the env's connection_arguments if it does not change the system."
        )
    handle = cleanup.enter_context(open_handle(env, problem.adapter, problem.features))
    handle.vouched_fields = problem.vouched_fields
    first_reset(handle)
    return handle


def reopen(problem: Problem, cleanup: contextlib.ExitStack) -> LiveProblem:
    """Open a problem that came from another process."""
    with borrowed_globals():
        env = problem.env if isinstance(problem.env, gym.Env) else make(problem.env)
        return LiveProblem(problem, _open_again(env, problem, cleanup), cleanup)
