"""From a user's arguments to an open problem, with every default filled in."""

import contextlib
import dataclasses
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.draws.samples import VISITED_STEPS
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.unstated import adopt_known_condition
from safegym.helpers.objects import is_a
from safegym.helpers.validation import MAX_DIMENSION, MAX_HORIZON, integer, vector
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.policies.pid import PID
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.problem.conditions import function_record
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box
from safegym.sampling.live import LiveProblem, first_reset, open_simulator
from safegym.sampling.problem import LONGEST_EPISODE, EnvLike, Problem, States, forecast_horizon
from safegym.simulators.adapters import adapter_for
from safegym.simulators.batched import declared_time_limit, sub_envs
from safegym.simulators.identity import describe_env
from safegym.simulators.layers import env_attribute, layers
from safegym.simulators.makers import close, env_source, is_batched, is_env, make
from safegym.simulators.noise import borrowed_globals
from safegym.simulators.states import Features
from safegym.simulators.vary import Vary

_NAMED_STATES = ("uniform", "visited", "initial")


@dataclasses.dataclass(frozen=True)
class Question:
    """What is asked of an env and a policy. The first fields are the arguments of `certify` with the same names.

    Attributes:
        whole_episodes: Whether episodes are the sample. With None they are, if states cannot be.
        rule, read_as: Those of a certificate, which leave nothing to the env's defaults.
    """

    safe_set: object = None
    unsafe: object = None
    success: object = None
    endings: object = None
    features: object = None
    states: Any = None
    horizon: int | None = None
    whole_episodes: bool | None = None
    rule: FailureRule | None = None
    read_as: Features | None = None
    memory: Any = None
    independent: bool = False


def stated_rule(env: Any, question: Question) -> FailureRule:
    """What the user says a failure is, or else what the env says."""
    unsafe, own_condition = question.unsafe, env_attribute(env, "unsafe")
    if unsafe is None and isinstance(own_condition, str):
        unsafe = own_condition
    elif unsafe is None and (callable(own_condition) or isinstance(own_condition, Mapping)):
        warnings.warn(
            "The env's attribute `unsafe` is not text, so it is not used. If it says what a failure is, pass it as "
            "unsafe=.",
            SafeGymWarning,
            stacklevel=2,
        )
    safe_set = env_attribute(env, "safe_set") if question.safe_set is None else question.safe_set
    return FailureRule.of(safe_set, unsafe, question.endings, question.success)


def chosen_features(features: Any, rule: FailureRule, sets_states: bool = False) -> Features:
    """What the state is: the user's features, else the env's own state where a set or a start needs it."""
    if features is None:
        return "env" if rule.has_safe_set or sets_states else "observation"
    if not callable(features):
        raise ArgumentError(f"features={features!r:.100} is not allowed: give a function of (obs, info).")
    if sets_states:
        raise ArgumentError("The env cannot be set to given features. Use states='visited', 'initial' or none.")
    return features  # type: ignore[no-any-return]


@contextlib.contextmanager
def open_problem(env: EnvLike, policy: object, question: Question) -> Iterator[tuple[LiveProblem, dict[str, Any]]]:
    """Yield the open problem and what a result records of it. Afterwards the user's env is as it was given."""
    horizon = None if question.horizon is None else integer("horizon", question.horizon, 1, MAX_HORIZON)
    states = _checked_states(question.states, bool(question.whole_episodes))
    question = dataclasses.replace(question, horizon=horizon, states=states)
    if isinstance(env, str) and isinstance(policy, str | os.PathLike) and folder_around(policy):
        agent = open_agent(policy, env, None, {})  # the folder has the env's arguments and wrappers
        env, policy = agent.env, agent.policy
    source = env_source(env)
    with contextlib.ExitStack() as cleanup:
        with borrowed_globals():
            made = source if is_env(source) else make(source)
            if made is not source:
                cleanup.callback(close, made)
            own_policy = env_attribute(_one_of(made), "default_policy")
            live = _opened(made, source, as_policy(own_policy if policy is None else policy), question, cleanup)
            record = _record(live, horizon) | {"default_policy": policy is None or policy is own_policy}
            if not live.problem.rule.is_stated:
                record["known_condition"] = adopt_known_condition(live)
        yield live, record | live.problem.rule.describe()


def _one_of(env: Any) -> Any:
    """The env whose attributes count: in a batch, that of its first slot, if that is at hand."""
    return next(iter(sub_envs(env)), env)


def _opened(made: Any, source: Any, policy: Policy, question: Question, cleanup: contextlib.ExitStack) -> LiveProblem:
    for env in (made, *sub_envs(made)[:1]):
        _check_wrappers(env)
    rule, states = question.rule or stated_rule(_one_of(made), question), question.states
    sets_states = states is not None and not (isinstance(states, str) and states != "uniform")
    read_as = question.read_as or chosen_features(question.features, rule, sets_states)
    batched = is_batched(made)
    if batched:
        _check_batched(made, question, read_as)
        read_as = read_as if callable(read_as) else "observation"
    identity, adapter = describe_env(made), None if batched else adapter_for(made.unwrapped)
    simulator = open_simulator(made, (adapter, read_as), cleanup)
    if batched and isinstance(policy, SB3Policy):
        policy = policy.behind(made)
    bound = policy.bound_to(simulator.observation_space, simulator.action_space)
    names = simulator.names(first_reset(simulator))
    if len(names.state) > MAX_DIMENSION:
        raise ArgumentError(
            f"The state has {len(names.state):,} numbers; the limit is {MAX_DIMENSION:,}. Give features=."
        )
    rule = rule.on(names)
    whole_episodes = question.whole_episodes
    if whole_episodes is None:
        could_be_uniform = rule.safe_set.is_bounded and question.features is None and not rule.needs_a_past
        whole_episodes = batched or isinstance(states, np.ndarray) or (states is None and not could_be_uniform)
    if states is None:
        states = "initial" if whole_episodes else "uniform"
        chosen_features(question.features, rule, not whole_episodes)
    if isinstance(states, str) and states == "uniform":
        rule.safe_set.sample(np.random.default_rng(0), 0)  # an unbounded set is refused before any trial
    horizon = _checked_horizon(question.horizon, declared_time_limit(made), whole_episodes)
    source = simulator.env if made is source else source
    problem = Problem(source, adapter, identity, bound, rule, read_as, names, states, horizon, whole_episodes)
    problem = dataclasses.replace(problem, memory=question.memory, independent=bool(question.independent))
    _check_memory(problem)
    live = LiveProblem(problem, simulator, cleanup)
    live.given_policy = policy
    return live


def _check_memory(problem: Problem) -> None:
    memory = problem.memory
    if memory is None or (isinstance(memory, str) and memory == "empty"):
        return
    if not isinstance(memory, Box):
        raise ArgumentError(f"memory={memory!r:.100} is not allowed: give 'empty', a Box(low, high) or None.")
    if problem.whole_episodes or not problem.sets_states:
        raise ArgumentError(f"memory={memory} has no effect, since whole episodes fill the memory. Leave it out.")
    if not (isinstance(problem.policy, PID) and problem.policy.has_memory(None)):
        raise ArgumentError(
            f"memory={memory} is the range of a PID's integral and derivative, which {problem.policy} does not have. "
            "Leave it out. Episodes and states='visited' cover any memory."
        )


def _check_batched(env: Any, question: Question, read_as: Features) -> None:
    own_starts = question.states is None or (isinstance(question.states, str) and question.states == "initial")
    if question.whole_episodes is False or not own_starts:
        raise ArgumentError(
            f"env is the batched env {type(env).__name__}, which resets its slots itself, so only whole episodes from "
            "its own starts can be certified. Use Episodes with no states=, or pass a single env."
        )
    if read_as == "env" and any(
        hasattr(layer, "get_state") for single in sub_envs(env)[:1] for layer in layers(single)
    ):
        raise ArgumentError(
            "The safe set is about get_state(), which a batched env hides when it resets a slot. Pass a single env, "
            "or features=, a function from (obs, info) to the state."
        )


def _checked_states(states: Any, whole_episodes: bool) -> States | None:
    if states is None or callable(states):
        return states  # type: ignore[no-any-return]
    if not isinstance(states, str):
        return vector("states", states)
    if states not in _NAMED_STATES:
        raise ArgumentError(
            f"states={states!r:.100} is unknown: use one of {_NAMED_STATES}, one state or a function (rng, count)."
        )
    if whole_episodes and states == "visited":
        raise ArgumentError("Episodes uses every visited state already. Leave out states='visited'.")
    return states


def _checked_horizon(horizon: int | None, time_limit: int | None, whole_episodes: bool) -> int:
    if horizon is None:
        return forecast_horizon(time_limit or LONGEST_EPISODE) if whole_episodes else 1
    if time_limit is not None and time_limit < horizon and not whole_episodes:
        raise ArgumentError(
            f"horizon={horizon} is longer than the env's time limit of {time_limit} steps. "
            f"Shorten it, or make the env with max_episode_steps={horizon}."
        )
    return horizon


def _check_wrappers(env: Any) -> None:
    for layer in layers(env):
        if is_a(layer, "stable_baselines3", "VecNormalize") and layer.training and layer.norm_obs:
            raise ArgumentError(
                "VecNormalize still updates its statistics, so the system drifts as it is sampled. Freeze it first, "
                "with env.training = False."
            )
        if not is_a(layer, "gymnasium", "NormalizeObservation"):
            continue
        if layer.update_running_mean:
            raise ArgumentError(
                "NormalizeObservation still updates its statistics, so the system drifts as it is sampled. Give it "
                "the obs_rms that the policy was trained with, and then freeze that wrapper itself: "
                "env.set_wrapper_attr('update_running_mean', False, force=False)."
            )
        if layer.obs_rms.count < 1 and not layer.obs_rms.mean.any() and (layer.obs_rms.var == 1).all():
            raise ArgumentError(
                "The statistics of NormalizeObservation have seen no data, so the policy would act on other numbers "
                "than it was trained on. Give the wrapper the obs_rms from training, or leave it out."
            )


def _record(live: LiveProblem, horizon: int | None) -> dict[str, Any]:
    problem, policy = live.problem, live.given_policy
    states: dict[str, Any] = {"kind": problem.states_kind}
    if callable(problem.states):
        states |= function_record(problem.states)
    elif isinstance(problem.states, np.ndarray):
        states["state"] = problem.states.tolist()
    if problem.whole_episodes:
        states |= {"episode_steps": live.time_limit or LONGEST_EPISODE, "horizon_given": horizon is not None}
    elif problem.states_kind == "visited":
        states["episode_steps"] = live.time_limit or VISITED_STEPS
    record: dict[str, Any] = {"env": problem.identity, "policy": policy.describe(), "states": states}
    if problem.features != "env":
        record["features"] = function_record(problem.features) if callable(problem.features) else problem.features
    registered = gym.registry.get(problem.identity["id"])
    if registered and live.time_limit and registered.max_episode_steps != live.time_limit:
        record["own_time_limit"] = True
    if registered and isinstance(registered.entry_point, str):
        package = re.split("[.:]", registered.entry_point)[0]
        record |= {} if package in ("gymnasium", "safegym_envs") else {"env_package": package}
    base = layers(_one_of(live.simulator.env))[-1]
    if isinstance(base, Vary):
        record["ranges"] = dict(base.ranges)
    if problem.independent:
        states["independent"] = True
    if policy.origin:
        record["origin"] = dict(policy.origin)
    if problem.names.single_precision and "state" in problem.rule.sources and problem.rule.conditions:
        record["single_precision"] = sorted(problem.names.single_precision)
    return record | {"state_names": list(problem.state_names)}
