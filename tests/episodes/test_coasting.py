"""The short loop of a lone env gives the very episodes that reading and judging each step gives."""

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.episodes.loop import Allowance, run_episodes
from safegym.episodes.paths import Path
from safegym.episodes.records import Limits
from safegym.episodes.separate_slots import SeparateSlots
from safegym.episodes.tasks import work_for
from safegym.execution.arguments import Question
from safegym.execution.episode_run import EpisodeRun
from safegym.execution.runs import Placement, open_run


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


class TwoLives(gym.Wrapper):
    def reset(self, **options):
        self.lives = 2
        return self.env.reset(**options)

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.lives -= terminated
        if terminated and self.lives:
            observation, terminated = self.env.reset()[0], False
        return observation, reward, terminated, truncated, info


def columns(make, question):
    with open_run(make, lambda seen: int(seen[0] < 0.5), question, Placement(seed=0, progress=False)) as run:
        episodes = EpisodeRun(run, {})
        parts = episodes.sample(lambda sampler: list(sampler.episodes(Limits(1500))))
    return episodes.steps, [part.to_columns() for part in parts]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrapper", [gym.Wrapper, TwoLives, gym.wrappers.Autoreset])
@pytest.mark.parametrize(
    "failure",
    [
        {"unsafe": "terminated"},
        {"unsafe": "done and not truncated"},
        {"unsafe": "terminated and reward == 3"},
        {"unsafe": "obs[0] > 5 or reward >= 39"},
        {"unsafe": lambda step: step.steps > 9 and step.action == 1},
        {"success": "total(reward) > 60"},
    ],
)
def test_coasting_changes_no_record(wrapper, failure, monkeypatch):
    coasts, coast = [], Path._coast
    monkeypatch.setattr(Path, "_coast", lambda *arguments: coasts.append(1) or coast(*arguments))
    question = Question(**failure, whole_episodes=True)
    quick = columns(lambda: wrapper(Eventful()), question)
    monkeypatch.setattr(Path, "_may_coast", lambda self: False)
    np.testing.assert_equal(quick, columns(lambda: wrapper(Eventful()), question))
    assert len(coasts) > 50


@pytest.mark.parametrize("unsafe", ["terminated", "obs[0] < 0"])
@pytest.mark.parametrize("seconds", [None, 600])
def test_coasting_counts_each_step_and_keeps_to_the_limits(unsafe, seconds):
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


def test_an_observer_of_steps_can_stop_them_at_once():
    question, allowance = Question(unsafe="truncated", whole_episodes=True), Allowance()

    def stop_at_the_third(index, step):
        allowance.limit = 0 if allowance.steps == 3 else 100

    with open_run("CartPole-v1", lambda seen: 0, question, Placement(seed=0, progress=False)) as run:
        work = work_for(run.live, np.zeros(1, int), None, on_step=stop_at_the_third)
        assert run_episodes(SeparateSlots(work, [run.live.handle]), allowance).lengths.tolist() == [3]


def test_an_error_while_coasting_names_the_state_before_it():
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
