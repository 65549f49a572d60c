"""An env that carries state from one episode to the next is the plain loop's one env, however it is run."""

import contextlib
import os
import subprocess
import sys
import time
from collections import deque

import gymnasium as gym
import numpy as np
import psutil
import pytest

import safegym
from tests.systems import ROOT, at_most

ONE = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)
pytestmark = pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")


class Days(gym.Env):
    """Each reset takes the next day. From the 60th on, every episode fails."""

    observation_space = action_space = ONE
    steps = 0

    def __init__(self):
        self.day = 0

    def next_day(self):
        self.day += 1
        return self.day

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.is_stormy = self.next_day() > 60
        return self.np_random.random(1), {}

    def step(self, action):
        Days.steps += 1
        return self.np_random.random(1), 0.0, self.is_stormy, True, {}


class InALargeArray(Days):
    def __init__(self):
        self.visits = np.zeros(100_000)

    def next_day(self):
        self.visits[-1] += 1
        return int(self.visits[-1])


class InATuple(Days):
    def __init__(self):
        self.calendar = {"today": (2020, 0)}

    def next_day(self):
        self.calendar["today"] = 2020, self.calendar["today"][1] + 1
        return self.calendar["today"][1]


class InARotatedList(Days):
    def __init__(self):
        self.days = deque(range(1, 500))

    def next_day(self):
        self.days.rotate(-1)
        return self.days[-1]


class InItsSteps(Days):
    def next_day(self):
        return self.day

    def step(self, action):
        self.day += 1
        return super().step(action)


def rest_all(observations):
    return 0 * observations


rest_all.batched = True
CARRIERS = [Days, InALargeArray, InATuple, InARotatedList, InItsSteps]


def failures(env, count, **options):
    method = safegym.Episodes(episodes=count)
    return safegym.certify(env, rest_all, unsafe="terminated", method=method, seed=0, **options).n_failed


@pytest.mark.parametrize("env", CARRIERS)
def test_copies_never_hide_what_one_env_comes_to(env):
    with pytest.raises(ValueError, match="earlier ones"):
        failures(env, 150)


@pytest.mark.parametrize("env", CARRIERS)
def test_an_extended_run_goes_on_where_the_env_left_off(env, tmp_path):
    assert failures(env, 35, run_dir=tmp_path, copies=1) == 0
    with pytest.raises(ValueError, match="earlier ones"):
        failures(env, 90, run_dir=tmp_path, copies=1)


def test_an_extended_run_of_a_batched_env_does_too(tmp_path):
    def make():
        return gym.vector.SyncVectorEnv([Days] * 2)

    assert failures(make, 80, run_dir=tmp_path) == 0
    with pytest.raises(ValueError, match="earlier ones"):
        failures(make, 170, run_dir=tmp_path)


@pytest.mark.parametrize("env", CARRIERS)
def test_what_an_env_carries_costs_a_resumed_run_no_step(env, tmp_path):
    failures(env, 20, run_dir=tmp_path, copies=1)
    Days.steps = 0
    failures(env, 30, run_dir=tmp_path, copies=1)
    assert Days.steps <= 10 + 6  # and two replays


@pytest.mark.parametrize("env", CARRIERS)
def test_the_turns_of_a_choice_share_one_env(env):
    with pytest.raises(ValueError, match="earlier ones"):
        safegym.choose(env, dict.fromkeys("abcd", rest_all), unsafe="terminated", episodes=260, seed=0)


def test_a_choice_closes_every_env_that_it_kept():
    still_open = set()

    class Tracked(Days):
        def __init__(self):
            super().__init__()
            still_open.add(id(self))

        def close(self):
            still_open.discard(id(self))

    safegym.choose(Tracked, dict.fromkeys("ab", rest_all), unsafe="terminated", episodes=20, seed=0)
    assert not still_open


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1", "Acrobot-v1", "LunarLander-v3", "Hopper-v5"])
def test_standard_envs_keep_their_copies(name):
    space = gym.make(name).action_space

    def rest(observations):
        return np.zeros((len(observations), *space.shape), space.dtype)

    rest.batched = True
    certificate = safegym.certify(
        lambda: gym.make(name, max_episode_steps=30), rest, unsafe="terminated", method=safegym.Episodes(episodes=8)
    )
    assert certificate.provenance["copies"] > 1


class Valve(gym.Env):
    """Its faults come from a source that no seed reaches."""

    observation_space = action_space = ONE

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return np.zeros(1), 0.0, next(FAULTS), True, {}


FAULTS = iter((np.random.default_rng(0).random(10**5) < 0.08).tolist())


@pytest.mark.slow
def test_a_run_that_saw_a_failure_is_kept_as_often_as_one_that_saw_none():
    method = safegym.Episodes(episodes=12)
    runs = [safegym.certify(Valve, rest_all, unsafe="terminated", method=method, seed=seed) for seed in range(150)]
    assert at_most(sum(run.n_failed == 0 for run in runs), len(runs), 0.92**12)


def test_starting_again_by_chance_gives_no_better_bound_than_going_on():
    faults = iter([True] * 16 + [False] * 1000)
    noise = iter(np.random.default_rng(0).random(1000).tolist())

    class Noisy(Valve):
        def step(self, action):
            return np.array([next(noise)]), 0.0, next(faults), True, {}

    method = safegym.Episodes(episodes=100)
    certificate = safegym.certify(Noisy, rest_all, unsafe="terminated", method=method, seed=0)
    assert "started again" in str(certificate) and certificate.n_failed == 0
    assert certificate.episode_safety[0] < 0.84


STUDY = """import os, pathlib, sys, safegym
def policy(obs, folder=sys.argv[1]):
    pathlib.Path(folder, str(os.getpid())).touch()
    return int(obs[2] + obs[3] > 0)
safegym.choose("CartPole-v1", {"a": policy, "b": policy}, budget=10**7, workers=2)
"""


@pytest.mark.slow
def test_the_workers_of_a_study_that_is_killed_leave(tmp_path):
    parent = subprocess.Popen([sys.executable, "-c", STUDY, tmp_path], cwd=ROOT, stderr=subprocess.DEVNULL)
    workers = set()
    try:
        deadline = time.monotonic() + 120
        while not workers and time.monotonic() < deadline:
            time.sleep(0.1)
            workers = {int(name) for name in os.listdir(tmp_path)} - {parent.pid}
        processes = [psutil.Process(pid) for pid in workers]
    finally:
        parent.kill()
        parent.wait()

    def is_running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 30
    while any(map(is_running, processes)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert processes and not any(map(is_running, processes))


def own_attributes(env):
    return {"step", "reset"} & set(vars(env.unwrapped))


def test_a_closed_wrapper_leaves_nothing_on_the_env():
    env = safegym.ActionNoise(gym.make("CartPole-v1"), 0.1)
    wrapper = safegym.PACSafetyWrapper(env, lambda obs: 0, unsafe="terminated")
    assert own_attributes(env)
    wrapper.close()
    assert not own_attributes(env)


def test_a_closed_vector_wrapper_gives_the_sub_envs_back(lotka):
    env = gym.make_vec("safegym/LotkaVolterra-v0", 2, vectorization_mode="sync")
    own = list(env.envs)
    safegym.VectorPACSafetyWrapper(env, certificate=lotka).close()
    assert env.envs == own and not any(map(own_attributes, own))
