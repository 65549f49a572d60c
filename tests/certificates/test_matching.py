"""A certificate is paired only with the env and the policy that it was made for."""

import dataclasses
import types

import gymnasium as gym
import numpy as np
import pytest
import torch
from sklearn.tree import DecisionTreeRegressor

import safegym
from tests.systems import FEW, Coin, global_random_state


@dataclasses.dataclass
class Configuration:
    wind: float


class Windy(Coin):
    def __init__(self, name, value, width=None, wind=None):
        super().__init__(risk=0)
        self.wind = 0
        setattr(self, name, value)

    def set_wind(self, wind):
        self.wind = wind


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *((name, float) for name in ("width", "wind", "_wind", "camera_height")),
        ("wind", lambda wind: [[wind]]),
        ("_wind", lambda wind: np.array([wind])),
        ("cfg", lambda wind: {"weather": {"wind": wind}}),
        ("cfg", lambda wind: {"wind": wind} if wind > 1 else {}),
        ("config", Configuration),
        ("params", lambda wind: types.SimpleNamespace(wind=wind)),
    ],
)
def test_a_setting_is_compared_however_the_env_keeps_it(name, form):
    certificate = safegym.certify(Windy(name, form(1)), method=FEW, seed=0)
    safegym.PACSafetyWrapper(Windy(name, form(1)), certificate=certificate)
    with pytest.raises(ValueError, match=f"Windy with {name}"):
        safegym.PACSafetyWrapper(Windy(name, form(2)), certificate=certificate)


def tree(action):
    fitted = DecisionTreeRegressor(random_state=0).fit([[0], [1]], [action, action])
    return lambda observation: fitted.predict([observation])


class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, observation):
        self.last = observation
        return self.scale * observation


@pytest.mark.parametrize("make", [tree, Scaled, lambda scale: torch.nn.Sequential(Scaled(scale))])
def test_a_policys_numbers_are_compared_wherever_it_keeps_them(make):
    policy = make(0.0)
    certificate = safegym.certify(Coin(0), policy, method=FEW, seed=0)
    safegym.PACSafetyWrapper(Coin(0), policy, certificate=certificate)
    with pytest.raises(ValueError, match="another policy"):
        safegym.PACSafetyWrapper(Coin(0), make(5.0), certificate=certificate)


@pytest.mark.parametrize("kind", ["function", "PID"])
def test_the_bound_falls_at_the_next_reset_after_any_gain_changes(kind):
    gain, pid = np.zeros(1), safegym.PID(0.0)
    env = safegym.PACSafetyWrapper(Coin(0), pid if kind == "PID" else lambda observation: gain * observation)
    env.certify(FEW, seed=0)
    assert env.reset()[1]["pac_safety"]["bound"] == 0.7
    gain[0], pid.kp = 5, np.array([5.0])
    with pytest.warns(safegym.SafeGymWarning, match="policy has changed"):
        assert env.reset()[1]["pac_safety"]["bound"] == 0


@pytest.mark.parametrize("mode", [gym.vector.AutoresetMode.NEXT_STEP, gym.vector.AutoresetMode.SAME_STEP])
def test_the_bound_falls_at_an_autoreset_too(mode):
    def make():
        return gym.wrappers.TimeLimit(Coin(0), 2)

    def policy(observation):
        return gain * observation

    gain, still = np.zeros(1), np.zeros((2, 1))
    certificate = safegym.certify(make(), policy, method=FEW, seed=0)
    copies = gym.vector.SyncVectorEnv([make] * 2, autoreset_mode=mode)
    envs = safegym.VectorPACSafetyWrapper(copies, policy, certificate=certificate)
    envs.reset(seed=0)
    assert (envs.step(still)[4]["pac_safety"]["bound"] == 0.7).all()
    gain[0] = 5
    with pytest.warns(safegym.SafeGymWarning, match="policy has changed"):
        if mode == gym.vector.AutoresetMode.NEXT_STEP:
            envs.step(still)
        assert not envs.step(still)[4]["pac_safety"]["bound"].any()


def test_a_policy_that_counts_its_calls_keeps_its_bound():
    calls = []
    env = safegym.PACSafetyWrapper(Coin(0), lambda observation: calls.append(1) or np.zeros(1))
    env.certify(FEW, seed=0)
    assert env.reset(seed=0)[1]["pac_safety"]["bound"] == 0.7


def test_a_controller_whose_reset_draws_a_number_still_matches():
    class Biased:
        rng = np.random.default_rng(0)

        def reset(self):
            self.bias = 1e-9 * self.rng.random() * np.random.random()

        def __call__(self, observation):
            return np.array([self.bias])

    certificate = safegym.certify(Coin(0), Biased(), method=FEW, seed=0)
    Biased().reset()
    before = global_random_state(), Biased.rng.bit_generator.state
    assert safegym.PACSafetyWrapper(Coin(0), Biased(), certificate=certificate).reset()[1]["pac_safety"]["certified"]
    assert (global_random_state(), Biased.rng.bit_generator.state) == before
