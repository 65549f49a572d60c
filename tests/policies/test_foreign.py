"""Any policy that runs in the user's loop runs here."""

import collections
import threading

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper

import safegym

WEIGHTS = np.array([0, 0, 1, 0.1], dtype=np.float32)
FEW = safegym.Episodes(episodes=12)


def outcome(policy):
    certificate = safegym.certify("CartPole-v1", policy, unsafe="abs(obs[2]) > 0.06", method=FEW, seed=0)
    return certificate.n_failed, certificate.episode_steps


def plain(observation):
    return int(observation @ WEIGHTS > 0)


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def predict(self, observation):
        with self.lock:
            return plain(observation)


def with_gradient(observation):
    return (torch.as_tensor(observation) @ torch.tensor(WEIGHTS, requires_grad=True) > 0).long()


def onnx_file(path, batch, with_value):
    scores = helper.make_tensor("weights", TensorProto.FLOAT, [4, 2], np.stack([0 * WEIGHTS, WEIGHTS], 1).ravel())
    nodes = [helper.make_node("MatMul", ["obs", "weights"], ["scores"])]
    nodes += [helper.make_node("ArgMax", ["scores"], ["action"], axis=1, keepdims=0)]
    outputs = [helper.make_tensor_value_info("action", TensorProto.INT64, [batch])]
    outputs += [helper.make_tensor_value_info("scores", TensorProto.FLOAT, [batch, 2])] * with_value
    inputs = [helper.make_tensor_value_info("obs", TensorProto.FLOAT, [batch, 4])]
    graph = helper.make_graph(nodes, "policy", inputs, outputs, [scores])
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]), path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("policy", [Locked(), with_gradient], ids=["uncopyable", "gradient"])
def test_an_awkward_object_acts_as_the_plain_function_does(policy):
    assert outcome(policy) == outcome(plain)


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "with_value"), [(1, False), ("batch", False), ("batch", True)])
def test_an_onnx_file_acts_as_the_plain_function_does(batch, with_value, tmp_path):
    assert outcome(str(onnx_file(tmp_path / "policy.onnx", batch, with_value))) == outcome(plain)


def test_a_damaged_onnx_file_is_named(tmp_path):
    (tmp_path / "policy.onnx").write_text("nothing")
    with pytest.raises(ValueError, match="policy.onnx"):
        outcome(tmp_path / "policy.onnx")


def test_a_queue_of_actions_is_emptied_at_each_episode():
    class Chunking:
        def __init__(self):
            self.queue, self.left_over = collections.deque(), []

        def reset(self):
            self.queue.clear()

        def select_action(self, observation):
            self.left_over.append(len(self.queue) * (np.abs(observation).max() <= 0.05))
            if not self.queue:
                self.queue.extend([1] * 50)
            return self.queue.popleft()

    policy = Chunking()
    assert outcome(policy)[0] == 12 and not any(policy.left_over)
