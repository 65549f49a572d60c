"""Reaching a state by resetting the env to it. Every draw starts a new episode, through all of the wrappers."""

import numpy as np

from safegym.draws.draws import Draws
from safegym.draws.memory import starting_memory, starts_of
from safegym.helpers.heartbeat import heartbeat
from safegym.helpers.objects import package_of
from safegym.sampling.chunks import Chunk, Columns, Route
from safegym.sampling.live import LiveProblem
from safegym.simulators.layers import layers
from safegym.simulators.noise import SEED_LIMIT, position, positions


def sample(
    live: LiveProblem, route: Route, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Draw a chunk's states and their successors."""
    states = starts_of(live, chunk, states_rng)
    with_memory = np.repeat(states, chunk.n_draws, axis=0)
    starts = with_memory[:, : live.problem.dimension]
    reached, draws = np.empty_like(starts), Draws(live, chunk)
    handles = live.handles(min(route.copies, len(starts)))
    seeds: list[int | None] = noise_rng.integers(SEED_LIMIT, size=len(starts)).tolist()
    for handle in handles:
        live.noise.seed_env(handle.env, noise_rng.spawn(1)[0])
    # Only `reset(seed=...)` reaches a generator inside foreign code, so each draw gets a seed. That costs
    # more than a step of Gymnasium's own envs, which are known to carry on from one seed.
    if all(package_of(type(layer)) in ("gymnasium", "safegym") for layer in layers(live.handle.env)):
        seeds[len(handles) :] = [None] * (len(seeds) - len(handles))
    others = {
        path: found
        for path, found in live.noise.generators(live.handle.env).items()
        if found is not live.handle.base.np_random
    }
    others_before = positions(others)
    for first in range(0, len(starts), len(handles)):
        running, observations = [], []
        for handle, row in zip(handles, range(first, len(starts)), strict=False):
            heartbeat.at(starts[row])
            step = handle.reset(seeds[row], starts[row])
            reached[row] = step.state
            running.append((handle, row, starts[row]))
            observations.append(live.seen(handle, step))
        watched = [] if draws.counts["noisy"] else [handle.base.np_random for handle, _, _ in running]
        before = list(map(position, watched))
        memory = starting_memory(live, chunk, observations, with_memory[first : first + len(running)])
        draws.run_horizon(running, observations, memory)
        draws.counts["noisy"] += before != list(map(position, watched))
    draws.counts["noisy"] += others_before != positions(others)
    live.check_reached(starts, reached)
    return draws.columns(states)
