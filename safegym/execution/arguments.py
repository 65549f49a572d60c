"""From a user's arguments to an open problem, with every default filled in."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.draws.samples import LONGEST_EPISODE, VISITED_STEPS, forecast_horizon
from safegym.errors import ArgumentError
from safegym.execution.live import LiveProblem, first_reset
from safegym.execution.problem import EnvLike, Problem, States
from safegym.helpers.heartbeat import heartbeat, naming_the_state_on_error
from safegym.helpers.validation import MAX_DIMENSION, MAX_HORIZON, integer, vector
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.problem.conditions import Condition, function_record
from safegym.problem.names import listed
from safegym.problem.rule import FailureRule
from safegym.simulators.adapters import adapter_for
from safegym.simulators.identity import describe_env
from safegym.simulators.known_failures import COST, known_condition
from safegym.simulators.layers import env_attribute, layers, system_wrappers, time_limit_of
from safegym.simulators.makers import Env, EnvMaker, checked_env, make, maker_for
from safegym.simulators.noise import borrowed_globals
from safegym.simulators.single import open_handle
from safegym.simulators.states import Features

_NAMED_STATES = ("uniform", "visited", "initial")
_TRIAL_STEPS = 300


def env_source(env: EnvLike) -> Env | EnvMaker:
    """A live env, or a function that makes one."""
    if isinstance(env, str):
        return maker_for(env)
    return env if callable(env) and not isinstance(env, gym.Env) else checked_env(env)


def stated_rule(env: Env, safe_set: object, unsafe: object, endings: object) -> FailureRule:
    """What the user says a failure is, or else what the env says."""
    own_condition = env_attribute(env, "unsafe")
    if unsafe is None and isinstance(own_condition, str):
        unsafe = own_condition
    return FailureRule.of(env_attribute(env, "safe_set") if safe_set is None else safe_set, unsafe, endings)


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
def open_problem(
    env: EnvLike,
    policy: object = None,
    *,
    safe_set: object = None,
    unsafe: object = None,
    endings: object = None,
    features: object = None,
    states: Any = None,
    horizon: int | None = None,
    whole_episodes: bool | None = False,
    rule: FailureRule | None = None,
    read_as: Features | None = None,
) -> Iterator[tuple[LiveProblem, dict[str, Any]]]:
    """Yield the open problem and what a result records of it. Afterwards the user's env is as it was given.

    The arguments are those of `certify`. With `whole_episodes=None`, episodes are the sample if states cannot be.
    `rule` and `read_as` are those of a certificate, and leave nothing to the env's defaults.
    """
    horizon = None if horizon is None else integer("horizon", horizon, 1, MAX_HORIZON)
    states, source = _checked_states(states, bool(whole_episodes)), env_source(env)
    with contextlib.ExitStack() as cleanup:
        with borrowed_globals():
            made = source if isinstance(source, gym.Env) else make(source)
            if made is not source:
                cleanup.callback(made.close)
            _check_wrappers(made)
            rule = rule or stated_rule(made, safe_set, unsafe, endings)
            given = as_policy(env_attribute(made, "default_policy") if policy is None else policy)
            bound = given.bound_to(made.observation_space, made.action_space)
            identity, adapter = describe_env(made), adapter_for(made.unwrapped)
            sets_states = states is not None and not (isinstance(states, str) and states != "uniform")
            read_as = read_as or chosen_features(features, rule, sets_states)
            handle = cleanup.enter_context(open_handle(made, adapter, read_as))
            start = first_reset(handle)
            names = tuple(handle.reader.names(start.obs, start.info))
            if len(names) > MAX_DIMENSION:
                raise ArgumentError(
                    f"The state has {len(names):,} numbers; the limit is {MAX_DIMENSION:,}. Give features=."
                )
            rule = rule.on(names)
            if whole_episodes is None:
                could_be_uniform = rule.safe_set.is_bounded and features is None
                whole_episodes = isinstance(states, np.ndarray) or (states is None and not could_be_uniform)
            if states is None:
                states = "initial" if whole_episodes else "uniform"
                chosen_features(features, rule, not whole_episodes)
            if isinstance(states, str) and states == "uniform":
                rule.safe_set.sample(np.random.default_rng(0), 0)  # an unbounded set is refused before any trial
            steps = _checked_horizon(horizon, time_limit_of(made), whole_episodes)
            source = handle.env if made is source else source
            problem = Problem(source, adapter, identity, bound, rule, read_as, names, states, steps, whole_episodes)
            live = LiveProblem(problem, handle, cleanup)
            live.given_policy = given
            record = _record(live, given, horizon)
            record["default_policy"] = policy is None or policy is env_attribute(made, "default_policy")
            if not rule.is_stated:
                record["known_condition"] = _adopt_known_condition(live)
        yield live, record | live.problem.rule.describe()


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


def _check_wrappers(env: Env) -> None:
    for layer in layers(env):
        if not isinstance(layer, gym.wrappers.NormalizeObservation):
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


def _record(live: LiveProblem, policy: Policy, horizon: int | None) -> dict[str, Any]:
    problem = live.problem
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
    spec = live.handle.base.spec
    if (
        spec
        and live.time_limit
        and spec.id in gym.registry
        and gym.registry[spec.id].max_episode_steps != live.time_limit
    ):
        record["own_time_limit"] = True
    if policy.origin:
        record["origin"] = dict(policy.origin)
    return record | {"state_names": list(problem.state_names)}


def _adopt_known_condition(live: LiveProblem) -> str:
    """Give a problem with no stated failure the known one, and return whose it is."""
    problem, known = live.problem, known_condition(live.handle.base)
    condition = Condition.of(known or _condition_from_a_trial(live)).on(problem.state_names)
    vouched = tuple(condition.names or ()) if known and system_wrappers(live.handle.env) else ()
    rule = dataclasses.replace(problem.rule, unsafe=condition)
    live.problem = dataclasses.replace(problem, rule=rule, vouched_fields=vouched)
    live.handle.vouched_fields = vouched
    return type(live.handle.base).__name__ if known else "an env that reports a cost"


def _condition_from_a_trial(live: LiveProblem) -> str:
    """The condition for an env that reports a cost. For any other, an error that shows what an episode offers."""
    with live.noise.borrowed(), naming_the_state_on_error():
        live.noise.seed_all(live.handle.env, 0)
        step, memory = live.handle.reset(0), None
        keys: dict[str, Any] = {}
        rewards: list[Any] = []
        while len(rewards) < _TRIAL_STEPS and not (step.terminated or step.truncated):
            heartbeat.at(step.state)
            actions, memory = live.act([live.seen(live.handle, step)], memory)
            step = live.handle.step(actions[0])
            live.trial_steps += 1
            if "cost" in step.info:
                return COST
            keys |= step.info
            rewards.append(float(step.reward))
    flags = [key for key, value in keys.items() if isinstance(value, bool | np.bool_) and str(key).isidentifier()]
    ended = "terminated" if step.terminated else "was truncated" if step.truncated else "was still going"
    if flags:
        example = f"info.{flags[0]}"
    elif step.terminated:
        example = "terminated"
    else:
        example = f"reward < {min(rewards):.3g}" if len(step.state) == 0 else "abs(state[0]) > 1"
    raise ArgumentError(
        f"Nothing says what a failure of {live.problem.identity['id']} is. A trial episode {ended} after "
        f"{len(rewards)} steps, with rewards from {min(rewards):.3g} to {max(rewards):.3g}. The keys of its info are: "
        f"{listed(list(keys))}. Its state is: {listed(live.problem.state_names)}. State the failure in such terms, "
        f'starting from unsafe="{example}" (--unsafe), or give a safe_set (--safe-set).'
    )
