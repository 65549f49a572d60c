"""`Vary` is an ordinary env, and each of its parameters takes effect."""

import functools
import itertools
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import safegym
from safegym import Vary
from scripts.known_risks import Slope, mean_slope_risk
from tests.systems import Coin, balance, near

CARTPOLE = {"length": (0.1, 3), "masspole": (0.05, 1), "action_noise": (0, 0.6), "action_delay": (0, 2)}


@pytest.mark.parametrize(
    ("env", "ranges"),
    [
        ("CartPole-v1", CARTPOLE | {"observation_noise": (0, 0.01)}),
        (
            functools.partial(gym.make, "LunarLander-v3", enable_wind=True),
            {"wind_power": (1, 19), "gravity": (-11, -5)},
        ),
        ("Hopper-v5", dict.fromkeys(("mass", "friction", "gravity", "motor"), (0.5, 2))),
        ("Pendulum-v1", {"g": (5, 15), "m": (0.5, 2)}),
        ("safegym/CarFollowing-v0", {"engine": (0.5, 1), "brakes": (0.5, 1), "slope": (-0.1, 0.1)}),
    ],
)
def test_it_passes_gymnasiums_checker_and_its_draws_follow_the_seed(env, ranges):
    varied = Vary(env, ranges)
    check_env(varied, skip_render_check=True)
    first, other, again = (varied.reset(seed=seed)[1]["parameters"] for seed in (1, 2, 1))
    assert first == again != other and all(low <= first[name] <= high for name, (low, high) in ranges.items())


def test_what_is_derived_is_renewed_and_factors_do_not_pile_up():
    pole = Vary("CartPole-v1", CARTPOLE)
    drawn = pole.reset(seed=0)[1]["parameters"]
    assert pole.inner.unwrapped.total_mass == 1 + drawn["masspole"] and type(drawn["action_delay"]) is int
    assert pole.inner.unwrapped.polemass_length == drawn["masspole"] * drawn["length"]
    hopper, own = Vary("Hopper-v5", {"mass": (0.5, 2)}), gym.make("Hopper-v5").unwrapped.model.body_subtreemass[0]
    for seed in range(3):
        factor = hopper.reset(seed=seed)[1]["parameters"]["mass"]
        assert hopper.inner.unwrapped.model.body_subtreemass[0] == pytest.approx(factor * own)


def test_a_delay_holds_the_first_action():
    env = Vary(functools.partial(Coin, 0), {"action_delay": (2, 2)})
    places = [env.reset(seed=0)[0], *(env.step(np.array([push]))[0] for push in (0.001, 0.002, 0.003, 0.004))]
    assert np.diff(np.ravel(places)) == pytest.approx([0.001, 0.001, 0.001, 0.002])


@pytest.mark.parametrize(
    ("env", "ranges", "message"),
    [
        ("LunarLander-v3", {"wind_power": (1, 19)}, "wind_power changes nothing"),
        (lambda unused=1.0: Coin(), {"unused": (0, 1)}, "unused changes nothing"),
        ("CartPole-v1", {"lenght": (0.1, 1)}, "Did you mean length"),
        ("CartPole-v1", {"length": (2, 1)}, "down to"),
        ("CartPole-v1", {"length": (0, np.inf)}, "An end of length"),
        ("CartPole-v1", {"action_noise": (0, 2)}, "probability"),
        ("CartPole-v1", {"action_delay": (0, 1.5)}, "whole numbers"),
        (Slope(), {"load": (0, 1)}, "function that makes it"),
    ],
)
def test_a_parameter_that_cannot_work_is_refused_by_name(env, ranges, message):
    with pytest.raises(ValueError, match=message):
        Vary(env, ranges)


def test_an_env_that_is_made_again_is_closed_first():
    open_envs = []

    class Counted(Slope):
        def close(self):
            open_envs.remove(self)

    def make(load=0.0):
        assert not open_envs
        open_envs.append(Counted(load))
        return open_envs[0]

    with Vary(make, {"load": (0, 1)}) as env:
        env.reset()
    assert not open_envs


@pytest.mark.slow
def test_a_certificate_is_about_the_average_and_names_each_failures_parameters():
    ranges = {"load": (0, 1), "wind": (-0.3, 0.3)}
    certificate = safegym.certify(Vary(Slope, ranges), method=safegym.Episodes(episodes=800), seed=0)
    assert near(certificate.n_failed, 800, mean_slope_risk(ranges)) and certificate.provenance["ranges"] == ranges
    assert np.mean([failure["parameters"]["load"] for failure in certificate.failures]) > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_replay_and_workers_follow_the_seed():
    make, method = functools.partial(Vary, "CartPole-v1", CARTPOLE), safegym.Episodes(episodes=40)
    certificate = safegym.certify(make, balance, method=method, seed=0)
    assert safegym.certify(make, balance, method=method, seed=0, workers=2).failures == certificate.failures
    assert "recurred" in str(safegym.replay(certificate, make, balance)) and certificate.provenance["time_limit"] == 500


@pytest.mark.slow
def test_a_live_env_keeps_its_own_values():
    hopper, pole = gym.make("Hopper-v5", max_episode_steps=3), gym.make("CartPole-v1")
    masses = hopper.unwrapped.model.body_mass.copy()
    for _ in range(2):
        factor = Vary(hopper, {"mass": (1.5, 2)}).reset(seed=0)[1]["parameters"]["mass"]
        assert hopper.unwrapped.model.body_mass == pytest.approx(factor * masses)
    safegym.envelope(hopper, lambda obs: np.zeros(3), {"mass": (1.5, 2)}, require=0.5, budget=300, seed=0)
    assert hopper.unwrapped.model.body_mass == pytest.approx(masses)
    Vary(pole, {"masspole": (1, 2)})
    assert (pole.unwrapped.masspole, pole.unwrapped.total_mass) == (0.1, 1.1)


class SeededOnce(Slope):
    def __init__(self, colour=0.5):
        super().__init__(colour=colour)
        self.rng = np.random.default_rng(0)
        np.random.seed(0)

    def step(self, action):
        return np.zeros(1), 0.0, bool(self.rng.random() < 0.2 or np.random.random() < 0.25), True, {}


@pytest.mark.slow
def test_an_env_that_is_made_again_does_not_repeat_its_noise():
    certificate = safegym.certify(Vary(SeededOnce, {"colour": (0, 1)}), method=safegym.Episodes(episodes=300), seed=0)
    assert near(certificate.n_failed, 300, 0.4) and not certificate.doubts


class Cycling(Slope):
    def __init__(self, colour=0.5):
        super().__init__(colour=colour)
        self.winds = itertools.cycle([0, colour])

    def reset(self, *, seed=None, options=None):
        self.wind = next(self.winds)
        return super().reset(seed=seed)


class Walled(Slope):
    def __init__(self, colour=0.5):
        super().__init__(colour=colour)
        self.safe_set = safegym.Box([-9], [9 + colour])


class Timed(Slope):
    def __init__(self, colour=0.5):
        super().__init__()
        self.rng = np.random.default_rng()

    def step(self, action):
        return self.rng.random(1), 0.0, False, True, {"seconds": time.perf_counter()}


@pytest.mark.parametrize(
    ("env", "message"), [(Cycling, "only first episodes"), (Walled, "safe_set changes"), (Timed, "changes nothing")]
)
def test_a_keyword_whose_range_would_mislead_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        Vary(env, {"colour": (0, 1)})


def test_whole_numbers_are_said_and_float_ends_ask_for_all_between():
    def make(load=0):
        return Slope(load)

    assert type(Vary(make, {"load": (0.0, 1.0)}).reset()[1]["parameters"]["load"]) is float
    certificate = safegym.certify(Vary(make, {"load": (0, 1)}), method=safegym.Episodes(episodes=20), seed=0)
    assert "load from 0 to 1 in whole numbers" in str(certificate)


def test_a_bound_for_single_states_says_that_it_is_an_average_too():
    varied = Vary(functools.partial(Coin, 0), {"action_noise": (0, 1e-9), "observation_noise": (0, 0)})
    certificate = safegym.certify(varied, method=safegym.Exact(0.7, 0.7, 0.9), seed=0)
    assert "Each bound is an average over action_noise from 0" in str(certificate)
