import base64
import json
import pickle
import queue
import sys
import types
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecExtractDictObs, VecFrameStack, VecNormalize

import safegym
from safegym import SB3Policy
from safegym.introspection.fingerprints import fingerprint
from tests.systems import CARTPOLE_SET, FEW, UNIT, Coin, draws, global_random_state, near

PENDULUM_SET = safegym.Box([-2, -4], [2, 4])
SETS = {"CartPole-v1": CARTPOLE_SET, "Pendulum-v1": PENDULUM_SET}


def trained(algorithm, env=None, policy="MlpPolicy", **options):
    env = env or ("CartPole-v1" if algorithm is DQN else "Pendulum-v1")
    on_policy = algorithm in (PPO, A2C, RecurrentPPO)
    options |= {"n_steps": 32} if on_policy else {"buffer_size": 100, "learning_starts": 28, "batch_size": 8}
    options |= {"batch_size": 32, "n_epochs": 1} if algorithm in (PPO, RecurrentPPO) else {}
    options.setdefault("policy_kwargs", {"net_arch": [8]})
    return algorithm(policy, env, seed=1, device="cpu", **options).learn(32)


class Recorder(gym.Wrapper):
    """Logs each observation with the action taken on it."""

    log = queue.SimpleQueue()

    def reset(self, **arguments):
        self.seen, info = self.env.reset(**arguments)
        return self.seen, info

    def step(self, action):
        Recorder.log.put((self.seen, action))
        result = self.env.step(action)
        self.seen = result[0]
        return result


def sampled_actions(env_id, policy, count=100, **options):
    draws(lambda: Recorder(gym.make(env_id)), policy, safe_set=SETS[env_id], n_states=count, n_draws=1, **options)
    entries = [Recorder.log.get() for _ in range(Recorder.log.qsize())]
    return map(np.array, zip(*entries[-count:], strict=True))


def from_one_state(rng, count):
    return np.full((count, 2), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3, DDPG, DQN])
def test_each_algorithm_acts_as_it_predicts_from_an_object_or_a_zip(algorithm, tmp_path):
    model = trained(algorithm)
    env_id = model.env.envs[0].spec.id
    model.save(tmp_path / "model.zip")
    before = global_random_state()
    loaded = SB3Policy(tmp_path / "model.zip")
    assert type(loaded.model) is algorithm and loaded.describe() == SB3Policy(model).describe()
    observations, actions = sampled_actions(env_id, loaded)
    assert actions == pytest.approx(model.predict(observations, deterministic=True)[0], abs=1e-5)
    certificate = safegym.certify(env_id, model, safe_set=SETS[env_id], method=FEW, seed=0)
    assert f"{algorithm.__name__} (deterministic)" in str(certificate)
    assert certificate == safegym.certify(env_id, tmp_path / "model.zip", safe_set=SETS[env_id], method=FEW, seed=0)
    assert global_random_state() == before


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "use_sde"), [(PPO, False), (PPO, True), (A2C, True), (SAC, False), (SAC, True)])
def test_stochastic_actions_differ_between_draws_and_the_model_is_untouched(algorithm, use_sde):
    model = trained(algorithm, use_sde=use_sde, policy_kwargs={"net_arch": [8], "log_std_init": -3})
    model.policy.set_training_mode(True)
    actor = getattr(model.policy, "actor", model.policy)

    def state():
        noise = getattr(actor.action_dist, "exploration_matrices", None)
        return fingerprint([model.policy, noise]), model.policy.training, global_random_state(), torch.get_num_threads()

    before, policy = state(), SB3Policy(model, deterministic=False)
    first, second = (list(sampled_actions("Pendulum-v1", policy, 200, states=from_one_state))[1] for _ in range(2))
    assert len(np.unique(first)) > 195 and (first == second).all()
    assert state() == before
    assert "(stochastic)" in str(safegym.certify("Pendulum-v1", policy, safe_set=PENDULUM_SET, method=FEW))


def test_actions_are_clipped_to_the_space():
    model = trained(PPO, policy_kwargs={"log_std_init": 2})
    assert np.abs(list(sampled_actions("Pendulum-v1", SB3Policy(model, deterministic=False)))[1]).max() == 2


def test_dqn_flips_a_coin_for_each_draw():
    model = trained(DQN)
    model.exploration_rate = 0.5
    observations, actions = sampled_actions("CartPole-v1", SB3Policy(model, deterministic=False), 640)
    exploring = (actions != model.predict(observations, deterministic=True)[0]).reshape(10, 64)
    assert all(near(batch.sum(), 64, 0.25) for batch in exploring)


def test_a_discrete_action_reaches_frozen_lake_as_an_int():
    model = trained(PPO, "FrozenLake-v1")
    samples, _ = draws("FrozenLake-v1", model, safe_set=safegym.NotTerminated(), states="initial", n_draws=2, copies=4)
    assert set(samples.successors[:, 0]) <= {0, 1, 4} and samples.exits.sum() == 0


def test_dict_observations_are_batched_by_key():
    def make():
        space = gym.spaces.Dict({"x": Coin.observation_space})
        return gym.wrappers.TransformObservation(Coin(0), lambda x: {"x": x}, space)

    model = trained(PPO, make(), "MultiInputPolicy")
    samples, _ = draws(make, model, n_draws=1)
    expected = samples.states + model.predict({"x": samples.states}, deterministic=True)[0]
    assert samples.successors == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("order", ["normalise", "stack", "normalise, stack", "stack, normalise"])
def test_vector_wrappers_are_applied_as_sb3_applies_them(order):
    venv = make_vec_env("Pendulum-v1", seed=0)
    for name in order.split(", "):
        venv = VecNormalize(venv) if name == "normalise" else VecFrameStack(venv, 3)
    model = trained(PPO, venv)
    statistics = model.get_vec_normalize_env()
    before = fingerprint(statistics)
    safegym.certify("Pendulum-v1", model, safe_set=PENDULUM_SET, method=FEW, horizon=4)
    assert fingerprint(statistics) == before and (statistics is None or statistics.training)
    if statistics:
        statistics.training = False
    policy, plain = SB3Policy(model), gym.make("Pendulum-v1")
    venv.seed(3)
    seen, observation = venv.reset(), plain.reset(seed=3)[0]
    for _ in range(6):
        action = model.predict(seen, deterministic=True)[0]
        assert policy(observation) == pytest.approx(action[0], abs=1e-6)
        seen, observation = venv.step(action)[0], plain.step(action[0])[0]


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_missing_statistics_get_a_warning_and_wrong_ones_an_error(algorithm, tmp_path, recwarn):
    venv = VecNormalize(make_vec_env("Pendulum-v1"))
    model = trained(algorithm, venv)
    model.save(tmp_path / "model.zip")
    venv.save(tmp_path / "statistics.pkl")
    trained(algorithm).save(tmp_path / "plain.zip")
    recwarn.clear()
    policy = SB3Policy(tmp_path / "model.zip", vecnormalize=tmp_path / "statistics.pkl")
    assert policy.fingerprint() == SB3Policy(model).fingerprint() != SB3Policy(tmp_path / "plain.zip").fingerprint()
    observations, actions = sampled_actions("Pendulum-v1", policy)
    assert actions == pytest.approx(model.predict(venv.normalize_obs(observations), deterministic=True)[0], abs=1e-5)
    assert not [warning for warning in recwarn if warning.category is safegym.SafeGymWarning]
    far = VecNormalize(make_vec_env("Pendulum-v1"), training=False)
    far.obs_rms.update(np.full((2, 3), 50.0))  # so that the model's last observation is none that the env gives
    trained(algorithm, far).save(tmp_path / "far.zip")
    with pytest.warns(safegym.SafeGymWarning, match="VecNormalize"):
        SB3Policy(tmp_path / "far.zip")


def test_statistics_are_matched_by_shape_and_must_have_seen_data():
    model, statistics = trained(PPO, "CartPole-v1"), VecNormalize(make_vec_env("InvertedPendulum-v5"))
    with pytest.raises(ValueError, match="seen no data"):
        SB3Policy(model, vecnormalize=statistics)
    statistics.reset()
    assert safegym.check("CartPole-v1", SB3Policy(model, vecnormalize=statistics), safe_set=CARTPOLE_SET)
    other = VecNormalize(make_vec_env("Pendulum-v1"))
    other.reset()
    with pytest.raises(ValueError, match=r"statistics are of .*\(3,\).* the env gives .*\(4,\)"):
        safegym.certify("CartPole-v1", SB3Policy(model, vecnormalize=other), safe_set=CARTPOLE_SET)


def test_a_recurrent_policy_keeps_its_memory_at_a_visited_state():
    class Still(Coin):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [0.5]})

    def make():
        return gym.wrappers.TimeLimit(Still(0), 6)

    model = trained(RecurrentPPO, make(), "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 4, "n_lstm_layers": 2})
    path, memory = [np.array([0.5])], None
    for _ in range(7):
        action, memory = model.predict(path[-1], memory, deterministic=True)
        path.append(path[-1] + action)
    samples, _ = draws(make, model, safe_set=UNIT, states="visited", horizon=2, n_draws=2, copies=8)
    moments = np.abs(samples.states - np.ravel(path)).argmin(axis=1)
    assert len(set(moments)) == 6
    assert samples.successors == pytest.approx(np.array(path)[moments + 2], abs=1e-4 * abs(path[1][0] - 0.5))


def test_a_file_with_old_gym_spaces_loads_without_gym(tmp_path, monkeypatch):
    model = trained(PPO, "CartPole-v1")
    model.save(tmp_path / "new.zip")
    with monkeypatch.context() as patch:
        for name in ("gym", "gym.spaces"):
            patch.setitem(sys.modules, name, types.ModuleType(name))
        box, old = model.observation_space, {}
        for key, name, fields in (
            ("observation_space", "Box", {"low": box.low, "high": box.high, "dtype": box.dtype, "shape": box.shape}),
            ("action_space", "Discrete", {"n": 2, "shape": ()}),
        ):
            kind = type(name, (), {"__module__": "gym.spaces"})
            setattr(sys.modules["gym.spaces"], name, kind)
            space = kind()
            vars(space).update(fields, np_random=np.random.RandomState(0))
            old[key] = {":serialized:": base64.b64encode(pickle.dumps(space)).decode()}
    with zipfile.ZipFile(tmp_path / "new.zip") as new, zipfile.ZipFile(tmp_path / "old.zip", "w") as archive:
        for name in new.namelist():
            archive.writestr(name, json.dumps(json.loads(new.read(name)) | old) if name == "data" else new.read(name))
    assert SB3Policy(tmp_path / "old.zip").fingerprint() == SB3Policy(model).fingerprint()


def test_misfits_name_the_remedy(tmp_path, monkeypatch):
    model = trained(PPO)
    with pytest.raises(ValueError, match="env and wrappers that it was trained on"):
        safegym.certify("CartPole-v1", model, safe_set=CARTPOLE_SET)
    with pytest.raises(ValueError, match="action wrappers"):
        safegym.certify(gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), -1, 1), model, safe_set=PENDULUM_SET)

    keyed = gym.spaces.Dict({"x": Coin.observation_space})
    venv = make_vec_env(lambda: gym.wrappers.TransformObservation(Coin(), lambda x: {"x": x}, keyed))
    with pytest.raises(ValueError, match="VecExtractDictObs"):
        SB3Policy(trained(PPO, VecExtractDictObs(venv, "x")))
    (tmp_path / "bad.zip").write_text("no zip")
    for name in ("bad.zip", "absent.zip"):
        with pytest.raises(ValueError, match="written by model.save"):
            SB3Policy(tmp_path / name)
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(safegym.SafeGymError, match=r"pip install '.\[sb3\]'"):
        SB3Policy(tmp_path / "bad.zip")


@pytest.mark.parametrize("algorithm", [PPO, TD3, DQN])
def test_a_diverged_model_is_refused(algorithm):
    model = trained(algorithm)
    env_id = model.env.envs[0].spec.id
    for weight in model.policy.parameters():
        weight.data[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        safegym.certify(env_id, model, safe_set=SETS[env_id], method=FEW)


@pytest.mark.slow
def test_workers_give_the_same_certificate():
    policy = SB3Policy(trained(PPO, VecNormalize(make_vec_env("Pendulum-v1")), use_sde=True), deterministic=False)
    options = {"safe_set": PENDULUM_SET, "method": safegym.Exact(n_states=9000), "seed": 0}
    assert safegym.certify("Pendulum-v1", policy, **options) == safegym.certify(
        "Pendulum-v1", policy, workers=2, **options
    )
