"""From a user's arguments to an open problem, with every default filled in."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning, warn
from safegym.introspection.generators import borrowed_globals
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.policies.pid import PID
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.problem.problem import (
    LONGEST_EPISODE,
    Features,
    Problem,
    ProblemArguments,
    forecast_horizon,
)
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box, SafeSet
from safegym.problem.starts import States
from safegym.runtime.activity import Activity
from safegym.runtime.watchdog import watchdog
from safegym.simulators.adapters import adapter_for
from safegym.simulators.batched import declared_time_limit, first_sub_env, sub_envs
from safegym.simulators.describing import describe_problem
from safegym.simulators.identity import describe_env
from safegym.simulators.layers import base_of, env_attribute, layers
from safegym.simulators.live import LiveEnvs, first_reset, open_env
from safegym.simulators.makers import EnvLike, close, env_source, is_batched, is_env, make
from safegym.simulators.single import SingleEnv
from safegym.simulators.unstated import adopt_known_condition, check_effects_under_the_policy
from safegym.simulators.vary import Vary
from safegym.utils.classes import is_a
from safegym.utils.validation import MAX_DIMENSION, MAX_HORIZON, integer, vector

_NAMED_STATES = ("uniform", "visited", "initial")


def stated_rule(env: Any, arguments: ProblemArguments) -> FailureRule:
    """What the user says a failure is, or else what the env says."""
    unsafe = arguments.get("unsafe")
    own_condition = env_attribute(env, "unsafe")
    if unsafe is None and isinstance(own_condition, str):
        unsafe = own_condition
    elif unsafe is None and (callable(own_condition) or isinstance(own_condition, Mapping)):
        warnings.warn(
            "The env's attribute `unsafe` is not text, so it is not used. If it says what a failure is, pass it as "
            "unsafe=.",
            SafeGymWarning,
            stacklevel=2,
        )
    safe_set = arguments.get("safe_set")
    if safe_set is None:
        safe_set = env_attribute(env, "safe_set")
    return FailureRule.of(
        safe_set, unsafe, arguments.get("endings"), arguments.get("success"), arguments.get("measures")
    )


def chosen_features(features: Any, rule: FailureRule, sets_states: bool = False) -> Features:
    """What the state is: the user's features, else the env's own state where a set or a start needs it."""
    if features is None:
        return "env" if rule.has_safe_set or sets_states else "observation"
    if not callable(features):
        raise ArgumentError(f"features={features!r:.100} is not allowed: give a function of (obs, info).")
    if sets_states:
        raise ArgumentError("The env cannot be set to given features. Use states='visited', 'initial' or none.")
    return features  # type: ignore[no-any-return]


def open_problem(
    env: EnvLike | Sequence[EnvLike], policy: object, arguments: ProblemArguments, timeout: float | None = None
) -> LiveEnvs:
    """Open the env, and resolve what is asked of it. The caller closes the result.

    Args:
        env, policy, timeout: As in `certify`.
        arguments: What is asked.
    """
    envs: list[Any] = list(env) if isinstance(env, list | tuple) else [env]
    if not envs:
        raise ArgumentError("env is an empty list: give at least one env.")
    arguments = arguments.copy()
    if arguments.get("horizon") is not None:
        arguments["horizon"] = integer("horizon", arguments["horizon"], 1, MAX_HORIZON)
    arguments["states"] = _checked_states(arguments.get("states"), bool(arguments.get("whole_episodes")))
    if isinstance(envs[0], str) and isinstance(policy, str | os.PathLike) and folder_around(policy):
        agent = open_agent(policy, envs[0], None, {})  # the folder has the env's arguments and wrappers
        envs[0] = agent.env
        policy = agent.policy
    source, *other_envs = map(env_source, envs)

    activity = Activity()
    with contextlib.ExitStack() as cleanup, watchdog(activity, timeout), borrowed_globals():
        made = source if is_env(source) else make(source)
        if made is not source:
            cleanup.callback(close, made)
        default_policy = env_attribute(first_sub_env(made), "default_policy")
        if policy is None:
            policy = default_policy
        live = _resolve(made, source, as_policy(policy), arguments, activity, cleanup)
        cleanup.callback(live.close)

        provenance = describe_problem(live, horizon_given=arguments.get("horizon") is not None)
        provenance["default_policy"] = policy is default_policy
        if not (live.problem.rule.is_stated or "rule" in arguments) and (whose := adopt_known_condition(live)):
            provenance["known_condition"] = whose
        _check_sensor_noise(live)
        check_effects_under_the_policy(live)
        provenance.update(live.problem.rule.describe())
        live.problem = dataclasses.replace(live.problem, provenance=provenance, other_envs=tuple(other_envs))
        cleanup.pop_all()
    return live


def _resolve(
    made: Any,
    source: Any,
    policy: Policy,
    arguments: ProblemArguments,
    activity: Activity,
    cleanup: contextlib.ExitStack,
) -> LiveEnvs:
    for env in (made, *sub_envs(made)[:1]):
        _check_wrappers(env)
    rule = arguments.get("rule") or stated_rule(first_sub_env(made), arguments)
    states = arguments["states"]
    features = arguments.get("features")
    sets_states = states is not None and not (isinstance(states, str) and states != "uniform")
    read_as = arguments.get("read_as") or chosen_features(features, rule, sets_states)

    batched = is_batched(made)
    if batched:
        _check_batched(made, arguments, read_as)
        if not callable(read_as):
            read_as = "observation"
        policy = policy.behind(made)
    identity = describe_env(made)
    adapter = None if batched else adapter_for(base_of(made))
    first = open_env(made, adapter, read_as, cleanup)
    bound_policy = policy.bound_to(first.observation_space, first.action_space)
    names = first.names(first_reset(first, activity))
    if len(names.state) > MAX_DIMENSION:
        raise ArgumentError(
            f"The state has {len(names.state):,} numbers; the limit is {MAX_DIMENSION:,}. Give features=."
        )
    rule = rule.on(names)

    whole_episodes = arguments.get("whole_episodes")
    if whole_episodes is None:
        could_be_uniform = rule.safe_set.is_bounded and features is None and not rule.needs_a_past
        needs_episodes = batched or bool(rule.measures) or isinstance(states, np.ndarray)
        whole_episodes = needs_episodes or (states is None and not could_be_uniform)
    if whole_episodes:
        names = dataclasses.replace(names, info_may_lack_keys=True)
        rule = rule.on(names)
    if states is None:
        states = "initial" if whole_episodes else "uniform"
        chosen_features(features, rule, not whole_episodes)
    if isinstance(states, str) and states == "uniform":
        rule.safe_set.sample(np.random.default_rng(0), 0)  # an unbounded set is refused before any trial
    if isinstance(states, SafeSet):
        states = states.on(names.state)
        states.sample(np.random.default_rng(0), 0)
    cut_after = arguments.get("cut_after")
    time_limit = declared_time_limit(made)
    if cut_after:
        _checked_horizon(cut_after, time_limit, whole_episodes=False)

    problem = Problem(
        env=first.env if made is source else source,
        adapter=adapter,
        identity=identity,
        policy=bound_policy,
        given_policy=policy,
        rule=rule,
        features=read_as,
        names=names,
        states=states,
        horizon=_checked_horizon(arguments.get("horizon"), cut_after or time_limit, whole_episodes),
        among=arguments.get("among"),
        cut_after=cut_after,
        keeps_observations=arguments.get("keeps_observations", False),
        whole_episodes=whole_episodes,
        memory=arguments.get("memory"),
        independent=bool(arguments.get("independent")),
    )
    _check_memory(problem)
    return LiveEnvs(problem, first, activity, cleanup)


def _check_sensor_noise(live: LiveEnvs) -> None:
    """Refuse a failure that would be judged on noisy readings, which can hide it."""
    varied = base_of(first_sub_env(live.first.env))
    if not (isinstance(varied, Vary) and varied.has_sensor_noise):
        return
    if isinstance(live.first, SingleEnv) and live.first.shows_what_vary_gives:
        return
    rule = live.problem.rule
    sources = {source for expression in rule.expressions if expression.tree for source in expression.sources}
    reads_the_state = "state" in sources or rule.safe_set.bounds is not None
    remedy = "Pass one env, and put its wrappers inside Vary."
    if "obs" in sources or (reads_the_state and live.problem.features != "env"):
        raise ArgumentError(
            "Vary adds observation_noise, and a wrapper or a batch around it hides the true observation. So a failure "
            f"would be judged on the noisy one. {remedy}"
        )
    if rule.functions:
        warn([f"Here step.obs is the noisy observation, which can hide a failure. {remedy}"])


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


def _check_batched(env: Any, arguments: ProblemArguments, read_as: Features) -> None:
    states = arguments["states"]
    own_starts = (states is None or (isinstance(states, str) and states == "initial")) and not arguments.get("among")
    if arguments.get("whole_episodes") is False or not own_starts:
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
    if states is None or callable(states) or isinstance(states, SafeSet):
        return states  # type: ignore[no-any-return]
    if not isinstance(states, str):
        return vector("states", states)
    if states not in _NAMED_STATES:
        raise ArgumentError(
            f"states={states!r:.100} is unknown: use one of {_NAMED_STATES}, a set, one state or a function (rng, "
            f"count)."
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
            f"Shorten it, or make the env with max_episode_steps={horizon}, or a Plant with time_limit={horizon}."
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
