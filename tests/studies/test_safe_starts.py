"""`safe_starts`, on a system whose risk is known for each start."""

import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests.systems import UNIT, Coin, at_most, coins, rest, rest_all

GRID = np.linspace(0, 1, 2001)[:, None]
EDGE = {"risk": 0.5, "share": 0.3}  # a start below 0.3 fails at each step with the chance 0.5
QUICK = {"horizon": 2, "require": 0.9, "budget": 3000, "seed": 0}


class FixedReset(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)


def edge_risk(starts):
    return 0.75 * (starts[:, 0] <= 0.3)


@pytest.fixture(scope="module")
def found():
    return safegym.safe_starts(coins(**EDGE), **QUICK)


def test_the_set_leaves_out_the_starts_that_fail(found):
    inside = found.contains(GRID)
    assert edge_risk(GRID)[inside].mean() < 0.03 and inside.mean() > 0.62
    assert found.share[0] <= inside.mean() <= found.share[1]
    assert found.certificate.requirement == "met" and found.steps <= QUICK["budget"]
    assert not found.contains([1.5]) and not found.contains([np.nan])


def test_the_summary_says_that_it_is_an_average_and_gives_the_rim(found):
    assert "an average over the set" in str(found)
    assert f"{found.rim.n_failed:,} of {found.rim.n_episodes:,} episodes failed" in str(found)
    assert "in their first 2 steps" in str(found.certificate)


def test_a_saved_set_is_the_same_set(found, tmp_path):
    found.save(tmp_path / "starts.json")
    loaded = safegym.load(tmp_path / "starts.json")
    assert np.array_equal(loaded.contains(GRID), found.contains(GRID)) and str(loaded) == str(found)
    assert found.contains(loaded.sample(np.random.default_rng(0), 100)).all()


def test_an_audit_starts_in_the_set(found):
    assert safegym.audit(found.certificate, coins(**EDGE), seed=1).passed


def test_the_wrapper_vouches_for_no_episode_from_outside_the_set(found):
    env = safegym.PACSafetyWrapper(coins(**EDGE)(), certificate=found.certificate)
    for start, certified in ((0.1, False), (0.8, True)):
        assert env.reset(seed=0, options={"state": [start]})[1]["pac_safety"]["certified"] == certified


def batch():
    return gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Coin(**EDGE), 50)] * 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "options"),
    [
        (lambda: FixedReset(**EDGE), {}),
        (lambda: Coin(**EDGE), {"states": "initial", "workers": 2}),
        (lambda: Coin(**EDGE), {"states": lambda rng, count: rng.random((count, 1))}),
        (lambda: Coin(**EDGE), {"states": UNIT, "policy": safegym.PID(0.0, 1e-9)}),
        (batch, {"policy": rest_all, "budget": 5000}),
    ],
    ids=["a reset that sets no state", "initial on workers", "a function", "a set under a PID", "a batched env"],
)
def test_every_kind_of_start_gives_the_set(env, options):
    found = safegym.safe_starts(env, **QUICK | options)
    inside = found.contains(GRID)
    assert edge_risk(GRID)[inside].mean() < 0.05 and inside.mean() > 0.55
    assert found.share[0] <= inside.mean() <= found.share[1]
    assert found.contains(
        found.certificate.episodes[next(n for n in found.certificate.episodes if "start." in n)][:, None]
    ).all()


def test_it_says_so_if_all_starts_meet_the_requirement():
    found = safegym.safe_starts(coins(risk=0.005), **QUICK)
    assert "All starts together meet" in str(found) and found.share == (1, 1) and found.contains(GRID).all()


@pytest.mark.parametrize(("risk", "budget", "reason"), [(0.4, 3000, "no starts that look safe"), (0, 100, "left room")])
def test_it_says_why_there_is_no_set(risk, budget, reason):
    found = safegym.safe_starts(coins(risk=risk), **QUICK | {"budget": budget})
    assert found.certificate is None and not found.contains(GRID).any()
    assert reason in str(found) and "larger budget" in str(found)
    assert found.plot() is not None


def test_a_horizon_beyond_the_time_limit_is_refused():
    with pytest.raises(ValueError, match="longer than the env's time limit"):
        safegym.safe_starts(coins(max_episode_steps=5), horizon=6)


@pytest.mark.slow
def test_an_interrupted_search_goes_on_to_the_same_set(tmp_path):
    class Interrupted(Coin):
        def step(self, action):
            if next(calls) == 2000:
                raise KeyboardInterrupt
            return super().step(action)

    calls = iter(range(10**6))
    stopped = safegym.safe_starts(lambda: Interrupted(**EDGE), rest, **QUICK, run_dir=tmp_path)
    assert stopped.interrupted and stopped.certificate is None
    resumed = safegym.safe_starts(lambda: Interrupted(**EDGE), rest, **QUICK, run_dir=tmp_path)
    assert next(calls) < 1.3 * QUICK["budget"]
    whole = safegym.safe_starts(lambda: Interrupted(**EDGE), rest, **QUICK)
    assert resumed.certificate and np.array_equal(resumed.contains(GRID), whole.contains(GRID))


@pytest.mark.long
def test_a_set_and_its_share_are_false_no_more_often_than_the_confidence_allows():
    false = 0
    certified = 0
    for seed in range(12):  # the risk is 0.3 x, so the largest true set is x < 2/3
        options = {"horizon": 1, "require": 0.9, "confidence": 0.8, "budget": 1500, "seed": seed}
        found = safegym.safe_starts(coins(risk=0, slope=0.3), **options)
        inside = found.contains(GRID)
        if found.certificate:
            certified += 1
            false += (
                0.3 * GRID[inside].mean() > 0.1 or not found.share[0] - 1e-3 <= inside.mean() <= found.share[1] + 1e-3
            )
    assert certified >= 9 and at_most(false, 12, 0.2)


def test_certify_takes_a_set_as_its_states():
    part = safegym.Box([0.5], [1.0])
    episodes = safegym.certify(
        coins(**EDGE, max_episode_steps=3), states=part, method=safegym.Episodes(episodes=50), seed=0
    )
    states = safegym.certify(coins(**EDGE), states=part, method=safegym.Exact(0.7, 0.7, 0.9), seed=0)
    assert episodes.n_failed == 0 and states.certified and not states.covers([0.1])


@pytest.mark.slow
def test_the_command_writes_a_page(cli):
    flags = "--horizon", 5, "--require", 0.8, "--budget", 8000, "--seed", 0
    assert (
        cli("safe-starts", "safegym/CarFollowing-v0", *flags, "--out", "set.json", "--report", "set.html").status == 0
    )
    assert cli("report", "set.json").status == 0
    assert cli("replay", "set.json").status == 0
