"""Running the checks that precede sampling, and choosing the route from what they find."""

import copy
import re
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.draws.checks import copies, drift, reached_states, set_states
from safegym.draws.checks.policy import PolicyFindings, check_policy
from safegym.draws.checks.trials import Trial
from safegym.draws.chunks import DrawRoute
from safegym.draws.sampler import SHARED_NOISE, refuse_long_horizon
from safegym.introspection.fingerprints import fingerprint
from safegym.problem.sets import Region
from safegym.simulators.identity import Change
from safegym.simulators.live import LiveEnvs
from safegym.simulators.twin import has_twin, is_declared_pure
from safegym.simulators.units import state_beside_observation, unit_warnings
from safegym.stats.seeds import draw_seed, rng_for
from safegym.utils.arrays import same

_COPIES = 64  # for a policy whose calls are costly
_ROUTES = {
    "vector": "The env's native vector env is used.",
    "reset": "States are set by reset, beneath the env's wrappers.",
    "snapshot": "Draws start from copies of the env, which went on exactly as the original did.",
    "replay": "Draws start by replaying the episode from its seed, then take fresh noise.",
}


@dataclass(frozen=True)
class RouteFindings:
    """What the trials for one way of reaching states found."""

    route: DrawRoute
    policy: PolicyFindings
    trials: list[Trial]
    remarks: list[str]
    varied: bool = False  # draws differed between seeds
    single_draws: bool = False  # draws from one state might share noise that cannot be reseeded


@dataclass(frozen=True)
class CheckReport:
    """What the checks found. They raise where sampling would be unsound."""

    found: RouteFindings
    findings: tuple[str, ...]  # all of it, in words
    warnings: tuple[str, ...]
    saw_noise: bool
    changed: frozenset[Change]  # the env's attributes that are state
    behaviour: str | None  # a digest of the trials, which tells an edited env from the one it was
    functions_remember: bool  # the user's condition or features changed as they were called


def is_vouched_for(live: LiveEnvs) -> bool:
    """Whether states are set in a vector env that is declared pure, so that no stepping check is needed."""
    if not live.problem.sets_states or not has_twin(live.single.env):
        return False
    with live.noise.borrowed():
        return copies.why_not_the_same_system(live) is None and is_declared_pure(live.vector_env(1), live.single.env)


def most_steps(live: LiveEnvs) -> int:
    """The most steps that the checks before and after sampling may take on an env that is not vouched for."""
    if not live.problem.sets_states:
        return reached_states.MAX_STEPS + 2 * copies.MAX_STEPS + 2 * drift.MAX_STEPS
    return set_states.MAX_STEPS + copies.MAX_STEPS + copies.MAX_VECTOR_STEPS * has_twin(live.single.env)


def run_checks(live: LiveEnvs, seed: int, *, wanted_copies: int | None, vouched: bool, thorough: bool) -> CheckReport:
    """Run the checks, leaving all generators as they were.

    Args:
        wanted_copies: The envs to step side by side, if that is sound. None chooses by the policy.
        vouched: What `is_vouched_for` said.
        thorough: Take trial steps even on an env that is vouched for.
    """
    rng, problem = rng_for(seed, "checks"), live.problem
    functions = fingerprint([problem.rule.functions, problem.features])
    with live.noise.borrowed(), live.activity.in_user_code():
        live.noise.seed_all(live.single.env, draw_seed(rng))
        if problem.sets_states:
            found = _for_set_states(live, rng, wanted_copies, vouched, thorough)
        else:
            found = _for_reached_states(live, rng, wanted_copies)
        warnings = unit_warnings(live, draw_seed(rng), [trial.path for trial in found.trials])
        changed = live.changed_attributes(quick=False).union(*(trial.changed for trial in found.trials))
    functions_remember = fingerprint([problem.rule.functions, problem.features]) != functions
    if functions_remember:
        warnings.append(
            "The unsafe or features function changes as it is called. Draws do not follow each other in time, so it "
            "must not remember earlier steps. Put such memory in a wrapper, and read it from info."
        )
    sources = found.policy.noise_sources.union(*(trial.drawn_from for trial in found.trials))
    findings = [state_beside_observation(live, trial.steps[0]) for trial in found.trials[:1] if thorough]
    findings += [*found.remarks, *_about_noise(live, found, sources), _ROUTES[found.route.kind]]
    repeatable = found.route.reproducible and found.trials
    behaviour = fingerprint([trial.path.astype(np.float32) for trial in found.trials[:2]]) if repeatable else None
    saw_noise = bool(sources or found.varied or not found.trials)
    return CheckReport(
        found, tuple(findings), tuple(warnings), saw_noise, frozenset(changed), behaviour, functions_remember
    )


def _about_noise(live: LiveEnvs, found: RouteFindings, sources: frozenset[str]) -> list[str]:
    if sources:
        names = re.sub(r"(env\.)+", "env.", ", ".join(sorted(sources)))
        return [f"Noise comes from {names}, and differs between draws."]
    if found.single_draws:
        return [SHARED_NOISE]
    if found.varied:
        return ["The noise differs between draws."]
    if not found.trials:
        return []
    # An episode's first steps say little of the rest, whereas set states come from all over the safe set.
    guess = " The loop may be deterministic." if live.problem.sets_states else ""
    return [f"No noise was seen in {live.trial_steps} trial steps, which cannot rule out rare or late noise.{guess}"]


def _count_copies(live: LiveEnvs, rng: np.random.Generator, wanted: int | None, remarks: list[str]) -> int:
    wanted = wanted or (_COPIES if live.policy.costly else 1)
    if wanted == 1:
        return 1
    if not isinstance(live.problem.env, gym.Env):
        reason = copies.why_not_siblings(live, rng)
    else:
        reason = copies.why_not_copies(live, rng)
    if reason:
        remarks.append(f"The policy drives one env at a time, since {reason}.")
    return 1 if reason else wanted


def _for_set_states(
    live: LiveEnvs, rng: np.random.Generator, wanted_copies: int | None, vouched: bool, thorough: bool
) -> RouteFindings:
    states, observations = set_states.check_states(live, rng)
    policy, remarks = check_policy(live, rng, observations), ["The state takes effect at reset."]
    trials, reproducible, varied = (
        set_states.check_steps(live, rng, states) if thorough or not vouched else ([], True, False)
    )
    if trials and reproducible:
        remarks.append("A draw is fixed by its state and seed, whatever came before it.")
    elif trials:
        remarks.append(
            "No seed fixes this env's noise, so runs will differ. Draws showed no dependence on earlier ones."
        )
    if vouched:
        problem = live.problem
        plain = live.policy.pure and problem.states_kind == "uniform" and not isinstance(problem.rule.safe_set, Region)
        return RouteFindings(DrawRoute("vector", pure=plain), policy, trials, remarks, varied)
    if reproducible and has_twin(live.single.env):
        reason = copies.why_not_the_same_system(live) or copies.why_not_vector(live, rng, states)
        if reason is None:
            return RouteFindings(DrawRoute("vector"), policy, trials, remarks, varied)
        remarks.append(f"The native vector env is not used, since {reason}.")
    route = DrawRoute("reset", _count_copies(live, rng, wanted_copies, remarks), reproducible=reproducible)
    return RouteFindings(route, policy, trials, remarks, varied)


def _start_observations(live: LiveEnvs, rng: np.random.Generator, count: int) -> list[Any]:
    return [copy.deepcopy(live.seen(live.single, live.single.reset(draw_seed(rng)))) for _ in range(count)]


def _for_reached_states(live: LiveEnvs, rng: np.random.Generator, wanted_copies: int | None) -> RouteFindings:
    policy = check_policy(live, rng, _start_observations(live, rng, 4))
    trials = reached_states.two_episodes(live, rng)
    later = [observation for trial in trials for observation in trial.observations]
    if len(later) > 1:  # where episodes begin alike, only later observations show a hidden memory
        policy = check_policy(live, rng, [*later, *policy.observations])
    explained = policy.noise_sources or any(map(reached_states.uses_generators, trials))
    unseen = not explained and not same(trials[0].path, trials[1].path)
    outside_noise = reached_states.uses_outside_noise(live, trials, policy.noise_sources)
    reached_states.check_replay(live, DrawRoute("replay", outside_noise=outside_noise), draw_seed(rng))
    kind, remarks = "replay", ["An episode is fixed by its seed and actions, whatever came before it."]
    if live.problem.states_kind == "visited":
        if unseen and live.problem.horizon > 1:
            raise refuse_long_horizon(live.problem.horizon)
        reason = copies.why_not_copies(live, rng)
        kind = "replay" if reason else "snapshot"
        remarks += [f"The env is not copied, since {reason}."] if reason else []
    route = DrawRoute(kind, _count_copies(live, rng, wanted_copies, remarks), outside_noise=outside_noise)
    return RouteFindings(route, policy, trials, remarks, varied=unseen, single_draws=unseen)
