"""The short-term risk estimate: bands of states, each with a bound on how often no failure follows soon."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators import forecast_report
from safegym.methods.estimators.band_counts import BandCounts, distinct_pairs
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.methods.estimators.warning import WarningFlag
from safegym.models.bands import FittedBands, Moments, fit_bands, one_band
from safegym.problem.problem import LONGEST_FORECAST, forecast_horizon
from safegym.problem.rule import GOES_ON
from safegym.stats.betting import upper_ratio
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Block, Section, Table
from safegym.utils.validation import Array

_THINNED_AT = 2 * 10**6  # numbers
_DEFAULT_LEAD = 10

# The shares of δ. The one band of all states has its own, since whether it is used depends on the first episodes.
_BANDS_SHARE = 0.16
_ONE_BAND_SHARE = 0.04


class Band(Frozen):
    """A band of states: its certified `bound`, its `share` of moments, and the safety `measured` in it."""

    bound: float
    share: float
    measured: float | None
    most_moments: int


@dataclass(frozen=True)
class Forecast(Estimator):
    """Fits the bands on the first episodes, and counts on the rest. It gives their scores to the warning.

    Attributes:
        unfitted: The time steps that wait for the fit.
        horizon: It is known once the bands are.
    """

    name = "bands"
    delta_share = _BANDS_SHARE + _ONE_BAND_SHARE + WarningFlag.delta_share

    unfitted: tuple[Moments, ...] = ()
    horizon: int = 0
    fitted: FittedBands | None = None
    counts: BandCounts | None = None
    warning: WarningFlag | None = None

    def _lead(self, horizon: int) -> int:
        """How many steps before a failure a warning must come to be in time."""
        return min(self.settings.lead or _DEFAULT_LEAD, horizon)

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        if self.settings.lower_bound_only:
            return self
        if self.fitted is not None:
            return self._counting(records, outcomes)
        if outcomes.fitting_count is None:
            return self._keeping(records, thin=False)
        split = max(outcomes.fitting_count - (len(outcomes) - len(records)), 0)
        fitted = self._keeping(records.part(0, split), thin=True)._fitted(outcomes)
        # The bands are fixed by here, before any episode that carries their bounds is looked at.
        return fitted._counting(records.part(split), outcomes)

    def _keeping(self, records: EpisodeRecords, thin: bool) -> Self:
        longest = self.settings.horizon or LONGEST_FORECAST
        unfitted = [*self.unfitted, Moments.of(records, longest)]
        if thin or sum(part.states.size + 3 * len(part.waits) for part in unfitted[1:]) > _THINNED_AT:
            unfitted = [Moments.thinned(unfitted, longest, self.settings.rng)]
        return dataclasses.replace(self, unfitted=tuple(unfitted))

    def _fitted(self, outcomes: Outcomes) -> Self:
        settings = self.settings
        horizon = settings.horizon or forecast_horizon(int(outcomes.lengths[: outcomes.fitting_count].max()))
        fitted = fit_bands(self.unfitted[0], horizon, settings.rule.safe_set, settings.rng)
        counts = BandCounts.none(len(fitted.bands.edges) + 1, horizon, settings.dimension)
        warning = WarningFlag(settings, lead=self._lead(horizon))
        return dataclasses.replace(self, unfitted=(), horizon=horizon, fitted=fitted, counts=counts, warning=warning)

    def _counting(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        assert self.fitted is not None and self.counts is not None and self.warning is not None
        bands = self.fitted.bands
        if not (bands.edges and len(records)):
            return self
        scores = bands.scores(records.states, self.settings.rule.safe_set)
        counts = self.counts.plus(records, scores, bands.edges, self.horizon, self._lead(self.horizon))
        return dataclasses.replace(self, counts=counts, warning=self.warning.with_scores(records, scores))

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        settings = self.settings
        unit = delta / self.delta_share
        horizon = self.horizon or settings.horizon or forecast_horizon(int(outcomes.lengths.max()))
        warning = WarningFlag(settings, lead=self._lead(horizon))
        if self.fitted and self.counts and self.fitted.bands.edges and self.counts.seen[1].any():
            fitted = self.fitted
            counts = self.counts
            bands = _bounded_bands(counts.pairs, counts.seen, horizon, _BANDS_SHARE * unit / len(counts.pairs))
            n_steps = int(counts.seen[1].sum())
            lowest_states = counts.lowest
            measured = counts.measurements(np.array([band.bound for band in bands]))
            if fitted.sees_failures and self.warning:
                warning = self.warning
        else:
            fitted = one_band()
            horizons_tried = LONGEST_FORECAST if settings.horizon is None else 1
            bands = _one_band(outcomes, horizon, _ONE_BAND_SHARE * unit / horizons_tried)
            n_steps = int(outcomes.lengths[~outcomes.unknown].sum())
            lowest_states = np.empty((0, settings.dimension))
            measured = {}

        of_warning = dict(warning.findings(outcomes, WarningFlag.delta_share * unit))
        threshold = of_warning.pop("threshold")
        bound = dataclasses.replace(fitted.bands, bounds=[band.bound for band in bands], threshold=threshold)
        safest_first = bands[::-1]
        return {
            "bands": safest_first,
            "horizon": horizon,
            "model": fitted.model,
            "importances": fitted.importances,
            "n_states": n_steps,
            "mean_bound": sum(band.share * band.bound for band in safest_first),
            "vacuous_share": sum(band.share for band in safest_first if band.bound <= 0),
            "least_safe_states": lowest_states,
            "least_bounds": bound.values(lowest_states, settings.rule.safe_set).tolist(),
            "_bound": bound,
            **of_warning,
            **measured,
        }

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        if not wording.has_a_forecast:
            return []
        blocks = [*WarningFlag.summary(findings, wording), forecast_report.lead(findings, wording)]
        if len(findings["bands"]) > 1:
            blocks.append(forecast_report.band_table(findings))
        return blocks

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        if not wording.has_a_forecast:
            return []
        bands: list[Block] = [forecast_report.lead(findings, wording), forecast_report.band_table(findings)]
        warnings = [*WarningFlag.summary(findings, wording), *forecast_report.thresholds(findings)]
        return [
            Section("Short-term risk", bands),
            Section("Can a failure be seen coming?", warnings),
            Section("What predicts failure", forecast_report.predictors(findings, wording)),
        ]


def _bounded_bands(pairs: list[Array], seen: Array, horizon: int, delta: float) -> list[Band]:
    """Each band with its bound, which is wrong with probability at most `delta`."""
    bands = []
    for rows, hits, steps in zip(pairs, *seen, strict=True):
        band = Band(
            bound=1 - upper_ratio(rows[:, 0], rows[:, 1], rows[:, 2], horizon, delta),
            share=float(steps / max(seen[1].sum(), 1)),
            measured=float(1 - hits / steps) if steps else None,
            most_moments=int(rows[:, 1].max(initial=0)),
        )
        bands.append(band)
    return bands


def _one_band(outcomes: Outcomes, horizon: int, delta: float) -> list[Band]:
    lengths = outcomes.lengths
    unknown = outcomes.unknown
    hits = np.minimum(lengths, horizon) * outcomes.failed
    # An unknown episode is given the worst that it could have held.
    cut_off = outcomes.endings == GOES_ON
    worst_lengths = np.where(cut_off, lengths + horizon - np.minimum(lengths, horizon - 1), lengths)
    pairs = distinct_pairs(np.where(unknown, np.minimum(worst_lengths, horizon), hits), worst_lengths)
    seen = np.array([[hits.sum()], [lengths[~unknown].sum()]])
    return _bounded_bands([pairs], seen, horizon, delta)
