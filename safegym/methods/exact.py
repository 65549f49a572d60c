"""Exact: one bound for all states, from an exact binomial test on the states that had an exit."""

import bisect
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from safegym.draws.samples import Batch, Source
from safegym.errors import ArgumentError
from safegym.methods.base import Plan, StateMethod, Verdict
from safegym.models.bounds import ConstantBound
from safegym.stats.binomial import complement, trials_for_no_hit, upper_bound
from safegym.stats.rounding import percent
from safegym.utils.validation import MAX_DRAWS, MAX_STEPS, check_sample_size, integer, probability


def hit_chance(safety: float, n_draws: int) -> float:
    """q: the least chance that a state less safe than `safety` shows an exit in `n_draws` draws."""
    return -math.expm1(n_draws * math.log(safety))


@dataclass(frozen=True)
class Exact(StateMethod):
    """The bound `safety` for a fraction `state_fraction` of states, from the fewest samples.

    `n_states=None` takes the fewest that can succeed, which allow no exit. More states tolerate rare exits.
    """

    state_fraction: float = 0.95
    safety: float = 0.95
    confidence: float = 1 - 1e-6
    n_states: int | None = None
    n_draws: int = 1

    title: ClassVar[str] = "Exact"

    def __post_init__(self) -> None:
        self._check(probability, "state_fraction", "safety", "confidence")
        self._check(integer, "n_draws", high=MAX_DRAWS)
        if self.n_states is not None:
            self._check(integer, "n_states")

    def supported_fraction(self, hits: float, n_states: int, n_draws: int) -> float:
        """The fraction of states that is certified when `hits` of the sampled states had an exit."""
        return max(0.0, 1 - float(upper_bound(hits, n_states, self.confidence)) / hit_chance(self.safety, n_draws))

    def _least_states(self, n_draws: int) -> int:
        rate = complement(self.state_fraction) * hit_chance(self.safety, n_draws)
        least = trials_for_no_hit(rate, complement(self.confidence))
        return least + (self.supported_fraction(0, least, n_draws) < self.state_fraction)  # rounding may cost one more

    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        least = self._least_states(self.n_draws)
        n_states = self.n_states or least
        if n_states < least:
            raise ArgumentError(
                f"n_states={n_states:,} is too few even if no draw exits: give at least {least:,}. "
                f"It would support {self.supported(n_states, self.n_draws, dimension).guarantee()}."
            )
        check_sample_size(n_states, self.n_draws, horizon, 2 * dimension + 1)
        return Plan(
            n_states, self.n_draws, n_states * self.n_draws * horizon, self.state_fraction, self.confidence, self.safety
        )

    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        fraction = self.supported_fraction(0, n_states, n_draws)
        return Plan(n_states, n_draws, n_states * n_draws * horizon, fraction, self.confidence, self.safety)

    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        n_draws = max(self.n_draws, source.sizes(1, 1)[1])  # a file may offer more
        n_states, _ = source.sizes(self.n_states or self._least_states(n_draws), n_draws)
        samples = source.draw("exact", n_states, n_draws)
        hits = int(np.count_nonzero(samples.exits))
        fraction = self.supported_fraction(hits, n_states, n_draws)
        certified = fraction >= self.state_fraction
        details: dict[str, object] = {"hits": hits, "supported_state_fraction": fraction}
        remark = ""
        if not certified:
            details["states_to_settle"] = needed = self._states_to_settle(hits / n_states, n_states, n_draws)
            remark = self._explain(hits, n_states, n_draws, needed)
        return Verdict(
            certified, ConstantBound(self.safety), fraction, self.confidence, n_states, samples, details, remark
        )

    def _states_to_settle(self, hit_rate: float, n_states: int, n_draws: int) -> int | None:
        """The sample that would succeed about five times in six if states go on being hit at this rate."""

        def succeeds(count: int) -> bool:
            return (
                self.supported_fraction(hit_rate * count + math.sqrt(hit_rate * count), count, n_draws)
                >= self.state_fraction
            )

        counts = range(n_states, MAX_STEPS)
        return counts[bisect.bisect_left(counts, True, key=succeeds)] if succeeds(counts[-1]) else None

    def _explain(self, hits: int, n_states: int, n_draws: int, needed: int | None) -> str:
        fraction = self.supported_fraction(hits, n_states, n_draws)
        # Both statements are the one bound on the chance of a hit, so they hold together.
        excess = float(upper_bound(hits, n_states, self.confidence)) / complement(self.state_fraction)
        supported = [f"safety {percent(self.safety)} on {percent(fraction)} of states"] if fraction > 0 else []
        if excess < 1:
            supported.append(
                f"safety {percent((1 - excess) ** (1 / n_draws))} on {percent(self.state_fraction)} of states"
            )
        text = (
            f"Safety {percent(self.safety)} on {percent(self.state_fraction)} of states was asked. "
            f"The data supports {', or '.join(supported) or 'no statement of this kind'}. "
        )
        if needed:
            return text + f"A fresh run with about n_states={needed:,} ({needed * n_draws:,} draws) would settle it."
        more = "If few states are risky, a new sample with n_draws=45 may; " if n_draws < 45 else ""
        return (
            text
            + f"At this rate of exits, more states would not settle it. {more}Calibrated gives a bound for each state."
        )


def explain_shortfall(method: StateMethod, batch: Batch, needed: object) -> str:
    """What a log with too few rows for a method does support."""
    count, draws, dimension = batch.successors.shape
    exact = method if isinstance(method, Exact) else Exact()
    hits = int(np.count_nonzero(batch.exited.any(axis=1)))
    fraction = exact.supported_fraction(hits, count, draws)
    weaker = f"safety {percent(exact.safety)} on {percent(fraction)} of states" if fraction else "nothing"
    other = " Episodes would use every row of these episodes." if "episodes" in batch.counts else ""
    return (
        f"Too few rows: {method.title} needs {needed}, and the file has {count:,} with {draws:,}. At best, those "
        f"sizes buy {method.supported(count, draws, dimension).guarantee()}. With the {hits:,} states that had an "
        f"exit, Exact supports {weaker}. Record more, or ask for less.{other}"
    )
