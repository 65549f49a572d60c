"""Whether the env and the policy are the same after sampling as before: one seeded trial is run at both times."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.draws.checks.policy import PolicyFindings
from safegym.draws.checks.trials import go_on
from safegym.draws.chunks import DrawChunk, DrawRoute
from safegym.errors import ArgumentError
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import same
from safegym.utils.validation import Columns

MAX_STEPS = 24
_CALLS_IF_IT_CHANGES = 400  # enough to see an action that comes once in a hundred


def drift_trial(
    live: LiveEnvs, route: DrawRoute, seed: int, policy: PolicyFindings, steps_env: bool
) -> DrawChunk | None:
    """The trial as a chunk, so that it can run where the samples were drawn. None if there is nothing to try."""
    calls = _CALLS_IF_IT_CHANGES if policy.changes_itself else len(policy.observations)
    if live.policy.pure or (live.shared_with_policy and not steps_env):
        calls = 0
    if not calls and not steps_env:
        return None
    return DrawChunk(functools.partial(_run, policy.observations, calls, steps_env), route, seed, "drift", 0, 1)


def _run(
    observations: Sequence[Any],
    calls: int,
    steps_env: bool,
    live: LiveEnvs,
    route: DrawRoute,
    chunk: DrawChunk,
    states_rng: np.random.Generator,
    noise_rng: np.random.Generator,
) -> Columns:
    single, paths, actions, spent = live.single, [np.empty(0)], [np.empty(0)], live.trial_steps
    with live.noise.borrowed():
        # No further than the sample itself goes: an env may not be made to run on past that.
        first_steps_only = live.problem.states_kind == "initial"
        starts: list[Any] = [None] * (MAX_STEPS // min(live.problem.horizon if first_steps_only else 12, 12))
        if steps_env and live.problem.sets_states:
            live.noise.seed_all(None, draw_seed(noise_rng))
            starts = list(live.problem.draw_states(states_rng, MAX_STEPS))
        for start in starts if steps_env else ():
            seed = draw_seed(noise_rng)
            live.noise.seed_all(single.env, seed)
            steps, _ = go_on(live, single, single.reset(seed, start), MAX_STEPS // len(starts))
            paths += [np.append(step.state, live.problem.rule.ending(step)) for step in steps]
        live.noise.seed_all(None, draw_seed(noise_rng))
        for call in range(calls):
            actions.append(flat_state(live.act([observations[call % len(observations)]], None)[0][0]))
    steps_taken, live.trial_steps = live.trial_steps - spent, spent
    return {"paths": np.concatenate(paths), "actions": np.concatenate(actions), "steps": np.array([steps_taken])}


def check_no_drift(live: LiveEnvs, before: Columns, after: Columns) -> None:
    """Refuse a run in which the trial came out differently at the end."""
    reads_env = bool(live.shared_with_policy)  # then its actions differ if the env does
    env_differs = not same(before["paths"], after["paths"])
    if not same(before["actions"], after["actions"]) and not (reads_env and env_differs):
        raise ArgumentError(
            f"The policy {live.policy} drifts while it is sampled: with the same observations and seeds it acted "
            "differently afterwards, so the samples are of no one policy. Freeze what it learns or anneals, such as ε."
        )
    if env_differs:
        raise ArgumentError(
            f"{live.problem.identity['id']} drifts while it is sampled: the same states and seeds led elsewhere "
            "afterwards, so the samples are of no one system. Freeze its curriculum, or clear its wear in reset."
        )
