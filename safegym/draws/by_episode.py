"""Reaching a state by running an episode, and coming back to it by snapshot or by replay.

Each independent episode gives one state: its first, or a uniform pick of those where the policy acted.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.draws.draws import Draws
from safegym.draws.histories import Outcomes, shown
from safegym.draws.samples import VISITED_STEPS, count_columns
from safegym.errors import ArgumentError
from safegym.helpers.arrays import rows_of
from safegym.helpers.heartbeat import heartbeat
from safegym.helpers.validation import Array, show_state
from safegym.policies.base import Memory
from safegym.problem.rule import FAILED, GOES_ON, TRUNCATED, UNSETTLED, is_cut_short
from safegym.problem.steps import Step
from safegym.sampling.chunks import Chunk, Columns, Route
from safegym.sampling.live import LiveProblem
from safegym.simulators.copies import copies_of, copy_env
from safegym.simulators.noise import draw_seed, position, positions
from safegym.simulators.single import SingleEnv

_START_ATTEMPTS = 1000


@dataclass
class Episode:
    """One run of the policy, and the moment of it that was chosen."""

    handle: SingleEnv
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


def begin(live: LiveProblem, route: Route, handle: SingleEnv, seed: int) -> tuple[Episode, Step]:
    """Start the episode that `seed` fixes."""
    if route.outside_noise:
        live.noise.step_seeder(handle.env, seed)(1)
    step = handle.reset(seed)
    seed_step = live.noise.step_seeder(handle.env, seed) if route.outside_noise else None
    return Episode(handle, seed, seed_step, [step.state]), step


def advance(episode: Episode, action: Any) -> Step:
    """Take a step whose noise the episode's seed fixes."""
    heartbeat.at(episode.states[-1])
    episode.actions.append(copy.copy(action))
    if episode.seed_step:
        episode.seed_step(2, len(episode.actions))
    step = episode.handle.step(action)
    episode.states.append(step.state)
    return step


def replay(live: LiveProblem, route: Route, episode: Episode, steps: int) -> None:
    """Play the first steps of an episode again, and refuse an env that does not repeat them."""
    again, _ = begin(live, route, episode.handle, episode.seed)
    for action in episode.actions[:steps]:
        advance(again, copy.copy(action))
    if not np.allclose(again.states[-1], episode.states[steps], rtol=1e-6, atol=1e-9, equal_nan=True):
        raise ArgumentError(
            f"{live.problem.identity['id']} cannot be brought back to a state: the same seed and {steps} actions "
            f"led to {show_state(episode.states[steps])} and then to {show_state(again.states[-1])}. It keeps "
            "something from earlier episodes, or has noise that no seed reaches. Use Episodes, which never goes back; "
            "or let the env take options={'state': x} (or use safegym.register_adapter), with states='uniform'."
        )


def _begin_safely(
    live: LiveProblem, route: Route, handle: SingleEnv, rng: np.random.Generator, draws: Draws
) -> tuple[Episode, Any]:
    for _ in range(_START_ATTEMPTS):
        episode, step = begin(live, route, handle, draw_seed(rng))
        draws.counts["starts"] += 1
        if not live.problem.rule.outcome_at_start(step):
            episode.history = shown(0, handle, step)
            return episode, live.seen(handle, step)
        draws.counts["redrawn"] += 1
    raise ArgumentError(
        f"None of {_START_ATTEMPTS} episodes began safely; one began at {show_state(episode.states[0])}, and a "
        f"failure is {live.problem.rule.in_words(live.problem.state_names)}. Widen the safe set."
    )


def _choose_this_moment(live: LiveProblem, route: Route, episode: Episode, observation: Any, memory: Memory) -> None:
    episode.moment, episode.history_then = len(episode.actions), episode.history
    episode.observation, episode.memory = copy.deepcopy(observation), live.policy.branch(memory)
    episode.snapshots = copies_of(copy_env(episode.handle)) if route.kind == "snapshot" else None


def _run_episodes(
    live: LiveProblem,
    route: Route,
    count: int,
    rng: np.random.Generator,
    draws: Draws,
    outcomes: Outcomes,
    choose: bool,
) -> list[Episode]:
    begun = [_begin_safely(live, route, handle, rng, draws) for handle in live.handles(count)]
    episodes, observations = [episode for episode, _ in begun], [observation for _, observation in begun]
    running, memory, rule = episodes, None, live.problem.rule
    before = [position(episode.handle.base.np_random) for episode in episodes]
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
            step = advance(episode, actions[slot])
            episode.ending = rule.ending(step)
            episode.history = outcomes.note(episode.history, episode.handle, step, episode.ending, None, own=True)
            if rule.margin and not choose:
                episode.margins.append(rule.margin(step))
            if episode.ending == GOES_ON and len(episode.actions) < (live.time_limit or VISITED_STEPS):
                going_on.append(slot)
                observations.append(live.seen(episode.handle, step))
        running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)
    draws.counts["noisy"] += before != [position(episode.handle.base.np_random) for episode in episodes]
    _count_episodes(draws, np.array([episode.ending or TRUNCATED for episode in episodes]))
    return episodes


def _count_episodes(draws: Draws, endings: Array) -> None:
    draws.counts["episodes"] += int(np.sum(endings != GOES_ON))
    draws.counts["failed_episodes"] += int(np.sum(endings == FAILED))
    draws.counts["unsettled_episodes"] += int(np.sum(endings == UNSETTLED))
    draws.counts["unfinished_episodes"] += int(np.sum(endings == GOES_ON))


def _return_to(live: LiveProblem, route: Route, episode: Episode, rng: np.random.Generator, draws: Draws) -> SingleEnv:
    """A handle at the episode's chosen moment, with fresh noise ahead of it."""
    if episode.snapshots is not None:
        handle = next(episode.snapshots)  # copies share their generators, which never go back
    else:
        handle = episode.handle
        draws.spend(episode.moment)
        replay(live, route, episode, episode.moment)
        live.noise.seed_env(handle.env, rng.spawn(1)[0], and_globals=route.outside_noise)
    handle.restart_clock()
    return handle


def _draw_from(
    live: LiveProblem,
    route: Route,
    chosen: dict[int, Episode],
    n_draws: int,
    rng: np.random.Generator,
    draws: Draws,
    outcomes: Outcomes,
) -> None:
    """All the draws from the chosen moments of some episodes, each of which stands under its state's index."""
    histories: dict[int, int] = {}
    from_start = live.problem.states_kind == "initial"

    def on_step(handle: SingleEnv, row: int, step: Step, ending: int) -> None:
        index, draw = divmod(row, n_draws)
        histories[row] = outcomes.note(histories[row], handle, step, ending, index, own=from_start and draw == 0)

    for draw in range(n_draws):
        running, memories = [], []
        for index, episode in chosen.items():
            row = index * n_draws + draw
            running.append((_return_to(live, route, episode, rng, draws), row, episode.states[episode.moment]))
            memories.append(live.policy.branch(episode.memory))
            histories[row] = episode.history_then
        observations = [copy.deepcopy(episode.observation) for episode in chosen.values()]
        memory = None if memories[0] is None else np.concatenate([one for one in memories if one is not None])
        watched = [] if draws.counts["noisy"] else [handle.base.np_random for handle, _, _ in running]
        before = list(map(position, watched))
        draws.run_horizon(running, observations, memory, on_step)
        draws.counts["noisy"] += before != list(map(position, watched))


def sample(
    live: LiveProblem, route: Route, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Draw a chunk's states and their successors. To fit on visited states, every moment is an example instead."""
    for handle in live.handles(min(route.copies, chunk.n_states)):
        live.noise.seed_env(handle.env, noise_rng.spawn(1)[0])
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


def _windows(live: LiveProblem, episode: Episode) -> Columns:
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
