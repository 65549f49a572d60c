import numpy as np
import pytest

import safegym
from safegym import RBC1, RBC2, SBC
from safegym.methods.paper.polynomials import Handelman
from safegym_envs.benchmarks.systems import BENCHMARKS
from tests.systems import IDS, LOTKA, UNIT, VINCENT, Coin, coins, draws, lotka_risk

# RBC-I N, RBC-II N, SBC N and M, from the paper's table.
SIZES = [
    (15053, 3764, 3764, 1357),
    (15053, 3764, 3764, 1357),
    (18253, 4564, 4564, 1357),
    (24653, 6164, 6164, 1357),
    (63053, 15764, 15764, 1357),
    (15053, 3764, 27164, 631),
    (15053, 3764, 27164, 631),
    (24653, 6164, 19164, 340),
    (114253, 28564, 28564, 340),
]
# The range of J over six seeds of a separate implementation.
SPREADS = [(0.01, 0.01)] * 5 + [(0.166, 0.174), (0.268, 0.285), (0.170, 0.233), (0.496, 0.552)]
SETTINGS = [benchmark.sbc_settings for benchmark in BENCHMARKS.values()]


@pytest.mark.slow
@pytest.mark.parametrize("index", range(9))
def test_the_papers_table(index):
    first, second, third = (
        safegym.certify(IDS[index], method=method, seed=0) for method in (RBC1(), RBC2(), SBC(**SETTINGS[index]))
    )
    assert (first.n_states, second.n_states, third.n_states, third.n_draws) == SIZES[index]
    assert (first.n_draws, second.n_draws, third.steps) == (1, 45, third.n_states * third.n_draws)
    if index != 7:  # where the verdict depends on the seed
        assert first.certified == second.certified == (index < 5)
        assert first.details["xi"] == second.details["xi"] == (index >= 5)
    # Six seeds span about 2.5 standard deviations, so one more span on each side makes nearly 4.
    low, high = SPREADS[index]
    assert 2 * low - high - 1e-9 <= third.details["objective"] <= 2 * high - low + 1e-9
    assert second.state_fraction == third.state_fraction == pytest.approx(0.94995, abs=1e-6)


@pytest.mark.slow
def test_sbc_lies_below_the_true_safety_of_lotka_volterra():
    certificate = safegym.certify(LOTKA, method=SBC(**SETTINGS[5]), seed=1)
    states = certificate.safe_set.sample(np.random.default_rng(0), 20_000)
    assert np.mean(certificate.safety_bound(states) > 1 - lotka_risk(states)) < 0.001
    assert certificate.safety_bound([-0.8, -0.5]) == pytest.approx(0.3, abs=0.05)


def test_theorem_1_sizes_the_sample_by_the_vc_dimension():
    expected = np.ceil(5 / 0.0025 * (np.log(4e6) + 5 * np.log(40 / 0.0025)))
    assert safegym.certify(VINCENT, method=RBC1(vc_dimension=5), seed=0).n_states == expected


@pytest.mark.parametrize("risk", [0, 0.002, 0.5])
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_the_rbc_program_has_its_closed_form(risk, degree):
    samples, _ = draws(coins(risk=risk), n_states=3000, n_draws=2)
    solved = RBC1(outside_value=-3).solve(samples, Handelman(*UNIT.bounds, degree))
    assert solved == pytest.approx(3 * samples.exits.any(), abs=1e-9) and samples.exits.any() == (risk > 0)


def test_rbc_stops_paying_after_an_exit():
    env = Coin(0.5)
    refusal = safegym.certify(env, method=RBC2(), seed=0)
    assert not refusal.certified and refusal.steps == env.steps < 300


@pytest.mark.parametrize("method", [RBC1(), RBC1(vc_dimension=7), RBC2(), SBC(), safegym.Exact()], ids=repr)
def test_a_planned_sample_buys_what_was_planned(method):
    plan = method.plan(3)
    bought = method.supported(plan.n_states, plan.n_draws, 3)
    assert plan.state_fraction <= bought.state_fraction < plan.state_fraction + 1e-3
    assert plan.safety <= bought.safety < plan.safety + 1e-3


def test_the_papers_small_rbc2_example_buys_less_than_it_says():
    assert RBC2().supported(1000, 10, 2).safety == pytest.approx(0.894, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RBC2(alpha1=0.2), "alpha1=0.2 must be below"),
        (lambda: SBC(alpha1=0.5, split=0.5), "alpha1=0.5 must be below"),
        (lambda: RBC1(alpha2=1), "alpha2=1"),
        (lambda: RBC1(delta=0), "delta=0"),
        (lambda: RBC1(outside_value=0), "outside_value"),
        (lambda: SBC(tau=float("nan")), "tau=nan"),
        (lambda: SBC(degree=1.5), "degree=1.5"),
        (lambda: SBC(coefficient_bound=0.9), "1 or more"),
        (lambda: SBC(degree=10).plan(7), "limit is 4,096"),
        (lambda: SBC(tau=1e-6).plan(2), "limit"),
        (lambda: RBC1(1e-300, 1e-300).plan(2), "limit"),
        (lambda: safegym.Exact(state_fraction=95), "state_fraction=95"),
        (lambda: safegym.Exact(n_states=100).plan(2), "at least 5,520"),
        (lambda: safegym.Calibrated(budget=True), "budget=True"),
        (lambda: safegym.Calibrated(confidence="0.9"), "confidence='0.9'"),
        (lambda: safegym.certify(LOTKA, method=SBC), r"safegym.SBC\(\)"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
