"""A gate passes only on evidence."""

import functools
import json
import re
import warnings
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import safegym
from tests.systems import at_most, rest

pytestmark = pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")


class Gamble(gym.Env):
    """One step, which fails with the probability that the action gives."""

    observation_space = action_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    unsafe = "terminated"

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return self.np_random.random(1), 0.0, bool(self.np_random.random() < action[0]), True, {}


def risking(risk):
    return lambda observation: np.array([risk])


careful, equal, careless = risking(0.02), risking(0.021), risking(0.2)


class Counting(Gamble):
    def __init__(self):
        self.episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return super().reset(seed=seed)


class Wearing(Counting):
    def step(self, action):
        observation, *rest = super().step(action)
        return observation + 1e-4 * self.episodes, *rest


class Unseeded(Gamble):
    def step(self, action):
        _, *rest = super().step(action)
        return np.random.default_rng().random(1), *rest


class Integrating:
    total = 0.0

    def __call__(self, observation):
        self.total += 1e-3
        return np.array([-self.total])


def gated(env, policy=rest, **options):
    return safegym.certify(env, policy, method=safegym.Episodes(require=0.8), seed=0, **options)


@pytest.mark.parametrize(("env", "policy"), [(Wearing, rest), (Gamble, Integrating())])
def test_a_carried_value_that_changes_a_replay_closes_the_gate(env, policy):
    certificate = gated(env, policy)
    assert certificate.episode_safety[0] >= 0.8
    assert certificate.requirement == "unsettled" and not certificate.certified
    assert "independent=True" in str(certificate)


@pytest.mark.parametrize(("env", "policy"), [(Wearing, rest), (Gamble, Integrating())])
def test_the_user_can_declare_episodes_independent(env, policy):
    assert gated(env, policy, independent=True).requirement == "met"


@pytest.mark.parametrize("env", [Counting, Unseeded])
def test_a_counter_or_a_differing_replay_alone_leaves_the_gate_open(env):
    assert gated(env).requirement == "met"


def test_the_gate_stays_closed_in_a_file_and_on_the_command_line(cli):
    command = ["certify", f"{__name__}:Wearing", "--policy=tests.systems:rest", "--require=0.8", "--seed=0"]
    assert cli(*command, "--out=worn.json", "--report=worn.xml").status == 1
    assert safegym.load("worn.json").requirement == "unsettled"
    suite = ElementTree.parse("worn.xml").find("testsuite")
    assert {name: suite.get(name) for name in ("tests", "failures", "errors")} == {
        "tests": "1",
        "failures": "1",
        "errors": "0",
    }
    assert cli(*command, "--independent").status == 0


def test_a_log_whose_failures_drift_closes_the_gate():
    log = pd.DataFrame({"failed": [0] * 900 + [0, 0, 0, 1] * 25})
    call = functools.partial(safegym.certify_data, log, unsafe="failed > 0", rows="episode")
    assert call(method=safegym.Episodes(require=0.9)).requirement == "unsettled"
    assert call(method=safegym.Episodes(require=0.9), independent=True).requirement == "met"


def test_an_envelope_of_dependent_episodes_certifies_no_box():
    found = safegym.envelope(Wearing, rest, {"action_noise": (0, 0.1)}, require=0.8, budget=4000, seed=0)
    assert found.ranges is None and "depend on earlier" in str(found)


def test_an_unsettled_requirement_says_how_many_episodes_would_settle_it():
    def run(episodes):
        return safegym.certify(Gamble, risking(0.05), method=safegym.Episodes(episodes=episodes, require=0.9), seed=0)

    short = run(200)
    assert short.requirement == "unsettled" and f"{short.more_episodes:,} more episodes" in str(short)
    rate = short.n_failed / 200
    log = pd.DataFrame({"failed": np.diff(np.floor(rate * np.arange(201 + short.more_episodes)))})
    again = safegym.certify_data(log, unsafe="failed > 0", rows="episode", independent=True)
    assert 0.9 <= again.episode_safety[0] < 1 - rate


def test_a_plan_says_in_advance_what_a_requirement_takes(cli):
    planned = json.loads(cli("plan", "--require=0.9", "--json").out)["episodes_by_failure_rate"]
    runs = [
        safegym.certify(Gamble, rest, method=safegym.Episodes(episodes=count, require=0.9), seed=0)
        for count in (planned["0.0"] - 1, planned["0.0"])
    ]
    assert [run.requirement for run in runs] == ["unsettled", "met"]


@pytest.mark.parametrize(("first", "margin", "status"), [(equal, 0.05, 0), (equal, 0.001, 1), (careless, 0.05, 1)])
def test_compare_passes_only_within_the_margin(cli, first, margin, status):
    for name, policy in (("a", first), ("b", careful)):
        safegym.certify(Gamble, policy, method=safegym.Episodes(episodes=1500), seed=0).save(f"{name}.json")
    assert cli("compare", "a.json", "b.json", f"--margin={margin}").status == status
    assert cli("compare", "a.json", "b.json").status == 0


def test_compare_says_how_large_a_regression_could_have_gone_unseen():
    a, b = (safegym.certify(Gamble, one, method=safegym.Episodes(episodes=50), seed=0) for one in (equal, careful))
    comparison = safegym.compare(a, b)
    points = float(re.search(r"up to ([\d.]+) points", str(comparison))[1])
    assert points == pytest.approx(-100 * comparison.difference[0], abs=0.01)


def test_a_margin_is_never_met_on_dependent_episodes():
    a, b = (safegym.certify(env, rest, method=safegym.Episodes(episodes=300), seed=0) for env in (Wearing, Gamble))
    assert safegym.compare(b, b, margin=0.1).within_margin
    assert not safegym.compare(a, b, margin=0.1).within_margin
    choice = safegym.choose(Wearing, {"a": rest, "b": rest}, candidate="a", margin=0.2, episodes=400, seed=0)
    assert choice.regression <= 0.2 and not choice.within_margin


@pytest.mark.parametrize("column", ["failed", "reward"])
def test_logs_whose_condition_names_a_column_can_be_compared(column):
    logs = [pd.DataFrame({column: values}) for values in ([0] * 99 + [1], [0, 1, 1, 0, 1] * 20)]
    a, b = (safegym.certify_data(log, unsafe=f"{column} > 0", rows="episode", independent=True) for log in logs)
    assert safegym.compare(a, b).safer == "a"


def test_certificates_whose_condition_names_a_coordinate_can_be_compared():
    call = functools.partial(
        safegym.certify, "safegym/CarFollowing-v0", unsafe="gap < 6", method=safegym.Episodes(episodes=5)
    )
    assert safegym.compare(call(seed=0), call(seed=1)).safer is None


@pytest.mark.parametrize(("new", "episodes", "status"), [("equal", 4000, 0), ("equal", 40, 1), ("careless", 4000, 1)])
def test_choose_passes_a_candidate_only_within_the_margin(cli, new, episodes, status):
    policies = [f"--policy={__name__}:{name}" for name in ("careful", new)]
    command = ["choose", f"{__name__}:Gamble", *policies, f"--candidate={__name__}:{new}", f"--episodes={episodes}"]
    assert cli(*command, "--margin=0.05", "--seed=0").status == status


def test_without_a_margin_choose_passes_and_says_what_it_could_have_missed():
    choice = safegym.choose(Gamble, {"old": careful, "new": equal}, candidate="new", episodes=40, seed=0)
    assert "new" in choice.contenders and choice.within_margin is None
    assert "could have gone unseen" in str(choice)


@pytest.mark.long
def test_a_candidate_just_past_the_margin_passes_no_more_often_than_allowed():
    policies, trials = {"old": risking(0.1), "new": risking(0.21)}, 40
    call = functools.partial(
        safegym.choose, Gamble, policies, candidate="new", margin=0.1, confidence=0.8, episodes=600
    )
    assert at_most(sum(call(seed=seed).within_margin for seed in range(trials)), trials, 0.2)


@pytest.fixture(scope="module")
def certificate():
    return safegym.certify(Gamble, careful, method=safegym.Episodes(episodes=2000), seed=0)


def test_an_audit_says_not_refuted_with_its_p_value(certificate):
    audit = safegym.audit(certificate, Gamble, careful, episodes=100, seed=1)
    assert audit.passed and f"not refuted (p = {audit.p_value:.2g})" in str(audit)


def test_an_audit_detects_the_rate_that_it_says_it_would(certificate):
    rate = safegym.audit(certificate, Gamble, careful, episodes=100, seed=1).detectable_rate
    refuted = sum(
        not safegym.audit(certificate, Gamble, risking(rate), episodes=100, seed=seed).passed for seed in range(20)
    )
    assert at_most(20 - refuted, 20, 0.2) and rate < 0.2


def test_the_page_is_not_green_if_the_audits_rate_is_outside_the_interval(certificate, cli):
    certificate.save("gamble.json")
    audits = (safegym.audit(certificate, Gamble, risking(0.06), episodes=100, seed=seed) for seed in range(20))
    next(audit for audit in audits if audit.passed and audit.failed.mean() > 0.05).save("audit.json")
    pages = []
    for flags in ([], ["--audit=audit.json"]):
        cli("report", "gamble.json", *flags)
        with open("gamble.html") as page:
            pages.append(page.read())
    assert ['class="verdict good"' in page for page in pages] == [True, False]


def test_a_result_states_its_settings_and_where_they_came_from(cli):
    printed = cli("certify", "safegym/WhirlingPendulum-v0", "--method=sbc", "--tau=0.2", "--alpha1=0.1", "--seed=0").out
    assert "tau=0.2" in printed and re.search("took .*degree.* from the paper's settings", printed)


@pytest.mark.parametrize("name", ["Vincent", "Lorenz7D", "SpeedMaintenance"])
def test_a_bundled_env_renders_its_state_and_causes_no_warning(name, cli):
    with warnings.catch_warnings(action="error"), gym.make(f"safegym/{name}-v0", render_mode="rgb_array") as env:
        pictures = [(env.reset(seed=seed), env.render())[1] for seed in (0, 1)]
    assert pictures[0].shape[2] == 3 and not np.array_equal(*pictures)
    assert "Warning" not in cli("rollout", f"safegym/{name}-v0", "--method=exact", "--seed=0").err
