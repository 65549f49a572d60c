import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import safegym
from safegym import PACSafetyWrapper, VectorPACSafetyWrapper
from safegym.wrappers.monitor import Monitor
from tests.systems import CARTPOLE_SET, FEW, LOOSE, LOTKA, VINCENT, Coin, at_most, balance, near

ZERO = np.zeros(2, dtype=np.float32)
FIELDS = {
    "bound": float,
    "in_safe_set": bool,
    "certified": bool,
    "state_fraction": float,
    "confidence": float,
    "horizon": int,
    "warning": bool,
}


def test_it_adds_the_bound_and_changes_nothing_else(lotka):
    plain, wrapped = gym.make(LOTKA), PACSafetyWrapper(gym.make(LOTKA), certificate=lotka)
    exits = 0
    for seed in range(20):
        start = {"seed": seed, "options": {"state": [-0.8, -0.5]}}
        results = [(env.reset(**start), env.step(ZERO)) for env in (plain, wrapped)]
        for expected, result in zip(*results, strict=True):
            record = result[-1].pop("pac_safety")
            np.testing.assert_equal(result, expected)
            assert {name: type(value) for name, value in record.items()} == FIELDS | {"alarm": bool}
            assert record["bound"] == pytest.approx(lotka.safety_bound(result[0]), abs=1e-12)
            assert record["in_safe_set"] == lotka.safe_set.contains(result[0]) and record["certified"]
            exits += not record["in_safe_set"]
    assert exits


def test_without_a_certificate_or_after_a_refusal_the_bound_is_zero():
    env = PACSafetyWrapper(gym.make(LOTKA))
    nothing = {name: kind() for name, kind in FIELDS.items()} | {"in_safe_set": True, "alarm": False}
    assert env.reset()[1]["pac_safety"] == nothing
    assert env.certify(LOOSE).certified and env.reset(options={"state": ZERO})[1]["pac_safety"]["bound"] > 0
    assert not env.certify(safegym.RBC1()).certified
    with pytest.raises(gym.error.ResetNeeded):
        env.step(ZERO)
    assert env.reset()[1]["pac_safety"] == nothing


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "arguments", [(LOTKA, None, None), (LOTKA, safegym.PID(1), None), ("CartPole-v1", balance, CARTPOLE_SET)]
)
def test_it_passes_both_checkers_and_survives_its_spec(arguments):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = PACSafetyWrapper(gym.make(arguments[0]), arguments[1], safe_set=arguments[2])
    check_env(env, skip_render_check=True)
    env.certify(LOOSE, seed=0)
    check_env(env, skip_render_check=True)
    sb3_check_env(env)
    record = gym.make(env.spec).reset(seed=0)[1]
    assert record == env.reset(seed=0)[1] and record["pac_safety"]["certified"]


def test_a_certificate_for_something_else_is_refused(lotka):
    edited = gym.make("CartPole-v1")
    cartpole = safegym.certify(edited, balance, safe_set=CARTPOLE_SET, method=FEW)
    edited.unwrapped.force_mag = 1.0
    for env, policy, safe_set, certificate, message in (
        (gym.make(VINCENT), None, None, lotka, "the env safegym/LotkaVolterra-v0"),
        (gym.make(LOTKA, noise_scale=2), None, None, lotka, "noise_scale"),
        (safegym.ActionNoise(gym.make(LOTKA), 0.1), None, None, lotka, "wrappers"),
        (gym.make(LOTKA), safegym.PID(1), None, lotka, "another policy"),
        (gym.make(LOTKA), None, safegym.Ball([0, 0], 2), lotka, "safe set"),
        (gym.make(LOTKA), None, None, "lotka.json", "safegym.load"),
        (gym.make("CartPole-v1"), None, None, cartpole, "none was given"),
        (edited, balance, None, cartpole, "force_mag"),
    ):
        with pytest.raises(ValueError, match=message):
            PACSafetyWrapper(env, policy, safe_set=safe_set, certificate=certificate)


def test_the_bound_is_of_the_state_beneath_observation_wrappers():
    env = gym.wrappers.TransformObservation(Coin(1, 0.5), lambda x: x + 7, Coin.observation_space)
    env = PACSafetyWrapper(env)
    env.certify(LOOSE, seed=0)
    bounds = [env.reset(options={"state": [x]})[1]["pac_safety"]["bound"] for x in (0.1, 0.9)]
    assert bounds[0] == 0 and bounds[1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("risk", [0.01, 0.3, None])
def test_false_alarms_stay_under_the_level_even_when_the_bound_is_exact(risk):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        monitor, risks = Monitor(0.5), rng.random(1000) if risk is None else np.full(1000, risk)
        alarms += any(map(monitor.observe, risks.tolist(), [True, False] * 500, (rng.random(1000) < risks).tolist()))
    assert at_most(alarms, 300, 0.5) and alarms > 0


def roll(env, episodes, seed, steps=3, start=None):
    """Whether the alarm rose."""
    env.reset(seed=seed)
    for _ in range(episodes):
        env.reset(options=start)
        for _ in range(steps):
            *_, terminated, _, info = env.step(np.zeros(env.action_space.shape, dtype=env.action_space.dtype))
            if terminated:
                break
    return info["pac_safety"]["alarm"]


@pytest.mark.slow
def test_the_alarm_rises_and_warns_once_when_the_noise_doubles():
    env = PACSafetyWrapper(gym.make(LOTKA))
    env.certify(seed=0)
    assert not roll(env, 1500, seed=0)
    env.unwrapped.system.noise_scale = 2
    with pytest.warns(safegym.SafeGymWarning, match="more often") as caught:
        assert roll(env, 1500, seed=1)
    assert len(caught) == 1
    assert not env.reset(seed=0)[1]["pac_safety"]["alarm"]


def test_windows_of_a_horizon_do_not_overlap(monkeypatch):
    env, windows = PACSafetyWrapper(Coin(0)), []
    env.certify(FEW, horizon=10, seed=0)
    monkeypatch.setattr(Monitor, "observe", lambda self, risk, first, exited: windows.append((first, exited)))
    roll(env, 1, seed=0, steps=25)
    env.step(np.full(1, 5.0))
    assert windows[-3:] == [(True, False), (False, False), (False, True)] and len(windows) == 4


@pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")
def test_living_in_the_excepted_states_raises_the_alarm():
    env = PACSafetyWrapper(Coin(1, 0.001))
    assert env.certify(FEW, seed=0).certified and roll(env, 30, seed=0, start={"state": [0.0]})


def test_one_seed_replayed_is_no_new_evidence(lotka):
    env = PACSafetyWrapper(gym.make(LOTKA), certificate=lotka)
    start = {"state": [0.1, 0.84]}
    seed = next(seed for seed in range(99) if env.reset(seed=seed, options=start) and env.step(ZERO)[2])
    with warnings.catch_warnings(action="error"):
        records = [env.reset(seed=seed, options=start) and env.step(ZERO)[-1] for _ in range(100)]
    assert all(record == records[0] for record in records)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("vector_entry_point", None), ("async", AutoresetMode.NEXT_STEP), *(("sync", mode) for mode in AutoresetMode)],
)
def test_the_vector_wrapper_bounds_the_observation_returned(lotka, kind, mode):
    envs = gym.make_vec(LOTKA, 3, kind, vector_kwargs={"autoreset_mode": mode} if mode else None)
    envs = VectorPACSafetyWrapper(envs, certificate=lotka)
    observations, info = envs.reset(seed=0, options={"state": [-0.8, -0.6]})
    exits = 0
    for _ in range(8):
        assert info["pac_safety"]["bound"] == pytest.approx(lotka.safety_bound(observations))
        observations, _, terminated, _, info = envs.step(np.zeros((3, 2), dtype=np.float32))
        exits += terminated.sum()
        if mode == AutoresetMode.DISABLED and terminated.any():
            observations, info = envs.reset(options={"reset_mask": terminated})
    envs.close()
    assert exits


def test_the_vector_wrapper_works_on_cartpole_and_refuses_misfits(lotka):
    certificate = safegym.certify("CartPole-v1", balance, safe_set=CARTPOLE_SET, method=LOOSE, seed=0)
    envs = VectorPACSafetyWrapper(gym.make_vec("CartPole-v1", 4), balance, certificate=certificate)
    observations, info = envs.reset(seed=0)
    assert info["pac_safety"]["bound"] == pytest.approx(certificate.safety_bound(observations), abs=1e-4)
    with pytest.raises(ValueError, match="made for"):
        VectorPACSafetyWrapper(gym.make_vec(LOTKA, 2, noise_scale=2), certificate=lotka)
    with pytest.raises(ValueError, match="ClipAction"):
        VectorPACSafetyWrapper(gym.wrappers.vector.ClipAction(gym.make_vec(LOTKA, 2)), certificate=lotka)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_noise_wrappers_have_the_stated_law_and_follow_the_seed():
    env = safegym.ObservationNoise(safegym.ActionNoise(gym.make("Pendulum-v1"), 0.3), [0, 0, 0.1])
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    assert np.std([env.env.action(np.zeros(1)) for _ in range(4000)]) == pytest.approx(0.3, rel=0.05)
    assert np.std([env.observation(np.zeros(3)) for _ in range(4000)], axis=0) == pytest.approx([0, 0, 0.1], rel=0.05)
    env = safegym.ActionNoise(gym.make("CartPole-v1"), 0.2)
    env.reset(seed=0)
    assert near(sum(env.action(0) for _ in range(4000)), 4000, 0.1)
    for scale in (-1, 2, np.nan, [0.1, 0.1]):
        with pytest.raises(ValueError, match="scale="):
            safegym.ActionNoise(gym.make("CartPole-v1"), scale)
