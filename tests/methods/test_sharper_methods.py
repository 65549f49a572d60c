import json
import re

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym import Calibrated, Exact
from safegym.certificates.bounds import bound_from_dict
from safegym.draws.samples import Examples
from safegym.models import learners
from safegym.models.bounds import CalibratedBound, RiskModel, spread
from safegym.models.family import INFLATIONS, RiskFamily
from safegym.models.link import fit_link
from safegym.models.scorers import NoScorer
from scripts import hard_systems
from tests.systems import IDS, LOTKA, Coin, coins, lotka_risk


@pytest.mark.parametrize("index", range(9))
def test_exact_on_the_benchmarks(index):
    certificate = safegym.certify(IDS[index], method=Exact() if index < 5 else Exact(n_states=5000, n_draws=45), seed=0)
    assert certificate.certified == (index != 5)
    assert certificate.steps == (5520 if index < 5 else 225_000)


def test_a_refusal_by_exact_says_what_would_settle_it():
    env = coins(risk=0.001)
    refusal = safegym.certify(env, method=Exact(), seed=0)
    assert not refusal.certified and 0.5 < refusal.details["supported_state_fraction"] < 0.95
    assert "The data supports safety 95% on" in str(refusal)
    assert f"n_states={refusal.details['states_to_settle']:,}" in str(refusal)
    assert Exact().supported_fraction(refusal.details["hits"] * 20, 5520 * 20, 1) > 0.95
    assert "would not settle it" in str(safegym.certify(coins(risk=0.3), method=Exact(), seed=0))


@pytest.mark.slow
@pytest.mark.parametrize(("index", "most"), [(0, 0.010), (4, 0.010), (6, 0.040), (7, 0.012), (8, 0.016)])
def test_calibrated_is_tight_by_default(index, most):
    certificate = safegym.certify(IDS[index], seed=0)
    assert certificate.provenance["method"]["name"] == "Calibrated" and certificate.steps <= 200_000
    assert 1 - certificate.mean_bound <= most


@pytest.mark.slow
def test_calibrated_does_not_ignore_the_danger_in_lotka_volterra():
    certificate = safegym.certify(LOTKA, seed=0)
    states = certificate.safe_set.sample(np.random.default_rng(0), 50_000)
    truth, risk = lotka_risk(states), 1 - certificate.safety_bound(states)
    assert risk.mean() <= 0.125
    assert np.mean(risk[truth > 0.1] >= truth[truth > 0.1]) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("env_id", hard_systems.IDS)
def test_calibrated_copes_with_awkward_systems(env_id):
    certificate = safegym.certify(env_id, method=Calibrated(0.9, 0.999, budget=10_000), seed=0)
    audit = safegym.audit(certificate, env_id, n_states=1000, n_draws=50, seed=1)
    assert audit.passed and certificate.mean_bound > audit.measured.mean() - 0.25


def test_every_model_survives_a_file_and_agrees_on_one_state_and_many():
    rng, shape = np.random.default_rng(0), safegym.Box([-1, -1], [1, 1])
    states = shape.sample(rng, 2500)
    successors = states + rng.normal(0, 0.2, states.shape)
    examples = Examples(states, ~shape.contains(successors), shape.clearances(successors), np.ones(len(states)))
    with learners.quietly():
        polynomial = learners.polynomial_margin(examples, shape)
        scorers = [
            polynomial,
            learners.with_hazards(polynomial, examples, shape),
            learners.network_exits(examples, rng, 600),
            learners.network_ranks(states, learners.least_margins(examples), rng, updates=600),
        ]
    for scorer in scorers:
        link = fit_link(scorer(states, shape), examples.exited, True)
        bound = CalibratedBound(RiskModel(scorer, *link), 0.01, 0.1)
        values = bound.values(states[:200], shape)
        assert bound.value(np.zeros(2), shape) > 0.9 > bound.value(np.full(2, 0.99), shape)
        assert [bound.value(state, shape) for state in states[:200]] == pytest.approx(values, abs=1e-9)
        assert (bound_from_dict(json.loads(json.dumps(bound.to_dict()))).values(states[:200], shape) == values).all()


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_small_budget_is_refused_unspent_and_the_least_named_will_do(horizon):
    env = Coin(0.1)
    with pytest.raises(ValueError, match="budget=50 is too small") as caught:
        safegym.certify(env, method=Calibrated(budget=50), horizon=horizon)
    least = int(re.search(r"will do is ([\d,]+)", str(caught.value))[1].replace(",", ""))
    with pytest.raises(ValueError, match="too small"):
        safegym.certify(env, method=Calibrated(budget=least - 1), horizon=horizon)
    assert env.steps == 0
    assert safegym.certify(env, method=Calibrated(budget=least), horizon=horizon, seed=0).steps == env.steps <= least


@pytest.mark.parametrize(
    "method",
    [safegym.RBC1(0.2, 0.2), safegym.RBC2(), safegym.SBC(tau=0.05), Exact(safety=0.8, n_states=2000), Calibrated()],
    ids=lambda method: method.title,
)
def test_every_method_takes_a_horizon(method):
    certificate = safegym.certify(coins(risk=0.05), method=method, horizon=8, seed=0)
    assert certificate.horizon == 8 and certificate.mean_bound <= 0.95**8
    assert certificate.details["exits"] / certificate.details["draws"] == pytest.approx(1 - 0.95**8, abs=0.05)
    assert safegym.certify(coins(risk=0), method=method, horizon=8, seed=0).mean_bound >= 0.8


def test_a_time_limit_never_cuts_a_horizon_short_unnoticed():
    class Truncating(Coin):
        def step(self, action):
            return *super().step(action)[:3], True, {}

    method = Exact(0.7, 0.7, 0.9)
    with pytest.raises(ValueError, match="time limit of 5"):
        safegym.certify(gym.wrappers.TimeLimit(Coin(0), 5), method=method, horizon=6)
    assert safegym.certify(gym.wrappers.TimeLimit(Coin(0), 5), method=method, horizon=5).certified
    assert safegym.certify(gym.wrappers.TimeLimit(Coin(0), 5), method=method, horizon=5, states="visited").certified
    with pytest.warns(safegym.SafeGymWarning, match="count as exits"):
        assert not safegym.certify(Truncating(0), method=method, horizon=2).certified


def test_the_sparse_fit_finds_the_few_true_terms_and_no_others():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.normal(size=(400, 200)), np.zeros(400), np.ones(400), np.ones(400)])
    truth = np.zeros((203, 3))  # the last target is 0 throughout
    truth[[3, 50], 0], truth[199, 1] = (1, -2), 1e-6
    targets = features @ truth + rng.normal(size=(400, 3)) * [0.1, 1e-7, 0]
    with learners.quietly():
        found = learners._sparse_least_squares(features, targets)
    assert found[truth != 0] == pytest.approx(truth[truth != 0], rel=0.05)
    assert np.count_nonzero(found) <= 5


@pytest.mark.parametrize("lost", [None, np.nan, np.inf])
def test_a_face_that_is_linear_in_the_state_keeps_its_exact_edge(lost):
    rng, shape = np.random.default_rng(0), safegym.Box([-1, -1], [1, 1])
    states, fresh = shape.sample(rng, 2500), shape.sample(rng, 20_000)
    successors = np.column_stack([states @ [1, 0.3], states[:, 1] + rng.normal(0, 0.1, len(states))])
    if lost is not None:
        successors[:5, 1] = lost
    with learners.quietly():
        examples = Examples(states, ~shape.contains(successors), shape.clearances(successors), np.ones(len(states)))
        scores = learners.network_exits(examples, rng, 300)(fresh, shape)
    beyond = np.abs(fresh @ [1, 0.3]) - 1
    assert scores[beyond > 1e-3].max() < scores[beyond < 0].min()


@pytest.mark.parametrize("seed", range(20))
def test_each_member_of_the_family_covers_what_the_one_before_it_does(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=400).round(seed % 3)  # with few digits, many states share a score
    exited = rng.random(400) < np.where(scores < rng.normal(), rng.random(), 0.1 * rng.random())
    family = RiskFamily(RiskModel(NoScorer(), *fit_link(scores, exited, True)), scores, rng.integers(2, size=400))
    fresh = np.append(scores, rng.normal(0, 3, 400))
    rates = np.array([family.bound(0.01, inflation).model.rates_at(fresh) for inflation in INFLATIONS])
    risks = np.minimum(1, rates + 0.01 + INFLATIONS[:, None] * spread(rates))
    assert (np.diff(risks, axis=0) > -1e-12).all() and (risks[-1] == 1).all()
    wanted = rng.random(800) ** 3
    assert (family.least_inflations(fresh, wanted, 0.01) == INFLATIONS[(risks >= wanted).argmax(axis=0)]).all()
