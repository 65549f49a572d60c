"""Agents in RL Zoo's layout, made here, and the models that need more than `predict`."""

import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
import yaml
from sb3_contrib import ARS, CrossQ, MaskablePPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import safegym
from safegym.policies.sb3.zoo_wrappers import WithoutContactForces
from safegym.sb3 import load_agent
from tests.policies.test_sb3 import trained
from tests.systems import FEW, Coin, python

CONFIG = """!!python/object/apply:collections.OrderedDict
- - [policy, MlpPolicy]
  - [normalize, true]
  - [frame_stack, 2]
  - [env_wrapper, sb3_contrib.common.wrappers.TimeFeatureWrapper]
  - [policy_kwargs, "dict(net_arch=[8])"]
"""


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    root = tmp_path_factory.mktemp("zoo")
    settings = root / "ppo/LunarLander-v2_1/LunarLander-v2"
    settings.mkdir(parents=True)
    plain = make_vec_env("LunarLander-v3", wrapper_class=TimeFeatureWrapper, env_kwargs={"gravity": -5.0})
    normalised = VecNormalize(plain)
    trained(PPO, VecFrameStack(normalised, 2)).save(settings.with_suffix(".zip"))
    normalised.save(settings / "vecnormalize.pkl")
    (settings / "config.yml").write_text(CONFIG)
    (settings / "args.yml").write_text(yaml.safe_dump({"env": "LunarLander-v2", "env_kwargs": {"gravity": -5.0}}))
    return root


@pytest.fixture
def folder(zoo, tmp_path):
    return shutil.copytree(zoo / "ppo/LunarLander-v2_1", tmp_path / "LunarLander-v2_1")


def test_a_folder_gives_a_report_in_one_command(folder, cli, tmp_path):
    result = cli("certify", "--policy", folder, "--episodes=4", "--report=lander.html")
    assert result.status == 0 and "LunarLander-v2, which is retired" in result.out
    assert all(text in (tmp_path / "lander.html").read_text() for text in (str(folder), "--episodes=4"))
    assert load_agent(folder).env().unwrapped.gravity == -5


@pytest.mark.slow
def test_the_actions_are_those_of_plain_sb3(zoo):
    assert "1 of 1 agents ran" in python("scripts/zoo_agents.py", zoo)


@pytest.mark.parametrize("damage", ["delete", "cut", "empty"])
@pytest.mark.parametrize("name", ["LunarLander-v2.zip", "config.yml", "args.yml", "vecnormalize.pkl"])
def test_a_missing_or_damaged_file_is_named(folder, name, damage):
    file = next(folder.rglob(name))
    file.write_bytes(file.read_bytes()[: 20 * (damage == "cut")] + b"\0" * (damage == "cut"))
    if damage == "delete":
        file.unlink()
    with pytest.raises(safegym.SafeGymError, match=name):
        load_agent(folder)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("[vec_env_wrapper, my.VecThing]", "vec_env_wrapper my.VecThing"),
        ("[env_wrapper, os.getpid]", "not a Gymnasium wrapper"),
        ("[env_wrapper, {gymnasium.wrappers.TimeLimit: {a: !!python/object/apply:os.getpid []}}]", "never built"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused_by_name(folder, line, message):
    next(folder.rglob("config.yml")).write_text(f"{CONFIG}  - {line}\n")
    with pytest.raises(ValueError, match=message):
        load_agent(folder)


@pytest.mark.parametrize("algorithm", [ARS, CrossQ])
def test_more_algorithms_load(algorithm, tmp_path):
    options = {"zero_policy": False} if algorithm is ARS else {"buffer_size": 10, "policy_kwargs": {"net_arch": [8]}}
    model = algorithm("MlpPolicy", "Pendulum-v1", device="cpu", seed=0, **options)
    model.save(tmp_path / "model.zip")
    observation = np.array([0.6, 0.8, 1], dtype=np.float32)
    expected = model.predict(observation, deterministic=True)[0]
    assert safegym.SB3Policy(tmp_path / "model.zip").predict(observation)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("allowed", [0, 1])
def test_a_maskable_model_gets_the_envs_masks(allowed):
    class Masked(Coin):
        action_space = gym.spaces.Discrete(2)

        def action_masks(self):
            return np.arange(2) == allowed

        def step(self, action):
            return super().step(np.array([5.0 * action]))

    model = MaskablePPO("MlpPolicy", Masked(0.0), seed=0, device="cpu")
    assert safegym.certify(lambda: Masked(0.0), model, method=FEW, seed=0).certified == (allowed == 0)


def test_a_models_own_predict_is_what_acts():
    class Reckless(PPO):
        def predict(self, observation, *arguments, **options):
            actions, memory = super().predict(observation, *arguments, **options)
            return np.ones_like(actions), memory

    assert not safegym.certify(Coin(0.0), Reckless("MlpPolicy", Coin(), device="cpu"), method=FEW, seed=0).certified


def statistics_of(model):
    return load_agent(model).policy.statistics.obs_rms.mean


@pytest.mark.slow
def test_a_checkpoint_in_the_folder_has_the_folders_env_and_its_own_statistics(folder):
    model, statistics = folder / "rl_model_500_steps.zip", load_agent(folder).policy.statistics
    shutil.copy(folder / "LunarLander-v2.zip", model)
    assert "from the end of training" in load_agent(model).policy.notes[0]
    statistics.obs_rms.mean += 1
    statistics.save(folder / "rl_model_vecnormalize_500_steps.pkl")
    assert statistics_of(model) == pytest.approx(statistics_of(folder) + 1)
    assert load_agent(model).env().unwrapped.gravity == -5
    choice = safegym.choose(None, folder, episodes=12, seed=0)
    assert list(choice.table) == ["rl_model_500_steps", "LunarLander-v2"] and not choice.unusable


def test_the_hubs_layout(folder, tmp_path):
    hub = shutil.copytree(folder / "LunarLander-v2", tmp_path / "ppo-LunarLander-v2")
    (hub / "vecnormalize.pkl").rename(hub / "vec_normalize.pkl")
    shutil.copy(folder / "LunarLander-v2.zip", hub / "ppo-LunarLander-v2.zip")
    assert statistics_of(hub) == pytest.approx(statistics_of(folder))


def test_returns_far_from_the_folders_record_are_warned_of(folder):
    np.savez(folder / "evaluations.npz", timesteps=[100], results=[[900, 910, 905]])
    agent = load_agent(folder)
    with pytest.warns(safegym.SafeGymWarning, match="folder records 905"):
        safegym.certify(agent.env, agent.policy, method=safegym.Episodes(episodes=8), seed=0)


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("timed", [False, True])
def test_contact_forces_that_were_always_zero_stay_zero(tmp_path, normalised, timed):
    def as_in_training():
        env = WithoutContactForces(gym.make("Ant-v4", use_contact_forces=True))
        return TimeFeatureWrapper(env) if timed else env

    settings = tmp_path / "Ant-v3_1/Ant-v3"
    settings.mkdir(parents=True)
    envs = make_vec_env(as_in_training)
    envs = VecNormalize(envs) if normalised else envs
    A2C("MlpPolicy", envs, n_steps=150, seed=0, device="cpu").learn(150).save(settings.with_suffix(".zip"))
    config = {
        "policy": "MlpPolicy",
        "normalize": normalised,
        "env_wrapper": ["sb3_contrib.common.wrappers.TimeFeatureWrapper"] * timed,
    }
    (settings / "config.yml").write_text(yaml.safe_dump(config))
    (settings / "args.yml").write_text("env: Ant-v3")
    if normalised:
        envs.save(settings / "vecnormalize.pkl")
    env = load_agent(settings.parent).env()
    env.reset(seed=0)
    observations = np.array([env.step(np.zeros(8))[0] for _ in range(40)])
    assert env.unwrapped.contact_forces.any() and not observations[:, 27:111].any()


def test_a_zip_of_sbx_acts_as_its_model_does(tmp_path):
    model = pytest.importorskip("sbx").PPO("MlpPolicy", "Pendulum-v1", seed=0)
    model.save(tmp_path / "model.zip")
    observation = np.array([0.6, 0.8, 1], dtype=np.float32)
    expected = model.predict(observation, deterministic=True)[0]
    assert safegym.SB3Policy(tmp_path / "model.zip").predict(observation)[0] == pytest.approx(expected, abs=1e-6)


def test_a_command_that_repeats_a_choice_lets_each_checkpoint_find_its_statistics(tmp_path):
    envs = VecNormalize(make_vec_env("CartPole-v1"))
    model = trained(PPO, envs)
    for steps in (100, 200):
        model.save(tmp_path / f"rl_model_{steps}_steps.zip")
        envs.save(tmp_path / f"rl_model_vecnormalize_{steps}_steps.pkl")
    command = safegym.choose("CartPole-v1", tmp_path, episodes=12, seed=0).sections()[-1].blocks[0].text
    assert command.count("--policy") == 2 and "--vecnormalize" not in command


def test_statistics_that_were_unpickled_by_hand_act_as_their_file_does(tmp_path):
    envs, file = VecNormalize(make_vec_env("CartPole-v1")), tmp_path / "statistics.pkl"
    model = trained(PPO, envs).policy
    envs.save(file)
    policies = [safegym.SB3Policy(model, vecnormalize=given) for given in (file, pickle.loads(file.read_bytes()))]
    method = safegym.Episodes(episodes=5)
    first, second = (safegym.certify("CartPole-v1", policy, method=method, seed=0) for policy in policies)
    assert first.episode_steps == second.episode_steps
