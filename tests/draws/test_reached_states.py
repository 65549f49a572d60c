"""States that are reached by running the env."""

import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import safegym
from safegym import NotTerminated
from safegym.draws.checks import copies
from safegym.introspection.copies import copy_env
from tests.systems import FEW, Coin, draws, is_binomial, near, state_run

WALK = [0, 3, 3, 3, 1, 0, 2, 0, 3, 2, 0, 0, 0, 2, 1, 0]
LAKE = {"safe_set": NotTerminated(success_reward=1), "states": "visited"}


def walk(cell):
    return WALK[cell]


def lake_truth(limit, horizon):
    """From FrozenLake's table: each cell's chance of being the state picked from an episode, and its risk."""
    table, moves = gym.make("FrozenLake-v1").unwrapped.P, np.zeros((16, 16))
    for cell in range(16):
        for chance, following, _, _ in table[cell][WALK[cell]]:
            moves[cell, following] += chance
    holes, live = np.isin(np.arange(16), [5, 7, 11, 12]), ~np.isin(np.arange(16), [5, 7, 11, 12, 15])
    powers = [np.linalg.matrix_power(moves * live[:, None] * live, steps) for steps in range(limit)]
    picked = np.zeros(16)
    for moment, length in itertools.combinations(range(limit + 1), 2):
        ends = np.ones(16) if length == limit else moves @ ~live
        picked += powers[moment][0] * (powers[length - moment - 1] @ ends) / length
    return picked, np.linalg.matrix_power(moves, horizon) @ holes


@pytest.fixture(params=["snapshot", "replay"])
def route(request, monkeypatch):
    if request.param == "replay":
        monkeypatch.setattr(copies, "why_not_copies", lambda live, rng: "this test is of replays")
    return request.param


@pytest.mark.slow
def test_visited_states_and_their_draws_follow_frozen_lakes_table(route):
    picked, risk = lake_truth(12, 3)
    env = gym.make("FrozenLake-v1", max_episode_steps=12)
    samples, record = draws(env, walk, horizon=3, n_states=600, n_draws=2, **LAKE)
    assert record["route"] == route and picked.sum() == pytest.approx(1)
    for cell in np.flatnonzero(picked):
        here = samples.states[:, 0] == cell
        assert near(here.sum(), 600, picked[cell])
        assert not here.any() or near(samples.exits[here].sum(), 2 * here.sum(), risk[cell])


@pytest.mark.slow
def test_a_certificate_agrees_with_frozen_lakes_table():
    picked, risk = lake_truth(20, 1)
    env, method = gym.make("FrozenLake-v1", max_episode_steps=20), safegym.Calibrated(0.9, 0.999, budget=12_000)
    certificate = safegym.certify(env, walk, method=method, seed=0, **LAKE)
    bounds = certificate.safety_bound(np.arange(16))
    assert picked[bounds > 1 - risk].sum() <= 0.1 and bounds[4] <= 1 - risk[4] < bounds[0]
    assert picked @ bounds > picked @ (1 - risk) - 0.25 and certificate.steps <= 12_000


def test_rollout_and_replay_steps_count_toward_the_budget(route):
    taken = []

    class Counted(Coin):
        def step(self, action):
            taken.append(1)
            return super().step(action)

    def certify(budget):
        method = safegym.Calibrated(0.8, 0.9, budget=budget)
        return safegym.certify(gym.wrappers.TimeLimit(Counted(0.05), 30), method=method, states="visited", seed=0)

    assert 2500 < certify(5000).steps == len(taken) <= 5000
    taken.clear()
    with pytest.raises(ValueError, match="budget"):
        certify(150)
    assert len(taken) <= 150


def test_the_default_budget_is_announced_before_it_is_spent(capsys):
    class Stopping(Coin):
        def step(self, action):
            if next(steps) == 200:
                raise KeyboardInterrupt
            return super().step(action)

    steps = itertools.count()
    with pytest.raises(KeyboardInterrupt):
        safegym.certify(Stopping(), states="visited", seed=0)
    assert "The budget is 2" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "policy", "route"),
    [
        ("LunarLander-v3", lambda observation: 2 * int(observation[3] < -0.3), "replay"),
        ("Hopper-v5", lambda observation: np.zeros(3), "snapshot"),
        ("highway_env:highway-fast-v0", lambda observation: 1, "snapshot"),
    ],
)
def test_other_peoples_envs_are_certified(env_id, policy, route):
    env = gym.make(env_id, max_episode_steps=3 if "highway" in env_id else 25)
    method = safegym.Exact(0.5, 0.5, 0.9, n_draws=2)
    certificate = safegym.certify(env, policy, safe_set=NotTerminated(), states="visited", method=method, seed=0)
    assert certificate.provenance["route"] == route and certificate.details["draws"] == 2 * certificate.n_states
    assert len(np.unique(certificate.sample_states, axis=0)) == certificate.n_states


def test_a_replayed_draw_gets_fresh_noise():
    options = {"safe_set": NotTerminated(), "states": "visited", "seed": 0}
    with state_run(gym.make("LunarLander-v3", max_episode_steps=9), lambda _: 2, **options) as run:
        samples = run.start({}).draw("test", 3, 5, lambda batch: {"all": batch.successors})
    assert all(len(np.unique(successors, axis=0)) == 5 for successors in samples.extra["all"])
    assert np.abs(samples.extra["all"] - samples.states[:, None]).max() < 0.3


def test_a_copy_of_a_mujoco_env_keeps_its_state_and_edits():
    env = gym.make("Ant-v5")
    env.unwrapped.model.body_mass[1] *= 3
    env.reset(seed=0)
    for _ in range(20):
        env.step(np.full(8, 0.3))
    twin = copy_env(env)
    assert (twin.step(np.ones(8))[0] == env.step(np.ones(8))[0]).all()


def test_a_wrapper_whose_lambda_holds_the_env_is_replayed_not_copied():
    base = Coin()
    env = gym.wrappers.TransformObservation(base, lambda _: base.x.copy(), base.observation_space)
    samples, record = draws(env, states="visited")
    assert record["route"] == "replay" and is_binomial(samples, 0.3)


@pytest.mark.parametrize("memory", ["frames", "sticky", "policy"])
def test_history_is_part_of_a_visited_state(memory, route):
    class Climbing(Coin):
        """Moves up by its action."""

        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [0.0]})

    class Doubling:
        def reset(self):
            self.stride = 1 / 64

        def __call__(self, observation):
            self.stride *= 2
            return [self.stride / 2]

    class Adding(gym.Wrapper):
        def reset(self, **arguments):
            self.total = 1 / 64
            return self.env.reset(**arguments)

        def step(self, action):
            self.total *= 2
            return self.env.step(np.array([self.total / 2]))

    env, policy = {
        "frames": (gym.wrappers.FrameStackObservation(Climbing(0), 2), lambda x: 2 * (x[1] - x[0]) + (x[1] == 0) / 64),
        "sticky": (Adding(Climbing(0)), None),
        "policy": (Climbing(0), Doubling()),
    }[memory]
    samples, _ = draws(env, policy, states="visited", n_draws=2, copies=4)
    assert len(np.unique(samples.states)) == 7
    assert samples.successors == pytest.approx(2 * samples.states + 1 / 64)


def test_initial_states_are_those_of_reset():
    samples, _ = draws("CartPole-v1", lambda _: 0, safe_set=NotTerminated(), states="initial", n_states=200, n_draws=1)
    assert stats.kstest(samples.states.ravel(), stats.uniform(-0.05, 0.1).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_dict_observations_are_certified_and_wrapped():
    space = gym.spaces.Dict({"x": Coin.observation_space, "high": gym.spaces.Discrete(2)})

    class Keyed(gym.Env):
        observation_space, action_space = space, Coin.action_space

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = self.np_random.random(1)
            return {"x": self.x, "high": int(self.x[0] > 0.5)}, {}

        def step(self, action):
            high = int(self.x[0] > 0.5)
            return {"x": self.x, "high": high}, 0.0, bool(high), False, {}

    env = safegym.PACSafetyWrapper(Keyed(), lambda observation: observation["x"], safe_set=NotTerminated())
    env.certify(safegym.Calibrated(0.9, 0.99, budget=3000), states="initial", seed=0)
    for seed in range(6):
        observation, info = env.reset(seed=seed)
        assert info["pac_safety"]["bound"] == pytest.approx(1 - observation["high"], abs=0.1)


def test_an_env_that_cannot_be_reached_in_any_way_is_refused():
    class Wandering(Coin):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [random.SystemRandom().random()]})

    with pytest.raises(ValueError, match="states='visited'"):
        safegym.certify(Wandering, method=FEW)
    with pytest.raises(ValueError, match="register_adapter"):
        safegym.certify(Wandering, method=FEW, states="visited")
