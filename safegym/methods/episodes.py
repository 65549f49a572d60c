"""Episodes: how often a whole episode fails, and a forecast of failure for each band of states."""

import contextlib
import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from safegym.draws.samples import DEFAULT_BUDGET, LONGEST_FORECAST, EpisodeBatch, EpisodeSource, forecast_horizon
from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_STEPS, Array, integer, number, probability
from safegym.methods.band_counts import BandCounts, distinct_pairs, warning_lead
from safegym.methods.base import Method
from safegym.models.bands import FittedBands, Moments, fit_bands, one_band
from safegym.models.bounds import BandBound
from safegym.problem.rule import FINISHED, GOES_ON, UNSETTLED, episode_failed
from safegym.stats.betting import upper_rate, upper_ratio
from safegym.stats.binomial import complement, upper_bound
from safegym.stats.independence import cluster_chance, drift_chance

MAX_EPISODES = 10**8
_FITTING_SHARE = 0.3
_KEPT = 200
_THINNED_AT = 2 * 10**6  # numbers
_DEPENDENCE_LEVEL = 1e-3 / 3

# The shares of δ. The one band of all states has its own, since whether it is used depends on the first episodes.
_LOW, _HIGH, _BANDS, _ONE_BAND = 0.45, 0.15, 0.3, 0.1
_FIXED_COUNT = 0.9  # of each end's share goes to the exact bound at a fixed count, and the rest to stopping early


@dataclass(frozen=True)
class Forecast:
    """What `Episodes` concludes. `details` holds the episode's interval, the bands and the failures."""

    bound: BandBound
    horizon: int
    moments: int
    details: dict[str, Any]
    doubts: list[str]
    sample_states: Array
    last_states: Array  # of failed episodes, just before the failure
    lowest_states: Array


@dataclass(frozen=True)
class _Progress:
    """The episodes so far. Each batch replaces it whole, so that Ctrl-C never finds it half changed."""

    lengths: Array
    endings: Array
    sample_states: Array
    last_states: Array
    failures: tuple[dict[str, Any], ...] = ()
    unfitted: tuple[Moments, ...] = ()
    horizon: int = 0  # known once the bands are
    fitted: FittedBands | None = None
    counts: BandCounts | None = None


@dataclass(frozen=True)
class Episodes(Method):
    """Bounds the chance that a whole episode has no failure, and forecasts failure, from plain episodes.

    It stops at the first limit given; with none, at 200,000 steps. Ctrl-C gives the result of the episodes so far.

    Args:
        confidence: The chance that all of its statements hold together.
        budget: The most simulator steps to spend.
        episodes: The most episodes to run.
        seconds: The most time to spend on running them.
        require: Stop as soon as it is settled whether an episode is safe with at least this probability.
    """

    confidence: float = 0.99
    budget: int | None = None
    episodes: int | None = None
    seconds: float | None = None
    _: KW_ONLY
    require: float | None = None

    title: ClassVar[str] = "Episodes"

    def __post_init__(self) -> None:
        self._check(probability, "confidence")
        for name, check, limits in (
            ("budget", integer, {"high": MAX_STEPS}),
            ("episodes", integer, {"high": MAX_EPISODES}),
            ("seconds", number, {"low": 0}),
            ("require", probability, {}),
        ):
            if getattr(self, name) is not None:
                self._check(check, name, **limits)

    @property
    def step_limit(self) -> int | None:
        """The budget that is in force."""
        return self.budget or (None if self.episodes or self.seconds else DEFAULT_BUDGET)

    def interval(self, failed: int, cut_off: int, total: int, fixed_count: bool = False) -> tuple[float, float]:
        """Bounds on the chance of a safe episode. One that was cut off counts against each of them."""
        delta, share = (
            complement(self.confidence),
            _FIXED_COUNT if self.episodes and not (self.budget or self.seconds or self.require) else 0,
        )

        def upper(hits: int, allowed: float) -> float:
            if fixed_count and share:
                return float(upper_bound(hits, total, 1 - allowed * share))
            return upper_rate(hits, total, allowed * (1 - share))

        return 1 - upper(failed + cut_off, _LOW * delta), upper(total - failed, _HIGH * delta)

    def run(self, source: EpisodeSource, rng: np.random.Generator) -> Forecast:
        """Take episodes from the source until a limit, a settled requirement or Ctrl-C, and judge them."""
        no_states = np.empty((0, source.dimension))
        progress = _Progress(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int8), no_states, no_states)
        try:
            with contextlib.closing(source.episodes(self.step_limit, self.episodes, self.seconds)) as batches:
                for batch in batches:
                    if len(batch.lengths):
                        progress = _with_batch(progress, batch, source, rng)
                    if self._is_settled(progress.endings):
                        source.stopped_by = "requirement"
                        break
        except KeyboardInterrupt:
            source.stopped_by = "interrupt"
        if (progress.endings == GOES_ON).all():
            if source.stopped_by == "interrupt":
                raise KeyboardInterrupt
            raise ArgumentError(
                f"No episode was over within the limit, after {source.steps:,} steps. Raise the budget or the "
                "seconds, or give the env a time limit (max_episode_steps)."
            )
        return self._conclude(progress, source)

    def _is_settled(self, endings: Array) -> bool:
        if self.require is None or len(endings) == 0:
            return False
        low, high = self.interval(int(episode_failed(endings).sum()), int(np.sum(endings == GOES_ON)), len(endings))
        return low >= self.require or high < self.require

    def _conclude(self, progress: _Progress, source: EpisodeSource) -> Forecast:
        lengths, endings, delta = progress.lengths, progress.endings, complement(self.confidence)
        failed, cut_off = episode_failed(endings), endings == GOES_ON
        horizon = progress.horizon or source.horizon or forecast_horizon(int(lengths.max()))
        fitted, counts = progress.fitted, progress.counts
        if fitted and counts and fitted.bands.edges and counts.seen[1].any():
            pairs, (hits, moments), allowed = counts.pairs, counts.seen, _BANDS * delta / len(counts.pairs)
        else:
            fitted, counts, last = one_band(), None, np.minimum(lengths, horizon)
            worst = np.where(cut_off, lengths + horizon - np.minimum(lengths, horizon - 1), lengths)
            pairs = [distinct_pairs(np.where(cut_off, horizon, last * failed), worst)]
            hits, moments = np.array([[last[failed].sum()], [lengths[~cut_off].sum()]])
            allowed = _ONE_BAND * delta / (1 if source.horizon else LONGEST_FORECAST)  # the episodes may have set it
        bounds = [1 - upper_ratio(*rows.T, horizon, allowed) for rows in pairs]  # type: ignore[call-arg]
        bands = [
            {
                "bound": bound,
                "share": float(seen / max(moments.sum(), 1)),
                "measured": float(1 - failing / seen) if seen else None,
                "most_moments": int(rows[:, 1].max(initial=0)),
            }
            for bound, failing, seen, rows in zip(bounds, hits, moments, pairs, strict=True)
        ]
        fixed_count = source.count_was_fixed(len(endings)) and source.stopped_by == "limit"
        details = {
            "episode_safety": self.interval(int(failed.sum()), int(cut_off.sum()), len(endings), fixed_count),
            "episodes": int(np.sum(~cut_off)),
            "failed_episodes": int(failed.sum()),
            "unsettled_episodes": int(np.sum(endings == UNSETTLED)),
            "finished_episodes": int(np.sum(endings == FINISHED)),
            "unsafe_starts": int(np.sum(failed & (lengths == 0))),
            "cut_off_episodes": int(cut_off.sum()),
            "episode_steps": int(lengths.sum()),
            "longest_episode": int(lengths.max()),
            "stopped_by": source.stopped_by,
            "bands": bands[::-1],
            "failures": progress.failures,
            "model": fitted.model,
            "importances": fitted.importances,
            "warning_lead": warning_lead(horizon),
            **(counts.measurements(np.array(bounds)) if counts else {}),
        }
        return Forecast(
            dataclasses.replace(fitted.bands, bounds=bounds),
            horizon,
            int(moments.sum()),
            details,
            _doubts(failed[~cut_off], source.side_by_side),
            progress.sample_states,
            progress.last_states,
            counts.lowest if counts else progress.last_states[:0],
        )


def _with_batch(progress: _Progress, batch: EpisodeBatch, source: EpisodeSource, rng: np.random.Generator) -> _Progress:
    earlier, ends = len(progress.lengths), np.cumsum(batch.lengths)
    failing = np.flatnonzero(episode_failed(batch.endings))[: _KEPT - len(progress.failures)]
    failures = [
        {
            "seed": None,
            "step": int(batch.lengths[row]),
            **{name: column[row].tolist() for name, column in batch.labels.items()},
        }
        for row in failing
    ]
    stride = max(1, len(batch.states) // 50)
    progress = dataclasses.replace(
        progress,
        lengths=np.concatenate([progress.lengths, batch.lengths], dtype=np.int32, casting="unsafe"),
        endings=np.concatenate([progress.endings, batch.endings], dtype=np.int8, casting="unsafe"),
        failures=(*progress.failures, *failures),
        sample_states=np.vstack([progress.sample_states, batch.states[::stride]])[:_KEPT],
        last_states=np.vstack([progress.last_states, batch.states[ends[failing[batch.lengths[failing] > 0]] - 1]]),
    )
    if progress.fitted is None:
        fitting_count, longest = (
            source.fitting_count(progress.lengths, _FITTING_SHARE),
            source.horizon or LONGEST_FORECAST,
        )
        split = len(batch.lengths) if fitting_count is None else max(fitting_count - earlier, 0)
        unfitted = [*progress.unfitted, Moments.of(batch.part(0, split), longest)]
        if (
            fitting_count is not None
            or sum(part.states.size + 3 * len(part.waits) for part in unfitted[1:]) > _THINNED_AT
        ):
            unfitted = [Moments.thinned(unfitted, longest, rng)]
        if fitting_count is None:
            return dataclasses.replace(progress, unfitted=tuple(unfitted))
        horizon = source.horizon or forecast_horizon(int(progress.lengths[:fitting_count].max()))
        fitted = fit_bands(unfitted[0], horizon, source.safe_set, rng)
        counts = BandCounts.none(len(fitted.bands.edges) + 1, horizon, source.dimension)
        progress = dataclasses.replace(progress, unfitted=(), horizon=horizon, fitted=fitted, counts=counts)
        batch = batch.part(split)
    # The bands are fixed by here, before any episode that carries their bounds is looked at.
    assert progress.fitted is not None and progress.counts is not None
    if not (progress.fitted.bands.edges and len(batch.lengths)):
        return progress
    counts = progress.counts.plus(batch, progress.fitted.bands, progress.horizon, source.safe_set)
    return dataclasses.replace(progress, counts=counts)


def _doubts(failed: Array, side_by_side: int | None) -> list[str]:
    """Signs that the episodes are not independent and alike. The order of a log shows nothing of that."""
    if side_by_side is None:
        return []
    remedy = "The statements assume that episodes are independent and alike, so do not rely on them until"
    if drift_chance(failed) < _DEPENDENCE_LEVEL:
        early, late = (half.mean() for half in np.array_split(failed, 2))
        return [
            f"Failures drift over the run: {early:.1%} of its first half failed, and {late:.1%} of its second. "
            f"{remedy} whatever learns, anneals or wears is frozen."
        ]
    for lag in {1, side_by_side}:
        if cluster_chance(failed, np.maximum(np.arange(len(failed)) - lag, -1)) < _DEPENDENCE_LEVEL:
            return [
                f"Failures cluster: one makes the next episode likelier to fail. {remedy} reset clears all history."
            ]
    return []
