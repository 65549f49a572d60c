import itertools
from decimal import Decimal

import numpy as np
import pytest
from scipy import optimize, stats

from safegym.methods.paper import polynomials
from safegym.methods.paper.polynomials import Bernstein, Handelman
from safegym.methods.paper.scenario_lp import solve_scenario_lp
from safegym.stats import binomial
from safegym.stats.rounding import percent, round_down


def textbook_bernstein(points, low, high, degree):
    scaled = (points - low) / (high - low)
    powers = np.array(list(itertools.product(range(degree + 1), repeat=len(low))))
    return stats.binom.pmf(powers[None], degree, scaled[:, None]).prod(axis=2)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 0), (1, 40), (2, 10), (3, 3), (4, 2), (7, 1)])
def test_every_fast_path_equals_the_textbook_basis(dimension, degree, monkeypatch):
    rng = np.random.default_rng(degree)
    low, high = rng.uniform(-5, 0, dimension), rng.uniform(1, 5, dimension)
    basis, points = Bernstein(low, high, degree), rng.uniform(low, high, (6, 50, dimension))
    points[0, :2] = low, high - 1e-6 * (high - low)  # the basis is clipped just short of the high corner
    assert basis.matrix(high[None]).sum() == pytest.approx(1)
    expected = textbook_bernstein(points.reshape(-1, dimension), low, high, degree).reshape(6, 50, -1)
    assert basis.matrix(points[0]) == pytest.approx(expected[0], abs=1e-12)
    assert Handelman(low, high, degree).matrix(points[0]) * basis.weights == pytest.approx(expected[0], abs=1e-12)
    coefficients = rng.random(basis.size)
    singly = [basis.value(coefficients * basis.weights, point) for point in points[0]]
    assert singly == pytest.approx(expected[0] @ coefficients, abs=1e-12)
    counted = rng.random((6, 50)) < 0.7
    points[~counted] = rng.choice([np.nan, np.inf, -1e300], points[~counted].shape)
    for block in (1 << 20, 500):
        monkeypatch.setattr(polynomials, "_BLOCK_FLOATS", block)
        assert basis.sums(points, counted) == pytest.approx((expected * counted[..., None]).sum(axis=1), abs=1e-10)


def barrier_program(seed):
    rng, basis = np.random.default_rng(seed), Bernstein(-np.ones(2), np.ones(2), 1 + seed % 5)
    states = rng.uniform(-1, 1, (1500, 2))
    successors = rng.uniform(0.5, 1) * states[:, None] + rng.uniform(-0.3, 0.3, (1500, 20, 2))
    inside = (np.abs(successors) <= 1).all(axis=2)
    rows = basis.sums(successors, inside) / 20 - basis.matrix(states)
    return basis.matrix(states[:300]).mean(axis=0), rows, -0.02 - (~inside).mean(axis=1)


@pytest.mark.parametrize("seed", range(10))
def test_row_generation_finds_the_whole_optimum_in_any_order(seed):
    cost, rows, limits = barrier_program(seed)
    coefficients, slack = solve_scenario_lp(cost, rows, limits, 1.5)
    matrix = np.column_stack([rows, -np.ones(len(rows))])
    whole = optimize.linprog([*cost, 1], matrix, limits, bounds=[(0, 1.5)] * len(cost) + [(0, 1)])
    assert cost @ coefficients + slack == pytest.approx(whole.fun, abs=1e-6)
    assert (rows @ coefficients - limits <= slack).all()
    order = np.random.default_rng(seed).permutation(len(rows))
    shuffled = solve_scenario_lp(cost, rows[order], limits[order], 1.5)
    assert shuffled[0] == pytest.approx(coefficients, abs=1e-7) and shuffled[1] == pytest.approx(slack, abs=1e-9)


def test_ties_are_broken_alike_in_any_order():
    rows, limits = np.array([[-1.0, -1.0], [-0.5, -0.5]]), np.array([-1.0, -0.5])
    forward, backward = (solve_scenario_lp(np.full(2, 0.1), rows[::way], limits[::way], 1)[0] for way in (1, -1))
    assert forward.sum() == pytest.approx(1) and forward == pytest.approx(backward)


@pytest.mark.parametrize("seed", range(20))
def test_binomial_bounds_cover_and_tolerances_are_the_largest(seed):
    rng = np.random.default_rng(seed)
    trials, rate, level = int(rng.integers(1, 300)), rng.random(), rng.random()
    hits = np.arange(trials + 1)
    masses = stats.binom.pmf(hits, trials, rate)
    assert masses[binomial.upper_bound(hits, trials, level) >= rate].sum() >= level
    assert masses[binomial.lower_bound(hits, trials, level) <= rate].sum() >= level
    most = binomial.tolerated_hits(trials, rate, level)
    assert stats.binom.cdf(most, trials, rate) <= level < stats.binom.cdf(most + 1, trials, rate)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_randomised_bound_covers_as_often_as_asked_and_hardly_more(seed):
    rng, steps = np.random.default_rng(seed), 400
    trials, rate, level = int(rng.integers(1, 60)), rng.random(), rng.random()
    # Each coin stands at the end of its step that gives the lower bound, so the sum cannot flatter the coverage.
    hits, coins = (grid.ravel() for grid in np.meshgrid(np.arange(trials + 1), np.arange(1, steps + 1) / steps))
    covered = binomial.randomised_upper_bound(hits, trials, level, coins) >= rate
    coverage = stats.binom.pmf(hits[covered], trials, rate).sum() / steps
    assert coverage >= level - 1 / steps
    assert coverage <= level + 0.02 or rate <= binomial.upper_bound(0, trials, level)


def test_guarantees_are_never_rounded_up():
    assert [percent(x) for x in (0.94995, 0.95, 1 - 1e-6, 0.0)] == ["94.99%", "95%", "99.9999%", "0%"]
    for value in (1 - 10 ** np.random.default_rng(0).uniform(-15, 0, 500)).tolist():
        assert Decimal(percent(value)[:-1]) <= 100 * Decimal(repr(value))
        assert value - 1e-4 < float(round_down(value)) <= value
