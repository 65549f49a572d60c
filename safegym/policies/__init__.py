"""Policies: whatever a user passes becomes a `Policy`."""

import os

from safegym.errors import ArgumentError
from safegym.introspection.objects import reset_of
from safegym.policies.base import Policy
from safegym.policies.foreign import BatchFunctionPolicy, FunctionPolicy, ObjectPolicy
from safegym.policies.onnx import OnnxPolicy
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.zoo import agent_policy
from safegym.policies.sb3.zoo_folder import ZooFolder, folder_around
from safegym.utils.classes import is_a


def as_policy(policy: object) -> Policy:
    """The `Policy` for an SB3 model or its file, an object with `predict`, or a function."""
    if isinstance(policy, Policy):
        return policy.unwrapped()
    if isinstance(policy, type):
        raise ArgumentError(f"policy={policy.__name__} is a class: pass an instance of it, {policy.__name__}(...).")
    if isinstance(policy, str | os.PathLike) and os.fspath(policy).lower().endswith(".onnx"):
        return OnnxPolicy(policy)
    if isinstance(policy, str | os.PathLike) and os.path.isdir(policy) and not os.path.isfile(f"{policy}.zip"):
        raise ArgumentError(f"{policy} is a folder. Open it with safegym.sb3.load_agent, and pass its env and policy.")
    if isinstance(policy, str | os.PathLike) and folder_around(policy):
        found = agent_policy(ZooFolder.of(policy), None)
        found.origin = {"agent": os.fspath(policy)}
        return found
    if isinstance(policy, str | os.PathLike) or any(
        is_a(policy, "stable_baselines3", kind) for kind in ("BaseAlgorithm", "BasePolicy")
    ):
        return SB3Policy(policy)
    if is_a(policy, "safegym", "Repair"):
        raise ArgumentError("policy is the result of a repair. Pass its attribute `policy`, or what its apply() gives.")
    if hasattr(policy, "predict"):
        return ObjectPolicy(policy, "predict")
    if hasattr(policy, "select_action"):  # LeRobot's policies are torch modules, whose own call is for training
        return ObjectPolicy(policy, "select_action")
    if callable(policy) and reset_of(policy):
        return ObjectPolicy(policy, None)
    if callable(policy):
        return BatchFunctionPolicy(policy) if getattr(policy, "batched", False) is True else FunctionPolicy(policy)
    if hasattr(policy, "act"):
        return ObjectPolicy(policy, "act")
    raise ArgumentError(
        f"policy={policy!r:.200} is not a policy. Pass a function from one observation to one action or an "
        "SB3 model (--policy on the command line); None works only on an env with a default_policy."
    )
