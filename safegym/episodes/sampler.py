"""The sampler of whole episodes: it hands them out in order of index, whatever order they finish in."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, Protocol

import numpy as np

from safegym.episodes.records import EpisodeRecords, EpisodeSource, Limits
from safegym.episodes.rounds import Lengths, next_batched_round, next_round
from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_STEPS, Array
from safegym.sampling.chunks import Chunk, Columns
from safegym.sampling.live import LiveProblem
from safegym.sampling.problem import DEFAULT_BUDGET
from safegym.sampling.progress import announcing_the_time, progress_bar

_MOMENTS_AT_ONCE = 1 << 18


class Supervisor(Protocol):
    """Makes and runs the sampler's chunks, and checks what they give."""

    @property
    def steps_in_the_budget(self) -> int:
        """What the run has spent of its budget."""

    def chunk(self, index: int, first: int, count: int, step_limit: float, deadline: float) -> Chunk:
        """The chunk that has this index, and begins with the episode `first`."""

    def run_chunks(self, chunks: list[Chunk]) -> Generator[Columns, None, None]:
        """Their columns, in order."""

    def inspect(self, chunk: Chunk, columns: Columns, records: EpisodeRecords) -> None:
        """Count and check a chunk before its episodes are used."""

    def steps_to_keep(self) -> int:
        """The steps that must be left for the checks."""

    def steps_under_way(self) -> float:
        """A count that rises with each step, also in the middle of a chunk."""


class EpisodeSampler(EpisodeSource):
    """Plans the episodes of a problem in rounds. Asked again with wider limits, it goes on where it stopped.

    Args:
        plan: What an earlier run in the same folder decided, which this one keeps to and adds to.
        keep_plan: Stores `plan` after a change.
    """

    def __init__(
        self,
        live: LiveProblem,
        supervisor: Supervisor,
        *,
        copies: int,
        horizon: int | None,
        progress: bool | None,
        plan: dict[str, Any],
        keep_plan: Callable[[], None],
    ) -> None:
        self.live = live
        self._supervisor = supervisor
        self._copies = copies
        self._progress = progress
        self._plan = plan
        self._keep_plan = keep_plan
        self.safe_set = live.problem.rule.safe_set
        self.kinds = live.problem.rule.kinds
        self.dimension = live.problem.dimension
        self.horizon = horizon
        self.limits = Limits()
        self.lengths = Lengths()
        self._rounds_done = self._chunks_done = self._next_episode = 0
        self._held: EpisodeRecords | None = None
        self._began = time.time()

    def episodes(self, limits: Limits) -> Generator[EpisodeRecords, None, None]:
        self._adopt(limits)
        with contextlib.closing(self._chunks()) as chunks:
            for records in chunks:
                # A cut-off episode drops all that come after it. If the run goes on, it counts against it instead.
                if self._held is not None:
                    yield from _in_parts(self._held, len(self._held))
                whole = records.whole
                self._held = records.part(whole) if whole < len(records) else None
                yield from _in_parts(records, whole)

    def _adopt(self, limits: Limits) -> None:
        self.limits = limits
        stated = {"budget": limits.steps, "episodes": limits.episodes, "seconds": limits.seconds}
        self._plan.setdefault("first_limits", stated | {"may_stop_early": limits.may_stop_early})
        self._plan.setdefault("rounds", [])
        for name in () if limits.may_widen else ("budget", "episodes"):
            earlier, now = self._plan.get("limits", stated)[name], stated[name]
            if earlier and now and now < earlier:
                raise ArgumentError(f"run_dir holds a run with {name}={earlier:,}. Give that or more, or a new folder.")
        self._plan["limits"] = stated

    def _chunks(self) -> Generator[EpisodeRecords, None, None]:
        limits, supervisor = self.limits, self._supervisor
        self._began = time.time()
        deadline = self._began + (limits.seconds or math.inf)
        with contextlib.ExitStack() as stack:
            total, unit = (limits.steps, " steps") if limits.steps else (limits.episodes, " episodes")
            bar = stack.enter_context(progress_bar(self._progress, total, "episodes", unit))
            if self._progress is not False and not limits.seconds:
                stack.enter_context(announcing_the_time(supervisor.steps_under_way, self.expected_steps))
            while sizes := self._next_round():
                chunks, first = [], self._next_episode
                for index, (count, step_limit) in enumerate(sizes, self._chunks_done):
                    chunks.append(supervisor.chunk(index, first, count, step_limit, deadline))
                    first += count
                results = stack.enter_context(contextlib.closing(supervisor.run_chunks(chunks)))
                for chunk, columns in zip(chunks, results, strict=True):
                    records = self._taken_from(chunk, columns)
                    bar.update(int(columns["steps"][0]) if limits.steps else len(records))
                    if columns["interrupted"][0] or time.time() > deadline:
                        self.stopped_by = "interrupt" if columns["interrupted"][0] else "clock"
                    supervisor.inspect(chunk, columns, records)
                    yield records
                    if self.stopped_by != "limit":
                        return
                self._rounds_done += 1

    def _taken_from(self, chunk: Chunk, columns: Columns) -> EpisodeRecords:
        records = EpisodeRecords.from_columns(columns)
        slots = np.arange(len(records))
        # Its chunk, that chunk's size and its place there let `replay` run its neighbours again.
        places = np.column_stack([np.full(len(records), chunk.index), np.full(len(records), chunk.n_states), slots])
        records = records.with_labels(episode=self._next_episode + slots, place=places)
        self.lengths = self.lengths.plus(records.lengths)
        self._chunks_done += 1
        self._next_episode += chunk.n_states
        return records

    def _next_round(self) -> list[tuple[int, int]]:
        rounds, limits, live = self._plan["rounds"], self.limits, self.live
        if limits.may_widen and self.lengths.count >= (limits.episodes or MAX_STEPS):
            return []  # a run folder's further rounds wait for the limits that they were planned under
        if self._rounds_done == len(rounds):
            spent = self._supervisor.steps_in_the_budget + self._supervisor.steps_to_keep()
            steps_left = (limits.steps or MAX_STEPS) - spent
            episodes_left = (limits.episodes or MAX_STEPS) - self.lengths.count
            if live.batched:
                if not rounds and not limits.budget:  # the default budget grows to hold an episode of each slot
                    steps_left = MAX_STEPS
                slots = live.simulator.size
                planned = next_batched_round(
                    self.lengths, steps_left, episodes_left, slots=slots, dimension=self.dimension
                )
            else:
                planned = next_round(
                    self.lengths,
                    steps_left,
                    episodes_left,
                    time_limit=live.time_limit or live.longest_episode,
                    copies=self._copies,
                    dimension=self.dimension,
                )
            if not planned:
                return []
            rounds.append(planned)
            self._keep_plan()
        return list(rounds[self._rounds_done])

    def expected_steps(self) -> float:
        """About how many steps the run will take in all."""
        limits = self.limits
        length = self.lengths.mean or self.live.time_limit or 0
        by_count = limits.episodes * length if limits.episodes else math.inf
        steps = min(limits.steps or math.inf, by_count)
        return steps if math.isfinite(steps) else max(DEFAULT_BUDGET, self.lengths.total)

    def fitting_count(self, lengths: Array, share: float) -> int | None:
        if "fitting_count" not in self._plan:
            if self.limits.may_widen:
                return None
            limits = self._plan["first_limits"]
            counts = [math.ceil(share * (limits["episodes"] or MAX_STEPS))]
            if limits["budget"]:
                counts.append(int(np.searchsorted(np.cumsum(lengths.clip(1)), share * limits["budget"])) + 1)
            if time.time() - self._began > share * (limits["seconds"] or math.inf):
                counts.append(len(lengths))
            if min(counts) > len(lengths):
                return None
            self._plan["fitting_count"] = min(counts)
            self._keep_plan()
        return int(self._plan["fitting_count"]) if self._plan["fitting_count"] <= len(lengths) else None

    def fit_after(self, count: int) -> None:
        """Have the forecast fitted on this many of the first episodes, unless that is decided already."""
        self._plan.setdefault("fitting_count", count)
        self._keep_plan()

    def fixed_count(self, limits: Limits) -> int | None:
        """A folder's first run has spent its δ in one way, and every later one must keep to that."""
        first = self._plan.get("first_limits")
        return Limits(**first).fixed_count if first else limits.fixed_count


def _in_parts(records: EpisodeRecords, count: int) -> Iterator[EpisodeRecords]:
    """The first episodes of a chunk, in parts that a method can work on in little memory."""
    blocks = np.cumsum(records.lengths[:count]) // _MOMENTS_AT_ONCE
    edges = [0, *(np.flatnonzero(np.diff(blocks)) + 1), count]
    for first, last in itertools.pairwise(edges):
        if last > first:
            yield records.part(first, last)
