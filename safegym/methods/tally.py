"""All that `Episodes` keeps of the episodes so far. It fits the forecast on the first, and counts on the rest."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords, EpisodeSource
from safegym.helpers.validation import Array
from safegym.methods.band_counts import BandCounts
from safegym.methods.episode_findings import Failure
from safegym.methods.warning import lowest_scores
from safegym.models.bands import FittedBands, Moments, fit_bands
from safegym.problem.rule import ENDING, episode_failed
from safegym.sampling.problem import LONGEST_FORECAST, forecast_horizon

FITTING_SHARE = 0.3
_KEPT = 200
_KEPT_OF_A_RARE_KIND = 5
_THINNED_AT = 2 * 10**6  # numbers
_DEFAULT_LEAD = 10


def lead_within(horizon: int, lead: int | None) -> int:
    """How many steps before a failure a warning must come to be in time."""
    return min(lead or _DEFAULT_LEAD, horizon)


@dataclass(frozen=True)
class Tally:
    """Each batch of episodes replaces it whole, so that Ctrl-C never finds it half changed.

    Attributes:
        last_states: Of the kept failures, just before they failed.
        unfitted: The moments that wait for the fit.
        horizon: It is known once the bands are.
        lowest: For each episode after the fit, what `lowest_scores` gives.
    """

    lengths: Array
    outcomes: Array
    sample_states: Array
    last_states: Array
    failures: tuple[Failure, ...] = ()
    unfitted: tuple[Moments, ...] = ()
    horizon: int = 0
    fitted: FittedBands | None = None
    counts: BandCounts | None = None
    lowest: tuple[Array, ...] = ()

    @staticmethod
    def none(dimension: int) -> "Tally":
        """The tally of no episode."""
        no_states = np.empty((0, dimension))
        return Tally(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int64), no_states, no_states)

    @property
    def endings(self) -> Array:
        """How each episode ended."""
        return np.asarray(self.outcomes & ENDING)

    def plus(
        self, records: EpisodeRecords, source: EpisodeSource, lead: int | None, rng: np.random.Generator
    ) -> "Tally":
        """The tally with some more episodes."""
        tally = self._with_outcomes(records, source)
        if tally.fitted is None:
            fitting_count = source.fitting_count(tally.lengths, FITTING_SHARE)
            split = len(records) if fitting_count is None else max(fitting_count - len(self.lengths), 0)
            tally = tally._with_moments(records.part(0, split), source, rng, thin=fitting_count is not None)
            if fitting_count is None:
                return tally
            tally, records = tally._fitted(fitting_count, source, rng), records.part(split)
        # The bands are fixed by here, before any episode that carries their bounds is looked at.
        assert tally.fitted is not None and tally.counts is not None
        if not (tally.fitted.bands.edges and len(records)):
            return tally
        scores, lead = tally.fitted.bands.scores(records.states, source.safe_set), lead_within(tally.horizon, lead)
        counts = tally.counts.plus(records, scores, tally.fitted.bands.edges, tally.horizon, lead)
        return dataclasses.replace(tally, counts=counts, lowest=(*tally.lowest, lowest_scores(records, scores, lead)))

    def _with_outcomes(self, records: EpisodeRecords, source: EpisodeSource) -> "Tally":
        kept = self._failures_to_keep(records, source)
        ends = np.cumsum(records.lengths)[kept[records.lengths[kept] > 0]]
        stride = max(1, len(records.states) // 50)
        return dataclasses.replace(
            self,
            lengths=np.concatenate([self.lengths, records.lengths], dtype=np.int32, casting="unsafe"),
            outcomes=np.concatenate([self.outcomes, records.outcomes], dtype=np.int64),
            failures=(*self.failures, *(failure_of(records, row, source) for row in kept)),
            sample_states=np.vstack([self.sample_states, records.states[::stride]])[:_KEPT],
            last_states=np.vstack([self.last_states, records.states[ends - 1]]),
        )

    def _failures_to_keep(self, records: EpisodeRecords, source: EpisodeSource) -> Array:
        """The first ones, leaving room for a few of each kind."""
        failing = np.flatnonzero(episode_failed(records.endings))
        reserved = min(_KEPT_OF_A_RARE_KIND, _KEPT // 2 // max(len(source.kinds), 1))
        kept = [failing[: max(0, _KEPT - reserved * len(source.kinds) - len(self.failures))]]
        for name, bit in source.kinds.items():
            wanted = reserved - sum(name in failure["kinds"] for failure in self.failures)
            kept.append(failing[records.outcomes[failing] & bit != 0][: max(0, wanted)])
        return np.unique(np.concatenate(kept))

    def _with_moments(
        self, records: EpisodeRecords, source: EpisodeSource, rng: np.random.Generator, thin: bool
    ) -> "Tally":
        longest = source.horizon or LONGEST_FORECAST
        unfitted = [*self.unfitted, Moments.of(records, longest)]
        if thin or sum(part.states.size + 3 * len(part.waits) for part in unfitted[1:]) > _THINNED_AT:
            unfitted = [Moments.thinned(unfitted, longest, rng)]
        return dataclasses.replace(self, unfitted=tuple(unfitted))

    def _fitted(self, fitting_count: int, source: EpisodeSource, rng: np.random.Generator) -> "Tally":
        horizon = source.horizon or forecast_horizon(int(self.lengths[:fitting_count].max()))
        fitted = fit_bands(self.unfitted[0], horizon, source.safe_set, rng)
        counts = BandCounts.none(len(fitted.bands.edges) + 1, horizon, source.dimension)
        return dataclasses.replace(self, unfitted=(), horizon=horizon, fitted=fitted, counts=counts)


def failure_of(records: EpisodeRecords, row: int, source: EpisodeSource) -> Failure:
    """What is kept of one failed episode. A label such as `parameters.mass` becomes a part of `parameters`."""
    found: dict[str, Any] = {"seed": None, "step": int(records.lengths[row])}
    for label, column in records.labels.items():
        group, _, name = label.partition(".")
        if name:
            found.setdefault(group, {})[name] = column[row].tolist()
        else:
            found[label] = column[row].tolist()
    if source.kinds:
        found["kinds"] = [name for name, bit in source.kinds.items() if records.outcomes[row] & bit]
    return Failure(found)
