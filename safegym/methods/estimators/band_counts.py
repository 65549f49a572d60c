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


class _Placed:
    """Some episodes, with the band of each of their time steps.

    Most counts are about an episode's last steps, so only those are listed one by one.

    Attributes:
        in_all: For each episode (a row) and band (a column), its time steps there.
        episodes, left, bands: For each of the last steps: its episode, the steps from it to the end, and its band.
    """

    def __init__(self, lengths: Array, bands: Array, count: int, last: int) -> None:
        self._shape = len(lengths), count
        cells = np.repeat(np.arange(0, len(lengths) * count, count), lengths)
        cells += bands
        self.in_all = self._counted(cells)
        listed = np.minimum(lengths, last)
        self.episodes = np.repeat(np.arange(len(lengths)), listed)
        self.left = steps_to_end(listed)
        self.bands = bands[np.repeat(np.cumsum(lengths), listed) - self.left]
        self._cells = self.episodes * count + self.bands

    def _counted(self, cells: Array) -> Array:
        return np.bincount(cells, minlength=self._shape[0] * self._shape[1]).reshape(self._shape)

    def within(self, steps: int) -> Array:
        """`in_all` for each episode's last `steps` alone."""
        return self._counted(self._cells[self.left <= steps])

    def hits_and_moments(self, endings: Array, horizon: int) -> tuple[Array, Array]:
        """X and N for each episode and band. An unknown episode gets the worst that it could have held.

        One that is over may have failed at its last step. One that was cut off may have gone on into any band.
        """
        may_have_failed = episode_failed(endings) | (endings == UNKNOWN)
        hits = self.within(horizon) * may_have_failed[:, None]
        moments = self.in_all.copy()
        cut_off = endings == GOES_ON
        if cut_off.any():
            hits[cut_off] = horizon
            moments[cut_off] += horizon - self.within(horizon - 1)[cut_off]
        return hits, moments


def hits_and_moments(batch: EpisodeRecords, bands: Array, count: int, horizon: int) -> tuple[Array, Array]:
    """For each episode and band, the time steps that a failure follows within the horizon, and all of them."""
    return _Placed(batch.lengths, bands, count, horizon).hits_and_moments(batch.endings, horizon)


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
        """The counts with some more episodes, whose time steps have these scores."""
        count = len(self.pairs)
        bands = np.zeros(len(scores), dtype=np.int8)
        for edge in edges:
            bands += scores > edge
        placed = _Placed(batch.lengths, bands, count, 2 * horizon)
        hits, moments = placed.hits_and_moments(batch.endings, horizon)
        pairs = []
        for band, earlier in enumerate(self.pairs):
            added = np.column_stack([hits[:, band], moments[:, band], np.ones(len(hits), dtype=int)])
            pairs.append(distinct_pairs(*np.vstack([earlier, added]).T))
        whole = ~episode_unknown(batch.endings)
        seen = self.seen + np.array([hits[whole].sum(axis=0), moments[whole].sum(axis=0)])

        failed = episode_failed(batch.endings)
        in_time = placed.within(2 * horizon) - placed.within(lead - 1)
        approach = self.approach.copy()
        reached = self.reached.copy()
        for kind, (episodes, visits) in enumerate(((failed, in_time), (whole & ~failed, placed.in_all))):
            near = episodes[placed.episodes] & (placed.left <= approach.shape[1])
            cells = (placed.left[near] - 1) * count + placed.bands[near]
            approach[kind] += np.bincount(cells, minlength=approach[kind].size).reshape(-1, count)
            bits = (visits[episodes] > 0) @ (1 << np.arange(count))
            reached[kind] += np.bincount(bits, minlength=1 << count)
        return BandCounts(pairs, seen, approach, reached, *self._lowest_with(batch.states, scores))

    def _lowest_with(self, states: Array, scores: Array) -> tuple[Array, Array]:
        """The states with the lowest scores, and those scores, once these are taken in."""
        rows = np.flatnonzero(scores <= (self.lowest_scores[-1] if len(self.lowest_scores) == _LOWEST else np.inf))
        if len(rows) > _LOWEST:
            rows = rows[np.argpartition(scores[rows], _LOWEST)[:_LOWEST]]
        candidates, firsts = np.unique(np.vstack([self.lowest, states[rows]]), axis=0, return_index=True)
        their_scores = np.append(self.lowest_scores, scores[rows])[firsts]
        lowest = np.argsort(their_scores, kind="stable")[:_LOWEST]
        return candidates[lowest], their_scores[lowest]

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
