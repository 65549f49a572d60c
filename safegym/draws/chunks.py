"""A chunk of draws, and the route that it follows."""

import contextlib
import json
import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.errors import SamplingError
from safegym.policies.pid_memory import MemoryRange
from safegym.runtime.order import ATTEMPTS
from safegym.simulators.live import LiveEnvs
from safegym.stats.seeds import rng_for
from safegym.storage.run_folder import RunFolder
from safegym.utils.validation import Array, Columns


@dataclass(frozen=True)
class DrawRoute:
    """How states are reached, as the checks found. It fixes the samples, whatever runs the chunks."""

    kind: str  # "vector", "reset", "snapshot" or "replay"
    copies: int = 1  # envs stepped side by side, so that policy calls can be batched
    pure: bool = False  # nothing but the vector env's own generator is used, so threads may share the work
    reproducible: bool = True  # a seed fixes a chunk, so one that was lost may be run again
    outside_noise: bool = False  # steps draw from a generator other than the env's `np_random`


@dataclass(frozen=True)
class DrawChunk:
    """A piece of a stage. Its samples depend on its seed, stage and index alone, and on `states` if it has them.

    Attributes:
        draw: The route's function that draws it, given the generators for states and for noise.
        examples: Whether to keep every draw, for fitting, and not one row a state.
        states: The states to draw from, where the method chose them.
        memory: The range from which each state gets a memory. None starts every draw with an empty one.
    """

    draw: Callable[[LiveEnvs, DrawRoute, "DrawChunk", np.random.Generator, np.random.Generator], Columns]
    route: DrawRoute
    seed: int
    stage: str
    index: int
    n_states: int
    n_draws: int = 1
    examples: bool = False
    reduce: Callable[[Any], Columns] | None = None
    step_limit: float = math.inf
    states: Array | None = None
    memory: MemoryRange | None = None

    is_pinned = False

    @property
    def name(self) -> str:
        """Its stage and its index."""
        return f"{self.stage}-{self.index}"

    def __call__(self, live: LiveEnvs) -> Columns:
        """Draw the chunk. If that raises, it is repeated with the same seeds, provided that they fix its draws."""
        errors: list[str] = []
        while True:
            try:
                return self._attempt(live) | {"repeated_after": np.array(errors, dtype=str)}
            except SamplingError as error:
                errors.append(str(error).partition("\n")[0][:200])
                if not self.route.reproducible or len(errors) == ATTEMPTS:
                    raise

    def _attempt(self, live: LiveEnvs) -> Columns:
        states_rng, noise_rng, policy_rng = rng_for(self.seed, self.stage, self.index).spawn(3)
        with contextlib.ExitStack() as stack:
            if not self.route.pure:
                stack.enter_context(live.noise.borrowed())
                live.noise.seed_outside(policy_rng)
            stack.enter_context(live.activity.in_user_code())
            columns = self.draw(live, self.route, self, states_rng, noise_rng)
        changed = [] if self.route.kind == "vector" else sorted(live.changed_attributes())
        return columns | {"changed": np.array([json.dumps(change) for change in changed], dtype=str)}


@dataclass(frozen=True)
class StoredDraws:
    """The chunks of draws in a run folder."""

    folder: RunFolder

    def load(self, chunk: DrawChunk) -> Columns | None:
        """A finished chunk, if it is there."""
        columns = self.folder.read_chunk(chunk.stage, chunk.index)
        if columns is None:
            return None
        states = chunk.states
        if chunk.examples and states is not None and "states" in columns:
            # Examples carry no guarantee, so those at the states that an older model picked do as well.
            states = np.ascontiguousarray(columns["states"][:: chunk.n_draws])
        return self.folder.verified(columns, chunk.stage, chunk.index, chunk.n_states, states)

    def store(self, chunk: DrawChunk, result: Columns) -> None:
        """Keep a finished chunk."""
        self.folder.write_chunk(result, chunk.stage, chunk.index, chunk.n_states, chunk.states)


RunChunks = Callable[[Iterable[DrawChunk]], Generator[Columns, None, None]]
