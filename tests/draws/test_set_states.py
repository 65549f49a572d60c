"""Setting a state in an env, and the ways in which that could yield a false certificate."""

import random

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import safegym
from tests.systems import (
    CARTPOLE_SET,
    FEW,
    LOOSE,
    LOTKA,
    UNIT,
    Coin,
    balance,
    coins,
    draws,
    global_random_state,
    is_binomial,
    near,
    state_run,
)

MODULE_RNG = np.random.default_rng(0)


class Deaf(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)


class Clipping(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options=options and {"state": np.minimum(options["state"], 0.97)})


class Remembering(Coin):
    drift = 0.0

    def step(self, action):
        self.drift = 0.5 * self.drift + 0.001 * self.x[0]
        return super().step(action + self.drift)


class Reseeding(Coin):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7, options=options)


class ReseedingPrivately(Coin):
    def reset(self, **arguments):
        self.rng = np.random.default_rng(7)
        return super().reset(**arguments)

    def noise(self):
        return self.rng.random()


class ReseedingGlobally(Coin):
    def noise(self):
        np.random.seed(7)
        return np.random.random()


class Private(Coin):
    def __init__(self):
        super().__init__()
        self.parts = {"wind": [np.random.RandomState(7)]}

    def noise(self):
        return self.parts["wind"][0].random()


class FromNumpy(Coin):
    def noise(self):
        return np.random.random()


class FromStdlib(Coin):
    def noise(self):
        return random.random()


class FromModule(Coin):
    def noise(self):
        return MODULE_RNG.random()


class FromSpace(Coin):
    def noise(self):
        return (self.action_space.sample()[0] + 1) / 2


class Kicking(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = random.Random(7)

    def action(self, action):
        return action + 5.0 * (self.rng.random() < 0.3)


NOISY = [Coin, Private, FromNumpy, FromStdlib, FromModule, FromSpace, lambda: Kicking(Coin(0))]


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Deaf, "did not take the state"),
        (Clipping, "did not take the state"),
        (Remembering, "depends on what came before"),
        (Reseeding, "repeats in every draw"),
        (ReseedingPrivately, "repeats in every draw"),
        (ReseedingGlobally, "repeats in every draw"),
    ],
)
def test_an_env_that_would_mislead_is_refused(env, message):
    for seed in range(5):
        with pytest.raises(ValueError, match=message):
            safegym.certify(env, method=FEW, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("env", NOISY)
@pytest.mark.parametrize("states", ["uniform", "visited", "initial"])
@pytest.mark.parametrize("copies", [pytest.param(1, marks=pytest.mark.long), 7])
def test_every_source_of_noise_differs_between_draws_and_follows_the_seed(env, states, copies):
    before, module_before = global_random_state(), MODULE_RNG.bit_generator.state
    for source in (env, env()):
        first, second = (draws(source, states=states, copies=copies, n_states=21, n_draws=12)[0] for _ in range(2))
        assert is_binomial(first, 0.3) and (first.exits == second.exits).all()
    assert global_random_state() == before and MODULE_RNG.bit_generator.state == module_before


@pytest.mark.slow
@pytest.mark.parametrize("env", NOISY)
@pytest.mark.parametrize("states", ["uniform", "visited"])
def test_a_chunk_does_not_depend_on_those_run_before_it(env, states):
    def exits(*earlier):
        with state_run(env, seed=0, states=states, copies=3) as run:
            sampler = run.start({})
            return [sampler.draw(stage, 6, 8).exits.tolist() for stage in (*earlier, "last")][-1]

    assert exits() == exits("first")


def test_noise_that_no_seed_reaches_is_sampled_and_noted():
    class Entropic(Coin):
        def step(self, action):
            return super().step(action + 1e-3 * (0.5 - self.x) * random.SystemRandom().random())

    assert "second run will differ" in str(safegym.certify(Entropic(0), method=FEW))


def test_a_deterministic_loop_is_reported_as_such():
    assert "deterministic" in str(safegym.certify("CartPole-v1", balance, safe_set=CARTPOLE_SET, method=LOOSE))
    assert "Noise comes from" in safegym.check(Coin)


def test_states_are_uniform_or_follow_the_users_function():
    assert stats.kstest(draws(Coin, n_states=1000, n_draws=1)[0].states[:, 0], "uniform").pvalue > 1e-4
    samples, _ = draws(Coin, n_states=1000, n_draws=1, states=lambda rng, count: rng.beta(2, 5, count))
    assert stats.kstest(samples.states[:, 0], stats.beta(2, 5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": lambda rng, count: np.random.default_rng(0).random(count)}, "same states each time"),
        ({"states": lambda rng, count: rng.random(count) + 0.5}, "outside"),
        ({"states": lambda rng, count: rng.random(3)}, "rows"),
        ({"states": "random"}, "states='random'"),
        ({"safe_set": safegym.Ball([0, 0], 1)}, "dimension 2"),
        ({"safe_set": safegym.Box([0], [np.inf]), "states": "uniform"}, "unbounded"),
        ({"safe_set": safegym.NotTerminated(), "method": FEW}, "visited"),
        ({"safe_set": ([0], [1])}, "not a safe set"),
        ({"horizon": 0}, "horizon=0"),
        ({"seed": -1}, "seed=-1"),
        ({"workers": 0}, "workers=0"),
        ({"executor": "dask"}, "get_executor"),
        ({"policy": 3}, "not a policy"),
        ({"policy": lambda observation: [np.nan]}, "never NaN"),
        ({"policy": lambda observation: [0, 0]}, "does not fit"),
        ({"method": safegym.SBC(tau=1e-5)}, "limit"),
    ],
)
def test_bad_arguments_cost_no_step(options, message):
    env = Coin()
    with pytest.raises(ValueError, match=message):
        safegym.certify(env, **options)
    assert env.steps == 0


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("safegym/LotkaVoltera-v0", "LotkaVolterra"),
        ("nowhere:Env-v0", "nowhere"),
        (5, "not a Gymnasium env"),
        ([], "empty"),
    ],
)
def test_a_bad_env_is_named(env, message):
    with pytest.raises(ValueError, match=message):
        safegym.certify(env)


@pytest.mark.parametrize("lost", [np.nan, np.inf])
@pytest.mark.parametrize("method", [safegym.RBC1(0.3, 0.3), safegym.SBC(0.1, tau=0.2), FEW, LOOSE])
def test_a_lost_successor_is_an_exit(lost, method):
    class Diverging(Coin):
        def step(self, action):
            return np.array([lost]), 0.0, False, False, {}

    certificate = safegym.certify(Diverging, method=method, seed=0)
    assert certificate.details["exits"] == certificate.details["draws"] and certificate.mean_bound == 0


@pytest.mark.slow
def test_the_vector_path_is_taken_only_for_the_plain_registered_env():
    def route(env, policy=balance, safe_set=CARTPOLE_SET):
        return draws(env, policy, safe_set=safe_set, n_states=2, n_draws=1)[1]["route"]

    edited = gym.make("CartPole-v1")
    edited.unwrapped.gravity = 50.0
    assert route("CartPole-v1") == route(gym.make("CartPole-v1")) == route(LOTKA, None, None) == "vector"
    assert route(edited) == route(gym.Wrapper(gym.make("CartPole-v1"))) == "reset"
    assert is_binomial(draws(Kicking(coins(risk=0)()), safe_set=safegym.Box([0.8], [1]))[0], 0.3)


@pytest.mark.parametrize("env", [coins(risk=0.1), lambda: Coin(0.1)], ids=["vector", "reset"])
def test_a_horizon_stops_at_the_first_exit(env):
    assert is_binomial(draws(env, horizon=5)[0], 1 - 0.9**5)


def test_a_draw_that_leaves_and_comes_back_is_an_exit():
    class Returning(Coin):
        def step(self, action):
            self.x = -self.x
            return self.x.copy(), 0.0, False, False, {}

    assert (draws(Returning, horizon=2, n_draws=1)[0].exits == 1).all()


def test_all_steps_are_counted():
    env = Coin(0.2)
    assert safegym.certify(env, method=LOOSE, horizon=3, seed=0).steps == env.steps <= LOOSE.budget


def test_wrappers_act_as_in_deployment():
    seen = []

    class Watching(gym.ActionWrapper):
        def action(self, action):
            seen.append(float(action[0]))
            return 0 * action

    env = gym.wrappers.RescaleAction(Watching(Coin(0)), -10.0, 10.0)
    env = gym.wrappers.TransformObservation(env, lambda observation: 5 * observation, env.observation_space)
    env = gym.wrappers.FrameStackObservation(env, 3)
    samples, record = draws(env, lambda frames: frames.mean(axis=0), n_draws=1)
    assert np.abs(np.array(seen) - samples.states / 2).min(axis=1).max() < 1e-7
    assert "memory" in record["notes"][-1]


def test_autoreset_does_not_hide_exits():
    assert (draws(gym.wrappers.Autoreset(Coin(1)), n_draws=4)[0].exits == 4).all()


def test_sampling_leaves_no_trace_in_the_users_logs(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    monitor = Monitor(gym.wrappers.TimeLimit(Coin(), 3), str(tmp_path / "log"))
    env = gym.wrappers.RecordEpisodeStatistics(monitor, stats_key="statistics")
    layout = str(env)
    assert is_binomial(draws(env)[0], 0.3)
    assert env.episode_count == monitor.get_total_steps() == 0 and str(env) == layout


def test_a_drifting_normaliser_is_refused_and_a_frozen_one_is_kept():
    env = gym.Wrapper(gym.wrappers.NormalizeObservation(Coin()))
    env.update_running_mean = False  # on the wrong layer
    with pytest.raises(ValueError, match="still updates"):
        draws(env)
    env.env.update_running_mean = False
    with pytest.raises(ValueError, match="seen no data"):
        draws(env)
    env.env.obs_rms.update(np.array([[0.2], [0.8]]))
    assert is_binomial(draws(env)[0], 0.3) and env.env.obs_rms.count < 3


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_states_of_a_vector_env_cannot_be_set(mode):
    with pytest.raises(ValueError, match="only whole episodes"):
        safegym.certify(gym.vector.SyncVectorEnv([Coin], autoreset_mode=mode), method=safegym.Calibrated())


def test_get_state_tells_the_state_from_the_observation():
    class Hidden(Coin):
        def get_state(self):
            return self.x

        def step(self, action):
            return np.zeros(1), *super().step(action)[1:]

    assert is_binomial(draws(Hidden)[0], 0.3)


def test_a_factory_whose_envs_share_a_simulator_is_not_run_side_by_side():
    world = {}

    class Client(Coin):
        x = property(lambda self: world["x"], lambda self, value: world.update(x=value))

    samples, record = draws(lambda: Client(1, 0.5), safe_set=UNIT, copies=8)
    assert record["copies"] == 1 and (samples.exits == 30 * (samples.states[:, 0] <= 0.5)).all()


def test_a_passing_error_is_repeated_with_the_same_seed():
    failures = []

    class Flaky(Coin):
        def step(self, action):
            if failures and self.steps == 200:
                raise failures.pop()
            return super().step(action)

    expected = draws(Flaky)[0].exits
    failures.append(OSError("hiccup"))
    assert (draws(Flaky)[0].exits == expected).all() and not failures and near(expected.sum(), 1200, 0.3)
