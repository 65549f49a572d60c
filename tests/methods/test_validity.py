"""Repeated trials at a large δ, on systems whose risk is known. A false certificate may be no more frequent than δ."""

import numpy as np
import pytest

import safegym
from safegym.methods import calibrated, calibration_design, exact
from safegym.models.bounds import RiskModel
from safegym.models.scorers import ExitScorer, Network, NoScorer
from safegym.stats.binomial import tolerated_hits, upper_bound
from tests.systems import at_most, coins

DELTA, TRIALS = 0.2, 120
GRID = (np.arange(2000) + 0.5) / 2000
CALIBRATED = safegym.Calibrated(0.8, 1 - DELTA, budget=400)
# It calls the dangerous states the safest.
BACKWARD = ExitScorer(Network(np.zeros(1), np.ones(1), np.array([[1]]), ((-np.ones((1, 1)), np.zeros(1)),)))
USELESS = {"constant": RiskModel(NoScorer(), [0.0], [0.0]), "backward": RiskModel(BACKWARD, [-1.0, -0.3], [0.3, 0.0])}


def count_false(method, risk, share, slope=0.0, horizon=1, trials=TRIALS):
    safety = (1 - (risk + slope * GRID) * (share >= GRID)) ** horizon
    env, false = coins(risk=risk, share=share, slope=slope)(), 0
    for seed in range(trials):
        certificate = safegym.certify(env, method=method, horizon=horizon, seed=seed, workers=1)
        false += np.mean(certificate.safety_bound(GRID) <= safety) < certificate.state_fraction
    return false


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "system"),
    [
        (safegym.RBC1(0.5, 0.5, DELTA, degree=0), (0.501, 0.501)),
        (safegym.RBC2(0.3, 0.3, DELTA, split=0.6, degree=0), (0.301, 0.502)),
        (safegym.SBC(0.1, DELTA, split=0.5, tau=0.2, degree=2), (0.1, 0.5, 0.8)),
    ],
    ids=["RBC1", "RBC2", "SBC"],
)
def test_the_papers_methods(method, system):
    assert at_most(count_false(method, *system), TRIALS, DELTA)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{}, {"n_draws": 5}, {"n_states": 600}], ids=str)
def test_exact_just_past_the_threshold(sizes):
    false = count_false(safegym.Exact(0.8, 0.8, 1 - DELTA, **sizes), 0.201, 0.201)
    assert at_most(false, TRIALS, DELTA)
    assert false > 0  # it is tight, so this test is near enough to the edge to fail


@pytest.mark.slow
def test_exact_over_a_horizon():
    assert at_most(count_false(safegym.Exact(0.8, 0.8, 1 - DELTA), 0.072, 0.201, horizon=3), TRIALS, DELTA)


@pytest.mark.slow
def test_exact_is_false_without_q(monkeypatch):
    monkeypatch.setattr(exact, "hit_chance", lambda safety, n_draws: 1.0)
    assert not at_most(count_false(safegym.Exact(0.8, 0.8, 1 - DELTA), 0.201, 0.201, trials=40), 40, DELTA)


@pytest.mark.long
@pytest.mark.parametrize("model", USELESS)
@pytest.mark.parametrize("risk", [0.03, 0.4])
def test_calibrated_with_a_useless_model_just_past_the_threshold(model, risk, monkeypatch):
    monkeypatch.setattr(calibrated, "fit_risk_model", lambda *_, **__: (USELESS[model], model))
    assert at_most(count_false(CALIBRATED, risk, 0.201), TRIALS, DELTA)


@pytest.mark.slow
def test_calibrated_with_its_own_model():
    assert at_most(count_false(CALIBRATED, 0.02, 0.201, 0.2), TRIALS, DELTA)


@pytest.mark.slow
def test_calibrated_is_false_without_q(monkeypatch):
    def uncorrected(n_states, n_draws, level, state_fraction, confidence, retest):
        tolerated = tolerated_hits(n_states, 1 - state_fraction, 1 - confidence)
        floor = float(upper_bound(0, n_draws, level))
        return calibration_design.Design(n_states, n_draws, level, tolerated, floor) if tolerated >= 0 else None

    monkeypatch.setattr(calibrated, "fit_risk_model", lambda *_, **__: (USELESS["constant"], "constant"))
    monkeypatch.setattr(calibration_design, "design_for", uncorrected)
    assert not at_most(count_false(CALIBRATED, 0.03, 0.201, trials=40), 40, DELTA)


def count_false_with_retests(monkeypatch, trials):
    """At so low a level, the retest reaches nearly every state that the first sample caught."""
    design = calibration_design.design_for(1120, 20, 0.06, 0.8, 1 - DELTA, retest=True)
    assert design.retested > design.n_states * design.level * 0.2
    monkeypatch.setattr(calibrated, "fit_risk_model", lambda *_, **__: (USELESS["constant"], "constant"))
    monkeypatch.setattr(calibrated, "best_design", lambda *_: design)
    monkeypatch.setattr(calibrated, "doubt_about", lambda examples, states, **_: 1.1 - states[:, 0])
    # The budget is large enough for two rounds of examples, too.
    return count_false(safegym.Calibrated(0.8, 1 - DELTA, budget=31_000), 0.4, 0.201, trials=trials)


@pytest.mark.long
def test_calibrated_with_retests_just_past_the_threshold(monkeypatch):
    assert (false := count_false_with_retests(monkeypatch, TRIALS)) > 0 and at_most(false, TRIALS, DELTA)


@pytest.mark.slow
def test_calibrated_is_false_if_a_retest_is_weaker_than_its_design_allows_for(monkeypatch):
    monkeypatch.setattr(calibrated, "RETEST_LEVEL", 0.3)
    assert not at_most(count_false_with_retests(monkeypatch, 40), 40, DELTA)
