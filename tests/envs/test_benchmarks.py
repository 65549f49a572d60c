import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import safegym
from safegym_envs.benchmarks.systems import BENCHMARKS
from tests.systems import IDS, LOTKA, lotka_risk

ALL = [*IDS, "safegym/SpeedMaintenance-v0", "safegym/CarFollowing-v0"]
UNIT_NOISE = stats.uniform(-1, 2)
# Each system's step size, field and noise laws, written out as the paper has them.
PAPER = {
    "Vincent": (0.01, lambda x, y, d: [y - x * (d + 0.5), -(1 - x**2) * x - y], [stats.truncnorm(-7, 7, scale=0.1)]),
    "Arch": (
        0.01,
        lambda x, y, d, e: [x - x**3 + y - x * y**2 + d, -x + y - x**2 * y - y**3 + e],
        [stats.uniform(-0.5, 1)] * 2,
    ),
    "Stable3D": (
        0.01,
        lambda x, y, z, d, e, f: [-x + y - z - x * d, -x * (z + 1) - y - y * e, 0.76524 * x - 4.7037 * z - z * f],
        [stats.uniform(1), stats.uniform(1), stats.uniform(2)],
    ),
    "Linear4D": (0.01, lambda a, b, c, e, d: [-a + d, a - 2 * b, a - 4 * c, a - 3 * e], [stats.beta(10, 10)]),
    "Poly6D": (
        0.01,
        lambda a, b, c, e, f, g, d: [
            *(b * e - a**3, -3 * a * e - b**3, -c - 3 * a * e**3),
            *(-e + a * c, -f + g**3, -f - g + c**4 - g * d),
        ],
        [stats.uniform(0.5, 0.5)],
    ),
    "LotkaVolterra": (1, lambda x, y, d: [0.5 * x - x * y - x, (d - 0.5) * y + x * y - y], [UNIT_NOISE]),
    "WhirlingPendulum": (
        0.1,
        lambda x, y, d: [y, -2 * y / d + 0.81 * np.sin(x) * np.cos(x) - np.sin(x)],
        [stats.uniform(0.9, 0.2)],
    ),
    "Poly4D": (
        0.01,
        lambda a, b, c, e, d: [-a + b**3 - 3 * c * e + d, -a - b**3, a * e - c, a * c - e**3],
        [UNIT_NOISE],
    ),
    "Lorenz7D": (
        0.01,
        lambda *v: (np.roll(v[:7], -1) - np.roll(v[:7], 2)) * np.roll(v[:7], 1) - v[:7] + v[7:],
        [UNIT_NOISE] * 7,
    ),
}


@pytest.mark.parametrize("name", PAPER)
def test_the_zero_action_is_the_papers_system(name):
    (size, field, laws), benchmark, rng = PAPER[name], BENCHMARKS[name], np.random.default_rng(0)
    for ours, law in zip(benchmark.noises, laws, strict=True):
        assert stats.kstest(ours.draw(rng, 20_000), law.cdf).pvalue > 1e-4
    env = gym.make(f"safegym/{name}-v0")
    for seed, state in enumerate(benchmark.safe_set.sample(rng, 5)):
        assert (env.reset(seed=seed, options={"state": state})[0] == state).all()
        twin = np.random.default_rng(seed)
        expected = state + size * np.array(field(*state, *(law.draw(twin, None) for law in benchmark.noises)))
        assert env.step(env.unwrapped.default_policy(state))[0] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("env_id", ALL)
def test_each_env_passes_the_checker_and_equals_its_vector_env(env_id):
    env, envs = gym.make(env_id), gym.make_vec(env_id, 1)
    check_env(env.unwrapped)
    assert env.observation_space.dtype == np.float64 and "noise" in safegym.check(env_id).lower()
    env.action_space.seed(0)
    np.testing.assert_allclose(env.reset(seed=1)[0], envs.reset(seed=1)[0][0])
    for _ in range(3):
        action = env.action_space.sample()
        for single, many in zip(env.step(action)[:4], envs.step(action[None]), strict=False):
            np.testing.assert_allclose(single, many[0], rtol=1e-6)


def test_leaving_the_set_terminates_with_a_cost_and_the_vector_env_restarts():
    envs, zeros = gym.make_vec(LOTKA, 100_000), np.zeros((100_000, 2))
    envs.reset(seed=0, options={"state": [-0.8, -0.5]})
    _, rewards, terminated, _, info = envs.step(zeros)
    assert terminated.mean() == pytest.approx(0.55, abs=0.006) and lotka_risk([-0.8, -0.5]) == pytest.approx(0.55)
    assert (info["cost"] == terminated).all() and ((rewards > 0) == ~terminated).all()
    observations, _, again, _, _ = envs.step(zeros)
    assert envs.safe_set.contains(observations[terminated]).all() and not again[terminated].any()


def test_actions_are_bounded_and_time_is_limited():
    env = gym.make(LOTKA)
    env.reset(options={"state": [0, 0]})
    assert env.step(np.array([9.0, -9.0]))[0].tolist() == [0.25, -0.25]
    env.reset(options={"state": [0, 0]})
    assert [env.step(np.zeros(2))[3] for _ in range(200)] == [False] * 199 + [True]
    for state in ([0], [np.nan, 0], "origin"):
        with pytest.raises(ValueError, match="state="):
            env.reset(options={"state": state})
