"""Envs that depart from Gymnasium's API are counted as their own loop would be, or refused by name."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import safegym
from tests.systems import at_most, near, rest, rest_all

RISK = 0.3
LINE = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)


def certified(env, episodes=200, policy=rest, **options):
    return safegym.certify(env, policy, method=safegym.Episodes(episodes=episodes), **{"seed": 0} | options)


class Trip(gym.Env):
    """Lasts eight steps, and in a share of its episodes has a bump at the third. `reshape` changes what it returns."""

    observation_space = action_space = LINE

    def __init__(self, reshape=lambda *result: result, stops=False):
        self.reshape, self.stops = reshape, stops

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.doomed, self.bumped = 0, self.np_random.random() < RISK, False
        return self.np_random.random(1), {"bump": False}

    def step(self, action):
        self.time += 1
        self.bumped = bool(self.doomed and self.time == 3)
        observation = self.np_random.random(1) + 5 * self.bumped
        return self.reshape(observation, 1.0, self.bumped and self.stops, self.time >= 8, {"bump": self.bumped})


@pytest.mark.parametrize("flags", [(False, False), [False, False], {"a": False}, np.zeros(2, bool)], ids=str)
@pytest.mark.parametrize(("name", "place"), [("terminated", 2), ("truncated", 3)])
def test_a_flag_for_each_agent_is_refused_by_name(flags, name, place):
    with pytest.raises(ValueError, match=name):
        certified(Trip(lambda *result: (*result[:place], flags, *result[place + 1 :])), unsafe="info.bump")


@pytest.mark.slow
@pytest.mark.parametrize("reward", [(1.0, 2.0), [1, 2], {"a": 1.0, "b": 2.0}, np.array([1.0, 2.0])], ids=str)
@pytest.mark.parametrize("unsafe", ["info.bump", lambda step: step.info["bump"]])
def test_a_reward_for_each_agent_does_no_harm(reward, unsafe):
    assert near(certified(Trip(lambda obs, _, *more: (obs, reward, *more)), unsafe=unsafe).n_failed, 200, RISK)


class NoSeed(Trip):
    def reset(self):
        return super().reset()


class OldApi(Trip):
    def reset(self):
        return super().reset()[0]

    def step(self, action):
        observation, reward, _, done, info = super().step(action)
        return observation, reward, done, info


class FewSeeds(Trip):
    def reset(self, *, seed=None, options=None):
        assert seed is None or seed < 1000
        return super().reset(seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [NoSeed, OldApi, FewSeeds])
@pytest.mark.parametrize("form", ["plain", "varied"])
def test_an_env_that_takes_no_seed_runs_and_repeats(kind, form):
    def make():
        return kind() if form == "plain" else safegym.Vary(kind(), {"action_delay": (0, 1)})

    first, again = (certified(make, unsafe="info.bump") for _ in range(2))
    assert near(first.n_failed, 200, RISK) and first.failures == again.failures


def test_a_batch_of_envs_with_few_seeds_runs():
    assert near(certified(gym.vector.SyncVectorEnv([FewSeeds] * 4), unsafe="info.bump").n_failed, 200, RISK)


def test_a_reset_that_fails_now_and_then_is_not_taken_for_a_refused_seed():
    class Flaky(Trip):
        resets = 0

        def reset(self, *, seed=None, options=None):
            self.resets += seed is not None and seed > 0
            assert self.resets != 1, "the server is down"
            return super().reset(seed=seed)

    with pytest.raises(safegym.SafeGymError, match="server is down"):
        certified(Flaky(), unsafe="info.bump")


def test_an_error_in_our_own_call_is_not_blamed_on_the_env():
    class NoAction(Trip):
        def step(self):
            return super().step(None)

    with pytest.raises(safegym.SafeGymError, match="safegym's own call"):
        certified(NoAction(), unsafe="info.bump")


def only_at_a_bump(observation, reward, terminated, truncated, info):
    return observation, reward, terminated, truncated, {"event": {"cost": 1.0}, **info} if info["bump"] else {"x": 0}


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("unsafe", ["info.bump", "info['event'].cost > 0", "total(info.event.cost) > 0.5"])
def test_a_key_that_info_has_on_some_steps_only_is_read_where_it_is(unsafe, batched):
    make = functools.partial(Trip, only_at_a_bump)
    assert near(certified(gym.vector.SyncVectorEnv([make] * 4) if batched else make, unsafe=unsafe).n_failed, 200, RISK)


@pytest.mark.parametrize(
    "unsafe", ["info.bmup", "info.other", "not info.bump", "info.event.cost < 1", "previous(info.bump)"]
)
def test_a_key_that_is_never_there_or_whose_absence_would_decide_is_refused(unsafe):
    with pytest.raises(ValueError, match=r"info\.get"):
        certified(Trip(only_at_a_bump), unsafe=unsafe)


def test_a_misspelt_key_is_refused_within_a_few_episodes():
    with pytest.raises(ValueError, match="No step of 4 episodes"):
        certified(Trip(), unsafe="info.bmup")


class NeverResets(gym.Env):
    """A batch whose slots go on after their ending."""

    single_observation_space = single_action_space = observation_space = action_space = LINE

    def __init__(self, slots, stops):
        self.num_envs, self.stops = slots, stops

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.doomed = 0, self.np_random.random(self.num_envs) < RISK
        return self.np_random.random((self.num_envs, 1)), {}

    def step(self, actions):
        self.time += 1
        bump = self.doomed & (self.time == 3)
        terminated = {"never": bump & False, "once": bump, "for good": self.doomed & (self.time >= 3)}[self.stops]
        observations = self.np_random.random((self.num_envs, 1)) + 5 * bump[:, None]
        return observations, np.ones(self.num_envs), terminated, np.full(self.num_envs, self.time >= 8), {}


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 8, 100])
@pytest.mark.parametrize("stops", ["never", "once", "for good"])
def test_a_batch_that_never_resets_itself_is_reset_by_us(slots, stops):
    certificate = certified(NeverResets(slots, stops), unsafe="obs[0] > 4")
    assert certificate.n_episodes == 200 and near(certificate.n_failed, 200, RISK)


class WithCosts(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, rewards, 1.0 * terminated, terminated, truncated, info


class WithAKey(gym.vector.VectorWrapper):
    def step(self, actions):
        *results, info = self.env.step(actions)
        return *results, info | {"stopped": results[2]}


class Shrunk(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, *more = self.env.step(actions)
        return observations / 10, *more


def same_step():
    return gym.vector.SyncVectorEnv([functools.partial(Trip, stops=True)] * 8, autoreset_mode=AutoresetMode.SAME_STEP)


@pytest.mark.parametrize(
    ("wrapper", "unsafe"),
    [(gym.wrappers.vector.DictInfoToList, "info.bump"), (WithCosts, "info.cost > 0"), (WithAKey, "info.stopped")],
)
def test_the_last_info_is_found_under_outer_wrappers(wrapper, unsafe):
    assert near(certified(wrapper(same_step()), unsafe=unsafe).n_failed, 200, RISK)


def test_a_last_observation_that_skipped_a_wrapper_is_not_used():
    with pytest.raises(ValueError, match="last observation"):
        certified(Shrunk(same_step()), unsafe="obs[0] > 2")


def test_a_kind_that_a_lost_observation_would_tell_is_not_ruled_out():
    kinds = {"stop": "terminated", "hard": "terminated and obs[0] > 0.4"}
    hard = certified(Shrunk(same_step()), unsafe=kinds).kinds["hard"]
    assert hard.n_failed == 0 and hard.high > RISK


def test_step_env_is_the_slots_own_env_or_is_refused_by_name():
    def bumped(step):
        return step.env.unwrapped.bumped

    assert near(certified(gym.vector.SyncVectorEnv([Trip] * 4), unsafe=bumped).n_failed, 200, RISK)
    for env in (same_step(), NeverResets(4, "never")):
        with pytest.raises(ValueError, match="step.env"):
            certified(env, unsafe=bumped)


class Games(gym.vector.VectorEnv):
    """Sixteen slots in teams. A team shares the weather, which decides its rewards or when it ends."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
    single_observation_space = single_action_space = observation_space = action_space = LINE
    num_envs = 16

    def __init__(self, team, shares, bias=0.0):
        self.team, self.shares, self.bias = team, shares, bias

    def _weather(self):
        return np.repeat(self.np_random.random(16 // self.team), self.team)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.weather, self.over = np.zeros(16, int), self._weather(), np.zeros(16, bool)
        return self.np_random.random((16, 1)), {}

    def step(self, actions):
        self.time = np.where(self.over, 0, self.time + 1)
        self.weather = np.where(self.over, self._weather(), self.weather)
        own = self.np_random.random(16) + self.bias * (np.arange(16) > 7)
        rewards = {"reward": self.weather, "ending": own, "luck": self.weather + 0.1 * own}[self.shares]
        self.over = self.time >= (2 + 6 * self.weather if self.shares == "ending" else 3)
        return self.np_random.random((16, 1)), rewards, np.zeros(16, bool), self.over, {}


@pytest.mark.parametrize("team", [2, 16])
@pytest.mark.parametrize("shares", ["reward", "ending", "luck"])
def test_the_slots_of_one_game_are_refused(team, shares):
    with pytest.raises(ValueError, match="agents of one game"):
        certified(Games(team, shares), 320, unsafe="reward < -1")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_independent_slots_are_not_refused():
    class Corridor(Trip):
        def reset(self, *, seed=None, options=None):
            return 0 * super().reset(seed=seed)[0], {}

        def step(self, action):
            self.time += 1
            return np.zeros(1), 0.0, bool(self.np_random.random() < 0.02), self.time >= 2, {}

    for seed in range(25):
        assert certified(gym.vector.SyncVectorEnv([Corridor] * 16), 24, unsafe="terminated", seed=seed).n_episodes == 24
        assert certified(Games(1, "ending", bias=5), 64, unsafe="reward < 0.01", seed=seed).n_episodes == 64


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_copies_that_share_a_rare_value_fall_back_to_one_env():
    shared = {}

    class Hoist(Trip):
        def reset(self, *, seed=None, options=None):
            result = super().reset(seed=seed)
            shared["load"], self.speed, self.place = float(self.np_random.random() < 0.08), 0.0, 0.0
            return result

        def step(self, action):
            self.time, self.place, self.speed = self.time + 1, self.place + self.speed, self.speed + shared["load"]
            return np.array([self.place]), 0.0, False, self.time >= 20, {}

    routes = [certified(Hoist, policy=rest_all, unsafe="obs[0] > 1", seed=seed, copies=64) for seed in range(12)]
    assert at_most(sum(one.provenance["copies"] > 1 for one in routes), 12, 0.01)


def test_episodes_that_are_truncated_early_are_counted_aloud():
    def tips(observation, reward, _, truncated, info):
        return observation, reward, False, info["bump"], info

    certificate = certified(gym.wrappers.TimeLimit(Trip(tips), 8), unsafe="reward < 0")
    assert near(certificate.n_truncated_early, 200, RISK) and "truncated early" in str(certificate)
    assert "truncated early" not in str(certified(gym.wrappers.TimeLimit(Trip(), 8), unsafe="reward < 0"))


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize("form", ["plain", "batched", "varied"])
def test_steps_that_a_wrapper_hides_are_said(form):
    forms = {
        "plain": lambda: Twice(Trip()),
        "batched": lambda: gym.vector.SyncVectorEnv([lambda: Twice(Trip())] * 2),
        "varied": lambda: safegym.Vary(Twice(Trip()), {"action_delay": (0, 1)}),
    }
    assert "several steps of the env" in str(certified(forms[form], 8, unsafe="info.bump"))
    assert "several steps of the env" not in str(certified(forms[form], 8, unsafe="terminated"))
