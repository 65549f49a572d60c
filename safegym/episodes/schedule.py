"""How far a run has come on its route, and the sizes of the chunks that follow."""

import math

import numpy as np

from safegym.episodes.chunks import EpisodeChunk
from safegym.episodes.plan import Limits, RunPlan
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.rounds import Lengths, next_batched_round, next_round
from safegym.problem.problem import DEFAULT_BUDGET
from safegym.simulators.live import LiveEnvs
from safegym.utils.validation import MAX_STEPS


class Schedule:
    """Cuts a run into rounds of chunks. It keeps to those that the plan holds, and adds to them.

    Attributes:
        lengths: Those of the episodes so far.
        n_chunks, next_episode: How many chunks are done, and the index of the first episode after them.
    """

    def __init__(self, live: LiveEnvs, plan: RunPlan, copies: int) -> None:
        self.limits = Limits()
        self.lengths = Lengths()
        self.n_rounds = 0
        self.n_chunks = 0
        self.next_episode = 0
        self.plan = plan
        self._copies = copies
        self._slots = live.first.size if live.batched else None
        self._time_limit = live.problem.cut_after or live.time_limit
        self._longest = live.expected_end
        self._dimension = live.problem.dimension

    def next_round(self, steps_spent: int) -> list[tuple[int, int]]:
        """The episodes and the step limit of each chunk of the next round. It is empty at the end."""
        limits = self.limits
        episodes_left = (limits.episodes or MAX_STEPS) - self.lengths.count
        if limits.may_widen and episodes_left <= 0:
            return []  # a run folder's further rounds wait for the limits that they were planned under
        if self.n_rounds < len(self.plan.rounds):
            return self.plan.rounds[self.n_rounds]

        steps_left = (limits.steps or MAX_STEPS) - steps_spent
        if self._slots is None:
            sizes = next_round(
                self.lengths,
                steps_left,
                episodes_left,
                time_limit=self._longest,
                copies=self._copies,
                dimension=self._dimension,
            )
        else:
            if not self.plan.rounds and not limits.budget:
                steps_left = MAX_STEPS  # the default budget grows to hold an episode of each slot
            sizes = next_batched_round(
                self.lengths, steps_left, episodes_left, slots=self._slots, dimension=self._dimension
            )
        if sizes:
            self.plan.rounds.append(sizes)
        return sizes

    def add(self, chunk: EpisodeChunk, records: EpisodeRecords) -> EpisodeRecords:
        """Count a finished chunk, and return its records with each episode's index and place."""
        rows = np.arange(len(records))
        # Its chunk, that chunk's size and its row there let an episode be run again among its neighbours.
        places = np.column_stack([np.full(len(rows), chunk.index), np.full(len(rows), chunk.count), rows])
        self.lengths = self.lengths.plus(records.steps)
        self.n_chunks += 1
        self.next_episode += chunk.count
        return records.with_labels(episode=chunk.first + rows, place=places)

    def expected_steps(self) -> float:
        """About how many steps the run will take in all."""
        steps: float = self.limits.steps or math.inf
        if self.limits.episodes:
            steps = min(steps, self.limits.episodes * (self.lengths.mean or self._time_limit or 0))
        return steps if math.isfinite(steps) else max(DEFAULT_BUDGET, self.lengths.total)
