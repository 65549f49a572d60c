"""The sampler of whole episodes: it hands them out in order of index, whatever order they finish in."""

import contextlib
import itertools
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from safegym.draws.sampler import RunChunks, Seen, progress_bar
from safegym.draws.samples import LONGEST_EPISODE, Columns, EpisodeBatch, EpisodeSource
from safegym.episodes import loop as by_whole_episodes
from safegym.episodes.rounds import Lengths, next_round
from safegym.errors import ArgumentError
from safegym.execution.chunks import Chunk, Route
from safegym.execution.live import LiveProblem
from safegym.helpers.validation import MAX_STEPS, Array
from safegym.problem.rule import GOES_ON

STAGE = "episodes"
_COMPARED_EPISODES = 2000
_ANNOUNCED_SECONDS = 20


class EpisodeSampler(EpisodeSource):
    """Runs the episodes of a checked problem.

    Args:
        run_chunks: Runs chunks, wherever that is, and yields their columns in order.
        seen: It already holds the steps of the checks.
        plan: What an earlier run in the same folder decided, which this one keeps to and adds to.
        keep_plan: Stores `plan` after a change.
    """

    def __init__(
        self,
        live: LiveProblem,
        route: Route,
        run_chunks: RunChunks,
        seen: Seen,
        *,
        seed: int,
        progress: bool | None,
        stage: str,
        horizon_given: bool,
        plan: dict[str, Any],
        keep_plan: Callable[[dict[str, Any]], None] | None,
    ) -> None:
        self._route, self._run_chunks, self._seed, self._progress = route, run_chunks, seed, progress
        self._plan, self._keep_plan, self.seen = plan, keep_plan or (lambda plan: None), seen
        self._stage, self._task = stage, by_whole_episodes.sample
        self._time_limit = live.time_limit or LONGEST_EPISODE
        self.safe_set, self.dimension = live.problem.rule.safe_set, live.problem.dimension
        self.horizon = live.problem.horizon if horizon_given or live.time_limit else None
        self.side_by_side, self._sets_states = route.copies, live.problem.sets_states
        self._compared: list[tuple[int, int]] = []  # the age and the digest of the first episodes
        self._began = time.time()

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.seen.counts["steps"]

    def _chunks(
        self, budget: int | None, count: int | None, seconds: float | None
    ) -> Generator[tuple[Chunk, Columns], None, None]:
        """Each chunk and its columns, until the first of the limits."""
        self._adopt_limits(budget, count, seconds)
        self._began, checks, lengths, first = time.time(), self.steps, Lengths(), 0
        deadline = self._began + (seconds or math.inf)
        total, unit = (budget, " steps") if budget else (count, " episodes")
        with progress_bar(self._progress, total, STAGE, unit) as bar:
            for number in itertools.count():
                if number == len(self._plan["rounds"]):
                    steps_left = (budget or MAX_STEPS) - checks - lengths.total
                    sizes = {"time_limit": self._time_limit, "copies": self._route.copies, "dimension": self.dimension}
                    planned = next_round(lengths, steps_left, (count or MAX_STEPS) - lengths.count, **sizes)
                    if not planned:
                        return
                    self._plan["rounds"].append(planned)
                    self._keep_plan(self._plan)
                chunks = [
                    Chunk(self._task, self._seed, self._stage, first + index, size, step_limit=limit, deadline=deadline)
                    for index, (size, limit) in enumerate(self._plan["rounds"][number])
                ]
                with contextlib.closing(self._run_chunks(chunks)) as results:
                    for chunk, columns in zip(chunks, results, strict=True):
                        self.seen.take_from(columns)
                        self._check_envs_differ(columns)
                        lengths = lengths.plus(columns["lengths"])
                        bar.update(int(columns["steps"][0]) if budget else len(columns["lengths"]))
                        if columns["interrupted"][0] or time.time() > deadline:
                            self.stopped_by = "interrupt" if columns["interrupted"][0] else "clock"
                        yield chunk, columns
                        if self.stopped_by != "limit":
                            return
                first += len(chunks)
                if number == 1 and bar.disable and self._progress is None:
                    self._announce(max(lengths.total / (budget or math.inf), lengths.count / (count or math.inf)))

    def _adopt_limits(self, budget: int | None, count: int | None, seconds: float | None) -> None:
        limits = {"budget": budget, "episodes": count, "seconds": seconds}
        self._plan.setdefault("first_limits", limits)
        self._plan.setdefault("rounds", [])
        for name in ("budget", "episodes"):
            earlier, now = self._plan.get("limits", limits)[name], limits[name]
            if earlier and now and now < earlier:
                raise ArgumentError(f"run_dir holds a run with {name}={earlier:,}. Give that or more, or a new folder.")
        self._plan["limits"] = limits

    def _announce(self, share_done: float) -> None:
        seconds = (time.time() - self._began) * (1 / share_done - 1) if share_done else 0
        if seconds > _ANNOUNCED_SECONDS:
            left = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
            print(f"safegym: about {left} to go. Ctrl-C gives the result of the episodes so far.", file=sys.stderr)

    def _check_envs_differ(self, columns: Columns) -> None:
        """Refuse envs that all run the same series of episodes, as those with a hidden constant seed do."""
        if len(self._compared) >= _COMPARED_EPISODES:
            return
        whole = (columns["endings"] != GOES_ON) & (columns["ages"] >= 0)
        self._compared += zip(columns["ages"][whole].tolist(), columns["digests"][whole].tolist(), strict=True)

        def pairs(keys: Any) -> int:
            return sum(math.comb(size, 2) for size in Counter(keys).values())

        alike_in_age, equal_in_both = pairs(age for age, _ in self._compared), pairs(self._compared)
        others = math.comb(len(self._compared), 2) - alike_in_age
        if others and equal_in_both > 0.9 * alike_in_age:
            by_chance = (pairs(digest for _, digest in self._compared) - equal_in_both + 1) / (others + 1)
            repeats = len(self._compared) - len(set(self._compared))
            if by_chance**repeats < 1e-12 and by_chance < 0.6:
                raise ArgumentError(
                    "Separate envs run the very same episodes one after another, so these are not independent. Each "
                    "has a generator that starts alike and that no seed reaches. Seed it in reset, or use one env: "
                    "copies=1, no workers and no earlier run_dir."
                )

    def episodes(
        self, budget: int | None, count: int | None, seconds: float | None
    ) -> Generator[EpisodeBatch, None, None]:
        held = None
        with contextlib.closing(self._chunks(budget, count, seconds)) as chunks:
            for chunk, columns in chunks:
                # A cut-off episode drops all that come after it. If the run goes on, it counts against it instead.
                if held is not None:
                    yield held
                size = len(columns["lengths"])
                places = np.column_stack([np.full(size, chunk.index), np.full(size, chunk.n_states), np.arange(size)])
                labels = {"seed": columns["seeds"], "place": places}  # its chunk, that chunk's size, its slot there
                labels |= {"start": columns["starts"]} if self._sets_states else {}
                batch = EpisodeBatch(
                    columns["states"], columns["margins"], columns["lengths"], columns["endings"], labels
                )
                whole = int(np.argmax(np.append(batch.endings, GOES_ON) == GOES_ON))
                held = batch.part(whole) if whole < size else None
                yield batch.part(0, whole)

    def whole_chunks(self, count: int) -> Iterator[Columns]:
        """`count` episodes with their last states, actions and rewards too, for a file."""
        self._task = by_whole_episodes.record
        for _, columns in self._chunks(None, count, None):
            if self.stopped_by == "interrupt":
                raise KeyboardInterrupt
            yield columns

    def fitting_count(self, lengths: Array, share: float) -> int | None:
        if "fitting_count" not in self._plan:
            limits = self._plan["first_limits"]
            counts = [math.ceil(share * (limits["episodes"] or MAX_STEPS))]
            if limits["budget"]:
                counts.append(int(np.searchsorted(np.cumsum(lengths.clip(1)), share * limits["budget"])) + 1)
            if time.time() - self._began > share * (limits["seconds"] or math.inf):
                counts.append(len(lengths))
            if min(counts) > len(lengths):
                return None
            self._plan["fitting_count"] = min(counts)
            self._keep_plan(self._plan)
        return int(self._plan["fitting_count"]) if self._plan["fitting_count"] <= len(lengths) else None

    def count_was_fixed(self, count: int) -> bool:
        fixed = {"budget": None, "episodes": count, "seconds": None}
        return bool(self._plan["first_limits"] == self._plan["limits"] == fixed)
