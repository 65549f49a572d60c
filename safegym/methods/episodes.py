"""Episodes: how often a whole episode fails and how, and a forecast of failure for each band of states."""

import bisect
import contextlib
import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from safegym.episodes.records import EpisodeSource, Limits
from safegym.errors import ArgumentError
from safegym.helpers.validation import MAX_HORIZON, MAX_STEPS, Array, integer, number, probability
from safegym.methods import warning
from safegym.methods.band_counts import distinct_pairs
from safegym.methods.base import Method
from safegym.methods.episode_findings import Band, EarlyWarning, EpisodeFindings, Kind
from safegym.methods.tally import Tally, lead_within
from safegym.models.bands import one_band
from safegym.models.bounds import BandBound
from safegym.problem import rule
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.sampling.problem import LONGEST_FORECAST, forecast_horizon
from safegym.stats.betting import upper_rate, upper_ratio
from safegym.stats.binomial import complement, upper_bound

MAX_EPISODES = 10**8

# The shares of δ. The one band of all states has its own, since whether it is used depends on the first episodes.
_LOW = 0.45
_HIGH = 0.15
_BANDS = 0.2
_ONE_BAND = 0.04
_WARNING = 0.08
_KINDS = 0.08
_FIXED_COUNT = 0.9  # of each end's share goes to the exact bound at a fixed count, and the rest to any other count


@dataclass(frozen=True)
class Forecast:
    """What `Episodes` concludes, with the bound and the states that a certificate keeps."""

    findings: EpisodeFindings
    bound: BandBound
    horizon: int
    moments: int
    sample_states: Array
    last_states: Array  # of failed episodes, just before the failure
    lowest_states: Array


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
        false_warnings: The warning is set to rise in about this share of safe episodes.
        lead: A warning is in time if it comes this many steps before the failure. It is at most the horizon.
            None means 10, or the horizon if that is shorter.
    """

    confidence: float = 0.99
    budget: int | None = None
    episodes: int | None = None
    seconds: float | None = None
    _: KW_ONLY
    require: float | None = None
    false_warnings: float = 0.1
    lead: int | None = None

    title: ClassVar[str] = "Episodes"

    def __post_init__(self) -> None:
        self._check(probability, "confidence", "false_warnings")
        for name, check, limits in (
            ("budget", integer, {"high": MAX_STEPS}),
            ("episodes", integer, {"high": MAX_EPISODES}),
            ("seconds", number, {"low": 0}),
            ("require", probability, {}),
            ("lead", integer, {"high": MAX_HORIZON}),
        ):
            if getattr(self, name) is not None:
                self._check(check, name, **limits)

    @property
    def limits(self) -> Limits:
        """Where a run stops."""
        return Limits(self.budget, self.episodes, self.seconds, may_stop_early=self.require is not None)

    def interval(self, endings: Array, fixed_count: int | None, is_complete: bool = False) -> tuple[float, float]:
        """Bounds on the chance of a safe episode. An unknown one counts against each of them.

        Args:
            fixed_count: The number of episodes that was decided on beforehand, if any.
            is_complete: Whether no other number will ever be looked at.
        """
        delta, total = complement(self.confidence), len(endings)
        exact_share = 0.0 if fixed_count is None else 1.0 if is_complete else _FIXED_COUNT

        def upper(hits: int, allowed: float) -> float:
            if total == fixed_count:
                return float(upper_bound(hits, total, 1 - allowed * exact_share))
            return upper_rate(hits, total, allowed * (1 - exact_share))

        failed, unknown = int(episode_failed(endings).sum()), int(episode_unknown(endings).sum())
        return 1 - upper(failed + unknown, _LOW * delta), upper(total - failed, _HIGH * delta)

    def episodes_to_settle(self, failure_rate: float, unknown_rate: float = 0.0, least: int = 1) -> int | None:
        """The episodes after which the requirement is met or missed, if they fail and are unknown at these rates.

        It is None if no number up to the limit would do.
        """
        assert self.require is not None
        required = self.require
        delta = complement(self.confidence)

        def is_settled(total: int) -> bool:
            low = 1 - upper_rate((failure_rate + unknown_rate) * total, total, _LOW * delta)
            high = upper_rate((1 - failure_rate) * total, total, _HIGH * delta)
            return low >= required or high < required

        counts = range(least, MAX_EPISODES + 1)
        place = bisect.bisect_left(counts, True, key=is_settled)
        return counts[place] if place < len(counts) else None

    def run(self, source: EpisodeSource, rng: np.random.Generator) -> Forecast:
        """Take episodes from the source until a limit, a settled requirement or Ctrl-C, and judge them."""
        longest_lead = source.horizon or LONGEST_FORECAST
        if self.lead and self.lead > longest_lead:
            raise ArgumentError(
                f"lead={self.lead} is longer than the horizon of {longest_lead} steps. Shorten it, or pass "
                f"horizon={self.lead} (--horizon)."
            )
        tally = Tally.none(source.dimension)
        try:
            with contextlib.closing(source.episodes(self.limits)) as batches:
                for records in batches:
                    tally = tally.plus(records, source, self.lead, rng)
                    if self._is_settled(tally, source):
                        source.stopped_by = "requirement"
                        break
        except KeyboardInterrupt:
            source.stopped_by = "interrupt"
        return self.conclude(tally, source)

    def _is_settled(self, tally: Tally, source: EpisodeSource) -> bool:
        if self.require is None or source.is_complete:
            return False
        low, high = self.interval(tally.endings, source.fixed_count(self.limits))
        return low >= self.require or high < self.require

    def conclude(self, tally: Tally, source: EpisodeSource) -> Forecast:
        """The statements that the episodes so far support."""
        lengths, endings = tally.lengths, tally.endings
        if episode_unknown(endings).all():
            if source.stopped_by == "interrupt":
                raise KeyboardInterrupt
            raise ArgumentError(source.why_none_is_known(endings))
        horizon = tally.horizon or source.horizon or forecast_horizon(int(lengths.max()))
        fitted, counts = tally.fitted, tally.counts
        if fitted and counts and fitted.bands.edges and counts.seen[1].any():
            bands = self._bands(counts.pairs, counts.seen, horizon, _BANDS / len(counts.pairs))
            moments = int(counts.seen[1].sum())
        else:
            fitted, counts = one_band(), None
            bands = self._one_band(tally, horizon, chose_horizon=source.horizon is None)
            moments = int(lengths[~episode_unknown(endings)].sum())
        lead, bounds = lead_within(horizon, self.lead), [band.bound for band in bands]
        threshold, certified_warning = self._warning(tally, lead) if counts and fitted.sees_failures else (None, None)
        failed = episode_failed(endings)
        findings = EpisodeFindings(
            episode_safety=self.interval(endings, source.fixed_count(self.limits), source.is_complete),
            n_episodes=int(np.sum(~episode_unknown(endings))),
            n_failed=int(failed.sum()),
            n_cut_off=int(np.sum(endings == rule.GOES_ON)),
            n_lost=int(np.sum(endings == rule.UNKNOWN)),
            n_unsettled=int(np.sum(endings == rule.UNSETTLED)),
            n_finished=int(np.sum(endings == rule.FINISHED)),
            n_unsafe_starts=int(np.sum(failed & (lengths == 0))),
            n_not_a_number=int(np.sum(tally.outcomes & rule.NOT_A_NUMBER != 0)),
            episode_steps=int(lengths.sum()),
            longest_episode=int(lengths.max()),
            stopped_by=source.stopped_by,
            bands=bands[::-1],
            failures=tally.failures,
            kinds={name: self._kind(tally, bit, len(source.kinds)) for name, bit in source.kinds.items()},
            model=fitted.model,
            importances=fitted.importances,
            warning_lead=lead,
            warning=certified_warning,
            no_warning=None if certified_warning else self._why_no_warning(endings, source),
            **(counts.measurements(np.array(bounds)) if counts else {}),
        )
        bound = dataclasses.replace(fitted.bands, bounds=bounds, threshold=threshold)
        lowest = counts.lowest if counts else tally.last_states[:0]
        return Forecast(findings, bound, horizon, moments, tally.sample_states, tally.last_states, lowest)

    def _bands(self, pairs: list[Array], seen: Array, horizon: int, share_of_delta: float) -> list[Band]:
        allowed, bands = share_of_delta * complement(self.confidence), []
        for rows, hits, moments in zip(pairs, *seen, strict=True):
            bands.append(
                Band(
                    bound=1 - upper_ratio(rows[:, 0], rows[:, 1], rows[:, 2], horizon, allowed),
                    share=float(moments / max(seen[1].sum(), 1)),
                    measured=float(1 - hits / moments) if moments else None,
                    most_moments=int(rows[:, 1].max(initial=0)),
                )
            )
        return bands

    def _one_band(self, tally: Tally, horizon: int, chose_horizon: bool) -> list[Band]:
        lengths, failed, unknown = tally.lengths, episode_failed(tally.endings), episode_unknown(tally.endings)
        hits = np.minimum(lengths, horizon) * failed
        # An unknown episode is given the worst that it could have held.
        worst_moments = np.where(unknown, lengths + horizon - np.minimum(lengths, horizon - 1), lengths)
        pairs = distinct_pairs(np.where(unknown, horizon, hits), worst_moments)
        seen = np.array([[hits.sum()], [lengths[~unknown].sum()]])
        return self._bands([pairs], seen, horizon, _ONE_BAND / (LONGEST_FORECAST if chose_horizon else 1))

    def _kind(self, tally: Tally, bit: int, n_kinds: int) -> Kind:
        total, hits = len(tally.outcomes), int(np.sum(tally.outcomes & bit != 0))
        allowed = _KINDS * complement(self.confidence) / (2 * n_kinds)
        low = 1 - upper_rate(total - hits, total, allowed)
        return Kind(
            n_failed=hits, low=low, high=upper_rate(hits + int(episode_unknown(tally.endings).sum()), total, allowed)
        )

    def _warning(self, tally: Tally, lead: int) -> tuple[float | None, EarlyWarning | None]:
        lowest = np.concatenate(tally.lowest)
        fitted_on = len(tally.outcomes) - len(lowest)
        endings = tally.endings[fitted_on:]
        threshold = warning.set_threshold(lowest, endings, fitted_on, self.false_warnings)
        if threshold is None:
            return None, None
        later, delta = slice(threshold.episodes, None), _WARNING * complement(self.confidence)
        certified = warning.certify_warning(lowest[later], endings[later], threshold.score, lead, delta)
        return threshold.score if certified else None, certified

    def _why_no_warning(self, endings: Array, source: EpisodeSource) -> str:
        if not source.dimension:
            return "There is no warning, since the state has no numbers. Pass features= (--features)."
        failed = int(episode_failed(endings).sum())
        safe = int(np.sum(~episode_unknown(endings))) - failed
        enough = 10 * warning.LEAST_FAILED, 7 * warning.safe_episodes_needed(self.false_warnings)
        if failed >= enough[0] and safe >= enough[1]:
            return "There is no warning, since the states show nothing of a failure to come. Try other features=."
        return (
            f"There is no warning, since {failed:,} failed and {safe:,} safe episodes are too few to learn one from. "
            f"About {enough[0]} failed and {enough[1]:,} safe ones would be enough."
        )
