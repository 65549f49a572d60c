import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym_envs.driving.model_road import PEDAL_TABLE, TABLE_SPEEDS_KMH, mean_acceleration
from scripts.common import paper_method

SPEED, FOLLOWING = "safegym/SpeedMaintenance-v0", "safegym/CarFollowing-v0"


def test_the_model_fits_the_pedal_table():
    fitted = [mean_acceleration(pedal, np.divide(TABLE_SPEEDS_KMH, 3.6)) for pedal in PEDAL_TABLE]
    assert np.abs(np.subtract(fitted, list(PEDAL_TABLE.values()))).max() < 0.5


def test_the_default_pid_is_carlas_longitudinal_law():
    policy, errors = gym.make(SPEED).unwrapped.default_policy, []
    for speed in np.random.default_rng(0).normal(39.8, 0.4, 40):
        errors = [*errors, 40 - speed][-10:]
        output = errors[-1] + 0.05 * 0.05 * sum(errors) * (len(errors) > 1)
        assert policy([speed]) == pytest.approx([min(output, 0.75) if output >= 0 else -min(-output, 0.3)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rbc1", "rbc2", "sbc"])
def test_speed_maintenance_is_accepted_at_the_papers_settings(name):
    certificate = safegym.certify(SPEED, method=paper_method(SPEED, name), seed=0)
    assert certificate.certified and certificate.details.get("objective", 0.02) == pytest.approx(0.02)


@pytest.mark.parametrize("name", ["rbc1", "rbc2"])
def test_car_following_is_refused_by_the_rbcs(name):
    assert not safegym.certify(FOLLOWING, method=paper_method(FOLLOWING, name), seed=0).certified


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [paper_method(FOLLOWING, "sbc"), safegym.Calibrated(budget=40_000)], ids=["sbc", "calibrated"]
)
def test_car_following_gets_bounds_that_an_audit_confirms(method):
    certificate = safegym.certify(FOLLOWING, method=method, seed=0)
    assert certificate.safety_bound([10, 0]) > 0.5 > certificate.safety_bound([14.95, -19])
    audit = safegym.audit(certificate, FOLLOWING, n_states=2000, seed=1)
    assert audit.passed and audit.contradicted_share < 0.01


def test_the_shipped_policy_beats_every_constant_pedal():
    def survivors(act):
        envs, safe = gym.make_vec(FOLLOWING, 1000), np.ones(1000, dtype=bool)
        observations, _ = envs.reset(seed=0)
        for _ in range(100):
            observations, _, terminated, _, _ = envs.step(act(observations))
            safe &= ~terminated
        return safe.mean()

    policy = gym.make(FOLLOWING).unwrapped.default_policy
    constants = [survivors(lambda _, pedal=pedal: np.full((1000, 1), pedal)) for pedal in np.linspace(0, 1, 21)]
    assert survivors(lambda observations: policy.predict(observations)[0]) > 0.6 > 3 * max(constants)


def test_the_leaders_speed_is_drawn_at_each_reset_and_frames_follow_the_state():
    envs = gym.make_vec(FOLLOWING, 2000)
    envs.reset(seed=0, options={"state": [10, 0]})
    assert np.percentile(3.6 * envs._internal[3], [0, 50, 100]) == pytest.approx([45, 60, 75], abs=1)
    env = gym.make(FOLLOWING, render_mode="rgb_array")
    near, far = (env.reset(options={"state": [gap, 0]}) and env.render() for gap in (6, 14))
    assert near.dtype == np.uint8 and near.shape[2] == 3 and (near != far).any()
