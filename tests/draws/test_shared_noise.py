"""Ways in which draws could share noise, an action or a memory without anyone noticing."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch

import safegym
from tests.systems import FEW, LOOSE, Coin, coins, draws, is_binomial


class Push:
    """Leaves the set from the upper half, and writes every action into one array."""

    def __init__(self, buffer):
        self.buffer = buffer

    def __call__(self, observation):
        self.buffer[0] = float(observation[0] > 0.5)
        return self.buffer


class Predictor:
    def __init__(self, push):
        self.predict = lambda observation: (push(observation), None)


_SHARED = np.zeros(1)


class Resettable:
    def reset(self): ...

    def __call__(self, observation):
        return Push(_SHARED)(observation)


@pytest.mark.parametrize("policy", [Push(np.zeros(1)), Push([0.0]), Predictor(Push(np.zeros(1))), Resettable()])
def test_a_policy_may_reuse_its_output(policy):
    samples, _ = draws(lambda: Coin(risk=0), policy, n_draws=1, copies=16)
    assert np.array_equal(samples.exits, samples.states[:, 0] > 0.5)
    samples, record = draws(coins(risk=0), policy, n_draws=1)
    assert record["route"] == "vector"
    assert np.array_equal(samples.exits, samples.successors[:, 0] > 1)
    assert np.array_equal(samples.successors[:, 0] > samples.states[:, 0], samples.states[:, 0] > 0.5)


class NoisyNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng()

    def reset(self): ...

    def forward(self, observation):
        return np.array([2.0 * (self.rng.random() < 0.3)])


def test_copies_of_a_torch_controller_share_its_generator():
    assert is_binomial(draws(Coin(risk=0), NoisyNetwork(), n_states=20, n_draws=20)[0], 0.3)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_controller_that_seeds_itself_at_reset_is_refused(make):
    class Controller:
        def reset(self):
            self.rng = make(0)

        def __call__(self, observation):
            return np.array([self.rng.random()])

    with pytest.raises(ValueError, match="seeds it with a fixed value"):
        safegym.certify(Coin(), Controller(), method=FEW)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_two_generators_with_one_seed_are_refused(make):
    class Twice(Coin):
        def reset(self, *, seed=None, options=None):
            self.first, self.second = make(seed), make(seed)
            return super().reset(seed=seed, options=options)

        def noise(self):
            return abs(self.first.random() - self.second.random()) + 0 * self.first.random()

    with pytest.raises(ValueError, match="draw the same numbers"):
        safegym.certify(Twice(), method=FEW, seed=0)


@pytest.mark.parametrize("states", ["visited", "initial"])
def test_hidden_memory_is_found_where_all_episodes_begin_alike(states):
    class Drift(Coin):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [0.0]})

        def step(self, action):
            return super().step(action + 0.1)

    pid = safegym.PID(0.1, 0.1)
    with pytest.raises(ValueError, match="hidden memory"):
        safegym.certify(gym.wrappers.TimeLimit(Drift(0), 8), lambda seen: pid(seen), states=states, method=FEW, seed=0)


class Compiled(Coin):
    """Its noise comes from the seed through a generator that is a plain number, as one in compiled code looks."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed, options={"state": [0.0]})
        self.counter = seed
        return self.x.copy(), {}

    def noise(self):
        self.counter += 1
        return np.random.default_rng(self.counter).random()

    def step(self, action):
        return super().step(action + 0.01 * self.noise())


@pytest.mark.slow
@pytest.mark.parametrize("states", ["visited", "initial"])
def test_noise_that_cannot_be_reseeded_gets_one_draw_a_state(states):
    env = gym.wrappers.TimeLimit(Compiled(risk=0.05), 3)
    certificate = safegym.certify(env, states=states, method=LOOSE, seed=0)
    assert certificate.n_draws == 1
    assert certificate.mean_bound <= 0.95
    assert "cannot be reseeded" in str(certificate)
    with pytest.raises(ValueError, match="45 draws of each state are not allowed"):
        safegym.certify(env, states=states, method=safegym.Exact(n_draws=45), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [2, 3])
@pytest.mark.parametrize("method", [LOOSE, FEW])
def test_noise_that_cannot_be_reseeded_may_not_decide_which_moments_are_picked(horizon, method):
    env = gym.wrappers.TimeLimit(Compiled(risk=0.05), 3)
    with pytest.raises(ValueError, match=f"horizon={horizon} .* cannot be reseeded"):
        safegym.certify(env, states="visited", horizon=horizon, method=method, seed=0)
    assert safegym.certify(env, states="initial", horizon=horizon, method=method, seed=0).n_draws == 1
