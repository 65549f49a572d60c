"""How far a logged state moves in a step, which shows where a log jumps from one episode to another."""

import numpy as np

from safegym.utils.validation import Array

_SAMPLED = 50_000
_LEAST_ROWS = 3


class Motion:
    """Measures moves against those of a log's ordinary steps, each coordinate in its own spread.

    Args:
        before, after: The states on both sides of some ordinary steps.
    """

    def __init__(self, before: Array, after: Array) -> None:
        before, after = (np.nan_to_num(side[:_SAMPLED], posinf=0, neginf=0) for side in (before, after))
        self._is_known = len(before) >= 10 * _LEAST_ROWS and before.shape[1] > 0
        if self._is_known:
            spread = before.std(axis=0)
            self._scale = np.where(spread > 0, spread, np.inf)
            self._largest = np.quantile(np.abs(after - before), 0.995, axis=0)

    def distances(self, before: Array, after: Array) -> Array:
        """How far apart each pair of states is."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nan_to_num(np.abs(after - before) / self._scale).sum(axis=1))

    def jumps(self, before: Array, after: Array) -> bool:
        """Whether many of these moves are larger than any ordinary step."""
        if not self._is_known or len(before) < _LEAST_ROWS:
            return False
        with np.errstate(invalid="ignore"):
            return bool((np.abs(after - before) > 1.2 * self._largest).any(axis=1).mean() > 0.35)

    def continues(self, before: Array, after: Array, others: Array | None = None) -> bool:
        """Whether each of `before` is far nearer to its own `after` than to `others`, or else to another's."""
        if not self._is_known or len(before) < 3 * _LEAST_ROWS or self.jumps(before, after):
            return False
        if others is None:
            others = np.random.default_rng(0).permutation(after)
        own, by_chance = self.distances(before, after), self.distances(before, others)
        nearer = np.count_nonzero(own < by_chance) - np.count_nonzero(own > by_chance)
        return bool(np.median(own) < 0.6 * np.median(by_chance) and nearer > 3 * np.sqrt(len(own)))


def interleaving(states: Array) -> int | None:
    """The number of envs that take turns in these rows, if rows that far apart are alike and neighbours are not."""
    sample = np.nan_to_num(states[: 4 * _SAMPLED], posinf=0, neginf=0)
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    if len(sample) < 16 or sample.shape[1] == 0:
        return None
    sample = (sample - sample.mean(axis=0))[:, :16] / sample.std(axis=0)[:16]
    spectrum = np.fft.rfft(sample, 2 * len(sample), axis=0)
    lags = np.arange(len(sample) // 3)
    likeness = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[lags].mean(axis=1) / len(sample)
    lag = int(likeness[2:].argmax()) + 2
    near, far = (np.median(np.abs(sample[apart:] - sample[:-apart]), axis=0) for apart in (1, lag))
    # In one env, something slow is nearer between neighbours, however its other coordinates swing.
    has_a_slow_coordinate = np.any((near > 0) & (near < 0.15) & (far > near))
    return lag if far.sum() < 0.5 * near.sum() and not has_a_slow_coordinate else None
