"""Acting on a certificate: the wrapper under `Episodes`, `replay`, `compare` and `Shield`."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image

import safegym
from safegym import Episodes
from tests.systems import IDS, Chain, at_most, balance

PENDULUM = f"safegym_envs:{IDS[6]}"


def noisy_cartpole(**arguments):
    return safegym.ActionNoise(gym.make("CartPole-v1", max_episode_steps=100, **arguments), 0.6)


def fallback(observation):
    return np.clip(-10 * observation, -1, 1)


@pytest.fixture(scope="module")
def chain():
    return safegym.certify(Chain, method=Episodes(budget=40_000), horizon=3, seed=0)


@pytest.fixture(scope="module")
def pendulum():
    return safegym.certify(PENDULUM, method=safegym.Calibrated(budget=60_000), horizon=5, seed=0)


def alarms(certificate, env, episodes, seed):
    wrapped, raised = safegym.PACSafetyWrapper(env, certificate=certificate, monitor_level=0.1), False
    wrapped.reset(seed=seed)
    for _ in range(episodes):
        over = False
        while not over:
            observation, _, terminated, truncated, info = wrapped.step(np.zeros(1))
            over, record = terminated or truncated, info["pac_safety"]
            assert record["bound"] == (0 if terminated else certificate.safety_bound(observation))
        raised |= record["alarm"]
        wrapped.reset()
    return raised


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rollouts fail")
def test_the_monitor_bets_on_whole_episodes(chain):
    assert at_most(sum(alarms(chain, Chain(), 100, seed) for seed in range(20)), 20, 0.1)
    worse = Chain()
    wrapped = safegym.PACSafetyWrapper(worse, certificate=chain)
    worse.hazards = (0.3, 0.3)
    wrapped.reset(seed=0)
    for _ in range(500):
        *_, terminated, truncated, info = wrapped.step(np.zeros(1))
        if terminated or truncated:
            wrapped.reset()
    assert info["pac_safety"]["alarm"] and info["pac_safety"]["horizon"] == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The certificate was made")
def test_an_audit_tests_the_episodes_and_the_bands(chain):
    assert safegym.audit(chain, Chain, seed=1).passed
    for hazards in ((0.05, 0.2), (0.035, 0.002)):  # the second fails as often as before, but in the other cell
        audit = safegym.audit(chain, functools.partial(Chain, hazards), episodes=3000, seed=1)
        assert not audit.passed and not audit.inconclusive


@pytest.mark.slow
def test_a_failure_that_was_found_in_a_batch_recurs_and_is_filmed(tmp_path):
    certificate = safegym.certify(noisy_cartpole, balance, method=Episodes(episodes=60), copies=16, seed=0)
    assert len(certificate.failures) > 5
    for index, failure in enumerate(certificate.failures[:5]):
        again = safegym.replay(certificate, noisy_cartpole, balance, failure=index)
        assert again.failed and len(again.states) == len(again.bounds) == failure["step"] + 1
    safegym.replay(certificate, noisy_cartpole, balance, video=tmp_path / "fall.gif")
    with Image.open(tmp_path / "fall.gif") as film:
        assert film.n_frames > 3
    with pytest.raises(ValueError, match="failure=999"):
        safegym.replay(certificate, noisy_cartpole, balance, failure=999)


@pytest.mark.filterwarnings("ignore:The certificate was made")
def test_a_failure_that_does_not_recur_is_called_so(chain):
    again = safegym.replay(chain, Chain((0, 0)))
    assert not again.failed and "did not recur" in str(again)


@pytest.mark.long
def test_compare_keeps_its_level_and_has_power():
    def certified(seed, hazard=0.1, episodes=40):
        make = functools.partial(Chain, (hazard, hazard), length=3)
        return safegym.certify(make, method=Episodes(0.8, episodes=episodes), seed=seed)

    results = [safegym.compare(certified(2 * seed), certified(2 * seed + 1)) for seed in range(60)]
    assert results[0].confidence == pytest.approx(0.6)
    assert at_most(sum(result.safer is not None for result in results), 60, 0.4)
    assert any("cannot tell yet" in str(result) and result.more_episodes for result in results)
    clear = safegym.compare(certified(0, 0.3, 200), certified(1, 0.01, 200))
    assert clear.safer == "b" and clear.difference[0] < 0.7**3 - 0.99**3 < clear.difference[1] < 0


def test_compare_refuses_other_failures_and_other_methods(chain, lotka):
    other = safegym.certify(Chain, unsafe="obs[0] > 0.5", method=Episodes(episodes=10), seed=0)
    for wrong in (other, lotka):
        with pytest.raises(ValueError, match="ailure|Episodes"):
            safegym.compare(chain, wrong)


@pytest.mark.slow
def test_the_commands_replay_and_compare(cli):
    for seed in (0, 1):
        assert (
            cli(
                "certify", PENDULUM, "--method=episodes", "--episodes=150", f"--seed={seed}", f"--out={seed}.json"
            ).status
            == 0
        )
    assert "cannot tell yet" in cli("compare", "0.json", "1.json").out
    assert "recurred" in cli("replay", "0.json").out


@pytest.mark.filterwarnings("ignore:.*(unwrapped version|infinity|Not able to test)")
def test_a_shield_is_an_ordinary_env(pendulum):
    from stable_baselines3 import PPO

    env = safegym.Shield(gym.make(PENDULUM), pendulum, fallback)
    check_env(env, skip_render_check=True)
    assert PPO("MlpPolicy", env, n_steps=64, n_epochs=1, device="cpu").learn(64).num_timesteps == 64
    for state in ([0.0, 0.0], pendulum.least_safe_states[0]):
        env.reset(options={"state": state})
        assert env.step(np.zeros(2, dtype=np.float32))[4]["shield"]["active"] == (pendulum.safety_bound(state) < 0.9)


@pytest.mark.slow
def test_a_shielded_env_is_another_system_and_is_certified_on_workers(pendulum):
    def shielded(below=0.9):
        return safegym.Shield(gym.make(PENDULUM), pendulum, fallback, below=below)

    with pytest.raises(ValueError, match="Shield"):
        safegym.PACSafetyWrapper(shielded(), certificate=pendulum)
    certificate = safegym.certify(shielded, method=Episodes(episodes=30), seed=0, workers=2)
    assert certificate == safegym.certify(shielded, method=Episodes(episodes=30), seed=0)
    assert safegym.PACSafetyWrapper(shielded(), certificate=certificate).reset(seed=0)[1]["pac_safety"]["certified"]
    with pytest.raises(ValueError, match="below"):
        safegym.PACSafetyWrapper(shielded(0.5), certificate=certificate)


def test_starts_that_were_not_certified_and_a_shield_that_always_acts_are_warned_of(chain):
    with pytest.warns(safegym.SafeGymWarning, match="start elsewhere"):
        safegym.PACSafetyWrapper(Chain(), certificate=chain).reset(options={"state": [1.0]})
    from_origin = safegym.certify(PENDULUM, method=Episodes(episodes=5), states=[0.0, 0.0], seed=0)
    with pytest.warns(safegym.SafeGymWarning, match="start elsewhere"):
        safegym.PACSafetyWrapper(gym.make(PENDULUM), certificate=from_origin).reset()
    with pytest.warns(safegym.SafeGymWarning, match="always acts"):
        safegym.Shield(Chain(), chain, fallback, below=0.9999)


def test_terminations_that_the_condition_lets_pass_are_counted():
    certificate = safegym.certify(Chain((1, 1)), unsafe="reward < 0", method=Episodes(episodes=7), seed=0)
    assert "7 episodes terminated with no failure" in str(certificate)
