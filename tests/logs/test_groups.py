"""`where=`, `choose_data`, and auditing a certificate on a log."""

import numpy as np
import pandas
import pytest

import safegym
from tests.systems import Chain

FAILURES = {"old": 30, "new": 3, "worst": 60}


def trials():
    rows = [(policy, int(trial < failures)) for policy, failures in FAILURES.items() for trial in range(100)]
    return pandas.DataFrame(rows, columns=["policy", "crashed"]).sample(frac=1, random_state=0)


def steps():
    """The same trials with three steps each. Every policy numbers its episodes from 0, and the phase changes."""
    rng = np.random.default_rng(0)
    rows = [
        (policy, episode, step, "drive" if step else "start", 1.0 if crashed and step == 2 else rng.uniform(6, 9))
        for policy, own in trials().groupby("policy")
        for episode, crashed in enumerate(own["crashed"])
        for step in range(3)
    ]
    return pandas.DataFrame(rows, columns=["policy", "episode", "step", "phase", "gap"])


LOGS = {
    "a row an episode": (trials, {"unsafe": "crashed", "rows": "episode"}),
    "a row a step": (steps, {"unsafe": "gap < 5", "rows": "after"}),
}


@pytest.fixture(params=[(name, form) for name in LOGS for form in ("frame", "csv")], ids=str)
def log(request, tmp_path):
    name, form = request.param
    make, options = LOGS[name]
    make().to_csv(tmp_path / "log.csv", index=False)
    return {"path": make() if form == "frame" else tmp_path / "log.csv", **options}


def test_where_keeps_one_group(log):
    certificate = safegym.certify_data(**log, where="policy == 'old'")
    assert (certificate.n_episodes, certificate.n_failed) == (100, 30)
    assert "policy == 'old'" in str(certificate)


def test_what_where_leaves_pooled_is_still_named(log):
    with pytest.warns(safegym.SafeGymWarning):
        assert "fail at different rates" in str(safegym.certify_data(**log, where="policy != 'old'"))


def test_where_reads_an_episodes_first_row():
    log = steps().query("policy == 'new'")
    assert safegym.certify_data(log, unsafe="gap < 5", rows="after", where="phase == 'start'").n_failed == 3
    with pytest.raises(ValueError, match="holds for no episode.*phase is one of start"):
        safegym.certify_data(log, unsafe="gap < 5", rows="after", where="phase == 'drive'")


def test_choose_data_finds_the_safest_group(log, tmp_path):
    choice = safegym.choose_data(**log, by="policy", candidate="new", margin=0.0)
    assert {name: row.n_failed for name, row in choice.table.items()} == FAILURES
    assert (choice.best, choice.contenders, choice.within_margin) == ("new", ("new",), True)
    alone = safegym.certify_data(**log, where="policy == 'new'")
    assert choice.certificate.episode_safety[0] < alone.episode_safety[0]
    choice.save(tmp_path / "choice.json")
    assert str(safegym.load(tmp_path / "choice.json")) == str(choice)


def test_the_commands_take_a_log(cli):
    trials().to_csv("log.csv", index=False)
    flags = "--data", "log.csv", "--unsafe", "crashed", "--rows", "episode"
    assert "new was chosen" in cli("choose", *flags, "--by", "policy", "--report", "page.html").out
    assert cli("choose", *flags, "--by", "policy", "--candidate", "old", "--margin", "0.05").status == 1
    assert "3 of 100" in cli("certify", *flags, "--where", "policy == 'new'").out
    assert "'polcy', which is not there" in cli("choose", *flags, "--by", "polcy").err
    safegym.certify(Chain, method=safegym.Episodes(episodes=400), seed=0).save("chain.json")
    assert cli("audit", "chain.json", *flags, "--where", "policy == 'old'", "--out", "audit.json").status == 0
    assert cli("report", "chain.json", "--audit", "audit.json").status == 0


@pytest.mark.parametrize(("hazards", "refuted"), [((0.002, 0.1), False), ((0.1, 0.3), True)])
def test_a_log_tests_a_simulators_certificate(hazards, refuted, tmp_path):
    certificate = safegym.certify(Chain, method=safegym.Episodes(episodes=400), seed=0)
    safegym.collect(Chain(hazards), path=tmp_path / "log.csv", episodes=200, seed=1)
    audit = safegym.audit(certificate, data=tmp_path / "log.csv")
    assert (audit.refuted, audit.steps) == (refuted, 0)
    assert audit.moments.sum() > 0
