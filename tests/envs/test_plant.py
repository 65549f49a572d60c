"""`Plant`: an env from equations."""

import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import safegym
from safegym_envs import Plant
from tests.systems import near, rest, rest_all

FORCE = gym.spaces.Box(-1.0, 1.0, (1,), np.float32)
LINE = safegym.Box([-1], [1])
PLANE = safegym.Box([-1, -1], [1, 1])


def jump(state, action, disturbance):
    return 0 * state + action + disturbance


def walker(batched=False, reach=1.25, **options):
    """It leaves the line with the chance 1 - 1 / reach at each step."""

    def disturbance(rng, count=None):
        return rng.uniform(-reach, reach, None if count is None else (count, 1))

    return Plant(jump, ["x"], FORCE, disturbance, **{"safe_set": LINE, "time_limit": 3, "batched": batched} | options)


def oscillator(state, action, disturbance):
    return np.stack([state[..., 1], -state[..., 0]], axis=-1)


@pytest.mark.parametrize("batched", [False, True])
def test_it_passes_gymnasiums_checker_and_renders(batched):
    for plant in (walker(batched), Plant(oscillator, ["x", "v"], FORCE, start=[1, 0], dt=0.1, batched=batched)):
        with warnings.catch_warnings(action="error"):
            check_env(plant)
    shown = walker(batched, render_mode="rgb_array")
    shown.reset(seed=0)
    assert len(np.unique(shown.render().reshape(-1, 3), axis=0)) == 3


@pytest.mark.parametrize("batched", [False, True])
def test_episodes_fail_as_often_as_the_equations_say(batched):
    certificate = safegym.certify(walker(batched), rest_all, method=safegym.Episodes(episodes=500), seed=0)
    assert near(certificate.n_failed, 500, 1 - 0.8**3)
    assert certificate.provenance["route"] == ("vector" if batched else "episodes")


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        safegym.Exact(0.7, 0.7, 0.9),
        safegym.Calibrated(0.8, 0.9, budget=2000),
        safegym.RBC1(0.3, 0.1),
        safegym.RBC2(alpha1=0.1, alpha2=0.3, delta1=0.3, delta2=0.5, split=0.5),
        safegym.SBC(alpha1=0.3, delta1=0.3, split=0.5, tau=0.3),
    ],
    ids=lambda method: method.title,
)
def test_every_method_for_states_takes_it(method, batched):
    certificate = safegym.certify(walker(batched, reach=0.5), rest, method=method, seed=0)
    assert certificate.certified and (certificate.provenance["route"] == "vector") == batched


@pytest.mark.parametrize("batched", [False, True])
def test_an_exit_between_two_samples_is_seen(batched):
    options = {"dt": 2 * np.pi, "substeps": 60, "batched": batched, "start": [0.9, 0.9]}
    free = Plant(oscillator, ["x", "v"], FORCE, **options)
    free.reset()
    assert free.step([0])[0] == pytest.approx([0.9, 0.9], abs=1e-4)
    bounded = Plant(oscillator, ["x", "v"], FORCE, safe_set=PLANE, **options)
    bounded.reset()
    state, _, terminated, _, info = bounded.step([0])
    assert terminated and info["cost"] == 1 and 1 < state[0] < 1.1


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("result", [lambda state: state[..., :1], lambda state: state * np.nan, lambda state: None])
def test_a_wrong_result_names_the_function_and_the_state(result, batched):
    def broken(state, action, disturbance):
        return result(state)

    plant = Plant(broken, ["x", "v"], FORCE, start=[0.25, 0.5], batched=batched)
    plant.reset()
    with pytest.raises(ValueError, match=r"(?s)dynamics \(broken\) returned .* at the state \(0.25, 0.5\)"):
        plant.step([0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda state, action: state}, "state, action, disturbance"),
        ({"state_names": "x"}, "state_names"),
        ({"safe_set": None}, "where an episode starts"),
        ({"start": [1, 2]}, "no state"),
        ({"dt": 0}, "dt=0"),
        ({"batched": True, "disturbance": lambda rng: 0}, "rng, count"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Plant(**{"dynamics": jump, "state_names": ["x"], "action_space": FORCE, "safe_set": LINE} | change)


def test_a_certificate_fits_its_own_plant_and_no_other():
    certificate = safegym.certify(walker(reach=0.5), rest, method=safegym.Exact(0.7, 0.7, 0.9), seed=0)
    assert safegym.PACSafetyWrapper(walker(reach=0.5), rest, certificate=certificate).reset()[1]["pac_safety"][
        "certified"
    ]
    with pytest.raises(ValueError, match="reach=0.5, not 2"):
        safegym.PACSafetyWrapper(walker(reach=2), rest, certificate=certificate)


@pytest.mark.parametrize("kind", ["continuous", "discrete", "nonlinear"])
def test_a_system_of_python_control_moves_as_its_own_simulation_does(kind):
    linear = control.ss([[0, 1], [-2, -1]], [[0, 0], [1, 0.5]], np.eye(2), 0)
    systems = {
        "continuous": linear,
        "discrete": control.c2d(linear, 0.1),
        "nonlinear": control.nlsys(lambda t, x, u, _: linear.A @ x + linear.B @ u, states=2, inputs=2),
    }
    plant = Plant(systems[kind], ["x", "v"], FORCE, lambda rng: 0.4, start=[1, 0], dt=0.1)
    plant.reset()
    expected = systems["discrete"].A @ [1, 0] + systems["discrete"].B @ [0.3, 0.4]
    assert plant.step([0.3])[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "load", [lambda t: 100.0 * (t > 0.5), np.sin, lambda t: float(t == 1), lambda t: 2 * t, bool, float]
)
def test_a_system_that_reads_the_time_is_refused(load):
    system = control.nlsys(lambda t, x, u, _: [u[0] - x[0] + load(t)], states=1, inputs=1)
    with pytest.raises(ValueError, match="depends on the time"):
        safegym.certify(Plant(system, ["x"], FORCE, dt=0.1, safe_set=LINE), rest, seed=0)


def test_outputs_that_are_not_states_get_a_warning():
    with pytest.warns(safegym.SafeGymWarning, match="not its states"):
        Plant(control.ss(control.tf([5], [1, 1])), ["y"], FORCE, dt=0.1, safe_set=LINE)


def test_a_certificate_does_not_fit_a_weaker_actuator():
    def plant(limit):
        return Plant(jump, ["x"], gym.spaces.Box(-limit, limit, (1,)), lambda rng: 0.0, safe_set=LINE)

    certificate = safegym.certify(plant(2), rest, method=safegym.Exact(0.7, 0.7, 0.9), seed=0)
    with pytest.raises(ValueError, match="action limits"):
        safegym.PACSafetyWrapper(plant(1), rest, certificate=certificate)
