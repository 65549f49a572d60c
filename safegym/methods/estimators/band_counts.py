"""Counting, for each band and episode, the moments and those that a failure followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.models.bands import steps_to_end
from safegym.problem.rule import GOES_ON, UNKNOWN, episode_failed, episode_unknown
from safegym.utils.validation import Array

_LOWEST = 5
_LONGEST_APPROACH = 200


def per_episode(batch: EpisodeRecords, bands: Array, count: int, among: Any = True) -> Array:
    """For each episode (a row) and band (a column), how many of its moments `among` are in the band."""
    cells = np.repeat(np.arange(len(batch.lengths)), batch.lengths) * count + bands
    return np.bincount(cells[np.broadcast_to(among, len(cells))], minlength=len(batch.lengths) * count).reshape(
        -1, count
    )


def hits_and_moments(batch: EpisodeRecords, bands: Array, count: int, horizon: int) -> tuple[Array, Array]:
    """X and N for each episode and band. An unknown episode gets the worst that it could have held.

    One that is over may have failed at its last step. One that was cut off may have gone on into any band.
    """
    may_have_failed = episode_failed(batch.endings) | (batch.endings == UNKNOWN)
    soon = np.repeat(may_have_failed, batch.lengths) & (steps_to_end(batch.lengths) <= horizon)
    hits = per_episode(batch, bands, count, soon)
    moments = per_episode(batch, bands, count)
    cut_off = batch.endings == GOES_ON
    if cut_off.any():
        last = per_episode(batch, bands, count, steps_to_end(batch.lengths) < horizon)
        hits[cut_off] = horizon
        moments[cut_off] = (moments + horizon - last)[cut_off]
    return hits, moments


def distinct_pairs(hits: Array, moments: Array, counts: Any = 1) -> Array:
    """Rows of (X, N, how many episodes had them)."""
    keys, places = np.unique(hits.astype(np.int64) << 32 | moments, return_inverse=True)
    totals = np.bincount(places, np.broadcast_to(counts, len(places)), len(keys)).astype(np.int64)
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, totals])


@dataclass(frozen=True)
class BandCounts:
    """All that is kept of the episodes after the fit. Its size does not grow with their number.

    Attributes:
        pairs: For each band, the `distinct_pairs` that its bound is made from.
        seen: The hits and the moments of each band, in whole episodes.
        approach: For failed and for safe episodes, each band's count at each number of steps before the end.
        reached: For failed and for safe episodes, how many were in each set of bands, written as bits. For a failed
            one, only the moments that would have been a warning in time count.
        lowest, lowest_scores: The states with the lowest scores, and those scores.
    """

    pairs: list[Array]
    seen: Array
    approach: Array
    reached: Array
    lowest: Array
    lowest_scores: Array

    @staticmethod
    def none(count: int, horizon: int, dimension: int) -> "BandCounts":
        """The counts of no episode."""
        approach = np.zeros((2, min(2 * horizon, _LONGEST_APPROACH), count), dtype=int)
        pairs = [np.empty((0, 3), dtype=int)] * count
        reached = np.zeros((2, 1 << count), dtype=int)
        seen = np.zeros((2, count), dtype=int)
        return BandCounts(pairs, seen, approach, reached, np.empty((0, dimension)), np.empty(0))

    def plus(self, batch: EpisodeRecords, scores: Array, edges: list[float], horizon: int, lead: int) -> "BandCounts":
        """The counts with some more episodes, whose moments have these scores."""
        count, left, bands = len(self.pairs), steps_to_end(batch.lengths), np.searchsorted(edges, scores)
        hits, moments = hits_and_moments(batch, bands, count, horizon)
        pairs = []
        for band, earlier in enumerate(self.pairs):
            rows = np.vstack(
                [earlier, np.column_stack([hits[:, band], moments[:, band], np.ones(len(hits), dtype=int)])]
            )
            pairs.append(distinct_pairs(*rows.T))
        whole, failed = ~episode_unknown(batch.endings), episode_failed(batch.endings)
        approach, reached = self.approach.copy(), self.reached.copy()
        in_time = (left >= lead) & (left <= 2 * horizon)
        for kind, (episodes, among) in enumerate(((failed, in_time), (whole & ~failed, True))):
            near = np.repeat(episodes, batch.lengths) & (left <= approach.shape[1])
            np.add.at(approach[kind], (left[near] - 1, bands[near]), 1)
            bits = (per_episode(batch, bands, count, among)[episodes] > 0) @ (1 << np.arange(count))
            reached[kind] += np.bincount(bits, minlength=1 << count)
        rows = np.argpartition(scores, _LOWEST)[:_LOWEST] if len(scores) > _LOWEST else np.arange(len(scores))
        candidates, firsts = np.unique(np.vstack([self.lowest, batch.states[rows]]), axis=0, return_index=True)
        their_scores = np.append(self.lowest_scores, scores[rows])[firsts]
        lowest = np.argsort(their_scores, kind="stable")[:_LOWEST]
        seen = self.seen + np.array([hits[whole].sum(axis=0), moments[whole].sum(axis=0)])
        return BandCounts(pairs, seen, approach, reached, candidates[lowest], their_scores[lowest])

    def measurements(self, bounds: Array) -> dict[str, Any]:
        """How the bound behaved in these episodes, for a report. None of it is guaranteed."""
        details: dict[str, Any] = {"approach": {}, "warning_table": []}
        for name, counts in zip(("failed", "safe"), self.approach, strict=True):
            details["approach"][name] = [float(row @ bounds / row.sum()) for row in counts if row.any()]
        sets, totals = np.arange(self.reached.shape[1]), self.reached.sum(axis=1)
        details["warned_episodes"] = totals.tolist()  # failed, and safe
        for bound in np.unique(bounds[self.seen[1] > 0])[:-1]:
            warning = bounds <= bound
            alarmed = self.reached[:, sets & (warning @ (1 << np.arange(len(bounds)))) > 0].sum(axis=1)
            shares = [float(part / total) if total else None for part, total in zip(alarmed, totals, strict=True)]
            moments = float(self.seen[1][warning].sum() / self.seen[1].sum())
            details["warning_table"].append(
                {"at_most": float(bound), "in_time": shares[0], "false": shares[1], "moments": moments}
            )
        return details
