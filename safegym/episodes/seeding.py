"""The seeds of a run's episodes, and making an env ready to follow them."""

import numpy as np

from safegym.episodes.routes import EpisodeRoute
from safegym.simulators.live import LiveEnvs
from safegym.simulators.noise import EpisodeSeeder
from safegym.simulators.single import SingleEnv
from safegym.stats.seeds import SEED_LIMIT, draw_seed, rng_for
from safegym.utils.validation import Array

SERIES = "episodes"  # the name of a run's series of seeds, unless it must not meet those of another run

_SEEDS_A_BLOCK = 4096


def episode_seeds(seed: int, series: str, first: int, count: int) -> Array:
    """The seeds of some episodes. Each depends on its index alone, so that policies can meet the same ones."""
    blocks = range(first // _SEEDS_A_BLOCK, (first + count) // _SEEDS_A_BLOCK + 1)
    seeds = [rng_for(seed, series, "seeds", block).integers(SEED_LIMIT, size=_SEEDS_A_BLOCK) for block in blocks]
    return np.concatenate(seeds)[first % _SEEDS_A_BLOCK :][:count]


def first_seed(seed: int, series: str, episode: int = 0) -> int:
    """The one seed that an env's `reset` is given, if this is the first episode that it runs."""
    return draw_seed(rng_for(seed, series, "first reset", episode))


def prepare(live: LiveEnvs, env: SingleEnv, route: EpisodeRoute, first_seed: int) -> None:
    """Make an env ready for a route. It is seeded once, as in the plain loop, and each episode then gets generators."""
    env.loses_last = route.loses_last
    redraws_resets = live.problem.among is not None and not live.problem.sets_states
    env.may_start_at = live.problem.may_start_at if redraws_resets else None
    if route.format_v2:
        env.seeder = None
        return
    if env.seeder is None:
        env.reset(first_seed)
    env.seeder = EpisodeSeeder(env.env, live.noise, route.passes_seed)
