"""Running whole episodes by reset and step alone, a wave of them side by side."""

import math
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.draws.by_vector import keep_episodes, start_episodes, vector_actions, vector_step
from safegym.draws.samples import LONGEST_EPISODE, Columns, count_columns
from safegym.execution.chunks import Chunk, Route
from safegym.execution.live import LiveProblem
from safegym.helpers.heartbeat import heartbeat
from safegym.helpers.validation import Array
from safegym.policies.base import rows_of
from safegym.problem.rule import FAILED, GOES_ON, TRUNCATED
from safegym.problem.steps import Step
from safegym.simulators.noise import SEED_LIMIT
from safegym.simulators.single import EnvHandle
from safegym.simulators.states import flat_state


@dataclass
class Path:
    """An episode as far as it has come. Its ending stays `GOES_ON` if it is cut off."""

    seed: int
    start: Array | None
    age: int = -1  # how many episodes its env had run before
    states: list[Array] = field(default_factory=list)  # the start, and the state after each step
    margins: list[float] = field(default_factory=list)
    ending: int = GOES_ON


OnStep = Callable[[Path, Step, EnvHandle | None], None]


class _Allowance:
    """The steps and the time that a chunk may take."""

    def __init__(self, limit: float = math.inf, deadline: float = math.inf) -> None:
        self.steps, self._limit, self._deadline = 0, limit, deadline

    def spend(self, steps: int) -> bool:
        if self.steps + steps > self._limit or time.time() > self._deadline:
            return False
        self.steps += steps
        return True


def _run_in_copies(live: LiveProblem, wave: list[Path], allowance: _Allowance, on_step: OnStep | None) -> None:
    rule, seen, condition = live.problem.rule, live.seen, live.problem.rule.margin_condition
    needs_masks = live.policy.needs_masks
    running, observations, memory = [], [], None
    for handle, path in zip(live.handles(len(wave)), wave, strict=True):
        heartbeat.at(np.empty(0) if path.start is None else path.start)
        step = handle.reset(path.seed, path.start)
        path.states, path.age = [step.state], handle.episodes_run
        handle.episodes_run += 1
        if on_step:
            on_step(path, step, handle)
        if rule.fails_at_start(step):
            path.ending = FAILED
        else:
            running.append((handle, path))
            observations.append(seen(handle, step))
    for steps_left in reversed(range(live.time_limit or LONGEST_EPISODE)):
        if not running or not allowance.spend(len(running)):
            return
        actions, memory = live.act(observations, memory)
        going_on, observations = [], []
        for slot, (handle, path) in enumerate(running):
            heartbeat.at(path.states[-1])
            step = handle.step(actions[slot])
            ending = rule.ending(step)
            if on_step:
                on_step(path, step, handle)
            if condition:
                path.margins.append(condition.margin(step))
            path.states.append(step.state)
            if ending == GOES_ON and steps_left:
                going_on.append(slot)
                observations.append(seen(handle, step) if needs_masks else step.obs)
            else:
                path.ending = ending or TRUNCATED
        if len(going_on) < len(running):
            running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)


def _run_in_vector_env(live: LiveProblem, wave: list[Path], allowance: _Allowance, on_step: OnStep | None) -> None:
    """The single env makes the starts, so that each episode is the one that its seed gives there."""
    rule, handle, condition = live.problem.rule, live.handle, live.problem.rule.margin_condition
    running, starts, memory = [], [], None
    for path in wave:
        step = handle.reset(path.seed, path.start)
        path.states = [step.state]
        if rule.fails_at_start(step):
            path.ending = FAILED
        else:
            running.append(path)
            starts.append(handle.reader.own_state(step.obs))
    if running:
        env, observations = start_episodes(live, [path.seed for path in running], np.array(starts))
    for steps_left in reversed(range(live.time_limit or LONGEST_EPISODE)):
        if not running or not allowance.spend(len(running)):
            return
        heartbeat.at(running[0].states[-1], others=len(running) - 1)
        actions, memory = vector_actions(live, observations, memory)
        step = vector_step(live, env, actions)
        step.truncated = step.truncated | (steps_left == 0)
        endings, observations = rule.ending(step), step.obs
        for path, state in zip(running, step.state.copy(), strict=True):
            path.states.append(state)
        if condition:
            for path, margin in zip(running, np.broadcast_to(condition.margin(step), len(running)), strict=True):
                path.margins.append(margin)
        if on_step:
            for row, path in enumerate(running):
                on_step(path, step.row(row), None)
        if endings.any():
            for path, ending in zip(running, endings.tolist(), strict=True):
                path.ending = ending
            running, memory = [path for path in running if path.ending == GOES_ON], rows_of(memory, endings == GOES_ON)
            if running:
                env, observations = keep_episodes(live, env, observations, endings == GOES_ON)


def run_alone(live: LiveProblem, seed: int, start: Array | None, on_step: OnStep) -> Path:
    """The episode of one seed, in the first env."""
    path = Path(seed, start)
    _run_in_copies(live, [path], _Allowance(), on_step)
    return path


def run_paths(
    live: LiveProblem,
    route: Route,
    chunk: Chunk,
    states_rng: np.random.Generator,
    noise_rng: np.random.Generator,
    on_step: OnStep | None = None,
) -> tuple[list[Path], int, bool]:
    """A chunk's episodes in order of index, the steps that they took, and whether Ctrl-C cut them off.

    `on_step` is called with an episode's path, each of its steps and its handle, which is None in a vector env.
    """
    problem, count = live.problem, chunk.n_states
    starts: list[Any] = list(problem.draw_states(states_rng, count)) if problem.sets_states else [None] * count
    paths = [
        Path(seed, start)
        for seed, start in zip(noise_rng.integers(SEED_LIMIT, size=count).tolist(), starts, strict=True)
    ]
    run, allowance, interrupted = (
        _run_in_vector_env if route.kind == "vector" else _run_in_copies,
        _Allowance(chunk.step_limit, chunk.deadline),
        False,
    )
    try:
        for handle in live.handles(1 if route.kind == "vector" else min(route.copies, count)):
            live.noise.seed_env(handle.env, noise_rng.spawn(1)[0])
        for first in range(0, count, route.copies):
            wave = paths[first : first + route.copies]
            run(live, wave, allowance, on_step)
            if not all(path.ending for path in wave):
                break
    except KeyboardInterrupt:
        interrupted = True
    paths = [path for path in paths if path.states]
    if problem.sets_states and paths:
        live.check_reached(np.array([path.start for path in paths]), np.array([path.states[0] for path in paths]))
    return paths, allowance.steps, interrupted


def sample(
    live: LiveProblem, route: Route, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """Run a chunk's episodes, each up to its first failure."""
    paths, steps, interrupted = run_paths(live, route, chunk, states_rng, noise_rng)
    return path_columns(live, paths) | count_columns({"steps": steps}) | {"interrupted": np.array([interrupted])}


def record(
    live: LiveProblem, route: Route, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Columns:
    """`sample`, with the state that each episode ended in, and each step's action, reward and flags."""
    taken: dict[int, list[Array]] = {}

    def keep(path: Path, step: Step, handle: EnvHandle | None) -> None:
        if step.action is not None:
            taken.setdefault(id(path), []).append(
                np.append(flat_state(step.action), [step.reward, step.terminated, step.truncated])
            )

    paths, steps, interrupted = run_paths(live, route, chunk, states_rng, noise_rng, keep)
    rows = [row for path in paths for row in taken.get(id(path), [])]
    more = {"last_states": np.array([path.states[-1] for path in paths]), "steps_taken": np.array(rows)}
    return path_columns(live, paths) | count_columns({"steps": steps}) | {"interrupted": np.array([interrupted])} | more


def path_columns(live: LiveProblem, paths: list[Path]) -> Columns:
    """Episodes as arrays: a row for each moment at which the policy acted, and one for each episode."""
    rule, dimension = live.problem.rule, live.problem.dimension
    lengths = np.array([len(path.states) - 1 for path in paths], dtype=int)
    states = np.array([state for path in paths for state in path.states]).reshape(lengths.sum() + len(paths), dimension)
    lasts = np.cumsum(lengths + 1) - 1
    margins = np.full(lengths.sum(), np.nan)
    if rule.margin_condition:
        margins = np.array([margin for path in paths for margin in path.margins[: len(path.states) - 1]], dtype=float)
    if rule.safe_set.bounds is not None:
        margins = np.fmin(margins, rule.safe_set.margin(np.delete(states, lasts - lengths, axis=0)))
    digests = [
        zlib.crc32(states[last - length : last + 1].tobytes()) for last, length in zip(lasts, lengths, strict=True)
    ]
    return {
        "states": np.delete(states, lasts, axis=0),
        "margins": margins,
        "lengths": lengths,
        "endings": np.array([path.ending for path in paths], dtype=np.int8),
        "seeds": np.array([path.seed for path in paths], dtype=int),
        "starts": np.array([path.start for path in paths if path.start is not None]),
        "ages": np.array([path.age for path in paths], dtype=int),
        "digests": np.array(digests, dtype=int) + (lengths << 32),
    }
