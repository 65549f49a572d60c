import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests.systems import CARTPOLE_SET, FEW, Coin, balance, draws, is_binomial


def around(*reach):
    return safegym.Box(np.negative(reach), reach)


def plain_successor(env_id, state, action):
    base = gym.make(env_id).unwrapped
    base.reset(seed=0)
    if hasattr(base, "model"):
        base.set_state(state[: base.model.nq], state[base.model.nq :])
        base.step(action)
        return base.state_vector()
    base.state = state.copy()
    base.step(action)
    return np.array(base.state, dtype=float)


@pytest.mark.parametrize(
    ("env_id", "safe_set", "action"),
    [
        ("CartPole-v1", CARTPOLE_SET, 1),
        ("Pendulum-v1", around(2, 4), np.array([1.0], dtype=np.float32)),
        ("MountainCar-v0", around(0.4, 0.05), 2),
        ("MountainCarContinuous-v0", around(0.4, 0.05), np.array([0.5], dtype=np.float32)),
        ("Acrobot-v1", around(1, 1, 2, 2), 0),
        ("InvertedPendulum-v5", around(0.5, 0.2, 1, 1), np.array([0.5])),
        ("Hopper-v5", safegym.Ball([0, 1.25, *[0] * 10], 0.05), np.full(3, 0.2)),
        ("HalfCheetah-v5", around(*[0.1] * 18), np.full(6, 0.2)),
        ("Reacher-v5", around(*[0.1] * 8), np.full(2, 0.2)),
    ],
)
def test_a_draw_is_the_envs_own_step_from_that_state(env_id, safe_set, action):
    samples, _ = draws(env_id, lambda observation: action, safe_set=safe_set, n_states=6, n_draws=2)
    expected = [plain_successor(env_id, state, action) for state in samples.states]
    assert samples.successors == pytest.approx(np.array(expected), abs=1e-5)


def test_the_policy_sees_the_observation_of_the_state_set():
    seen = []

    class Watching(gym.ObservationWrapper):
        def observation(self, observation):
            seen.append(observation)
            return observation

    samples, _ = draws(Watching(gym.make("Pendulum-v1")), lambda _: [0.0], safe_set=around(2, 4), n_draws=1)
    angles, rates = samples.states.T
    for expected in np.column_stack([np.cos(angles), np.sin(angles), rates]):
        assert np.abs(np.array(seen) - expected).max(axis=1).min() < 1e-6


def test_a_state_that_the_env_would_clip_is_refused():
    with pytest.raises(ValueError, match="Shrink the safe set"):
        safegym.certify("MountainCar-v0", lambda _: 0, safe_set=around(2, 0.05), method=FEW)


def test_mujocos_silent_reset_on_divergence_is_an_exit(tmp_path, monkeypatch):
    def spinning(rng, count):
        return np.array([0, 0.5, 0, 1e5]) + 0.01 * rng.random((count, 4))

    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log
    options = {"safe_set": around(1, 1, 1e9, 1e9), "states": spinning, "n_states": 5, "n_draws": 2}
    assert (draws("InvertedPendulum-v5", lambda _: [0.0], **options)[0].exits == 2).all()


def test_a_registered_adapter_reaches_an_env_with_no_option():
    class Closed(Coin):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed)

    def put(env, state):
        env.x = state
        return state.copy()

    safegym.register_adapter(Closed, get_state=lambda env: env.x, set_state=lambda env, state: state)
    with pytest.raises(ValueError, match="did not take the state"):
        draws(Closed)
    safegym.register_adapter(Closed, get_state=lambda env: env.x, set_state=lambda env, state: 2 * put(env, state))
    with pytest.raises(ValueError, match="adapter's observation"):
        draws(Closed)
    safegym.register_adapter(Closed, get_state=lambda env: env.x, set_state=put, state_names=["depth (m)"])
    samples, record = draws(Closed)
    assert is_binomial(samples, 0.3) and record["state_names"] == ["depth (m)"]


@pytest.mark.slow
def test_cartpole_with_action_noise_agrees_with_plain_monte_carlo():
    env = safegym.ActionNoise(gym.make("CartPole-v1"), 0.3)
    method = safegym.Calibrated(0.9, 0.999, budget=20_000)
    certificate = safegym.certify(env, balance, safe_set=CARTPOLE_SET, method=method, horizon=2, seed=0)
    rng, plain = np.random.default_rng(0), gym.make_vec("CartPole-v1", 400 * 500)
    states = CARTPOLE_SET.sample(rng, 400)
    plain.reset(seed=0)
    plain.state, safe = np.repeat(states, 500, axis=0).T, True
    for _ in range(2):
        actions = np.array([0.02, 0.05, 1, 0.3]) @ plain.state > 0
        plain.step(np.where(rng.random(len(actions)) < 0.3, rng.integers(2, size=len(actions)), actions))
        safe &= CARTPOLE_SET.contains(plain.state.T)
    truth, bounds = safe.reshape(400, 500).mean(axis=1), certificate.safety_bound(states)
    assert np.mean(bounds > truth) <= 1 - certificate.state_fraction and bounds.mean() > truth.mean() - 0.25
    assert 1 - certificate.details["exits"] / certificate.details["draws"] == pytest.approx(truth.mean(), abs=0.07)
