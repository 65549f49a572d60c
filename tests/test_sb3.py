import csv

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure

import safegym
from safegym.sb3 import RecertifyCallback, VecPACSafety
from tests.systems import CARTPOLE_SET, LOOSE, LOTKA


def small_ppo(env="CartPole-v1"):
    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, device="cpu")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bounds_describe_the_returned_observation_across_autoreset(lotka):
    def make():
        return safegym.PACSafetyWrapper(gym.make(LOTKA, max_episode_steps=2), certificate=lotka)

    venv, ended = VecPACSafety(make_vec_env(make, 4, seed=0)), []
    venv.reset()
    for _ in range(30):
        observations, _, dones, infos = venv.step(np.zeros((4, 2), dtype=np.float32))
        assert [info["pac_safety"]["bound"] for info in infos] == pytest.approx(lotka.safety_bound(observations))
        ended += [info for info, done in zip(infos, dones, strict=True) if done]
    bounds = [info["terminal_pac_safety"]["bound"] for info in ended]
    assert bounds == pytest.approx(lotka.safety_bound([info["terminal_observation"] for info in ended])) and 0 in bounds


@pytest.mark.slow
def test_the_callback_recertifies_and_logs_without_disturbing_training(tmp_path):
    model, callback = small_ppo(), RecertifyCallback("CartPole-v1", 128, safe_set=CARTPOLE_SET, method=LOOSE, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(256, callback)
    assert [timestep for timestep, _ in callback.history] == [0, 128, 256]
    with (tmp_path / "progress.csv").open() as file:
        logged = [float(row["safety/mean_bound"]) for row in csv.DictReader(file) if row["safety/mean_bound"]]
    assert logged == [certificate.mean_bound for _, certificate in callback.history]
    assert callback.certificate.provenance["policy"] == safegym.SB3Policy(small_ppo().learn(256)).describe()
    model.learn(64)
    assert callback.certificate is None


@pytest.mark.slow
def test_a_wrapper_never_shows_the_certificate_of_older_weights():
    model = small_ppo()
    env = safegym.PACSafetyWrapper(gym.make("CartPole-v1"), model, safe_set=CARTPOLE_SET)
    old = env.certify(LOOSE, seed=0)
    assert env.reset()[1]["pac_safety"]["bound"] > 0
    model.learn(64)
    with pytest.warns(safegym.SafeGymWarning, match="policy has changed"):
        record = env.step(0)[-1]["pac_safety"]
    assert record["bound"] == 0 and not record["certified"]
    with pytest.raises(ValueError, match="another policy"):
        safegym.PACSafetyWrapper(gym.make("CartPole-v1"), model, certificate=old)
    env.certify(LOOSE, seed=0)
    assert env.reset()[1]["pac_safety"]["certified"]


def test_the_callback_refuses_the_training_env():
    env = gym.make("CartPole-v1")
    with pytest.raises(ValueError, match="another env"):
        small_ppo(env).learn(64, RecertifyCallback(env, 64, safe_set=CARTPOLE_SET))


def test_the_callback_logs_the_failure_rate_and_its_interval_to_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    callback = RecertifyCallback("CartPole-v1", every=64, method=safegym.Episodes(episodes=10), seed=0)
    PPO("MlpPolicy", "CartPole-v1", n_steps=64, n_epochs=1, tensorboard_log=tmp_path).learn(64, callback=callback)
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()
    logged = [events.Scalars(f"safety/failure_rate{end}")[-1].value for end in ("_high", "_low", "")]
    certificate = callback.certificate
    assert logged == pytest.approx([*(1 - np.array(certificate.episode_safety)), certificate.n_failed / 10])


def test_a_bundled_env_trains_by_its_id():
    assert PPO("MlpPolicy", "safegym/Vincent-v0", n_steps=64, n_epochs=1).learn(64).num_timesteps == 64
