"""A chunk of sampling, the route that it follows, and running one."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from safegym.errors import SamplingError
from safegym.helpers.heartbeat import naming_the_state_on_error
from safegym.helpers.validation import Array
from safegym.policies.pid_memory import MemoryRange
from safegym.sampling.live import LiveProblem
from safegym.simulators.noise import stream

Columns = dict[str, Array]

ATTEMPTS = 3


@dataclass(frozen=True)
class Route:
    """How states are reached, as the checks found. It fixes the samples, whatever runs the chunks."""

    kind: str  # "vector", "reset", "snapshot", "replay" or "episodes"
    copies: int = 1  # envs stepped side by side, so that policy calls can be batched
    pure: bool = False  # nothing but the vector env's own generator is used, so threads may share the work
    reproducible: bool = True  # a seed fixes a chunk, so one that was lost may be run again
    outside_noise: bool = False  # steps draw from a generator other than the env's `np_random`


@dataclass(frozen=True)
class Chunk:
    """A piece of a stage. Its samples depend on its seed, stage and index alone, and on `states` if it has them.

    Attributes:
        task: The route's function that draws it, given the generators for states and for noise.
        examples: Whether to keep every draw, for fitting, and not one row a state.
        states: The states to draw from, where the method chose them.
        deadline: The time, in seconds since the epoch, at which whole episodes are cut off.
        alone: Whether it must run in the run's first env, and not on any worker.
        stored: Whether a run folder keeps it.
        memory: The range from which each state gets a memory. None starts every draw with an empty one.
    """

    task: Callable[[LiveProblem, Route, "Chunk", np.random.Generator, np.random.Generator], Columns]
    seed: int
    stage: str
    index: int
    n_states: int
    n_draws: int = 1
    examples: bool = False
    reduce: Callable[[Any], Columns] | None = None
    step_limit: float = math.inf
    states: Array | None = None
    deadline: float = math.inf
    alone: bool = False
    stored: bool = True
    memory: MemoryRange | None = None


RunChunks = Callable[[Iterable[Chunk]], Generator[Columns, None, None]]


def run_chunk(live: LiveProblem, route: Route, chunk: Chunk) -> Columns:
    """The chunk's columns. One that raises is repeated with the same seeds, if they fix its draws."""
    errors: list[str] = []
    while True:
        try:
            return _attempt(live, route, chunk) | {"repeated_after": np.array(errors, dtype=str)}
        except SamplingError as error:
            errors.append(str(error).partition("\n")[0][:200])
            if not route.reproducible or len(errors) == ATTEMPTS:
                raise


def _attempt(live: LiveProblem, route: Route, chunk: Chunk) -> Columns:
    states_rng, noise_rng, policy_rng = stream(chunk.seed, chunk.stage, chunk.index).spawn(3)
    with contextlib.nullcontext() if route.pure else live.noise.borrowed(), naming_the_state_on_error():
        if not route.pure:
            live.noise.seed_outside(policy_rng)
        columns = chunk.task(live, route, chunk, states_rng, noise_rng)
    changed = [] if route.kind == "vector" else sorted(live.changed_attributes())
    return columns | {"changed": np.array([json.dumps(change) for change in changed], dtype=str)}


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and torch to one thread, so that workers do not fight and results do not depend on the cores."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as undo:
        if torch is not None:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        undo.enter_context(threadpool_limits(1))
        yield
