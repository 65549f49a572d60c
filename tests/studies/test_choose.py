"""`choose`: its level on known rates, the forms that policies come in, and what a user reads."""

import json
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import safegym
from scripts.known_risks import Gamble, checkpoint_rates, gamblers
from tests.systems import at_most, near


def chosen(rates, seed=0, **options):
    return safegym.choose(Gamble, gamblers(rates, np.random.default_rng(seed)), seed=seed, **options)


@pytest.mark.long
@pytest.mark.parametrize("rates_from", [checkpoint_rates, lambda rng: np.full(20, 0.2)], ids=["unequal", "equal"])
def test_the_winners_bound_and_the_contenders_keep_their_level(rates_from):
    trials, wrong = 15, 0
    for seed in range(trials):
        rates = rates_from(np.random.default_rng(seed))
        choice = chosen(rates, seed, confidence=0.8, episodes=600)
        holds = all(row.low <= 1 - rates[int(name)] <= row.high for name, row in choice.table.items())
        wrong += not (holds and str(rates.argmin()) in choice.contenders)
        winner = choice.table[choice.best]
        assert all(choice.table[name].high >= winner.low for name in choice.contenders)
        assert choice.certificate.episode_safety == (winner.low, winner.high) and choice.certificate.confidence == 0.8
        assert sum(row.n_episodes for row in choice.table.values()) == 600
    assert at_most(wrong, trials, 0.2)


def test_it_says_who_cannot_be_told_apart_and_who_is_less_safe():
    choice = chosen([0.1, 0.1, 0.7, 0.8], episodes=800)
    assert choice.best in "01" and set(choice.contenders) == {"0", "1"}
    assert f"cannot be told from {1 - int(choice.best)}" in str(choice) and str(choice).count("shown less safe") == 2
    assert "chosen among 4" in str(choice.certificate)


def test_policies_meet_the_same_seeds():
    starts = {"a": [], "b": []}
    policies = {name: lambda obs, seen=seen: seen.append(obs[0]) or np.array([0.2, 0]) for name, seen in starts.items()}
    choice = safegym.choose(Gamble, policies, episodes=200, seed=0)
    fewer, more = sorted(map(set, starts.values()), key=len)
    assert len(fewer) >= 50 and fewer <= more and len(choice.contenders) == 2


@pytest.mark.parametrize(("rates", "verdict"), [([0.5, 0.01], "met"), ([0.6, 0.5, 0.7], "missed")])
def test_a_requirement_stops_it_early(rates, verdict):
    choice = chosen(rates, require=0.8, episodes=5000)
    assert choice.requirement == verdict and choice.certificate.certified == (verdict == "met")
    assert choice.steps < 2000


def test_a_budget_is_a_total():
    assert 0.9 * 3000 < chosen([0.1, 0.2, 0.3], budget=3000).steps <= 3000


@pytest.mark.slow
def test_workers_and_a_resumed_folder_give_the_same_choice(tmp_path, drawn):
    plain = chosen([0.3, 0.1, 0.2], episodes=300)
    with ThreadPoolExecutor(2) as executor:
        assert chosen([0.3, 0.1, 0.2], episodes=300, executor=executor).table == plain.table
    assert chosen([0.3, 0.1, 0.2], episodes=300, workers=2, run_dir=tmp_path).table == plain.table
    drawn.clear()
    assert chosen([0.3, 0.1, 0.2], episodes=300, run_dir=tmp_path).table == plain.table and not drawn
    with pytest.raises(ValueError, match="different policy"):
        chosen([0.3, 0.1, 0.9], episodes=300, run_dir=tmp_path)
    with pytest.raises(ValueError, match="different method"):
        chosen([0.3, 0.1], episodes=300, run_dir=tmp_path)


def test_ctrl_c_gives_the_choice_so_far(monkeypatch):
    calls, original = iter(range(10**6)), Gamble.step

    def step(self, action):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return original(self, action)

    monkeypatch.setattr(Gamble, "step", step)
    choice = chosen([0.9, 0.1], episodes=1000)
    assert choice.interrupted and choice.best == "1" and "Ctrl-C" in str(choice) and choice.steps < 200


def test_a_batched_env_and_success():
    policies = gamblers([0.6, 0.1], np.random.default_rng(0))
    envs = gym.vector.SyncVectorEnv([Gamble] * 8)
    choice = safegym.choose(envs, policies, success="not terminated", episodes=400, seed=0)
    assert choice.best == "1" and near(choice.certificate.n_failed, choice.certificate.n_episodes, 0.1)


def test_the_winner_pairs_with_its_policy_and_survives_a_file(tmp_path):
    policies = gamblers([0.6, 0.1], np.random.default_rng(0))
    choice = safegym.choose(Gamble, policies, episodes=200, seed=0)
    choice.save(tmp_path / "choice.json")
    stored = safegym.load(tmp_path / "choice.json")
    assert stored == choice and str(stored) == str(choice) and "<img" in stored._repr_html_()
    assert safegym.PACSafetyWrapper(Gamble(), policies["1"], certificate=stored.certificate).certificate
    with pytest.raises(ValueError, match="was made for"):
        safegym.PACSafetyWrapper(Gamble(), policies["0"], certificate=stored.certificate)


@pytest.mark.parametrize("policies", [[], {}, {1: print}, "no such folder", 5])
def test_bad_policies_are_refused(policies):
    with pytest.raises(safegym.SafeGymError):
        safegym.choose(Gamble, policies)


@pytest.mark.slow
def test_a_folder_of_checkpoints_from_the_command_line(cli, tmp_path):
    model = PPO("MlpPolicy", VecNormalize(make_vec_env("CartPole-v1")), n_steps=64, seed=0, device="cpu")
    model.learn(192, CheckpointCallback(64, "saved", save_vecnormalize=True))
    (tmp_path / "saved/rl_model_256_steps.zip").write_text("cut off")
    flags = "--episodes=60", "--seed=0", "--out=choice.json"
    result = cli("choose", "saved", "CartPole-v1", *flags, "--report=choice.html", "--json")
    printed = json.loads(result.out)
    assert result.status == 0 and list(printed["unusable"]) == ["rl_model_256_steps"]
    assert [row["training_step"] for row in printed["table"].values()] == [64, 128, 192]
    winner = safegym.load("choice.json").certificate
    statistics = f"saved/rl_model_vecnormalize_{printed['table'][printed['best']]['training_step']}_steps.pkl"
    policy = safegym.SB3Policy(winner.provenance["origin"]["policy"], vecnormalize=statistics)
    assert winner.provenance["policy"]["fingerprint"] == policy.fingerprint()
    assert "Step " in (tmp_path / "choice.html").read_text()
    assert cli("choose", "saved", "CartPole-v1", *flags, "--require=0.9", "--report=ci.xml").status == 1
    assert ElementTree.parse("ci.xml").find(".//failure") is not None
    assert cli("report", "choice.json", "--out=ci.md").status == 0 and "| Policy |" in (tmp_path / "ci.md").read_text()


def steady(observation):
    return np.array([0.05, 0.3])


def shaky(observation):
    return np.array([0.5, 0.7])


def test_two_policies_are_a_test_for_regressions(cli):
    names = [f"tests.studies.test_choose:{name}" for name in ("steady", "shaky")]
    command = "choose", "scripts.known_risks:Gamble", *(f"--policy={name}" for name in names), "--episodes=300"
    assert [cli(*command, "--seed=0", "--candidate", name).status for name in names] == [0, 1]


def test_policies_that_ran_in_different_envs_are_said_to_and_meet_no_margin(tmp_path):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", "Pendulum-v1", seed=0, policy_kwargs={"net_arch": [4]})
    for run, gravity in ((1, 1.0), (2, 10.0)):
        folder = tmp_path / f"ppo/Pendulum-v1_{run}"
        (folder / "Pendulum-v1").mkdir(parents=True)
        model.save(folder / "Pendulum-v1.zip")
        (folder / "Pendulum-v1/args.yml").write_text(f"algo: ppo\nenv: Pendulum-v1\nenv_kwargs: {{g: {gravity}}}")
        (folder / "Pendulum-v1/config.yml").write_text("policy: MlpPolicy")
    folders = sorted((tmp_path / "ppo").iterdir())
    with pytest.warns(safegym.SafeGymWarning, match="g=1.0, not 10.0"):
        choice = safegym.choose(
            None, folders, unsafe="abs(obs[2]) > 4", episodes=30, candidate=folders[0].name, margin=0.99, seed=0
        )
    choice.save(tmp_path / "choice.json")
    assert "envs of" in str(safegym.load(tmp_path / "choice.json")) and choice.within_margin is False
