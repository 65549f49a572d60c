"""Ordinary envs and policies that could get a false or misleading certificate, by the kind of cause."""

import ctypes
import functools
import json
import sys

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym import Exact
from tests.systems import FEW, LOOSE, UNIT, Chain, Coin, at_most, coins, rest

pytestmark = pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")
ANY_END = safegym.NotTerminated()
LINE = gym.spaces.Box(-99.0, 99.0, (1,), np.float64)


class Clock(gym.Env):
    """Counts its steps, and terminates at the 40th."""

    observation_space = action_space = LINE
    default_policy = staticmethod(rest)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1), {}

    def falls(self):
        return self.time == 40

    def step(self, action):
        self.time += 1
        return np.array([float(self.time)]), 0.0, self.falls(), False, {}


@pytest.mark.slow
def test_the_sentence_the_json_and_the_page_say_that_every_episode_failed(cli):
    arguments = ["--safe-set=not-terminated", "--states=visited", "--method=exact", "--n-states=300", "--safety=0.5"]
    result = cli(
        "certify",
        "tests.draws.test_no_accidents:Clock",
        *arguments,
        "--state-fraction=0.5",
        "--out=c.json",
        "--report=c.html",
    )
    assert result.status == 0 and "300 of 300 episodes failed" in result.out
    with open("c.html", encoding="utf-8") as page, open("c.json") as stored:
        assert "300 of 300 episodes failed" in page.read()
        assert json.load(stored)["details"]["failed_episodes"] == 300


def test_terminations_on_the_last_step_and_redrawn_starts_are_in_the_sentence():
    class Quits(Coin):
        def step(self, action):
            return self.x.copy(), 0.0, True, False, {}

    assert "In 25 of 25 draws the env terminated inside" in str(safegym.certify(Quits, method=FEW, seed=0))
    halved = safegym.certify(Coin(0.0), safe_set=safegym.Box([0], [0.5]), states="initial", method=FEW, seed=0)
    assert "given that the episode starts safely" in str(halved) and halved.details["redrawn"] > 5


def test_rare_noise_is_never_called_deterministic():
    class Rare(Coin):
        def noise(self):
            return self.np_random.random() if self.x[0] < 0.02 else 1.0

    method = Exact(0.5, 0.5, 0.9, n_states=400, n_draws=3)
    assert "deterministic" not in str(safegym.certify(Rare, method=method, seed=0))
    assert "deterministic" in str(safegym.certify(Rare, safe_set=safegym.Box([0.5], [1]), method=method, seed=0))


@pytest.mark.parametrize(("states", "covered"), [("initial", 1), ("visited", 8)])
def test_a_bound_is_shown_only_where_it_was_certified(states, covered):
    certificate = safegym.certify(gym.wrappers.TimeLimit(Clock(), 8), safe_set=ANY_END, states=states, method=FEW)
    env = safegym.PACSafetyWrapper(gym.wrappers.TimeLimit(Clock(), 30), certificate=certificate)
    records = [env.reset()[1]["pac_safety"], *(env.step(np.zeros(1))[4]["pac_safety"] for _ in range(12))]
    assert [record["bound"] > 0 for record in records] == [moment < covered for moment in range(13)]


def test_a_wrapper_that_reads_the_clock_keeps_it():
    class Late(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, truncated, False, info

    env, method = Late(gym.wrappers.TimeLimit(Clock(), 6)), Exact(0.9, 0.9, 0.9, n_states=300)
    certificate = safegym.certify(env, safe_set=ANY_END, states="visited", horizon=3, method=method, seed=0)
    assert not certificate.certified and certificate.details["exits"] > 100


def test_an_env_that_wears_and_a_policy_that_anneals_are_refused():
    class Wears(Coin):
        def noise(self):
            return self.np_random.random() if self.steps > 1500 else 1.0

    class Anneals:
        calls = 0

        def __call__(self, observation):
            self.calls += 1
            return np.array([1e-3 * (self.calls > 1500)])

    method = Exact(0.1, 0.1, 0.9, n_states=3000)
    for env, policy in ((Wears(), None), (Coin(0.0), Anneals())):
        with pytest.raises(ValueError, match="drifts"):
            safegym.certify(env, policy, method=method, seed=0)


def test_a_vector_twin_with_other_noise_is_not_used():
    def calm(num_envs):
        twin = gym.make_vec("Coins-v0", num_envs, risk=0.01)
        return type("Twin", (gym.vector.VectorWrapper,), {})(twin)

    gym.register("Rough-v0", entry_point=lambda: coins(risk=0.9)().unwrapped, vector_entry_point=calm)
    try:
        certificate = safegym.certify("Rough-v0", method=Exact(0.5, 0.5, 0.9, n_states=200), seed=0)
    finally:
        del gym.registry["Rough-v0"]
    assert certificate.details["exits"] > 150


def test_a_policy_that_reads_the_env_never_drives_a_copy():
    class Windy(Clock):
        def __init__(self):
            self.wind = [0.0]

        def step(self, action):
            blown = abs(action[0] - self.wind[0]) > 0
            self.wind[0] = self.np_random.random()
            return super().step(action)[0], 0.0, blown, self.time > 5, {}

    env = Windy()
    wind, method = env.wind, Exact(0.5, 0.5, 0.9, n_states=20, n_draws=3)
    reset = env.reset
    env.reset = lambda **options: (wind.__setitem__(0, 0.0), reset(**options))[1]
    certificate = safegym.certify(
        env, lambda _: np.array(wind), safe_set=ANY_END, states="visited", horizon=2, method=method
    )
    assert certificate.details["exits"] == 0


def test_a_state_with_no_effect_and_a_flat_margin_are_refused():
    class Mirror(Coin):
        def reset(self, *, seed=None, options=None):
            self.real = super().reset(seed=seed)[0]
            return self.real.copy(), {}

        def step(self, action):
            self.x = self.real = 0.9 * self.real
            return self.x.copy(), 0.0, False, False, {}

    safegym.register_adapter(Mirror, get_state=lambda env: env.x, set_state=lambda env, x: setattr(env, "x", x) or x)
    with pytest.raises(ValueError, match="no effect"):
        safegym.certify(Mirror, method=FEW, seed=0)
    with pytest.raises(ValueError, match="exactly 0"):
        safegym.certify(
            Coin, safe_set=safegym.Region(lambda x: max(0.0, abs(x[0] - 0.5) - 0.2), UNIT), method=FEW, seed=0
        )


@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library's generator")
@pytest.mark.parametrize("late", [9, 15])
def test_late_noise_out_of_reach_allows_one_draw_only(late):
    library = ctypes.CDLL(None)

    class Hidden(Clock):
        def reset(self, *, seed=None, options=None):
            library.srand(seed % 2**31)
            return super().reset(seed=seed)

        def falls(self):
            return self.time == late and library.rand() % 4 == 0

    certify = functools.partial(safegym.certify, Hidden, safe_set=ANY_END, states="initial", horizon=late, seed=0)
    with pytest.raises(ValueError, match="only one draw"):
        certify(method=Exact(0.5, 0.9, 0.9, n_states=60, n_draws=10))
    assert "deterministic" not in str(certify(method=Exact(0.3, 0.3, 0.9, n_states=100)))


def test_a_setting_is_seen_whatever_assigns_it_and_pairing_takes_no_step():
    class Tunable(Coin):
        def tune(self, risk):
            self.risk = risk

    certificate, same, other = safegym.certify(Tunable(0.0), method=FEW), Tunable(0.0), Tunable(0.0)
    other.tune(0.5)
    assert safegym.PACSafetyWrapper(same, certificate=certificate).certificate and same.steps == 0
    with pytest.raises(ValueError, match="risk=0.0"):
        safegym.PACSafetyWrapper(other, certificate=certificate)


def test_a_physics_model_is_taken_whole():
    def hopper():
        return gym.make("Hopper-v5", max_episode_steps=5)

    def still(observation):
        return np.zeros(3)

    certificate, edited = safegym.certify(hopper, still, method=safegym.Episodes(episodes=2)), hopper()
    edited.unwrapped.model.geom_solref[0, 0] *= 2
    assert safegym.PACSafetyWrapper(hopper(), still, certificate=certificate).certificate
    with pytest.raises(ValueError, match="model"):
        safegym.PACSafetyWrapper(edited, still, certificate=certificate)


def test_a_discarded_copy_frees_nothing():
    connected = {7}

    class Client:
        number = 7

        def __del__(self):
            connected.discard(self.number)

    class Physical(Clock):
        def __init__(self):
            self.client = Client()

        def falls(self):
            assert connected
            return self.time == 5

    env = Physical()
    assert safegym.check(env, safe_set=ANY_END, states="visited")
    assert safegym.certify(env, safe_set=ANY_END, states="visited", method=FEW, seed=0).n_episodes == 25
    assert connected


@pytest.mark.slow
@pytest.mark.parametrize("mode", [gym.vector.AutoresetMode.NEXT_STEP, gym.vector.AutoresetMode.SAME_STEP])
def test_the_monitor_keeps_its_level_with_64_envs_and_sees_exits(mode):
    method = Exact(0.5, 0.65, 0.9, n_states=100)
    certificate = safegym.certify(functools.partial(Coin, 0.0), method=method, horizon=20, seed=0)

    def alarm(risk, seed):
        made = gym.vector.SyncVectorEnv([functools.partial(Coin, 0.0)] * 64, autoreset_mode=mode)
        envs = safegym.VectorPACSafetyWrapper(made, certificate=certificate, monitor_level=0.05)
        made.set_attr("risk", risk)
        envs.reset(seed=64 * seed)
        return any(envs.step(np.zeros((64, 1)))[4]["pac_safety"]["alarm"].any() for _ in range(60))

    at_the_bound = 1 - 0.65 ** (1 / 20)
    assert at_most(sum(alarm(at_the_bound, seed) for seed in range(20)), 20, 0.05)
    assert alarm(0.1, 0)


def test_the_audit_finds_a_small_excess_everywhere_and_admits_when_it_could_not():
    certificate = safegym.certify(coins(risk=0.0), method=Exact(0.9, 0.99, 0.9), seed=0)
    assert not safegym.audit(certificate, coins(risk=0.02), seed=0).passed
    assert safegym.audit(certificate, coins(risk=0.01), seed=0).passed
    tiny = safegym.audit(certificate, coins(risk=1.0), n_states=2, n_draws=1, seed=0)
    assert tiny.inconclusive and not tiny.passed and "nconclusive" in str(tiny)


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_split_keeps_the_bound_of_the_safe_side(seed):
    certificate = safegym.certify(coins(risk=1.0, share=0.3), method=LOOSE, seed=seed)
    assert certificate.safety_bound([0.9]) > 0.8 and certificate.safety_bound([0.1]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [10, 40])
def test_draws_that_end_early_leave_no_budget_unspent(horizon):
    env, method = Coin(0.5, share=0.7), safegym.Calibrated(0.8, 0.99, budget=30_000)
    certificate = safegym.certify(env, method=method, horizon=horizon, seed=0)
    assert 27_000 <= certificate.steps == env.steps <= 30_000
    assert certificate.safety_bound([0.95]) > 0.7 and certificate.safety_bound([0.3]) < 0.01


def test_ctrl_c_during_the_fit_stops_calibrated(monkeypatch):
    from safegym.models import trainer

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(trainer, "_layers", interrupt)
    with pytest.raises(KeyboardInterrupt):
        safegym.certify(coins(risk=0.0, slope=0.5), seed=0)
    assert safegym.certify(Chain, method=safegym.Episodes(episodes=500), seed=0).details["stopped_by"] == "interrupt"
