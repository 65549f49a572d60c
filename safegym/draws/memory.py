"""The memory that a draw starts with: empty, or for a PID drawn from a box along with the plant's state."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym.draws.chunks import DrawChunk
from safegym.errors import ArgumentError
from safegym.policies.base import Memory
from safegym.policies.pid import PID
from safegym.policies.pid_memory import INTEGRAL, MemoryRange, Term, coordinates_of, names_of_terms, terms_of
from safegym.problem.names import listed
from safegym.problem.problem import Problem
from safegym.problem.rule import GOES_ON
from safegym.problem.sets import Box
from safegym.simulators.live import LiveEnvs
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import same
from safegym.utils.validation import Array

_LONGEST_TRIAL = 200
_LEAST_TRIALS = 5
_MOST_TRIALS = 50
_CANDIDATE_STARTS = 2000
_WIDENING = 0.1
_WRAPPERS_WITH_MEMORY = {"FrameStackObservation", "DelayObservation", "StickyAction", "TimeAwareObservation"}


class MemoryDoesNotFit(ArgumentError):
    """A PID's memory cannot join the certified state. The message says why."""


def wrapper_with_memory(record: Mapping[str, Any]) -> str | None:
    """In the record of a run, the name of a wrapper that is known to remember earlier steps, if there is one."""
    if record.get("ranges", {}).get("action_delay", (0, 0))[1] > 0:
        return "action_delay"
    classes = [wrapper["class"] for wrapper in record["env"]["wrappers"]]
    return next((name for name in classes if name in _WRAPPERS_WITH_MEMORY), None)


def first_step_only(reason: str | None) -> str:
    """The warning for a memory that was empty in every draw. `reason` says why a PID's was not filled."""
    why = f" The PID's memory did not join the state, since {reason}." if reason else ""
    return (
        "Each draw started with the memory of the policy and the wrappers empty, so the bound is certified at an "
        f"episode's first step only.{why} Episodes and states='visited' cover memory."
    )


def draw_starts(problem: Problem, memory: MemoryRange | None, rng: np.random.Generator, count: int) -> Array:
    """Independent states, each followed by the coordinates of a uniform memory if there is a range of that."""
    states = problem.draw_states(rng, count)
    if memory is None:
        return states
    return np.hstack([states, memory.box.sample(rng, count)])


def starts_of(live: LiveEnvs, chunk: DrawChunk, rng: np.random.Generator) -> Array:
    """The states of a chunk, which are drawn now unless the method chose them."""
    if chunk.states is not None:
        return chunk.states
    return draw_starts(live.problem, chunk.memory, rng, chunk.n_states)


def starting_memory(live: LiveEnvs, chunk: DrawChunk, observations: Any, starts: Array) -> Memory:
    """The policy's memory for draws from these starts, where the envs show these observations."""
    if chunk.memory is None:
        return None
    assert isinstance(live.policy, PID)
    return chunk.memory.memory_at(live.policy, observations, starts[:, live.problem.dimension :])


def memory_terms(live: LiveEnvs, rng: np.random.Generator) -> tuple[list[Term], list[str]]:
    """The coordinates of the PID's memory in this env, and their names. It takes resets, and no step."""
    pid = live.policy
    assert isinstance(pid, PID)
    errors = pid.errors([np.copy(live.observations[0])])
    noisy_sensor = False
    if pid.kd.any():
        [state] = live.problem.draw_states(rng, 1)
        readings = [pid.errors([live.single.reset(draw_seed(rng), state).obs]) for _ in range(4)]
        noisy_sensor = not all(same(readings[0], reading) for reading in readings)
    loops = errors.shape[1]
    terms = terms_of(pid, loops, noisy_sensor)
    if pid.window and live.problem.horizon > 1 and any(name == INTEGRAL for _, name in terms):
        raise MemoryDoesNotFit(f"under window={pid.window}, the sum of the errors is enough only for a horizon of 1")
    return terms, names_of_terms(terms, loops)


def given_range(terms: list[Term], names: list[str], box: Box) -> MemoryRange:
    """The range that a user gave, or an error that names the coordinates."""
    if box.dimension != len(terms) or not box.is_bounded:
        raise ArgumentError(
            f"memory={box} does not fit this PID. Give a Box with finite ends for these coordinates, in this order: "
            f"{listed(names)}."
        )
    return MemoryRange(terms, names, box)


def check_trials_fit(live: LiveEnvs, allowed_steps: int) -> None:
    """Give up before any step is spent if too few trial episodes fit into these steps."""
    needed = _LEAST_TRIALS * _longest_trial(live)
    if allowed_steps < needed:
        raise MemoryDoesNotFit(
            f"{_LEAST_TRIALS} trial episodes may take {needed:,} steps to measure its range, which is over a quarter "
            "of the method's own"
        )


def _longest_trial(live: LiveEnvs) -> int:
    return min(_LONGEST_TRIAL, live.time_limit or _LONGEST_TRIAL)


def _trial_starts(live: LiveEnvs, rng: np.random.Generator) -> Iterator[Array]:
    """The memory fills most from the farthest starts, so every other trial begins at one while they last."""
    states = live.problem.draw_states(rng, _CANDIDATE_STARTS)
    extremes = np.ravel([states.argmin(axis=0), states.argmax(axis=0)], order="F")
    for extreme, usual in itertools.zip_longest(extremes[:_MOST_TRIALS], range(_MOST_TRIALS)):
        if extreme is not None:
            yield states[extreme]
        yield states[usual]


def _memory_in_a_trial(live: LiveEnvs, terms: list[Term], start: Array, seed: int, steps: int) -> list[Array]:
    """The coordinates of the memory after each step that an episode survives."""
    pid = live.policy
    assert isinstance(pid, PID)
    live.activity.at(start)
    step = live.single.reset(seed, start)
    memory = None
    seen = []
    for _ in range(steps):
        live.activity.at(step.state)
        actions, memory = live.act([step.obs], memory)
        live.trial_steps += 1
        step = live.single.step(actions[0])
        if live.problem.rule.ending(step) != GOES_ON:
            break
        assert memory is not None
        seen.append(coordinates_of(pid, terms, pid.errors([step.obs]), memory)[0])
    return seen


def measured_range(
    live: LiveEnvs, terms: list[Term], names: list[str], allowed_steps: int, rng: np.random.Generator
) -> MemoryRange:
    """The box around the memory of some trial episodes, a little widened."""
    last_step = live.trial_steps + allowed_steps
    seen: list[Array] = []
    for trial, start in zip(range(_MOST_TRIALS), _trial_starts(live, rng), strict=False):
        steps = min(_longest_trial(live), last_step - live.trial_steps)
        if trial >= _LEAST_TRIALS:  # the first show where the memory settles, and the others share what is left
            steps = min(steps, (last_step - live.trial_steps) // (_MOST_TRIALS - trial))
        if steps:
            seen += _memory_in_a_trial(live, terms, start, draw_seed(rng), steps)
    if not seen or not np.isfinite(seen).all():
        raise MemoryDoesNotFit("no trial episode went on with a finite memory")

    low = np.min(seen, axis=0)
    high = np.max(seen, axis=0)
    room = np.maximum(_WIDENING / 2 * (high - low), 1e-6 * (1 + np.abs(high)))
    return MemoryRange(terms, names, Box(low - room, high + room))
