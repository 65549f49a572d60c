"""Checks for envs whose states are reached by running episodes."""

import copy

import gymnasium as gym
import numpy as np

from safegym.draws import by_episode
from safegym.draws.checks.trials import Trial, check_noise_differs, is_over, run_trial
from safegym.draws.chunks import DrawRoute
from safegym.introspection.generators import find_generators, position
from safegym.simulators.live import LiveEnvs
from safegym.stats.seeds import draw_seed

_STEPS = 6
MAX_STEPS = 4 * _STEPS


def two_episodes(live: LiveEnvs, rng: np.random.Generator) -> list[Trial]:
    """The first steps of two episodes, whose noise must differ."""
    seeds = draw_seed(rng), draw_seed(rng)
    first, second = (run_trial(live, seed, None, _STEPS) for seed in seeds)
    check_noise_differs(first.positions, second.positions)
    return [first, second]


def uses_generators(trial: Trial) -> bool:
    """Whether the reset or a step drew from a generator that is within reach."""
    merely_seeded = position(gym.utils.seeding.np_random(trial.seed)[0])
    return bool(trial.drawn_from or set(trial.positions.values()) - {merely_seeded})


def uses_outside_noise(live: LiveEnvs, trials: list[Trial], policy_sources: frozenset[str]) -> bool:
    """Whether a step may draw from another generator than the env's `np_random`."""
    generators = live.noise.generators(live.single.env)
    touched = {path for trial in trials for path in trial.positions}
    private = {path for path in find_generators(live.single.env, "env") if "_space" not in path}
    # Torch's generator is taken for the policy's alone; an env that used it too would fail the replay.
    candidates = (touched | private) - (policy_sources & {"torch"})
    return any(generators.get(path) is not live.single.base._np_random for path in candidates)


def check_replay(live: LiveEnvs, route: DrawRoute, seed: int) -> None:
    """Refuse an env whose episodes are not fixed by their seeds and actions."""
    episode, step = by_episode.begin(live, route, live.single, seed)
    memory = None
    while len(episode.actions) < _STEPS and not (episode.actions and is_over(step)):
        actions, memory = live.act([copy.deepcopy(live.seen(live.single, step))], memory)
        step = by_episode.advance(live, episode, actions[0])
    live.trial_steps += 2 * len(episode.actions)
    by_episode.replay(live, route, episode, len(episode.actions))
