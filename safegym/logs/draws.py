"""Recorded transitions as a source for the methods."""

import numpy as np

from safegym.draws.samples import (
    MOST_EXAMPLES,
    Batch,
    Examples,
    Interest,
    Reducer,
    Samples,
    Source,
    example_columns,
    joined,
    summarise,
    to_examples,
    to_samples,
)
from safegym.errors import ArgumentError
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_CHUNK_DRAWS = 1 << 15


class TooFewRowsError(ArgumentError):
    """The file holds less than the method needs."""


class RecordedSource(Source):
    """Hands out each state of a shuffled batch once. It adds to `notes` where a method leaves draws unused."""

    def __init__(
        self, batch: Batch, safe_set: SafeSet, horizon: int, rng: np.random.Generator, notes: list[str]
    ) -> None:
        self.batch, self._rng, self._used = batch, rng, 0
        self.safe_set, self.horizon, self.steps = safe_set, horizon, 0
        self._count, self._draws, self.dimension = batch.successors.shape
        self._notes = notes

    def sizes(self, n_states: int, n_draws: int, *, more_draws: bool = True) -> tuple[int, int]:
        if n_states > self._count - self._used or n_draws > self._draws:
            raise TooFewRowsError(f"{n_states + self._used:,} states with {n_draws:,} draws each")
        if self._draws > n_draws and not more_draws:
            self._notes.append(f"This method takes {n_draws} of the {self._draws:,} draws of each state.")
        return self._count - self._used, self._draws if more_draws else n_draws

    def _take(self, n_states: int, n_draws: int) -> Batch:
        rows, self._used = slice(self._used, self._used + n_states), self._used + n_states
        whole = self.batch
        counts = {} if whole.unsettled is None else {"ended_inside": int(whole.unsettled[rows, :n_draws].sum())}
        return Batch(whole.states[rows], whole.successors[rows, :n_draws], whole.exited[rows, :n_draws], counts)

    def draw(
        self, stage: str, n_states: int, n_draws: int, reduce: Reducer | None = None, *, stop_at_exit: bool = False
    ) -> Samples:
        size = max(1, _CHUNK_DRAWS // max(n_draws, 32))
        parts = [
            summarise(self._take(min(size, n_states - first), n_draws), reduce) for first in range(0, n_states, size)
        ]
        return to_samples(joined(parts), n_draws)

    def anchors(self, count: int) -> Array:
        if self.safe_set.is_bounded:
            return self.safe_set.sample(self._rng, count)  # any independent states serve, and these cost no rows
        self.sizes(count, 1)
        return self._take(count, 1).states

    def explore(self, budget: int | None, share: float, least_states: int, interest: Interest) -> Examples:
        spare = self.sizes(least_states, 1)[0] - least_states
        count = min(int(share * self._count), spare, MOST_EXAMPLES)
        draws = max(1, min(self._draws, MOST_EXAMPLES // max(count, 1)))
        return to_examples(example_columns(self._take(count, draws), self.safe_set))

    def designs(self, least_states: int) -> list[tuple[int, int]]:
        return [self.sizes(least_states, 1)]
