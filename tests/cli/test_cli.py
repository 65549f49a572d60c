import json
import os
import shlex
from pathlib import Path

import pytest

import safegym
from safegym.certificates.commands import repeat_command
from tests.systems import IDS, LOTKA, VINCENT

QUICK = ["--method=exact", "--state-fraction=0.5", "--safety=0.5", "--confidence=0.9"]
CARTPOLE = ["CartPole-v1", "--safe-set=box:-2.4,-2,-0.2,-2:2.4,2,0.2,2"]


def test_exit_statuses_and_the_gate(cli):
    assert cli("certify", VINCENT, "--method=rbc1").status == 0
    refusal = cli("certify", LOTKA, "--method=rbc1")
    assert refusal.status == 1 and "draws left the safe set" in refusal.out
    assert [cli("certify", VINCENT, "--method=exact", "--require", p).status for p in (0.95, 0.951)] == [0, 1]


def test_json_goes_to_stdout_and_progress_to_stderr(cli):
    result = cli("certify", IDS[7], "--method=sbc", "--seed=0", "--json", "--progress", "--out=c.json")
    shown = json.loads(result.out)
    assert (shown["n_states"], shown["n_draws"]) == (19164, 340) and "states" in result.err
    assert shown["summary"] == str(safegym.load("c.json"))


def test_envs_lists_every_id(cli):
    listed = [line.split()[0] for line in cli("envs").out.splitlines()]
    assert set(IDS) < set(listed) and len(listed) == 13


def test_plan_works_both_ways_and_spends_nothing(cli, drawn):
    assert "27,164 states x 631 draws; at most 17,140,484" in cli("plan", LOTKA, "--method=sbc").out
    assert json.loads(cli("plan", "--method=exact", "--horizon=2", "--json").out)["steps"] == 11040
    assert "up to 89.41% on 81.16%" in cli("plan", VINCENT, "--method=rbc2", "--n-states=1000", "--n-draws=10").out
    assert "200,000" in cli("plan", "CartPole-v1").out
    assert not drawn


def test_rollout_audit_and_report_use_a_saved_certificate(cli, lotka):
    lotka.save("c.json")
    steps = json.loads(cli("rollout", "--certificate=c.json", "--state=0.1,0.2", "--steps=3", "--json").out)
    assert len(steps) == 4 and steps[0]["state"] == [0.1, 0.2]
    assert [step["bound"] for step in steps] == pytest.approx(lotka.safety_bound([step["state"] for step in steps]))
    assert cli("audit", "c.json", "--out=a.json", "--seed=0").status == 0
    changed = cli("audit", "c.json", "--env-arg=noise_scale=3", "--json", "--seed=0")
    assert changed.status == 1 and not json.loads(changed.out)["passed"] and "Warning" in changed.err
    assert cli("report", "c.json", "--audit=a.json").status == 0 and "Audit passed" in Path("c.html").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        [LOTKA, "--env-arg=noise_scale=0.5", "--method=sbc", "--degree=2", "--tau=0.2"],
        ["safegym_envs:" + VINCENT, "--safe-set=ball:0,0.1:0.5", "--horizon=3", "--budget=3000"],
        ["tests.systems:Coin", "--safe-set=not-terminated", "--states=visited", *QUICK],
        [*CARTPOLE, "--policy=tests.systems:balance", "--states=initial", *QUICK],
        ["--data=log.csv", *QUICK],
    ],
    ids=range(5),
)
def test_the_command_in_a_report_repeats_the_run(cli, arguments):
    cli("collect", LOTKA, "--out=log.csv", "--n-states=100")
    assert cli("certify", *arguments, "--out=first.json").status in (0, 1)
    command = repeat_command(safegym.load("first.json")).replace("\\\n", "")
    command = command.replace("MODULE:MAKE_ENV", "tests.systems:Coin").replace("POLICY", "tests.systems:balance")
    cli(*shlex.split(command)[1:], "--out=second.json")
    assert safegym.load("first.json") == safegym.load("second.json")


@pytest.mark.slow
def test_a_model_and_its_statistics_come_from_files(cli):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    venv = VecNormalize(make_vec_env("CartPole-v1"))
    PPO("MlpPolicy", venv, n_steps=64, n_epochs=1, device="cpu").learn(64).save("model.zip")
    venv.save("statistics.pkl")
    policy = ["--policy=model.zip", "--vecnormalize=statistics.pkl", "--stochastic"]
    cli("certify", *CARTPOLE, *policy, "--budget=3000", "--out=c.json")
    assert "PPO (stochastic)" in cli("rollout", "--certificate=c.json", *policy, "--state=0,0,0.1,0").out
    unnormalised = cli("rollout", "--certificate=c.json", "--policy=model.zip")
    assert unnormalised.status == 2 and "VecNormalize" in unnormalised.err and "another policy" in unnormalised.err
    assert "pickled code" in " ".join(cli("certify", "--help").out.split())


def test_check_reports_what_it_found(cli):
    assert "deterministic" in cli("check", *CARTPOLE, "--policy=tests.systems:balance").out
    assert "Noise comes from" in cli("check", LOTKA).out
    assert "can be certified" in cli("check", "FrozenLake-v1").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certify", "Nothing to certify"),
        ("certify Nowhere-v0", "safegym envs"),
        (f"certify {LOTKA} --method=rbc2 --alpha1=0.5", "alpha1=0.5"),
        (f"certify {LOTKA} --confidence=2", "confidence=2"),
        (f"certify {LOTKA} --tau=0.1", "--method sbc"),
        (f"certify {IDS[8]} --method=sbc --degree=10", "limit"),
        (f"certify {LOTKA} --safe-set=box:0:1", "dimension"),
        (f"certify {LOTKA} --safe-set=box:0,0:1,inf --method=exact", "unbounded"),
        (f"certify {LOTKA} --safe-set=cube", "box:LOW:HIGH"),
        (f"certify {LOTKA} --budget=10", "least that will do"),
        (f"certify {LOTKA} --out=absent/c.json", "Cannot write"),
        (f"certify {LOTKA} --out=.", "Cannot write"),
        (f"certify {LOTKA} --require=7", "--require"),
        (f"certify {LOTKA} --env-arg=wind=1", "wind"),
        (f"certify {LOTKA} --policy=absent.zip", "no model file"),
        (f"certify {LOTKA} --run-dir=cut.json", "run_dir"),
        ("certify Pendulum-v1 --policy=tests.systems:rest", "--safe-set"),
        (f"certify {' '.join(CARTPOLE)}", "--policy"),
        ("certify --data=cut.json --out=cut.json", "destroy an input"),
        ("certify --data=absent.csv", "Cannot read"),
        (f"collect {LOTKA} --out=log.txt", ".csv or .npz"),
        (f"rollout {LOTKA} --state=1,2,3", "dimension"),
        ("rollout --certificate=cut.json", "truncated"),
        ("audit cut.json", "truncated"),
        ("report absent.json", "Cannot read"),
        ("plan --method=sbc", "--dimension"),
    ],
)
def test_bad_input_gets_a_plain_error_before_any_sampling(cli, drawn, line, message):
    Path("cut.json").write_text('{"format": "safegym-cert')
    result = cli(*line.split())
    assert result.status == 2 and not result.out and message in result.err
    assert "Traceback" not in result.err and "SAFEGYM_DEBUG" not in result.err
    assert os.listdir() == ["cut.json"] and not drawn


def test_a_certificate_of_the_users_own_code_asks_for_it_again(cli):
    options = ["--method=exact", "--state-fraction=0.5", "--safety=0.5", "--confidence=0.9", "--out=own.json"]
    cli("certify", "tests.systems:Coin", "--policy=numpy:zeros_like", *options)
    assert "give ENV again" in cli("audit", "own.json").err
    assert "give --policy again" in cli("rollout", "tests.systems:Coin", "--certificate=own.json").err
    assert "pass an instance" in cli("certify", "tests.systems:Coin", "--policy=tests.systems:Coin").err
