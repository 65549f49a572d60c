"""Logged episodes as a source for `Episodes`."""

import math
from collections.abc import Generator

import numpy as np

from safegym.draws.samples import EpisodeBatch, EpisodeSource
from safegym.helpers.validation import Array
from safegym.logs.judging import JudgedEpisodes
from safegym.problem.sets import SafeSet

_BATCH_NUMBERS = 1 << 20


class LoggedEpisodes(EpisodeSource):
    """Hands out all of a log's episodes in a random order, since the log may be sorted by outcome."""

    def __init__(
        self, judged: JudgedEpisodes, safe_set: SafeSet, horizon: int | None, rng: np.random.Generator
    ) -> None:
        self._judged, self.safe_set, self.horizon = judged, safe_set, horizon
        self.dimension, self.steps = len(judged.log.names), 0
        # Sorted by their content first, so that one seed gives one result in any format and order of rows.
        starts = judged.log.states[judged.firsts, :8].astype(np.float32)
        self._order = rng.permutation(np.lexsort([judged.endings, judged.lengths, *starts.T]))

    def episodes(
        self, budget: int | None, count: int | None, seconds: float | None
    ) -> Generator[EpisodeBatch, None, None]:
        judged, order = self._judged, self._order
        numbers = np.cumsum(judged.lengths[order] + 1) * (self.dimension + 4)
        for episodes in np.split(order, np.flatnonzero(np.diff(numbers // _BATCH_NUMBERS)) + 1):
            firsts, lengths = judged.firsts[episodes], judged.lengths[episodes]
            rows = np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
            labels = {"episode": judged.log.roles["episode"][firsts] if "episode" in judged.log.roles else episodes}
            if "seed" in judged.log.roles and judged.log.header:
                labels["seed"] = judged.log.roles["seed"][firsts].astype(int)
            margins = judged.margins[rows].astype(float)
            yield EpisodeBatch(judged.log.states[rows], margins, lengths, judged.endings[episodes], labels)

    def fitting_count(self, lengths: Array, share: float) -> int | None:
        count = math.ceil(share * len(self._order))
        return count if len(lengths) >= count else None
