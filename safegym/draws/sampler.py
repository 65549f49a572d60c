"""The sampler of a live env: it cuts a stage into chunks, and keeps count of all that they saw."""

import contextlib
import json
import math
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from safegym.draws import by_episode, by_reset, by_vector
from safegym.draws.chunks import DrawChunk, DrawRoute, RunChunks
from safegym.draws.costs import Costs
from safegym.draws.histories import count_differences
from safegym.draws.memory import draw_starts
from safegym.draws.samples import (
    COUNTS,
    DRAW_CHOICES,
    MOST_EXAMPLES,
    Examples,
    Interest,
    Reducer,
    Samples,
    Source,
    joined,
    joined_samples,
    to_examples,
    to_samples,
)
from safegym.errors import ArgumentError
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.problem import DEFAULT_BUDGET, VISITED_STEPS
from safegym.problem.sets import SetWithMemory
from safegym.runtime.progress import progress_bar
from safegym.simulators.identity import Change
from safegym.simulators.live import LiveEnvs
from safegym.stats.independence import drift_chance
from safegym.stats.seeds import rng_for
from safegym.utils.validation import MAX_STORED_NUMBERS, Array, Columns, check_sample_size

SHARED_NOISE = (
    "The env's seed drives noise that cannot be reseeded in mid-episode: a generator out of reach, or numbers drawn "
    "ahead in reset. So only one draw of each state is sound. For more, draw all noise from the env's np_random in "
    "step; or use Episodes, which needs none of this."
)
_TASKS = {
    "vector": by_vector.sample,
    "reset": by_reset.sample,
    "snapshot": by_episode.sample,
    "replay": by_episode.sample,
}

# DrawChunk sizes fix which seed a draw gets, so changing one changes the format of run folders.
_PURE_DRAWS = 1 << 17  # with smaller arrays, threads spend their time passing the interpreter lock
_VECTOR_DRAWS = 1 << 13
_VECTOR_NUMBERS = 1 << 19
_STEPS_A_COPY = 128
_MOST_CHUNKS = 4096

_LAST_STATES = 8
_PILOT_EPISODES = 12
_PAIRED_SHARE, _RARE = 0.2, 0.01
_FIRST_ROUND, _LEAST_FOR_TWO_ROUNDS, _POOL = 0.35, 4000, 8  # the second round picks from a pool this much larger
_USEFUL_DESIGN = (600, 20)  # states and draws that can certify a risk of a few percent
_FALSE_REFUSAL = 1e-7
_ENOUGH_DIFFERENCES = 6


@dataclass
class Seen:
    """What all the chunks of a run have shown so far, beside their samples."""

    counts: Counter[str] = field(default_factory=Counter)
    changed: set[Change] = field(default_factory=set)  # the env's attributes that are state, and no settings
    errors: list[str] = field(default_factory=list)  # after which a chunk was repeated with the same seeds

    def take_from(self, columns: Columns) -> None:
        """Add a chunk's findings, and take the columns that only hold them out of it."""
        self.counts.update({name: int(columns[name][0]) for name in COUNTS if name in columns})
        self.counts["uncounted_chunks"] += "noisy" not in columns  # from a run folder of format version 1
        self.changed |= {(layer, name) for layer, name in map(json.loads, columns.pop("changed", np.array([])))}
        columns.pop("stored", None)
        self.errors += columns.pop("repeated_after", np.array([])).tolist()


def refuse_long_horizon(horizon: int) -> ArgumentError:
    """A draw that repeats its episode's future is biased, since a future that ends early is picked more often."""
    return ArgumentError(
        f"horizon={horizon} under states='visited' could understate the risk, because the env's seed drives a "
        "generator that cannot be reseeded in mid-episode. Use Episodes, horizon=1 or states='initial', or draw all "
        "noise from the env's np_random."
    )


class Sampler(Source):
    """Draws states and their successors from a checked problem.

    Args:
        run_chunks: Runs chunks, wherever that is, and yields their columns in order.
        seen: It already holds the steps of the checks, and whether they saw noise.
        single_draws: Whether the checks found noise that the draws of a state would share.
        uses_generators: Whether the checks saw the env draw from a generator that is within reach.
        stored_stages: The sizes (states, draws) of the stages that an older run folder holds, by their names.
        memory: The range of a PID's memory, whose coordinates then follow the plant's in each state.
    """

    def __init__(
        self,
        live: LiveEnvs,
        route: DrawRoute,
        run_chunks: RunChunks,
        seen: Seen,
        *,
        seed: int,
        progress: bool | None,
        single_draws: bool,
        uses_generators: bool,
        stored_stages: Mapping[str, list[tuple[int, int]]],
        memory: MemoryRange | None = None,
    ) -> None:
        self._live, self._problem, self._route, self._run_chunks = live, live.problem, route, run_chunks
        self._seed, self._progress, self._stored_stages = seed, progress, stored_stages
        self.safe_set, self.dimension = live.problem.rule.safe_set, live.problem.dimension
        self.horizon, self.seen = live.problem.horizon, seen
        self.single_draws, self._uses_generators = single_draws, uses_generators
        self._budget, self._costs = math.inf, Costs(self.horizon)
        self._outcomes: dict[int, int] = {}
        self._memory = memory
        self._prefix = ""
        if memory:
            self._prefix = "memory-"  # so that its stages have seeds and files of their own
            self.safe_set = SetWithMemory(self.safe_set, memory.box)
            self.dimension += len(memory.terms)

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.seen.counts["steps"]

    @property
    def deterministic(self) -> bool:  # type: ignore[override]
        """Whether nothing so far, in the checks or in the sample, has shown any noise."""
        signs = ("noisy", "varied", "differences", "uncounted_chunks")
        return not any(self.seen.counts[name] for name in signs)

    @property
    def chooses_states(self) -> bool:  # type: ignore[override]
        return self._problem.sets_states and not self._stored_stages

    def _chunk_states(self, n_states: int, n_draws: int) -> int:
        if self._route.kind == "vector":
            draws = _PURE_DRAWS if self._route.pure else _VECTOR_DRAWS
            return max(1, min(draws, _VECTOR_NUMBERS // self.dimension) // n_draws)
        if self._problem.states_kind == "visited":
            return max(4, self._route.copies)
        steps = _STEPS_A_COPY * min(self._route.copies, 32)
        draws = max(steps // self.horizon, self._route.copies, min(n_states * n_draws // _MOST_CHUNKS, _VECTOR_DRAWS))
        return max(1, draws // n_draws)

    def _chunks(
        self,
        stage: str,
        n_states: int,
        n_draws: int,
        reduce: Reducer | None = None,
        *,
        examples: bool = False,
        states: Array | None = None,
    ) -> Iterator[Columns]:
        """The reduced chunks of a stage, in order."""
        if n_states and not examples:
            self._check_draws(n_draws)
        check_sample_size(n_states, n_draws, self.horizon, 2 * self.dimension + 1)
        check_sample_size(1, n_draws, 1, n_draws * self.dimension)
        size, name = self._chunk_states(n_states, n_draws), f"{self._prefix}{stage}-{n_states}x{n_draws}"
        firsts = range(0, n_states, size)

        def chunk(index: int, first: int) -> DrawChunk:
            count = min(size, n_states - first)
            return DrawChunk(
                draw=_TASKS[self._route.kind],
                route=self._route,
                seed=self._seed,
                stage=name,
                index=index,
                n_states=count,
                n_draws=n_draws,
                examples=examples,
                reduce=reduce,
                step_limit=self._budget - self.steps,
                states=None if states is None else states[first : first + count],
                memory=self._memory,
            )

        with (
            progress_bar(self._progress, n_states, stage, " states") as bar,
            contextlib.closing(self._run_chunks(chunk(index, first) for index, first in enumerate(firsts))) as results,
        ):
            for first, columns in zip(firsts, results, strict=True):
                self.seen.take_from(columns)
                if self.steps > self._budget:
                    raise ArgumentError(f"Sampling overran the budget of {self._budget:,} steps: raise the budget.")
                if "outcomes" in columns:
                    self._look_for_shared_noise(columns.pop("outcomes"), n_draws)
                    self._check_draws(1 if examples else n_draws)
                bar.update(min(size, n_states - first))
                yield columns

    def _look_for_shared_noise(self, outcomes: Array, n_draws: int) -> None:
        counts = self.seen.counts
        differences = count_differences(self._outcomes, outcomes)
        counts["differences"] += differences
        counts["differences_among_repeated"] += differences if n_draws > 1 else 0
        if counts["varied"] or not counts["differences"]:
            return
        # Noise that is within reach shows between a state's draws too, but a rare event may not have yet.
        if not counts["noisy"] or counts["differences_among_repeated"] >= _ENOUGH_DIFFERENCES:
            self.single_draws = True
            if self._problem.states_kind == "visited" and self.horizon > 1 and not self._uses_generators:
                raise refuse_long_horizon(self.horizon)

    def _check_draws(self, n_draws: int) -> None:
        if self.single_draws and n_draws > 1:
            raise ArgumentError(f"{n_draws:,} draws of each state are not allowed. {SHARED_NOISE}")

    def draw(
        self, stage: str, n_states: int, n_draws: int, reduce: Reducer | None = None, *, stop_at_exit: bool = False
    ) -> Samples:
        parts = []
        for columns in self._chunks(stage, n_states, n_draws, reduce):
            parts.append(columns)
            # A pure vector env's whole stage takes moments, and its threads have run ahead anyway.
            if stop_at_exit and not self._route.pure and columns["exits"].any():
                return to_samples(joined(parts), n_draws)
        samples = to_samples(joined(parts), n_draws)
        self._check_no_drift(samples.exits > 0)
        return samples

    def draw_within_budget(
        self, stage: str, n_states: int, n_draws: int, states: Array | None = None, *, last: bool = True
    ) -> Samples:
        if stage in self._stored_stages:
            return self.draw(stage, n_states, n_draws)
        parts: list[Samples] = []
        done, most_draws = 0, 10 * n_draws if last and not self.single_draws else n_draws
        while done < n_states:
            # Each wave fits even if none of its draws ends early, and the next ones spend what that saved.
            left = int(self._budget) - self.steps
            draws = max(n_draws, self._later_draws(left, n_states - done, n_draws, most_draws) if parts else 0)
            count = min(n_states - done, self._costs.at_worst().affordable_states(left, draws))
            if last and (self._costs.draw_steps or math.inf) < 0.9 * self.horizon:
                count = min(count, self._wave(n_states - done))
            if count == 0 and parts:
                break
            chosen = None if states is None else states[done : done + max(count, 1)]
            chunks = self._chunks(f"{stage}{len(parts) or ''}", max(count, 1), draws, states=chosen)
            parts.append(to_samples(joined(list(chunks)), draws))
            done += len(parts[-1].exits)
        self._check_no_drift(parts[0].exits > 0)
        return joined_samples(parts)

    def _wave(self, n_states: int) -> int:
        """About half of the states. The last go one at a time, since no later wave can spend what they save."""
        return min(n_states, n_states // 2 + 2) if n_states > _LAST_STATES or self.begun_calibration else 1

    def _later_draws(self, left: int, n_states: int, least: int, most: int) -> int:
        """The draws for the next of some states: an even share of what is left, if the others can still get `least`."""
        costs, wave = self._costs, self._wave(n_states)
        cautious = costs.affordable_draws(left, n_states, most)
        if self.begun_calibration:  # an older run folder holds waves of those sizes
            return cautious
        spare = costs.affordable_draws(left - costs.steps(n_states - wave, least), wave, most)
        return max(cautious, min(spare, int(left / n_states / (costs.draw_steps or self.horizon))))

    def _check_no_drift(self, exited: Array) -> None:
        chance = drift_chance(exited)
        if chance < _FALSE_REFUSAL:
            early, late = (half.mean() for half in np.array_split(exited, 2))
            raise ArgumentError(
                f"The env or the policy drifts while it is sampled: {early:.1%} of the first half of the states had "
                f"an exit, and {late:.1%} of the second (p = {chance:.0e}). Freeze whatever learns, anneals or wears."
            )

    def anchors(self, count: int) -> Array:
        states = self.free_states("anchors", count)
        return self.draw("anchors", count, 1).states if states is None else states

    def free_states(self, purpose: str, count: int) -> Array | None:
        if not self._problem.sets_states:
            return None
        rng = rng_for(self._seed, self._prefix + purpose)
        with self._live.noise.borrowed():
            self._live.noise.seed_outside(rng.spawn(1)[0])
            return draw_starts(self._problem, self._memory, rng, count)

    def explore(self, budget: int | None, share: float, least_states: int, interest: Interest) -> Examples:
        self._budget = budget or math.inf
        if self._problem.states_kind == "visited":
            return self._explore_episodes(share, least_states)
        self._budget = budget or DEFAULT_BUDGET
        spare = int(self._budget) - self.steps - self._costs.steps(least_states, 1)
        steps = min(int(share * self._budget), spare)
        count = min(steps // self.horizon, self._most_examples)
        if count < 1:
            return Examples(np.empty((0, self.dimension)), np.empty(0, dtype=bool), np.empty((0, 0)), np.empty(0))
        two_rounds = self.chooses_states and count >= _LEAST_FOR_TWO_ROUNDS
        first, before = int(_FIRST_ROUND * count) if two_rounds else count, self.steps
        pairs = 0 if two_rounds else self._pairs(_PAIRED_SHARE * count)
        stages = self._stored_stages.get("fit") or [(first - 2 * pairs, 1), (pairs, 2)]
        parts = [part for sizes in stages for part in self._chunks("fit", *sizes, examples=True)]
        examples = to_examples(joined(parts))
        if not self._stored_stages:
            self._costs = self._costs.with_draws_of((self.steps - before) / len(examples.states), first - pairs)
        if not two_rounds:
            return examples
        # The first examples stay at the end, which is the part that models are compared on.
        return to_examples(joined([self._explore_further(examples, count - first, interest), *parts]))

    def _pairs(self, examples: float) -> int:
        """How many states are drawn twice, which shows whether noise is shared. Run folders hold these sizes."""
        return 0 if self.deterministic or self.single_draws else int(examples) // 2

    def _explore_further(self, examples: Examples, count: int, interest: Interest) -> Columns:
        """More examples, from the states that the first ones leave in doubt."""
        picks = examples.exited.mean() > _RARE  # with fewer exits, the first model would only mislead
        pool = self.free_states("pool", min(_POOL * count, 4 * self._most_examples) if picks else count)
        pairs = self._pairs(count * (0.5 if picks else 1.5 * _PAIRED_SHARE))
        assert pool is not None
        states = pool[: count - pairs]
        if picks:
            chances = interest(examples, pool)
            states = pool[rng_for(self._seed, "picks").choice(len(pool), count - pairs, p=chances / chances.sum())]
        parts = [
            *self._chunks("refit", pairs, 2, examples=True, states=states[:pairs]),
            *self._chunks("refit", count - 2 * pairs, 1, examples=True, states=states[pairs:]),
        ]
        return joined(parts) | {"weights": np.full(count, 0.0 if picks else 1.0)}

    @property
    def _most_examples(self) -> int:
        return min(MOST_EXAMPLES, MAX_STORED_NUMBERS // (4 * max(self.dimension, 1)))

    def _explore_episodes(self, share: float, least_states: int) -> Examples:
        began = time.perf_counter()
        parts = list(self._chunks("pilot", _PILOT_EPISODES, 1, examples=True))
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
        needed = self._costs.at_worst().steps(least_states, 1)
        spare = int(self._budget) - self.steps - needed
        if spare < 0:
            raise ArgumentError(
                f"budget={self._budget:,} is too small for episodes of about {lengths.mean():.0f} steps: "
                f"give at least {self.steps + needed:,}, or ask for a weaker guarantee."
            )
        count = int(min(share * self._budget, spare / 2, self._most_examples) / lengths.mean())
        for sizes in self._stored_stages.get("fit") or [(count, 1)]:
            parts += self._chunks("fit", *sizes, examples=True)
        self._learn_costs(parts)
        return to_examples(joined(parts))

    def _learn_costs(self, parts: list[Columns]) -> Array:
        lengths = np.concatenate([part["lengths"] for part in parts])
        longest = self._live.time_limit or VISITED_STEPS
        self._costs = Costs(self.horizon, lengths, longest, self._route.kind == "replay")
        # A draw ends with its episode, unless that ran into the time limit, which a draw may go past.
        full = np.minimum(lengths, self.horizon)
        steps = np.where(lengths < longest, full - full * (full - 1) / (2 * lengths), self.horizon)
        self._costs = self._costs.with_draws_of(float(steps.mean()), len(lengths))
        return lengths

    def designs(self, least_states: int) -> list[tuple[int, int]]:
        if "calibration" in self._stored_stages:
            self._budget += self._live.trial_steps * 2  # it was planned when the checks took fewer steps
            return self._stored_stages["calibration"]
        left, most = int(self._budget) - self.steps, MAX_STORED_NUMBERS // (2 * self.dimension + 1)
        choices = DRAW_CHOICES[: 1 if self.single_draws else None]
        sizes = [(min(self._costs.affordable_states(left, draws), most), draws) for draws in choices]
        if sizes[0][0] < least_states:
            least = self.steps + self._costs.steps(least_states, 1)
            raise ArgumentError(
                f"budget={self._budget:,} is too small for these episodes: give at least {2 * least:,}."
            )
        return [(n_states, draws) for n_states, draws in sizes if n_states >= least_states]
