"""What makes an env or a policy the one that was certified, and the words for a mismatch."""

import functools
import re
import uuid

import gymnasium as gym
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import safegym
from tests.systems import FEW, Coin, rest

EPISODES = safegym.Episodes(episodes=5)
FINGERPRINT = re.compile("[0-9a-f]{8}")


class WithAHandle(Coin):
    def __init__(self, gains):
        super().__init__(risk=0)
        self.gains = np.array(gains)
        self.folder = uuid.uuid4().hex


class WithDefaults(WithAHandle):
    def __init__(self, gains=(1, 2)):
        super().__init__(gains)


class WithARandomMass(Coin):
    def __init__(self):
        super().__init__(risk=0)
        self.mass = np.random.default_rng().random()

    def step(self, action):
        return super().step(action * self.mass)


@pytest.mark.parametrize("env", [functools.partial(WithAHandle, (1, 2)), WithDefaults, WithDefaults()])
def test_a_handle_is_no_setting(env):
    certificate = safegym.certify(env, method=FEW, seed=0)
    kind = type(env() if callable(env) else env)
    assert safegym.PACSafetyWrapper(kind((1, 2)), certificate=certificate).certificate
    with pytest.raises(ValueError, match=re.escape("gains=[1, 2], not [1, 3]")):
        safegym.PACSafetyWrapper(kind((1, 3)), certificate=certificate)


def test_a_handle_keeps_neither_a_run_folder_nor_copies_from_working(tmp_path):
    call = functools.partial(safegym.certify, WithDefaults, method=FEW, seed=0, run_dir=tmp_path, copies=2)
    assert call().mean_bound == call().mean_bound > 0


def test_what_differs_between_instances_and_changes_the_system_is_a_setting():
    certificate = safegym.certify(WithARandomMass, method=FEW, seed=0)
    with pytest.raises(ValueError, match="mass="):
        safegym.PACSafetyWrapper(WithARandomMass(), certificate=certificate)


def test_whole_numbers_are_another_system_than_all_numbers():
    class Kite(Coin):
        def __init__(self, wind=0):
            super().__init__(risk=wind)

    whole, every = (safegym.Vary(Kite, {"wind": ends}) for ends in ((0, 1), (0.0, 1.0)))
    certificate = safegym.certify(gym.wrappers.TimeLimit(whole, 3), method=EPISODES, seed=0)
    with pytest.raises(ValueError, match="whole numbers', not 'all numbers"):
        safegym.PACSafetyWrapper(gym.wrappers.TimeLimit(every, 3), certificate=certificate)


def scaled(gain):
    return lambda observation: gain * observation


@pytest.mark.parametrize(
    ("certified", "other", "words"),
    [
        (safegym.PID(0.1, setpoint=0.5), safegym.PID(0.1, setpoint=0.6), "setpoint=[0.5], not [0.6]"),
        (scaled(-0.1), scaled(-0.2), "gain=-0.1, not -0.2"),
        (scaled(-0.1), rest, "other code"),
    ],
)
def test_a_mismatch_of_policies_names_the_setting_and_both_values(certified, other, words):
    certificate = safegym.certify(Coin(0), certified, method=FEW, seed=0)
    with pytest.raises(ValueError, match=re.escape(words)) as refusal:
        safegym.PACSafetyWrapper(Coin(0), other, certificate=certificate)
    assert not FINGERPRINT.search(str(refusal.value))


@pytest.mark.parametrize(
    "change", [{"unsafe": lambda step: step.reward < -1}, {"safe_set": safegym.Region(lambda x: 2 - x[0], ([0], [1]))}]
)
def test_a_run_folder_never_shows_two_fingerprints(change, tmp_path):
    first = {"unsafe": lambda step: step.reward < 0, "safe_set": safegym.Region(lambda x: 3 - x[0], ([0], [1]))}
    safegym.certify(Coin(0), method=FEW, run_dir=tmp_path / "run", **first)
    with pytest.raises(ValueError, match="holds a run with a different") as refusal:
        safegym.certify(Coin(0), method=FEW, run_dir=tmp_path / "run", **first | change)
    assert not FINGERPRINT.search(str(refusal.value).replace(str(tmp_path), ""))


@pytest.mark.parametrize("location", ["model.onnx.data", "model.onnx_data", "w" * 200])
def test_an_onnx_policys_weights_count_in_whichever_file_they_are(location, tmp_path):
    def exported(gain):
        (tmp_path / str(gain)).mkdir()
        weights = numpy_helper.from_array(np.array([[gain]], np.float32), "w")
        ends = [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n", 1]) for name in "oa"]
        graph = helper.make_graph([helper.make_node("MatMul", ["o", "w"], ["a"])], "p", ends[:1], ends[1:], [weights])
        model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 17)])
        path = tmp_path / str(gain) / "model.onnx"
        onnx.save(model, path, save_as_external_data=True, location=location, size_threshold=0)
        return path

    certificate = safegym.certify(Coin(0), exported(-0.1), method=FEW, seed=0)
    with pytest.raises(ValueError, match="another policy"):
        safegym.PACSafetyWrapper(Coin(0), exported(0.9), certificate=certificate)


def test_weights_that_a_function_reads_from_a_file_count(tmp_path):
    def policy(observation):
        return np.load(tmp_path / "gain.npy") * observation

    np.save(tmp_path / "gain.npy", -0.1)
    certificate = safegym.certify(Coin(0), policy, method=FEW, seed=0)
    np.save(tmp_path / "gain.npy", 0.9)
    with pytest.raises(ValueError, match="with the action"):
        safegym.PACSafetyWrapper(Coin(0), policy, certificate=certificate)


class Solver:
    """Keeps its last solution, and repeats an action only to within 2e-11."""

    def __init__(self, gain=0.1):
        self.gain = gain
        self.solution = np.zeros(1)

    def __call__(self, observation):
        self.solution = self.gain * (0.5 - observation) + np.random.default_rng().uniform(-1e-11, 1e-11)
        return self.solution


@pytest.mark.parametrize("method", [FEW, EPISODES])
def test_a_solver_that_repeats_its_actions_within_a_tolerance_is_the_same_policy(method):
    make, solver = lambda: gym.wrappers.TimeLimit(Coin(0), 9), Solver()
    certificate = safegym.certify(make, solver, method=method, seed=0)
    solver(np.array([0.3]))
    assert safegym.PACSafetyWrapper(make(), solver, certificate=certificate).reset(seed=0)[1]["pac_safety"]["certified"]
    with pytest.raises(ValueError, match=re.escape("gain=0.1, not 0.100001")):
        safegym.PACSafetyWrapper(make(), Solver(0.100001), certificate=certificate)


@pytest.mark.slow
def test_a_fresh_instance_of_a_real_mpc_is_the_same_policy():
    import cvxpy

    class MPC:
        def __init__(self, effort=4):
            self.state, self.action = cvxpy.Parameter(1), cvxpy.Variable(1)
            cost = cvxpy.sum_squares(self.state + self.action - 0.5) + effort * cvxpy.sum_squares(self.action)
            self.problem = cvxpy.Problem(cvxpy.Minimize(cost), [cvxpy.abs(self.action) <= 1])

        def __call__(self, observation):
            self.state.value = observation
            self.problem.solve(solver=cvxpy.CLARABEL)
            return self.action.value

    certificate = safegym.certify(Coin(0), MPC(), method=FEW, seed=0)
    assert safegym.PACSafetyWrapper(Coin(0), MPC(), certificate=certificate).certificate
    with pytest.raises(ValueError, match="another policy"):
        safegym.PACSafetyWrapper(Coin(0), MPC(effort=1), certificate=certificate)
