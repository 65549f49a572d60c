"""What a result and a run folder record of an open problem."""

import re
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.policies.identity import policy_difference, record_after_use
from safegym.problem.conditions import function_record
from safegym.problem.problem import LONGEST_EPISODE, VISITED_STEPS, Problem
from safegym.problem.provenance import Provenance, StatesRecord
from safegym.problem.sets import SafeSet
from safegym.simulators.batched import BatchedEnv, first_sub_env
from safegym.simulators.identity import handles_of, maker_like
from safegym.simulators.layers import base_of
from safegym.simulators.live import LiveEnvs
from safegym.simulators.makers import is_env
from safegym.simulators.vary import Vary
from safegym.storage.run_folder import RunFolder

# What tells one run from another, beside its env, policy, method and seed.
_QUESTION = ("states", "unsafe", "success", "endings", "features")


def describe_problem(live: LiveEnvs, horizon_given: bool) -> Provenance:
    """The provenance of a problem before any step is taken."""
    problem = live.problem
    policy = problem.given_policy
    provenance = Provenance(
        env=problem.identity, policy=policy.describe(), states=_describe_states(live, horizon_given)
    )
    if callable(problem.features):
        provenance["features"] = function_record(problem.features)
    elif problem.features != "env":
        provenance["features"] = problem.features

    registered = gym.registry.get(problem.identity["id"])
    if registered and live.time_limit and registered.max_episode_steps != live.time_limit:
        provenance["own_time_limit"] = True
    if registered and isinstance(registered.entry_point, str):
        package = re.split("[.:]", registered.entry_point)[0]
        if package not in ("gymnasium", "safegym_envs"):
            provenance["env_package"] = package
    base = base_of(first_sub_env(live.first.env))
    if isinstance(base, Vary):
        provenance["ranges"] = dict(base.ranges)
    if policy.origin:
        provenance["origin"] = dict(policy.origin)
    if problem.names.single_precision and "state" in problem.rule.sources and problem.rule.expressions:
        provenance["single_precision"] = sorted(problem.names.single_precision)
    provenance["state_names"] = list(problem.state_names)
    return provenance


def _describe_states(live: LiveEnvs, horizon_given: bool) -> StatesRecord:
    problem = live.problem
    states = StatesRecord(kind=problem.states_kind)
    if callable(problem.states):
        function = function_record(problem.states)
        states["name"] = function["name"]
        states["fingerprint"] = function["fingerprint"]
    elif isinstance(problem.states, np.ndarray):
        states["state"] = problem.states.tolist()
    elif isinstance(problem.states, SafeSet):
        states["set"] = problem.states.to_dict()
    if problem.among:
        states["among"] = problem.among.to_dict()
    if problem.cut_after:
        states["cut_after"] = problem.cut_after
    if problem.whole_episodes:
        states["episode_steps"] = problem.cut_after or live.time_limit or LONGEST_EPISODE
        states["horizon_given"] = horizon_given
    elif problem.states_kind == "visited":
        states["episode_steps"] = live.time_limit or VISITED_STEPS
    if problem.independent:
        states["independent"] = True
    return states


def describe_policy(live: LiveEnvs) -> dict[str, Any]:
    """The record of the policy, without the attributes of its torch layers that have changed in use."""
    described: dict[str, Any] = live.problem.provenance["policy"]
    if ignored := live.changed_layer_attributes():
        return described | {"fingerprint": live.problem.given_policy.fingerprint(ignored), "ignored": ignored}
    return described


def describe_after_use(live: LiveEnvs) -> Provenance:
    """The provenance after a run. It also knows the policy as the run has left it, such as with another random key."""
    observations = () if live.shared_with_policy else live.observations  # its actions would depend on the env
    policy = record_after_use(describe_policy(live), live.problem.given_policy, observations)
    if not (is_env(live.problem.env) or live.batched or live.exclusive or maker_like(live.first.env)):
        live.learn_changes(handles_of(live.problem.env))  # a wrapper could not make this env to find them itself
    return live.problem.provenance | Provenance(env=live.problem.identity, policy=policy, time_limit=live.time_limit)


def policy_notes(live: LiveEnvs) -> list[str]:
    """What a result must say of the policy."""
    policy = live.problem.given_policy
    notes = list(policy.notes)
    if policy.needs_masks:
        if isinstance(live.first, BatchedEnv):
            has_masks = live.first.masks() is not None
        else:
            has_masks = live.first.env.has_wrapper_attr("action_masks")
        if not has_masks:
            notes.append("The env has no action_masks(), so the policy acted without masks.")
    return notes


def _question(problem: Problem, purpose: Mapping[str, Any], seed: int) -> dict[str, Any]:
    question: dict[str, Any] = {name: problem.provenance.get(name) for name in _QUESTION}
    # A measure's range changes no episode, so a run whose range was too narrow can be taken up again.
    question["measures"] = {one.name: dict(one.expression.record) for one in problem.rule.measures} or None
    return question | {
        "safe set": problem.rule.safe_set.to_dict(),
        "horizon": problem.horizon,
        "method": purpose,
        "seed": seed,
    }


def check_folder(folder: RunFolder, live: LiveEnvs, purpose: Mapping[str, Any], seed: int) -> None:
    """Refuse a run folder that holds the samples of another problem, purpose or seed."""
    if not folder.run:
        return
    if difference := live.difference_from(folder.run["env"]):
        raise folder.refusal("env", difference)
    if difference := policy_difference(folder.run, live.problem.given_policy):
        raise folder.refusal("policy", difference)
    folder.verify(_question(live.problem, purpose, seed))


def claim_folder(folder: RunFolder, live: LiveEnvs, purpose: Mapping[str, Any], seed: int, **more: Any) -> None:
    """Take a run folder for this problem, purpose and seed. `more` must also be the same when the run resumes."""
    check_folder(folder, live, purpose, seed)
    system = {"env": live.problem.identity, "policy": describe_policy(live)}
    folder.claim(system | _question(live.problem, purpose, seed) | more)
