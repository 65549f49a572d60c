"""Checks for envs whose states are reached by running episodes."""

import copy

import gymnasium as gym
import numpy as np

from safegym.checks.trials import Prober, same
from safegym.environment.copying import copy_env
from safegym.environment.handle import Lane
from safegym.environment.layers import flat_state
from safegym.environment.noise import positions, restoring
from safegym.policies.acting import decide
from safegym.sampling.by_episode import EpisodeSimulator
from safegym.sampling.chunks import Chunk, Route

_STEPS = 6
MAX_STEPS = 5 * _STEPS


def check_replay(prober: Prober) -> bool:
    """Check that an episode can be played again. Returns whether it uses noise from outside `np_random`."""
    loop, lane = prober.loop, prober.loop.lane
    prober.check_policy([copy.deepcopy(lane.reset(prober.seed())) for _ in range(4)])
    policy_sources = set(prober.noise_sources)
    seeds = prober.seed(), prober.seed()
    first, second = (prober.trial(seed, None, _STEPS) for seed in seeds)
    unused = positions({"np_random": gym.utils.seeding.np_random(seeds[1])[0]})["np_random"]
    drawn = prober.noise_sources or set(second.positions.values()) - {unused}
    prober.unseen_generator = not drawn and not same(first.path, second.path)
    prober.check_noise_differs(first.positions, second.positions)
    if len(prober.observations) > 1:  # where episodes begin alike, only later observations show a hidden memory
        prober.check_policy(prober.observations)

    generators = prober.generators(lane)
    touched = {*first.positions, *second.positions}
    private = {path for path in lane.generators() if "_space" not in path}
    # Torch's generator is taken for the policy's alone; an env that used it too would fail the replay.
    candidates = (touched | private) - (policy_sources & {"torch"})
    outside = any(generators.get(path) is not lane.tap.env._np_random for path in candidates)

    simulator = EpisodeSimulator(loop, Route("replay", outside_noise=outside))
    draws = simulator.new_draws(Chunk(0, "check", 0, 1, 1), loop.dimension)
    with simulator.blame(draws):
        episode, observation = simulator.begin(lane, prober.seed())
        memory, ended = None, False
        while not ended and len(episode.actions) < _STEPS:
            actions, memory = decide(loop.recipe.policy, loop.action_space, [observation], memory)
            observation, _, terminated, truncated = simulator.advance(episode, actions[0], draws)
            ended = terminated or truncated or not np.isfinite(episode.states[-1]).all()
        simulator.replay(episode, len(episode.actions), draws)
    prober.steps += draws.steps
    prober.findings.append("An episode is fixed by its seed and actions, whatever came before it.")
    return outside


def copy_is_faithful(prober: Prober) -> bool:
    """Whether a copy made in mid-episode goes on exactly as the original does, and apart from it."""
    loop, lane = prober.loop, prober.loop.lane
    if not loop.may_copy:
        return False

    def go_on(runner: Lane, observation: object, steps: int) -> tuple[object, list[float], bool]:
        seen: list[float] = []
        for _ in range(steps):
            actions, _ = decide(loop.recipe.policy, loop.action_space, [observation], None)
            prober.steps += 1
            observation, reward, terminated, truncated, _ = runner.env.step(actions[0])
            seen += [*runner.state(), *flat_state(observation), float(reward)]
            if terminated or truncated:
                return observation, seen, True
        return observation, seen, False

    try:
        observation, _, ended = go_on(lane, lane.reset(prober.seed()), _STEPS // 3)
        observation = copy.deepcopy(lane.reset(prober.seed()) if ended else observation)
        twin = copy_env(lane)
        # The original goes first and is then reset, so a copy that shares anything with it starts elsewhere.
        with restoring(prober.generators(lane).values()):
            expected = go_on(lane, copy.deepcopy(observation), _STEPS // 3)[1]
            lane.reset(prober.seed())
        return same(np.array(go_on(twin, observation, _STEPS // 3)[1]), np.array(expected))
    except Exception:
        return False


def lanes_are_apart(prober: Prober) -> bool:
    """Whether two envs from the user's function can run side by side, and do not drive one simulator."""
    first, second = prober.loop.lanes(2)
    seed, successors = prober.seed(), []
    for disturbed in (False, True):
        prober.seed_everything(first, seed)
        actions, _ = decide(prober.loop.recipe.policy, prober.loop.action_space, [first.reset(seed)], None)
        if disturbed:
            with restoring(prober.generators(first).values()):
                second.reset(prober.seed())
                second.env.step(copy.copy(actions[0]))
        first.env.step(actions[0])
        successors.append(first.state())
    prober.steps += 3
    return same(*successors)
