"""Batched envs of every convention, on a system whose failures are short and whose risk is known."""

import functools
import importlib

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

import safegym
from tests.systems import at_most, collected, near, rest, rest_all

RISK, LENGTH = 0.3, 10
ONE = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)


class Doomed(gym.vector.VectorEnv):
    """A share of its episodes jump to 9 at their first step and end. The others last to the time limit."""

    single_observation_space = single_action_space = ONE

    def __init__(self, slots, mode):
        self.num_envs, self.metadata = slots, {"autoreset_mode": mode}
        self.observation_space = self.action_space = gym.vector.utils.batch_space(ONE, slots)
        self.time, self.place, self.over = np.zeros(slots, int), np.zeros((slots, 1)), np.zeros(slots, bool)

    def _restart(self, slots):
        self.time[slots], self.over[slots] = 0, False
        self.place[slots] = self.np_random.random((slots.sum(), 1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._restart((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        return self.place.copy(), {}

    def step(self, actions):
        mode, resting, info = self.metadata["autoreset_mode"], self.over.copy(), {}
        self.time += 1
        terminated = (self.time == 1) & (self.place[:, 0] < RISK)
        self.place = np.where(terminated[:, None], 9.0, self.place + self.np_random.normal(0, 0.01, self.place.shape))
        truncated = (self.time >= LENGTH) & ~resting
        self.over = terminated | truncated
        if mode == AutoresetMode.NEXT_STEP:
            self._restart(resting)
        elif mode == AutoresetMode.SAME_STEP:
            info = {"final_obs": self.place.copy(), "_final_obs": self.over.copy()}
            self._restart(self.over.copy())
        return self.place.copy(), np.ones(self.num_envs), terminated, truncated, info


class DoomedAlone(gym.Env):
    observation_space = action_space = ONE

    def __init__(self):
        self.batch = Doomed(1, AutoresetMode.DISABLED)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.batch.np_random = self.np_random
        return self.batch.reset()[0][0], {}

    def step(self, action):
        return *(values[0] for values in self.batch.step(action)[:4]), {}


class OnTensors(gym.Env):
    """In the style of Isaac Lab: tensors, groups of observations, and one `info` that goes stale."""

    is_vector_env, num_envs = True, 16
    single_observation_space, single_action_space = gym.spaces.Dict({"policy": ONE}), ONE

    def __init__(self, keeps_last):
        self.inner, self.keeps_last, self.extras = Doomed(16, AutoresetMode.SAME_STEP), keeps_last, {}
        self.observation_space = gym.spaces.Dict({"policy": self.inner.observation_space})
        self.action_space = self.inner.action_space

    def reset(self, *, seed=None, options=None):
        return {"policy": torch.as_tensor(self.inner.reset(seed=seed)[0])}, self.extras

    def step(self, actions):
        assert isinstance(actions, torch.Tensor)
        observations, *results, info = self.inner.step(actions)
        if self.keeps_last and info["_final_obs"].any():
            self.extras["final_obs"] = {"policy": torch.as_tensor(info["final_obs"])}
        return {"policy": torch.as_tensor(observations)}, *map(torch.as_tensor, results), self.extras


class Pool:
    """In the style of EnvPool: no base class, no declared mode, one slot's spaces, and a seed only when it is made."""

    single_observation_space = single_action_space = observation_space = action_space = ONE
    num_envs = 16

    def __init__(self):
        self.inner, self.metadata = Doomed(16, AutoresetMode.NEXT_STEP), {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.inner.reset(seed=1)

    def reset(self, *, seed=None, options=None):
        return self.inner.reset()[0], {"env_id": np.arange(16), "players": {"env_id": np.arange(16)}}

    def step(self, actions):
        return *self.inner.step(actions)[:4], {"env_id": np.arange(16), "players": {"env_id": np.arange(16)}}


class ResetsItself(DoomedAlone):
    """In the style of gymnax: a key of its own, a reset inside `step`, and a `final_observation` at every step."""

    def reset(self, *, seed=None, options=None):
        self.key = self.key + 1 if seed is None else seed
        return self.batch.reset(seed=self.key)[0][0], {}

    def step(self, action):
        last, reward, terminated, truncated, _ = super().step(action)
        observation = self.batch.reset()[0][0] if terminated or truncated else last
        return observation, reward, terminated, truncated, {"final_observation": last}


class OldGym:
    observation_space = action_space = ONE

    def __init__(self):
        self.inner = DoomedAlone()

    def seed(self, seed):
        self.inner.reset(seed=seed)

    def reset(self):
        return self.inner.reset()[0]

    def step(self, action):
        observation, reward, terminated, truncated, _ = self.inner.step(action)
        return observation, reward, terminated or truncated, {"TimeLimit.truncated": truncated}


def on_tensors(observations):
    return observations["policy"] * 0


on_tensors.batched = True


def certified(make, policy=rest_all, unsafe="obs[0] > 5", episodes=800, seed=0):
    return safegym.certify(make, policy, unsafe=unsafe, method=safegym.Episodes(episodes=episodes), seed=seed)


@pytest.mark.long
@pytest.mark.parametrize("slots", [1, 16, 1024])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_interval_keeps_its_level_although_failures_finish_first(mode, slots, monkeypatch):
    monkeypatch.setattr("safegym.methods.driver.FITTING_SHARE", 2)  # no forecast is fitted, which saves the time
    method, trials = safegym.Episodes(0.7, budget=500 + 15 * slots), 30
    make = functools.partial(Doomed, slots, mode)
    runs = [safegym.certify(make, rest_all, unsafe="obs[0] > 5", method=method, seed=seed) for seed in range(trials)]
    assert at_most(sum(not run.episode_safety[0] <= 1 - RISK <= run.episode_safety[1] for run in runs), trials, 0.3)
    assert near(sum(run.n_failed for run in runs), sum(run.n_episodes for run in runs), RISK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "policy", "unsafe"),
    [
        *(
            (functools.partial(gym.vector.SyncVectorEnv, [DoomedAlone] * 4, autoreset_mode=mode), rest, None)
            for mode in AutoresetMode
        ),
        (lambda: gym.wrappers.vector.RecordEpisodeStatistics(Doomed(8, AutoresetMode.NEXT_STEP)), rest_all, None),
        (lambda: VecMonitor(DummyVecEnv([DoomedAlone] * 4)), rest_all, None),
        (lambda: OnTensors(keeps_last=True), on_tensors, "obs.policy[0] > 5"),
        (lambda: OnTensors(keeps_last=False), on_tensors, "terminated"),
        (lambda: gym.wrappers.Autoreset(DoomedAlone()), rest, None),
        (Pool, rest_all, None),
        (ResetsItself, rest, None),
        (OldGym, rest, None),
    ],
)
def test_the_last_step_is_judged_on_its_own_observation(make, policy, unsafe):
    certificate = certified(make, policy, unsafe or "obs[0] > 5")
    assert certificate.n_episodes == 800 and near(certificate.n_failed, 800, RISK)
    assert certificate.episode_steps == certificate.n_failed + LENGTH * (800 - certificate.n_failed)


class Frugal(gym.vector.VectorWrapper):
    """Writes all that it returns into the same arrays."""

    def __init__(self, env):
        super().__init__(env)
        self.arrays = [np.zeros((env.num_envs, 1)), np.zeros(env.num_envs), *np.zeros((2, env.num_envs), bool)]

    def reset(self, **options):
        self.arrays[0][:], info = self.env.reset(**options)
        return self.arrays[0], info

    def step(self, actions):
        *values, info = self.env.step(actions)
        for array, value in zip(self.arrays, values, strict=True):
            array[:] = value
        return *self.arrays, info


def scribble(observations):
    observations[:] = -1
    return np.zeros(observations.shape)


scribble.batched = True


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("unsafe", ["terminated", "obs[0] > 0.9", "obs[0] > previous(obs[0]) + 0.02 * reward"])
def test_arrays_that_the_env_or_the_policy_writes_over_change_no_record(mode, unsafe):
    def columns(env, policy):
        return collected(env, policy, 300, unsafe=unsafe, seed=0)

    expected = columns(Doomed(8, mode), rest_all)
    assert expected["episode"].max() == 299
    np.testing.assert_equal(columns(Frugal(Doomed(8, mode)), scribble), expected)


def shifts_what_it_reads(step):
    step.obs[:] -= 100
    return False


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "failure",
    [
        {"unsafe": {"never": shifts_what_it_reads, "far": "x1 > 5"}},
        {"safe_set": safegym.Box([-200], [5]), "success": lambda step: not shifts_what_it_reads(step)},
    ],
)
def test_a_function_that_writes_into_the_observation_leaves_the_state_alone(mode, failure):
    env, method = gym.vector.SyncVectorEnv([DoomedAlone] * 4, autoreset_mode=mode), safegym.Episodes(episodes=200)
    assert near(safegym.certify(env, rest_all, **failure, method=method, seed=0).n_failed, 200, RISK)


@pytest.mark.parametrize("budget", [25_000, 39_000, 58_000, 97_000])
def test_no_steps_go_to_episodes_that_the_budget_is_sure_to_cut_off(budget):
    make, method = functools.partial(Doomed, 1000, AutoresetMode.SAME_STEP), safegym.Episodes(budget=budget)
    certificate = safegym.certify(make, rest_all, unsafe="terminated", method=method, seed=0)
    assert certificate.n_episodes == budget // (1000 * LENGTH) * 1000
    assert certificate.steps == certificate.n_episodes * LENGTH


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_mode_that_another_env_left_in_shared_metadata_is_not_believed(mode, monkeypatch):
    monkeypatch.setitem(gym.Env.metadata, "autoreset_mode", mode)
    assert near(certified(OnTensors(keeps_last=True), on_tensors, "obs.policy[0] > 5").n_failed, 800, RISK)


def envpool_cartpole():
    return pytest.importorskip("envpool").make_gymnasium("CartPole-v1", num_envs=8, seed=0)


def gymnax_cartpole():
    gymnax = pytest.importorskip("gymnax")
    return importlib.import_module("gymnax.wrappers.gym").GymnaxToGymWrapper(*gymnax.make("CartPole-v1"))


@pytest.mark.parametrize("make", [envpool_cartpole, gymnax_cartpole])
def test_a_real_package_shows_the_fall_that_ends_each_episode(make):
    certificate = certified(make(), lambda observation: 1, "abs(obs[2]) > 0.2094", episodes=40)
    assert certificate.n_failed == certificate.n_episodes == 40 and certificate.longest_episode < 13


def test_a_lost_last_observation_is_never_read_as_safe():
    with pytest.raises(ValueError, match="last observation"):
        certified(lambda: OnTensors(keeps_last=False), on_tensors, "obs.policy[0] > 5")


def test_slots_that_repeat_each_other_are_refused():
    class Alike(DoomedAlone):
        count = 0

        def reset(self, *, seed=None, options=None):
            self.count += 1
            return super().reset(seed=self.count)

    with pytest.raises(ValueError, match="repeat"):
        certified(gym.vector.SyncVectorEnv([Alike] * 8))


def test_the_default_budget_grows_to_hold_an_episode_of_each_slot():
    certificate = safegym.certify(Doomed(40_000, AutoresetMode.NEXT_STEP), rest_all, unsafe="terminated", seed=0)
    assert certificate.n_episodes == 40_000 and "budget grew" in str(certificate)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_wrapper_gives_each_slot_its_bound_and_its_flag(mode):
    certificate = certified(Doomed(8, mode), episodes=2000)
    envs = safegym.VectorPACSafetyWrapper(Doomed(8, mode), rest_all, certificate=certificate)
    observations, info = envs.reset(seed=3)
    assert np.allclose(info["pac_safety"]["bound"], certificate.safety_bound(observations))
    assert info["pac_safety"]["warning"].shape == (8,) and np.ptp(info["pac_safety"]["bound"]) > 0.3
