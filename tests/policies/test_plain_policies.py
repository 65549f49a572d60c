import random

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym import PID
from safegym.policies import as_policy
from tests.systems import FEW, LOTKA, Coin, draws, is_binomial


@pytest.mark.parametrize("window", [None, 2, 4])
def test_pid_follows_its_law_singly_and_in_a_batch(window):
    pid = PID([2, 1], 0.5, 0.1, setpoint=[1, 0], dt=0.2, measure=[2, 0], limits=(-3, 4), window=window)
    observations, memory = np.random.default_rng(0).normal(size=(9, 5, 3)), None
    errors = np.array([1, 0]) - observations[..., [2, 0]]
    for step, error in enumerate(errors):
        total = errors[max(0, step + 1 - (window or 99)) : step + 1].sum(axis=0)
        expected = np.clip([2, 1] * error + (step > 0) * (0.1 * total + 0.5 * (error - errors[step - 1])), -3, 4)
        actions, memory = pid.predict(observations[step], memory)
        assert actions == pytest.approx(expected) and pid(observations[step, 0]) == pytest.approx(expected[0])
    first = np.clip([2, 1] * errors[0], -3, 4)
    restarted = pid.predict(observations[0], memory, episode_start=np.arange(5) == 1)[0]
    assert restarted[1] == pytest.approx(first[1]) and restarted[0] != pytest.approx(first[0])
    pid.reset()
    assert pid(observations[0, 0]) == pytest.approx(first[0])


def test_a_used_pid_certifies_as_a_fresh_one_on_either_path():
    fresh, used = PID(1, 1, 1), PID(1, 1, 1)
    used(np.ones(2))
    for env in (LOTKA, gym.Wrapper(gym.make(LOTKA))):
        first, second = (safegym.certify(env, pid, method=FEW, horizon=3, seed=0) for pid in (fresh, used))
        assert first == second


@pytest.mark.parametrize("pid", [lambda: PID([1, 1, 1]), lambda: PID(1, measure=[0, 2]), lambda: PID(1, limits=(1, 0))])
def test_a_pid_that_does_not_fit_is_refused(pid):
    with pytest.raises(ValueError, match="[Gg]ive"):
        safegym.certify(LOTKA, pid())


class Kicker:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, observation):
        return [5.0 * (self.rng.random() < 0.3)]


class ResettableKicker(Kicker):
    def reset(self):
        pass


class PredictingKicker(Kicker):
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return self(observation), None


@pytest.mark.parametrize("states", ["uniform", "visited"])
@pytest.mark.parametrize("kind", [Kicker, ResettableKicker, PredictingKicker])
def test_a_policys_own_noise_differs_between_draws_and_is_left_alone(kind, states):
    policy = kind()
    assert is_binomial(draws(Coin(0), policy, states=states, n_draws=12)[0], 0.3)
    assert policy.rng.random() == np.random.default_rng(0).random()


def test_hidden_memory_and_repeating_noise_are_refused():
    errors = []

    def integrating(observation):
        errors.append(observation)
        return 0.01 * sum(errors)

    def reseeding(observation):
        random.seed(0)
        return [random.random()]

    with pytest.raises(ValueError, match="hidden memory"):
        safegym.certify(Coin, integrating, method=FEW)
    with pytest.raises(ValueError, match="repeats in every draw"):
        safegym.certify(Coin, reseeding, method=FEW)


def test_a_fingerprint_follows_code_and_numbers_but_not_names():
    def linear(gain):
        return lambda observation: gain * observation

    def same(first, second):
        return as_policy(first).fingerprint() == as_policy(second).fingerprint()

    assert (
        same(linear(np.ones(2)), linear(np.ones(2))) and same(lambda x: -x, lambda y: -y) and same(Kicker(), Kicker())
    )
    assert not same(linear(1), linear(2)) and not same(lambda x: x + 1, lambda x: x - 1) and not same(PID(1), PID(2))
