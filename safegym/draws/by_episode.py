"""Reaching a state by running an episode, and coming back to it by snapshot or by replay.

Each independent episode gives one state: its first, or a uniform pick of those where the policy acted.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.draws.chunks import DrawChunk, DrawRoute
from safegym.draws.draws import Draws
from safegym.draws.histories import Outcomes, shown
from safegym.draws.samples import count_columns
from safegym.errors import ArgumentError
from safegym.introspection.copies import copies_of, copy_env
from safegym.introspection.generators import position, positions
from safegym.policies.base import Memory
from safegym.problem.problem import VISITED_STEPS
from safegym.problem.rule import FAILED, GOES_ON, TRUNCATED, UNSETTLED, is_cut_short
from safegym.problem.steps import Step
from safegym.simulators.live import LiveEnvs
from safegym.simulators.single import SingleEnv
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import rows_of
from safegym.utils.validation import Array, Columns, show_state

_START_ATTEMPTS = 1000


@dataclass
class Episode:
    """One run of the policy, and the moment of it that was chosen."""

    single: SingleEnv
    seed: int
    seed_step: Callable[..., None] | None  # seeds the generators that others may draw from between steps
    states: list[Array]
    actions: list[Any] = field(default_factory=list)
    margins: list[float] = field(default_factory=list)
    ending: int = GOES_ON
    history: int = 0
    # At the chosen moment:
    moment: int = 0
    observation: Any = None
    memory: Memory = None
    history_then: int = 0
    snapshots: Iterator[SingleEnv] | None = None


def begin(live: LiveEnvs, route: DrawRoute, single: SingleEnv, seed: int) -> tuple[Episode, Step]:
    """Start the episode that `seed` fixes."""
    if route.outside_noise:
        live.noise.step_seeder(single.env, seed)(1)
    step = single.reset(seed)
    seed_step = live.noise.step_seeder(single.env, seed) if route.outside_noise else None
    return Episode(single, seed, seed_step, [step.state]), step


def advance(live: LiveEnvs, episode: Episode, action: Any) -> Step:
    """Take a step whose noise the episode's seed fixes."""
    live.activity.at(episode.states[-1])
    episode.actions.append(copy.copy(action))
    if episode.seed_step:
        episode.seed_step(2, len(episode.actions))
    step = episode.single.step(action)
    episode.states.append(step.state)
    return step


def replay(live: LiveEnvs, route: DrawRoute, episode: Episode, steps: int) -> None:
    """Play the first steps of an episode again, and refuse an env that does not repeat them."""
    again, _ = begin(live, route, episode.single, episode.seed)
    for action in episode.actions[:steps]:
        advance(live, again, copy.copy(action))
    if not np.allclose(again.states[-1], episode.states[steps], rtol=1e-6, atol=1e-9, equal_nan=True):
        raise ArgumentError(
            f"{live.problem.identity['id']} cannot be brought back to a state: the same seed and {steps} actions "
            f"led to {show_state(episode.states[steps])} and then to {show_state(again.states[-1])}. It keeps "
            "something from earlier episodes, or has noise that no seed reaches. Use Episodes, which never goes back; "
            "or let the env take options={'state': x} (or use safegym.register_adapter), with states='uniform'."
        )


def _begin_safely(
    live: LiveEnvs, route: DrawRoute, single: SingleEnv, rng: np.random.Generator, draws: Draws
) -> tuple[Episode, Any]:
    for _ in range(_START_ATTEMPTS):
        episode, step = begin(live, route, single, draw_seed(rng))
        draws.counts["starts"] += 1
        if not live.problem.rule.outcome_at_start(step):
            episode.history = shown(0, single, step)
            return episode, live.seen(single, step)
        draws.counts["redrawn"] += 1
    raise ArgumentError(
        f"None of {_START_ATTEMPTS} episodes began safely; one began at {show_state(episode.states[0])}, and a "
        f"failure is {live.problem.rule.in_words(live.problem.state_names)}. Widen the safe set."
    )


def _choose_this_moment(live: LiveEnvs, route: DrawRoute, episode: Episode, observation: Any, memory: Memory) -> None:
    episode.moment, episode.history_then = len(episode.actions), episode.history
    episode.observation, episode.memory = copy.deepcopy(observation), live.policy.branch(memory)
    episode.snapshots = copies_of(copy_env(episode.single)) if route.kind == "snapshot" else None


def _run_episodes(
    live: LiveEnvs,
    route: DrawRoute,
    count: int,
    rng: np.random.Generator,
    draws: Draws,
    outcomes: Outcomes,
    choose: bool,
) -> list[Episode]:
    begun = [_begin_safely(live, route, single, rng, draws) for single in live.singles(count)]
    episodes, observations = [episode for episode, _ in begun], [observation for _, observation in begun]
    running, memory, rule = episodes, None, live.problem.rule
    before = [position(episode.single.base.np_random) for episode in episodes]
    while running:
        for slot, episode in enumerate(running):
            # Replacing the choice with probability 1/n leaves each of the n moments equally likely.
            if choose and rng.random() * len(episode.states) < 1:
                _choose_this_moment(live, route, episode, observations[slot], rows_of(memory, [slot]))
        if live.problem.states_kind == "initial":
            return episodes
        actions, memory = live.act(observations, memory)
        draws.spend(len(running))
        going_on, observations = [], []
        for slot, episode in enumerate(running):
            step = advance(live, episode, actions[slot])
            episode.ending = rule.ending(step)
            episode.history = outcomes.note(episode.history, episode.single, step, episode.ending, None, own=True)
            if rule.margin and not choose:
                episode.margins.append(rule.margin(step))
            if episode.ending == GOES_ON and len(episode.actions) < (live.time_limit or VISITED_STEPS):
                going_on.append(slot)
                observations.append(live.seen(episode.single, step))
        running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)
    draws.counts["noisy"] += before != [position(episode.single.base.np_random) for episode in episodes]
    _count_episodes(draws, np.array([episode.ending or TRUNCATED for episode in episodes]))
    return episodes


def _count_episodes(draws: Draws, endings: Array) -> None:
    draws.counts["episodes"] += int(np.sum(endings != GOES_ON))
    draws.counts["failed_episodes"] += int(np.sum(endings == FAILED))
    draws.counts["unsettled_episodes"] += int(np.sum(endings == UNSETTLED))
    draws.counts["unfinished_episodes"] += int(np.sum(endings == GOES_ON))


def _return_to(live: LiveEnvs, route: DrawRoute, episode: Episode, rng: np.random.Generator, draws: Draws) -> SingleEnv:
    """A single at the episode's chosen moment, with fresh noise ahead of it."""
    if episode.snapshots is not None:
        single = next(episode.snapshots)  # copies share their generators, which never go back
    else:
        single = episode.single
        draws.spend(episode.moment)
        replay(live, route, episode, episode.moment)
        live.noise.seed_env(single.env, rng.spawn(1)[0], and_globals=route.outside_noise)
    single.restart_clock()
    return single


def _draw_from(
    live: LiveEnvs,
    route: DrawRoute,
    chosen: dict[int, Episode],
    n_draws: int,
    rng: np.random.Generator,
    draws: Draws,
    outcomes: Outcomes,
) -> None:
    """All the draws from the chosen moments of some episodes, each of which stands under its state's index."""
    histories: dict[int, int] = {}
    from_start = live.problem.states_kind == "initial"

    def on_step(single: SingleEnv, row: int, step: Step, ending: int) -> None:
        index, draw = divmod(row, n_draws)
        histories[row] = outcomes.note(histories[row], single, step, ending, index, own=from_start and draw == 0)

    for draw in range(n_draws):
        running, memories = [], []
        for index, episode in chosen.items():
            row = index * n_draws + draw
            running.append((_return_to(live, route, episode, rng, draws), row, episode.states[episode.moment]))
            memories.append(live.policy.branch(episode.memory))
            histories[row] = episode.history_then
        observations = [copy.deepcopy(episode.observation) for episode in chosen.values()]
        memory = None if memories[0] is None else np.concatenate([one for one in memories if one is not None])
        watched = [] if draws.counts["noisy"] else [single.base.np_random for single, _, _ in running]
        before = list(map(position, watched))
        draws.run_horizon(running, observations, memory, on_step)
        draws.counts["noisy"] += before != list(map(position, watched))


def sample(
    live: LiveEnvs, route: DrawRoute, chunk: DrawChunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Draw a chunk's states and their successors. To fit on visited states, every moment is an example instead."""
    for single in live.singles(min(route.copies, chunk.n_states)):
        live.noise.seed_env(single.env, noise_rng.spawn(1)[0])
    draws, outcomes, states, windows = Draws(live, chunk), Outcomes(), [], []
    every_moment = chunk.examples and live.problem.states_kind == "visited"
    outside_before = positions(live.noise.generators())
    for first in range(0, chunk.n_states, route.copies):
        count = min(route.copies, chunk.n_states - first)
        episodes = _run_episodes(live, route, count, states_rng, draws, outcomes, choose=not every_moment)
        if every_moment:
            windows += [_windows(live, episode) for episode in episodes]
            continue
        states += [episode.states[episode.moment] for episode in episodes]
        # A policy's memory is absent at an episode's first moment, so those are batched apart.
        for fresh in (True, False):
            chosen = {first + slot: one for slot, one in enumerate(episodes) if (one.memory is None) == fresh}
            if chosen:
                _draw_from(live, route, chosen, chunk.n_draws, noise_rng, draws, outcomes)
    draws.counts["noisy"] += outside_before != positions(live.noise.generators())
    draws.counts["varied"] = outcomes.varied
    if every_moment:
        columns = {name: np.concatenate([window[name] for window in windows]) for name in windows[0]}
        return columns | count_columns({**draws.counts, "steps": draws.steps}) | outcomes.columns()
    if live.problem.states_kind == "initial":
        _count_episodes(draws, draws.endings[:: chunk.n_draws])
    return draws.columns(np.array(states)) | outcomes.columns()


def _least_ahead(values: Array, horizon: int) -> Array:
    least = values.copy()
    for ahead in range(1, min(horizon, len(values))):
        least[:-ahead] = np.minimum(least[:-ahead], values[ahead:])
    return least


def _windows(live: LiveEnvs, episode: Episode) -> Columns:
    """Every moment of an episode with what followed it. A model may learn from them all."""
    path, horizon = np.array(episode.states), live.problem.horizon
    length = len(path) - 1
    with np.errstate(invalid="ignore", over="ignore"):
        clearances = live.problem.rule.safe_set.clearances(path[1:])
    horizon_left = horizon - (length - np.arange(length))  # when the episode ended; negative if that came later
    exited = (horizon_left >= 0) & ((episode.ending == FAILED) | is_cut_short(episode.ending, horizon_left, False))
    # A draw runs on past a time limit, so the last moments before one are no examples of it.
    timed_out = episode.ending == GOES_ON or (episode.ending == TRUNCATED and length == live.time_limit)
    seen = horizon_left <= (horizon - min(horizon, length) if timed_out else horizon)
    return {
        "states": path[:-1][seen],
        "exited": exited[seen],
        "clearances": _least_ahead(clearances, horizon)[seen],
        "weights": np.full(seen.sum(), 1 / length),
        "lengths": np.array([length]),
        **({"margins": _least_ahead(np.array(episode.margins), horizon)[seen]} if episode.margins else {}),
    }
