"""The loop of one env: its counts, its limits, and the calls that it makes."""

import os
import threading
import traceback

import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests.systems import collected


class Eventful(gym.Env):
    """Writes into one array, and now and then falls, times out, breaks or is far away."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.random(2, dtype=np.float32)
        return self.seen, {}

    def step(self, action):
        event = self.np_random.integers(40)
        self.seen[:] = {0: np.nan, 1: np.inf, 2: 7.0}.get(event, self.np_random.random() + action)
        return self.seen, np.float32(event), event == 3, event == 4, {}


@pytest.mark.filterwarnings("ignore")
def test_an_env_that_writes_into_one_array_gives_the_plain_loops_states():
    log = collected(Eventful, lambda seen: int(seen[0] < 0.5), 40, unsafe="terminated", seed=0)
    env, states = Eventful(), []
    for seed in log["seed"][log["step"] == 0]:
        env.np_random = np.random.default_rng(seed)
        states.append(env.reset()[0].copy())
        while True:
            seen, _, terminated, truncated, _ = env.step(int(states[-1][0] < 0.5))
            states.append(seen.copy())
            if terminated or truncated or np.isnan(seen).any():
                break
    np.testing.assert_equal(log["states"], states)


def test_the_env_is_stepped_from_few_frames_and_beside_one_thread():
    depths, threads = [], []

    class Watched(Eventful):
        def step(self, action):
            files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)]
            depths.append(sum(file.startswith(os.path.dirname(safegym.__file__) + os.sep) for file in files))
            threads.append(threading.active_count())
            return super().step(action)

    threads_before = threading.active_count()
    safegym.certify(Watched, lambda seen: 0, unsafe="terminated", method=safegym.Episodes(episodes=20), progress=True)
    assert 0 < max(depths) <= 14
    assert max(threads) <= threads_before + 1 and threading.active_count() == threads_before


@pytest.mark.parametrize("unsafe", ["terminated", "obs[0] < 0"])
@pytest.mark.parametrize("seconds", [None, 600])
def test_each_step_is_counted_and_the_limits_are_kept(unsafe, seconds):
    class Endless(Eventful):
        steps = 0

        def step(self, action):
            Endless.steps += 1
            return self.seen, 0.0, False, False, {}

    method = safegym.Episodes(budget=25_000, seconds=seconds)
    certificate = safegym.certify(Endless(), lambda seen: 0, unsafe=unsafe, method=method, seed=0)
    assert certificate.longest_episode == 10_000
    assert certificate.steps == Endless.steps <= 25_000


def test_the_clock_ends_a_run_at_the_very_step(monkeypatch):
    class Slow(Eventful):
        seconds = 1e9

        def step(self, action):
            Slow.seconds += 1
            return self.seen, 0.0, False, False, {}

    monkeypatch.setattr("time.time", lambda: Slow.seconds)
    env, method = gym.wrappers.TimeLimit(Slow(), 100), safegym.Episodes(seconds=250)
    certificate = safegym.certify(env, lambda seen: 0, unsafe="terminated", method=method, seed=0)
    assert (certificate.n_episodes, certificate.stopped_by) == (2, "clock")
    assert Slow.seconds - 1e9 == certificate.steps <= 251 + 200  # a replay follows


@pytest.mark.parametrize(
    ("step", "call"),
    [
        (lambda self, action: Eventful.step(self, action), lambda step, action: step(action=action)),
        (lambda self, push: Eventful.step(self, push), lambda step, action: step(push=action)),
        (lambda self, action=0: Eventful.step(self, action), lambda step, action: step()),
        (lambda self, *, action: Eventful.step(self, action), lambda step, action: step(action=action)),
        (lambda self, *action: Eventful.step(self, sum(action)), lambda step, action: step(action, 0)),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_wrapper_may_call_step_in_any_way_that_the_env_allows(step, call):
    class Calling(gym.Wrapper):
        def step(self, action):
            return call(self.env.step, action)

    def failures(env):
        return safegym.certify(env, lambda seen: 0, unsafe="terminated", method=method, seed=0).n_failed

    method = safegym.Episodes(episodes=30)
    assert failures(Calling(type("Other", (Eventful,), {"step": step})())) == failures(Eventful())


def test_an_error_names_the_state_before_it():
    class Counting(Eventful):
        def step(self, action):
            self.seen[:] = self.seen[0] // 1 + 1
            return self.seen, 1 / int(self.seen[0] != 42), False, False, {}

    with pytest.raises(safegym.SafeGymError, match=r"from the state .41, 41"):
        safegym.certify(Counting(), lambda seen: 0, unsafe="terminated", seed=0)


def test_a_condition_on_the_flags_may_hold_before_the_end():
    method = safegym.Episodes(episodes=20)
    certificate = safegym.certify("CartPole-v1", lambda seen: 0, unsafe="not terminated", method=method, seed=0)
    assert certificate.n_failed == certificate.episode_steps == 20


def test_a_wrapper_that_hides_a_late_termination_voids_the_known_condition():
    class Unending(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, False, truncated or abs(observation[2]) > 1, info

    def make():
        return Unending(gym.make("CartPole-v1", max_episode_steps=500))

    with pytest.raises(ValueError, match="does not apply"):
        safegym.certify(make, lambda seen: 0, method=safegym.Episodes(), seed=0)
