"""A chunk of sampling, and what all the ways of reaching a state share."""

import contextlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from safegym.environment.handle import Lane
from safegym.environment.noise import borrowed_globals, global_generators, reseed, stream
from safegym.errors import ArgumentError, SamplingError
from safegym.helpers.validation import Array, show_state
from safegym.policies.acting import decide
from safegym.policies.base import Memory, rows_of
from safegym.sampling.problem import Loop, blaming
from safegym.sampling.samples import Batch, Columns, Reducer, example_columns, summarise

ATTEMPTS = 3


@dataclass(frozen=True)
class Route:
    """How states are reached, as the checks found. It fixes the samples, whatever runs the chunks."""

    kind: str  # "vector", "reset", "snapshot" or "replay"
    copies: int = 1  # envs stepped side by side, so that policy calls can be batched
    pure: bool = False  # nothing but the vector env's own generator is used, so threads may share the work
    reproducible: bool = True
    outside_noise: bool = False  # steps draw from a generator other than the env's `np_random`


@dataclass(frozen=True)
class Chunk:
    """A piece of a stage. Its samples depend on its seed, stage and index alone."""

    seed: int
    stage: str
    index: int
    n_states: int
    n_draws: int
    examples: bool = False
    reduce: Reducer | None = None
    step_limit: float = float("inf")


@dataclass
class Draws:
    """The outcomes of a chunk's draws, filled in as they end."""

    successors: Array
    exited: Array
    lowest: Array | None
    step_limit: float
    steps: int = 0
    cut_short: int = 0
    origin: Array = field(default_factory=lambda: np.empty(0))  # where the draw under way began

    def spend(self) -> None:
        if self.steps >= self.step_limit:
            raise ArgumentError(
                "The budget ran out before the planned samples were complete, because episodes ran longer than "
                "the first ones did. No certificate is made from fewer samples: raise the budget."
            )
        self.steps += 1

    def batch(self, states: Array) -> Batch:
        def grouped(rows: Array) -> Array:
            return rows.reshape(len(states), len(rows) // len(states), *rows.shape[1:])

        lowest = None if self.lowest is None else grouped(self.lowest)
        return Batch(states, grouped(self.successors), grouped(self.exited), self.steps, self.cut_short, lowest)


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


class Simulator(ABC):
    """Runs chunks on a loop."""

    def __init__(self, loop: Loop, route: Route) -> None:
        self.loop, self.route = loop, route
        self.recipe = loop.recipe

    @abstractmethod
    def sample(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Batch:
        """Draw the chunk's states and their successors."""

    def examples(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Columns:
        """Draw the chunk as examples for fitting."""
        return example_columns(self.sample(chunk, states_rng, noise_rng), self.recipe.safe_set)

    def run(self, chunk: Chunk) -> Columns:
        """The chunk, reduced. One that raises is repeated with the same seeds, if they fix its draws."""
        for _ in range(ATTEMPTS - 1 if self.route.reproducible else 0):
            with contextlib.suppress(SamplingError):
                return self._attempt(chunk)
        return self._attempt(chunk)

    def _attempt(self, chunk: Chunk) -> Columns:
        states_rng, noise_rng, policy_rng = stream(chunk.seed, chunk.stage, chunk.index).spawn(3)
        with contextlib.nullcontext() if self.route.pure else borrowed_globals():
            if not self.route.pure:
                # Importing torch adds a global generator, which must not shift the others' seeds.
                reseed([*self.loop.outer_generators.values(), *global_generators().values()], policy_rng)
            if chunk.examples:
                return self.examples(chunk, states_rng, noise_rng)
            return summarise(self.sample(chunk, states_rng, noise_rng), chunk.reduce)

    def new_draws(self, chunk: Chunk, dimension: int) -> Draws:
        """Room for the outcomes of a chunk."""
        count = chunk.n_states * chunk.n_draws
        lowest = None
        if chunk.examples and self.recipe.horizon > 1:
            lowest = np.full((count, self.recipe.safe_set.clearances(np.zeros((0, dimension))).shape[1]), np.inf)
        return Draws(np.empty((count, dimension)), np.zeros(count, dtype=bool), lowest, chunk.step_limit)

    def blame(self, draws: Draws) -> contextlib.AbstractContextManager[None]:
        """Name the state of the draw under way in any error."""
        return blaming(lambda: f"in a draw from the state {show_state(draws.origin)}")

    def run_horizon(
        self, running: list[tuple[Lane, int, Array]], observations: Sequence[Any], memory: Memory, draws: Draws
    ) -> None:
        """Step each (lane, row of `draws`, start) side by side, until it exits or the horizon ends."""
        safe_set = self.recipe.safe_set
        for steps_left in reversed(range(self.recipe.horizon)):
            draws.origin = running[0][2]
            actions, memory = decide(self.recipe.policy, self.loop.action_space, observations, memory)
            going_on, observations = [], []
            for slot, (lane, row, draws.origin) in enumerate(running):
                draws.spend()
                observation, reward, terminated, truncated, _ = lane.env.step(actions[slot])
                draws.successors[row] = state = lane.state()
                if draws.lowest is not None:
                    with np.errstate(invalid="ignore", over="ignore"):
                        np.minimum(draws.lowest[row], safe_set.clearances(state), out=draws.lowest[row])
                if not safe_set.holds_one(state) or (terminated and safe_set.fails(reward)):
                    draws.exited[row] = True
                elif not steps_left or (terminated and safe_set.succeeds(reward)):
                    continue
                elif terminated or truncated:
                    draws.exited[row] = True
                    draws.cut_short += 1
                else:
                    going_on.append(slot)
                    observations.append(observation)
            if not going_on:
                return
            running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)
