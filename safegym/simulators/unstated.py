"""What trial episodes under the policy settle: the failure where nobody stated one, and whether parameters matter."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.policies.actions import policy_input
from safegym.policies.actor import Actor
from safegym.problem.conditions import Condition
from safegym.problem.names import listed
from safegym.problem.steps import Step
from safegym.simulators.batched import BatchedEnv, first_sub_env
from safegym.simulators.known_failures import COST, known_condition
from safegym.simulators.layers import base_of, system_wrappers
from safegym.simulators.live import LiveEnvs
from safegym.simulators.parameter_trials import check_effect_under_a_policy
from safegym.simulators.single import SingleEnv
from safegym.simulators.vary import Vary

_TRIAL_STEPS = 300


def adopt_known_condition(live: LiveEnvs) -> str | None:
    """Give a problem with no stated failure the known one, and return whose it is. Measures may do without one."""
    problem = live.problem
    env = live.first
    known = known_condition(base_of(first_sub_env(env.env)))
    if isinstance(env, BatchedEnv) and env.wrapper_names():
        known = None  # nothing can watch that those wrappers pass the reward and the flags on
    text = known or _condition_from_a_trial(live)
    if text is None:
        return None
    condition = Condition.of(text).on(problem.names)
    fields = tuple(sorted(condition.sources)) if known and system_wrappers(env.env) else ()
    rule = dataclasses.replace(problem.rule, unsafe=(condition,))
    live.problem = dataclasses.replace(problem, rule=rule, unwrapped_fields=fields)
    if isinstance(env, SingleEnv):
        env.unwrapped_fields = fields
    return problem.identity["class"] if known else "an env that reports a cost"


def check_effects_under_the_policy(live: LiveEnvs) -> None:
    """Try the parameters of a `Vary` that random actions could not show to matter. The policy may read them."""
    varied = base_of(live.first.env)
    if not isinstance(varied, Vary) or not varied.findings.without_effect:
        return
    rule = live.problem.rule

    def run_episode(seed: int) -> tuple[str, int]:
        past = rule.new_past()
        if past:
            past.restart()
        digests = []
        for step in _trial_episode(live, seed):
            if past:
                past.add(step)
            digests.append(fingerprint([step.obs, step.action, step.reward, step.terminated, rule.outcome(step)]))
        return fingerprint(digests), len(digests)

    with live.noise.borrowed(), live.activity.in_user_code():
        for name in varied.findings.without_effect:
            check_effect_under_a_policy(varied, name, run_episode)
    varied.findings.without_effect = ()


def _trial_episode(live: LiveEnvs, seed: int = 0) -> Iterator[Step]:
    """The steps of an episode under the policy. In a batched env they are those of its first slot."""
    env = live.first
    actor = Actor(live.policy, env.action_space, env.size)
    live.noise.seed_all(env.env, seed)
    env.reset(seed)
    for _ in range(_TRIAL_STEPS):
        if isinstance(env, BatchedEnv):
            masks = env.masks() if live.policy.needs_masks else None
            step = env.step(actor.for_batch(env.observation, masks)).row(0)
        else:
            [action] = actor.for_separate_envs([policy_input(live.policy, env.env, env.observation)], [0])
            step = env.step(action)
        live.trial_steps += env.size
        live.activity.at(step.state)
        yield step
        if step.terminated or step.truncated:
            return


def _condition_from_a_trial(live: LiveEnvs) -> str | None:
    """The condition for an env that reports a cost. For any other, an error that shows what an episode offers."""
    info: dict[str, Any] = {}
    rewards: list[float] = []
    with live.noise.borrowed(), live.activity.in_user_code():
        for step in _trial_episode(live):
            info.update(step.info)
            rewards.append(float(np.sum(step.reward)))
            if "cost" in info:
                return COST
    if live.problem.rule.measures:
        return None
    if step.terminated:
        ended = "terminated"
    elif step.truncated:
        ended = "was truncated"
    else:
        ended = "was still going"
    flags = [key for key, value in info.items() if isinstance(value, bool | np.bool_)]
    # Only the user knows whether a flag or a termination is the goal or the failure, so none is offered as either.
    of_flags = f" Of those, {listed(flags)} may mark a failure or a success." if flags else ""
    raise ArgumentError(
        f"Nothing says what a failure of {live.problem.identity['id']} is. A trial episode {ended} after "
        f"{len(rewards)} steps, with rewards from {min(rewards, default=0):.3g} to {max(rewards, default=0):.3g}. Its "
        f"state is: {listed(live.problem.state_names)}. The keys of its info are: {listed(list(info))}.{of_flags} "
        "State a failure as unsafe= (--unsafe), in terms such as info.NAME, abs(obs[0]) > 1 or terminated; or the "
        "goal as success= (--success); or give a safe_set (--safe-set)."
    )
