"""Reaching a state by resetting the env to it. Every draw starts a new episode, through all of the wrappers."""

import numpy as np

from safegym.draws.chunks import DrawChunk, DrawRoute
from safegym.draws.draws import Draws
from safegym.draws.memory import starting_memory, starts_of
from safegym.introspection.generators import position, positions
from safegym.simulators.layers import layers
from safegym.simulators.live import LiveEnvs
from safegym.stats.seeds import SEED_LIMIT
from safegym.utils.classes import package_of
from safegym.utils.validation import Columns


def sample(
    live: LiveEnvs, route: DrawRoute, chunk: DrawChunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Draw a chunk's states and their successors."""
    states = starts_of(live, chunk, states_rng)
    with_memory = np.repeat(states, chunk.n_draws, axis=0)
    starts = with_memory[:, : live.problem.dimension]
    reached, draws = np.empty_like(starts), Draws(live, chunk)
    singles = live.singles(min(route.copies, len(starts)))
    seeds: list[int | None] = noise_rng.integers(SEED_LIMIT, size=len(starts)).tolist()
    for single in singles:
        live.noise.seed_env(single.env, noise_rng.spawn(1)[0])
    # Only `reset(seed=...)` reaches a generator inside foreign code, so each draw gets a seed. That costs
    # more than a step of Gymnasium's own envs, which are known to carry on from one seed.
    if all(package_of(type(layer)) in ("gymnasium", "safegym") for layer in layers(live.single.env)):
        seeds[len(singles) :] = [None] * (len(seeds) - len(singles))
    others = {
        path: found
        for path, found in live.noise.generators(live.single.env).items()
        if found is not live.single.base.np_random
    }
    others_before = positions(others)
    for first in range(0, len(starts), len(singles)):
        running, observations = [], []
        for single, row in zip(singles, range(first, len(starts)), strict=False):
            live.activity.at(starts[row])
            step = single.reset(seeds[row], starts[row])
            reached[row] = step.state
            running.append((single, row, starts[row]))
            observations.append(live.seen(single, step))
        watched = [] if draws.counts["noisy"] else [single.base.np_random for single, _, _ in running]
        before = list(map(position, watched))
        memory = starting_memory(live, chunk, observations, with_memory[first : first + len(running)])
        draws.run_horizon(running, observations, memory)
        draws.counts["noisy"] += before != list(map(position, watched))
    draws.counts["noisy"] += others_before != positions(others)
    live.check_reached(starts, reached)
    return draws.columns(states)
