"""Tests of whether a run of yes-or-no outcomes could be independent and alike. Each returns a p-value."""

import numpy as np

from safegym.stats.binomial import cdf
from safegym.utils.validation import Array

_LONGEST_SERIES = 100_000
_MOST_EXACT_TAILS = 500
_SPLITS = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 31 / 32)


def _rarer(outcomes: Array) -> Array:
    return np.asarray(outcomes if outcomes.mean() <= 0.5 else ~outcomes)


def drift_chance(outcomes: Array) -> float:
    """The chance that the outcomes crowd as much before or after one of a few fixed points.

    Given their number, those before a point are hypergeometric. The binomial law that stands in has heavier tails.
    """
    if len(outcomes) < 4:
        return 1.0
    hits = np.cumsum(_rarer(outcomes))
    points = np.unique(np.clip(np.multiply(_SPLITS, len(hits)).astype(int), 1, len(hits) - 1))
    before, total, shares = hits[points - 1], hits[-1], points / len(hits)
    tails = np.minimum(cdf(before, total, shares), cdf(total - before, total, 1 - shares))
    return float(min(1, 2 * len(points) * tails.min()))


def cluster_chance(outcomes: Array, earlier: Array) -> float:
    """The chance that as many outcomes repeat the one at the index `earlier`, which is -1 where there is none."""
    paired = earlier >= 0
    if paired.sum() < 4:
        return 1.0
    hits = _rarer(outcomes)
    after_a_hit = hits[paired][hits[earlier[paired]]]
    misses = len(after_a_hit) - after_a_hit.sum()
    return float(cdf(misses, len(after_a_hit), 1 - hits.mean()))


def cycle_chance(outcomes: Array) -> tuple[float, int]:
    """The chance that as many outcomes repeat the one at any fixed distance before, and the likeliest distance."""
    hits = _rarer(outcomes)[:_LONGEST_SERIES]
    lags = np.arange(2, len(hits) // 2)
    if len(lags) == 0 or not hits.any():
        return 1.0, 0
    spectrum = np.fft.rfft(hits, 2 * len(hits))
    both = np.fft.irfft(spectrum * spectrum.conj())[lags].round()
    earlier = np.cumsum(hits)[len(hits) - 1 - lags]
    # An exact tail is slow, so only the distances with the most repeats for their spread get one.
    most = np.argsort((earlier * hits.mean() - both) / np.sqrt(earlier + 1), kind="stable")[:_MOST_EXACT_TAILS]
    tails = cdf(earlier[most] - both[most], earlier[most], 1 - hits.mean())
    return float(min(1, len(lags) * tails.min())), int(lags[most[tails.argmin()]])


def agreement_chance(values: Array, firsts: Array, period: int) -> float:
    """The chance that as many of the values at `firsts` equal the next one.

    They are held against any two values, and against the same neighbours one `period` apart.
    """
    if len(firsts) < 4:
        return 1.0
    counts = np.unique(values, return_counts=True)[1]
    by_chance = float(np.sum((counts / len(values)) ** 2))
    earlier = firsts[firsts + 1 + period < len(values)]
    if len(earlier):
        by_chance = max(by_chance, float(np.mean(values[earlier] == values[earlier + 1 + period])))
    differing = np.sum(values[firsts] != values[firsts + 1])
    return float(cdf(differing, len(firsts), 1 - by_chance))


def group_chance(hits: Array, sizes: Array) -> float:
    """The chance that some group's share of hits lies as far from that of all, if they have one rate."""
    rate = hits.sum() / sizes.sum()
    shares = sizes / sizes.sum()
    rarer = hits if rate <= 0.5 else sizes - hits
    tails = np.minimum(cdf(rarer, rarer.sum(), shares), cdf(rarer.sum() - rarer, rarer.sum(), 1 - shares))
    of_own_trials = np.minimum(cdf(hits, sizes, rate), cdf(sizes - hits, sizes, 1 - rate))
    # Each count is hypergeometric, and both binomial laws have heavier tails.
    return float(min(1, 2 * len(sizes) * np.minimum(tails, of_own_trials).min()))


def is_far_above(count: float, by_chance: float) -> bool:
    """Whether a count of coincidences is several times what chance gives, and no small number."""
    return bool(count > 1.8 * by_chance + 6 * np.sqrt(by_chance) + 6)
