"""The source that methods draw from: it cuts a stage into chunks, and keeps count of the steps."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from safegym.checks.report import UNSEEN_GENERATOR, CheckReport
from safegym.environment.noise import borrowed_globals, global_generators, reseed, restoring, stream
from safegym.errors import ArgumentError
from safegym.execution.order import run_in_order
from safegym.execution.run_folder import RunFolder
from safegym.execution.workers import Runner
from safegym.helpers.validation import MAX_STORED_NUMBERS, Array, check_sample_size
from safegym.sampling.chunks import Chunk
from safegym.sampling.costs import Costs
from safegym.sampling.problem import DEFAULT_EPISODE_STEPS, Loop
from safegym.sampling.samples import (
    DEFAULT_BUDGET,
    DRAW_CHOICES,
    MOST_EXAMPLES,
    Columns,
    Examples,
    Reducer,
    Samples,
    Source,
    joined,
    to_examples,
    to_samples,
)

# Chunk sizes fix which seed a draw gets, so changing one changes the format of run folders.
_PURE_DRAWS = 1 << 17  # with smaller arrays, threads spend their time passing the interpreter lock
_VECTOR_DRAWS = 1 << 13
_VECTOR_NUMBERS = 1 << 19
_STEPS_A_COPY = 128
_MOST_CHUNKS = 4096

_PILOT_EPISODES = 12
_PAIRED_SHARE = 0.2  # of the examples come in pairs from one state, which tells noise from a model's error
_USEFUL_DESIGN = (600, 20)  # states and draws that can certify a risk of a few percent


class Sampler(Source):
    """Draws from a checked loop."""

    def __init__(
        self,
        loop: Loop,
        report: CheckReport,
        runner: Runner,
        seed: int,
        folder: RunFolder | None,
        progress: bool | None,
    ) -> None:
        self._loop, self._route, self._runner = loop, report.route, runner
        self._seed, self._folder, self._progress = seed, folder, progress
        self.safe_set, self.dimension, self.horizon = (loop.recipe.safe_set, loop.dimension, loop.recipe.horizon)
        self.deterministic = bool(report.deterministic)
        self.steps, self._single_draws = report.steps, report.single_draws
        self._budget = math.inf
        self._costs = Costs(self.horizon)

    def _chunk_states(self, n_states: int, n_draws: int) -> int:
        if self._route.kind == "vector":
            draws = _PURE_DRAWS if self._route.pure else _VECTOR_DRAWS
            return max(1, min(draws, _VECTOR_NUMBERS // self.dimension) // n_draws)
        if self._loop.recipe.states == "visited":
            return max(4, self._route.copies)
        steps = _STEPS_A_COPY * min(self._route.copies, 32)
        draws = max(steps // self.horizon, self._route.copies, min(n_states * n_draws // _MOST_CHUNKS, _VECTOR_DRAWS))
        return max(1, draws // n_draws)

    def chunks(
        self, stage: str, n_states: int, n_draws: int, reduce: Reducer | None = None, *, examples: bool = False
    ) -> Iterator[Columns]:
        """The reduced chunks of a stage, in order."""
        if self._single_draws and n_draws > 1 and n_states:
            raise ArgumentError(f"{n_draws:,} draws of each state are not allowed. {UNSEEN_GENERATOR}")
        check_sample_size(n_states, n_draws, self.horizon, 2 * self.dimension + 1)
        check_sample_size(1, n_draws, 1, n_draws * self.dimension)
        size, name = self._chunk_states(n_states, n_draws), f"{stage}-{n_states}x{n_draws}"
        counts = [min(size, n_states - first) for first in range(0, n_states, size)]
        chunks = (
            Chunk(self._seed, name, index, count, n_draws, examples, reduce, self._budget - self.steps)
            for index, count in enumerate(counts)
        )
        hidden = None if self._progress is None else not self._progress
        with (
            tqdm(total=n_states, desc=stage, unit=" states", disable=hidden, leave=False, file=sys.stderr) as bar,
            contextlib.closing(run_in_order(chunks, self._runner, self._folder, self._route.reproducible)) as results,
        ):
            for count, columns in zip(counts, results, strict=True):
                self.steps += int(columns["steps"][0])
                if self.steps > self._budget:
                    raise ArgumentError(f"Sampling overran the budget of {self._budget:,} steps: raise the budget.")
                bar.update(count)
                yield columns

    def draw(
        self, stage: str, n_states: int, n_draws: int, reduce: Reducer | None = None, *, stop_at_exit: bool = False
    ) -> Samples:
        parts = []
        for columns in self.chunks(stage, n_states, n_draws, reduce):
            parts.append(columns)
            # A pure vector env's whole stage takes moments, and its threads have run ahead anyway.
            if stop_at_exit and not self._route.pure and columns["exits"].any():
                break
        return to_samples(joined(parts), n_draws)

    def anchors(self, count: int) -> Array:
        states = self.free_states("anchors", count)
        return self.draw("anchors", count, 1).states if states is None else states

    def free_states(self, purpose: str, count: int) -> Array | None:
        if not self._loop.recipe.sets_states:
            return None
        rng = stream(self._seed, purpose)
        with borrowed_globals(), restoring(self._loop.outer_generators.values()):
            reseed([*self._loop.outer_generators.values(), *global_generators().values()], rng.spawn(1)[0])
            return self._loop.recipe.draw_states(rng, count)

    def explore(self, budget: int | None, share: float, least_states: int) -> Examples:
        self._budget = budget or math.inf
        if self._loop.recipe.states == "visited":
            return self._explore_episodes(share, least_states)
        self._budget = budget or DEFAULT_BUDGET
        spare = int(self._budget) - self.steps - self._costs.steps(least_states, 1)
        count = min(int(share * self._budget), spare) // self.horizon
        count = min(count, MOST_EXAMPLES, MAX_STORED_NUMBERS // (4 * self.dimension))
        if count < 1:
            return Examples(np.empty((0, self.dimension)), np.empty(0, dtype=bool), np.empty((0, 0)), np.empty(0))
        pairs = 0 if self.deterministic or self._single_draws else int(_PAIRED_SHARE * count) // 2
        parts = [*self.chunks("fit", count - 2 * pairs, 1, examples=True), *self.chunks("fit", pairs, 2, examples=True)]
        return to_examples(joined(parts))

    def _explore_episodes(self, share: float, least_states: int) -> Examples:
        began = time.perf_counter()
        parts = list(self.chunks("pilot", _PILOT_EPISODES, 1, examples=True))
        lengths = self._learn_costs(parts)
        if math.isinf(self._budget):
            self._budget = DEFAULT_BUDGET + self._costs.steps(*_USEFUL_DESIGN)
            minutes = (time.perf_counter() - began) / lengths.sum() * self._budget / 60
            print(
                f"safegym: {_PILOT_EPISODES} trial episodes averaged {lengths.mean():.0f} steps. The budget is "
                f"{self._budget:,} simulator steps, roughly {math.ceil(minutes)} min. Choose another with "
                "Calibrated(budget=...) or --budget.",
                file=sys.stderr,
            )
        needed = self._costs.steps(least_states, 1)
        spare = int(self._budget) - self.steps - needed
        if spare < 0:
            raise ArgumentError(
                f"budget={self._budget:,} is too small for episodes of about {lengths.mean():.0f} steps: "
                f"give at least {self.steps + needed:,}, or ask for a weaker guarantee."
            )
        most = min(MOST_EXAMPLES, MAX_STORED_NUMBERS // (4 * self.dimension))
        count = int(min(share * self._budget, spare / 2, most) / lengths.mean())
        if count:
            parts += self.chunks("fit", count, 1, examples=True)
            self._learn_costs(parts)
        return to_examples(joined(parts))

    def _learn_costs(self, parts: list[Columns]) -> Array:
        lengths = np.concatenate([part["lengths"] for part in parts])
        longest = self._loop.time_limit or DEFAULT_EPISODE_STEPS
        self._costs = Costs(self.horizon, lengths, longest, self._route.kind == "replay")
        return lengths

    def designs(self, least_states: int) -> list[tuple[int, int]]:
        left, most = int(self._budget) - self.steps, MAX_STORED_NUMBERS // (2 * self.dimension + 1)
        choices = DRAW_CHOICES[: 1 if self._single_draws else None]
        sizes = [(min(self._costs.affordable_states(left, draws), most), draws) for draws in choices]
        if sizes[0][0] < least_states:
            least = self.steps + self._costs.steps(least_states, 1)
            raise ArgumentError(
                f"budget={self._budget:,} is too small for these episodes: give at least {2 * least:,}."
            )
        return [(n_states, draws) for n_states, draws in sizes if n_states >= least_states]
