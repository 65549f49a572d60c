"""The draws of one chunk: running them for a horizon, and keeping how they ended."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safegym.draws.chunks import DrawChunk
from safegym.draws.samples import Batch, example_columns, summarise
from safegym.errors import ArgumentError
from safegym.policies.base import Memory
from safegym.problem.rule import FAILED, GOES_ON, UNSETTLED, is_cut_short
from safegym.problem.sets import SetWithMemory
from safegym.problem.steps import Step
from safegym.simulators.live import LiveEnvs
from safegym.simulators.single import SingleEnv
from safegym.utils.arrays import rows_of
from safegym.utils.validation import Array, Columns


class Draws:
    """Has a row for each draw, state after state, which is filled in as the draw goes on."""

    def __init__(self, live: LiveEnvs, chunk: DrawChunk) -> None:
        self._live, self._chunk, self._rule = live, chunk, live.problem.rule
        count, dimension = chunk.n_states * chunk.n_draws, live.problem.dimension
        self.successors = np.empty((count, dimension), order="F")  # the bases read a coordinate at a time
        self.endings = np.zeros(count, dtype=np.int8)
        self.steps_left = np.zeros(count, dtype=np.int32)  # of the horizon, when the draw ended
        self.counts: Counter[str] = Counter()
        self.steps = 0
        self._lowest = self._margins = None
        if chunk.examples and live.problem.horizon > 1:
            self._lowest = np.full((count, self._rule.safe_set.clearances(np.zeros((0, dimension))).shape[1]), np.inf)
        if chunk.examples and self._rule.margin:
            self._margins = np.full(count, np.inf)

    def spend(self, steps: int = 1) -> None:
        """Count steps that are about to be taken, or refuse them past the budget."""
        if self.steps + steps > self._chunk.step_limit:
            raise ArgumentError(
                "The budget ran out before the planned samples were complete, because episodes ran longer than "
                "the first ones did. No certificate is made from fewer samples: raise the budget."
            )
        self.steps += steps

    def note(self, rows: Any, step: Step, steps_left: int) -> Any:
        """Keep the latest step of one row or of several, and return how it ended."""
        ending = self._rule.ending(step)
        self.successors[rows], self.endings[rows], self.steps_left[rows] = step.state, ending, steps_left
        if self._lowest is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                self._lowest[rows] = np.minimum(self._lowest[rows], self._rule.safe_set.clearances(step.state))
        if self._margins is not None and self._rule.margin:
            self._margins[rows] = np.minimum(self._margins[rows], self._rule.margin(step))
        return ending

    def run_horizon(
        self,
        running: list[tuple[SingleEnv, int, Array]],
        observations: Sequence[Any],
        memory: Memory,
        on_step: Callable[[SingleEnv, int, Step, int], None] | None = None,
    ) -> None:
        """Step each (single, row, start) side by side, until it ends or the horizon does."""
        live = self._live
        for steps_left in reversed(range(live.problem.horizon)):
            live.activity.at(running[0][2])
            actions, memory = live.act(observations, memory)
            self.spend(len(running))
            going_on, observations = [], []
            for slot, (single, row, start) in enumerate(running):
                live.activity.at(start)
                step = single.step(actions[slot])
                ending = self.note(row, step, steps_left)
                if on_step:
                    on_step(single, row, step, ending)
                if ending == GOES_ON and steps_left:
                    going_on.append(slot)
                    observations.append(live.seen(single, step))
            if not going_on:
                return
            running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)

    def columns(self, states: Array) -> Columns:
        """The finished draws from these states, as the chunk asks for them."""

        def grouped(rows: Any) -> Any:
            return None if rows is None else rows.reshape(len(states), self._chunk.n_draws, *rows.shape[1:])

        exited, counts = self.endings == FAILED, self.counts + Counter(steps=self.steps)
        if np.count_nonzero(self.endings) > np.count_nonzero(exited):
            cut_short = is_cut_short(self.endings, self.steps_left, self._live.problem.sets_states)
            exited = exited | cut_short
            counts["cut_short"] = int(cut_short.sum())
            counts["ended_inside"] = int(np.sum(self.endings == UNSETTLED))
            counts["ended_safely"] = int(np.sum(~exited & (self.steps_left > 0)))
        successors = grouped(self.successors)
        if self._chunk.n_draws > 1 and not counts["noisy"]:
            differing = (successors != successors[:, :1]) & ~np.isnan(successors)
            counts["noisy"] = int(differing.any() or (grouped(exited) != grouped(exited)[:, :1]).any())
        safe_set = self._rule.safe_set
        if self._chunk.memory:
            # The proofs take any barrier that is 1 after an exit, so a successor may keep the memory of its start.
            memory = np.repeat(states[:, None, self._live.problem.dimension :], self._chunk.n_draws, axis=1)
            successors = np.concatenate([successors, memory], axis=2)
            safe_set = SetWithMemory(safe_set, self._chunk.memory.box)
        batch = Batch(states, successors, grouped(exited), counts, grouped(self._lowest), grouped(self._margins))
        if self._chunk.examples:
            return example_columns(batch, safe_set)
        return summarise(batch, self._chunk.reduce)
