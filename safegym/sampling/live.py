"""A problem with its env open in this process."""

import contextlib
import functools
import pickle
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.heartbeat import heartbeat, naming_the_state_on_error
from safegym.helpers.tape import Tape
from safegym.helpers.validation import Array, show_state
from safegym.policies.actions import decide, policy_input
from safegym.policies.base import Memory
from safegym.policies.foreign import FunctionPolicy
from safegym.problem.steps import Step
from safegym.sampling.problem import LONGEST_EPISODE, Problem
from safegym.simulators.batched import BatchedEnv, declared_time_limit, open_batched, sub_envs
from safegym.simulators.copies import copy_env, copy_obstacle, pickled, shared_parts
from safegym.simulators.identity import Change, changes, describe_env, env_difference, maker_like
from safegym.simulators.layers import env_attribute
from safegym.simulators.makers import EnvMaker, close, is_batched, is_env, make
from safegym.simulators.noise import Noise, borrowed_globals
from safegym.simulators.single import SingleEnv, open_single
from safegym.simulators.twin import make_twin

_SMALL_VECTOR = 1024  # vector envs up to this size are kept, since whole episodes go through every size
_MOST_SPREAD = 10  # a wrapper may take this many steps for each that an inner time limit counts


class LiveProblem:
    """Holds a problem's envs and the owner of their noise, until `cleanup` ends.

    Attributes:
        simulator: The first env, which is the user's own if it was given as an object.
        given_policy: The policy as the user has it, where sampling uses a frozen copy.
        trial_steps: The steps that were spent on checks.
        observations: Some that the policy was given in the checks.
        state_tape: Where a batched env's states are kept, chunk after chunk.
    """

    def __init__(self, problem: Problem, simulator: SingleEnv | BatchedEnv, cleanup: contextlib.ExitStack) -> None:
        self.problem = problem
        self.simulator = simulator
        self.cleanup = cleanup
        self.batched = isinstance(simulator, BatchedEnv)
        self._singles = [simulator] if isinstance(simulator, SingleEnv) else []
        self._vector_envs = threading.local()
        self.action_space = simulator.action_space
        self.tolerance = env_attribute(simulator.env, "state_tolerance")
        self.exclusive = bool(env_attribute(simulator.env, "exclusive"))
        self.time_limit = declared_time_limit(simulator.env)
        self.shared_with_policy = [] if problem.policy.pure else shared_parts(simulator.env, problem.policy)
        self.policy = problem.policy.sharing(self.shared_with_policy)
        self.noise = Noise(policy=problem.policy, states=problem.states)
        self.given_policy = problem.policy
        self._first_fingerprint = self.policy.fingerprint() if isinstance(self.policy, FunctionPolicy) else None
        self.trial_steps = 0
        self.observations: Sequence[Any] = ()
        self.state_tape = Tape()
        cleanup.callback(self.state_tape.release)  # a study keeps many closed problems

    @property
    def handle(self) -> SingleEnv:
        """The first env, where that is a single one."""
        return self._singles[0]

    @property
    def longest_episode(self) -> int:
        """The steps after which safegym itself ends an episode."""
        return max(LONGEST_EPISODE, _MOST_SPREAD * (self.time_limit or 0))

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

    def handles(self, count: int) -> list[SingleEnv]:
        """`count` separate envs, made on first use."""
        while len(self._singles) < count:
            self._singles.append(copy_env(self.handle) if is_env(self.problem.env) else self.spare(self.cleanup))
        return self._singles[:count]

    def spare(self, cleanup: contextlib.ExitStack) -> SingleEnv:
        """One more env, as a worker would have it, which is closed when `cleanup` ends."""
        source = self.problem.env
        env = pickle.loads(pickled(source)) if is_env(source) else make(source)
        if env.unwrapped is self.handle.base:
            raise ArgumentError("The env function returned the same env twice. Make a new one in each call.")
        spare = _open_again(env, self.problem, cleanup, compared=not is_env(source))
        assert isinstance(spare, SingleEnv)
        return spare

    def vector_env(self, size: int) -> Any:
        """This thread's native vector env of `size` copies."""
        held: dict[int, Any] = vars(self._vector_envs).setdefault("by_size", {})
        if size not in held:
            for large in [other for other in held if other > _SMALL_VECTOR]:
                held.pop(large).close()
            held[size] = make_twin(self.handle.env, size, self.time_limit)
        return held[size]

    def seen(self, handle: SingleEnv, step: Step) -> Any:
        """What the policy is given after this step, which must be the handle's latest."""
        return policy_input(self.policy, handle.env, step.obs)

    def act(self, observations: Sequence[Any], memory: Memory) -> tuple[Any, Memory]:
        """The policy's actions for a list of what it sees."""
        return decide(self.policy, self.action_space, observations, memory)

    def changed_attributes(self, *, quick: bool = True) -> set[Change]:
        """The attributes of the first env that are no longer as they were given."""
        if self.batched and not sub_envs(self.simulator.env):
            return set()
        return changes(self.problem.identity, describe_env(self.simulator.env, quick=quick))

    def policy_has_changed(self) -> bool:
        """Whether a user's policy holds other values now than before it first acted, even after its `reset()`."""
        return self._first_fingerprint not in (None, self.policy.fingerprint())

    def difference_from(self, recorded: Mapping[str, Any]) -> str | None:
        """How a recorded env differs from this one as it was given, in words."""
        return env_difference(recorded, self.problem.identity, _fresh_envs(self.problem, self.simulator.env))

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


def first_reset(simulator: SingleEnv | BatchedEnv) -> Step:
    """Reset a new env, so that its generators exist before any chunk looks for them."""
    heartbeat.at(np.empty(0))
    with naming_the_state_on_error():
        if isinstance(simulator, SingleEnv):
            return simulator.reset(0)
        simulator.reset(0)
    assert simulator.started is not None
    return simulator.started


def open_simulator(env: Any, problem_parts: tuple[Any, Any], cleanup: contextlib.ExitStack) -> SingleEnv | BatchedEnv:
    """An env of either kind as a simulator, given the problem's adapter and features."""
    adapter, features = problem_parts
    if is_batched(env):
        return cleanup.enter_context(open_batched(env, features))
    return cleanup.enter_context(open_single(env, adapter, features))


def _fresh_envs(problem: Problem, env: Any) -> EnvMaker | None:
    """A function that makes the problem's env anew, if there is one and it may be called beside `env`."""
    if is_env(problem.env) or is_batched(env) or env_attribute(env, "exclusive"):
        return maker_like(env)
    return problem.env  # type: ignore[no-any-return]


def _open_again(
    env: Any, problem: Problem, cleanup: contextlib.ExitStack, compared: bool = True
) -> SingleEnv | BatchedEnv:
    cleanup.callback(close, env)
    if compared and (difference := env_difference(problem.identity, describe_env(env), _fresh_envs(problem, env))):
        raise ArgumentError(
            f"Copies of the env differ: the first is {difference}. Pass a function that makes the same env each time, "
            "or list that attribute in the env's connection_arguments if it does not change the system."
        )
    simulator = open_simulator(env, (problem.adapter, problem.features), cleanup)
    if isinstance(simulator, SingleEnv):
        simulator.vouched_fields = problem.vouched_fields
    first_reset(simulator)
    return simulator


def reopen(problem: Problem, cleanup: contextlib.ExitStack) -> LiveProblem:
    """Open a problem that came from another process."""
    with borrowed_globals():
        env = problem.env if is_env(problem.env) else make(problem.env)
        return LiveProblem(problem, _open_again(env, problem, cleanup), cleanup)
