"""Policies: whatever a user passes becomes a `Policy`."""

import os

from safegym.errors import ArgumentError
from safegym.helpers.objects import is_a
from safegym.policies.base import Policy
from safegym.policies.foreign import BatchFunctionPolicy, FunctionPolicy, PredictorPolicy, ResettablePolicy
from safegym.policies.sb3.model import SB3Policy


def as_policy(policy: object) -> Policy:
    """The `Policy` for an SB3 model or its file, an object with `predict`, or a function."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, type):
        raise ArgumentError(f"policy={policy.__name__} is a class: pass an instance of it, {policy.__name__}(...).")
    if isinstance(policy, str | os.PathLike) and os.path.isdir(policy) and not os.path.isfile(f"{policy}.zip"):
        raise ArgumentError(f"{policy} is a folder. Open it with safegym.sb3.load_agent, and pass its env and policy.")
    if isinstance(policy, str | os.PathLike) or any(
        is_a(policy, "stable_baselines3", kind) for kind in ("BaseAlgorithm", "BasePolicy")
    ):
        return SB3Policy(policy)
    if hasattr(policy, "predict"):
        return PredictorPolicy(policy)
    if callable(policy) and getattr(policy, "batched", False) is True:
        if hasattr(policy, "reset"):
            raise ArgumentError("A batched policy cannot keep memory, since its rows change. Leave out batched.")
        return BatchFunctionPolicy(policy)
    if callable(policy):
        return ResettablePolicy(policy) if callable(getattr(policy, "reset", None)) else FunctionPolicy(policy)
    raise ArgumentError(
        f"policy={policy!r:.200} is not a policy. Pass a function from one observation to one action or an "
        "SB3 model (--policy on the command line); None works only on an env with a default_policy."
    )
