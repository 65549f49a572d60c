"""Each new bound alone, at a δ large enough that a fault would show."""

import numpy as np
import pytest

from safegym.stats import betting, distribution
from tests.methods.test_measures import LAWS
from tests.systems import at_most

TRIALS = 150
COUNTS = (20, 80, 320)  # a bound must hold at all of them at once
DELTA = 0.1


def misses(is_wrong):
    generators = map(np.random.default_rng, range(TRIALS))
    return sum(any(is_wrong(levels[:count]) for count in COUNTS) for levels in (rng.random(320) for rng in generators))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("law", LAWS)
def test_the_bounds_on_the_mean_and_the_tail_hold(law, sign):
    truth = np.sort(sign * LAWS[law]((np.arange(100_000) + 0.5) / 100_000))
    high = 200 if sign > 0 else 0

    def tail(levels):
        values = sign * LAWS[law](levels)
        return distribution.upper_tail_mean(values[:10], values[10:], high, 0.1, DELTA)

    mean_misses = misses(lambda levels: distribution.upper_mean(sign * LAWS[law](levels), high, DELTA) < truth.mean())
    assert at_most(mean_misses, TRIALS, DELTA)
    assert at_most(misses(lambda levels: tail(levels) < truth[-10_000:].mean() - 1e-9), TRIALS, DELTA)


def test_the_bounds_on_quantiles_hold_and_are_near():
    bounds = [distribution.upper_quantiles(np.random.default_rng(seed).random(2000), 1, DELTA) for seed in range(40)]
    excess = np.array(bounds) - distribution.LEVELS
    assert all(at_most(count, 40, DELTA) for count in np.sum(excess < 0, axis=0))
    assert excess.mean(axis=0).max() < 0.05


def test_a_rate_far_above_one_is_bounded():
    def bound(levels):
        return betting.upper_rate_per_unit(levels < 0.1, np.full(len(levels), 0.01), DELTA)

    assert at_most(misses(lambda levels: bound(levels) < 10), TRIALS, DELTA)
    assert bound(np.linspace(0, 1, 5000)) < 12


@pytest.mark.parametrize("rate", [0.02, 0.3, 0.9])
def test_planned_stakes_hold_at_every_count_and_are_tighter_at_the_planned_one(rate):
    def bound(levels):
        hits, trials = np.array([np.sum(levels < rate)]), np.array([len(levels)])
        return betting.upper_rate_with_a_plan(hits, trials, np.array([320]), DELTA)

    assert at_most(misses(lambda levels: bound(levels) < rate), TRIALS, DELTA)
    even = np.linspace(0, 1, 320)
    assert bound(even) < betting.upper_rate(np.sum(even < rate), 320, DELTA)
