"""Reaching many states at once in an env's native vector env, where every draw is one sub-env."""

from typing import Any

import numpy as np

from safegym.draws.chunks import DrawChunk, DrawRoute
from safegym.draws.draws import Draws
from safegym.draws.memory import starting_memory, starts_of
from safegym.introspection.generators import position, positions
from safegym.policies.actions import checked_actions
from safegym.policies.base import Memory
from safegym.problem.rule import GOES_ON
from safegym.problem.steps import Step
from safegym.simulators.adapters import adapter_for
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import vector_states
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import rows_of
from safegym.utils.validation import Array, Columns


def reset_to(live: LiveEnvs, env: Any, starts: Array, seed: int) -> Any:
    """Put each sub-env at its start, and return the observations."""
    adapter = adapter_for(env.unwrapped)
    observations, _ = env.reset(seed=seed, options=None if adapter else {"state": starts.copy(order="K")})
    if adapter:
        observations = adapter.set_state(env.unwrapped, starts)
    live.check_reached(starts, vector_states(env, observations))
    return observations


def vector_step(live: LiveEnvs, env: Any, actions: Array, rows: Any = slice(None)) -> Step:
    """Step every sub-env, and return what some rows did. The `info` of a vector env is never read."""
    observations, rewards, terminated, truncated, _ = env.step(actions)
    if live.problem.features == "env":
        states = vector_states(env, observations)
    else:
        states = observations.reshape(len(observations), -1).astype(float)
    fields = (values[rows] for values in (observations, actions, rewards, terminated, truncated))
    return Step(*fields, {}, states[rows], batched=True, env=env)  # type: ignore[misc,call-arg]


def vector_actions(live: LiveEnvs, observations: Array, memory: Memory) -> tuple[Array, Memory]:
    """The policy's actions for stacked observations."""
    actions, memory = live.policy.act(observations, memory)
    return checked_actions(actions, live.action_space, observations), memory


def sample(
    live: LiveEnvs, route: DrawRoute, chunk: DrawChunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Draw a chunk's states and their successors. A sub-env that has finished is stepped on, and ignored."""
    states = starts_of(live, chunk, states_rng)
    # A coordinate at a time in memory, which is how vector envs and the bases work on them.
    with_memory = np.repeat(np.ascontiguousarray(states.T), chunk.n_draws, axis=1).T
    starts = with_memory[:, : live.problem.dimension]
    live.activity.at(states[0], len(states))
    env, draws, seed = live.vector_env(len(starts)), Draws(live, chunk), draw_seed(noise_rng)
    if not route.pure:
        live.noise.seed_env(env, noise_rng)
    observations = reset_to(live, env, starts, seed)
    memory = starting_memory(live, chunk, observations, with_memory)
    others = {} if route.pure else live.noise.generators()
    others_before, own_before = positions(others), position(env.np_random)
    alive: Any = slice(None)
    for steps_left in reversed(range(live.problem.horizon)):
        live.activity.at(states[0], len(states))
        chosen, memory = vector_actions(live, observations, memory)
        if len(chosen) == len(starts):
            actions = chosen
        else:
            actions = actions.astype(np.result_type(actions, chosen))
            actions[alive] = chosen
        draws.spend(len(starts))
        step = vector_step(live, env, actions, alive)
        if len(chosen) == len(starts):  # later, an autoreset draws too
            draws.counts["noisy"] += position(env.np_random) != own_before
        going_on = draws.note(alive, step, steps_left) == GOES_ON
        if not (steps_left and going_on.any()):
            break
        alive, observations, memory = (
            np.arange(len(starts))[alive][going_on],
            step.obs[going_on],
            rows_of(memory, going_on),
        )
    draws.counts["noisy"] += others_before != positions(others)
    return draws.columns(states)
