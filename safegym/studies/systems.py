"""The env and the policy that a study runs, from what its caller gave."""

import dataclasses
import os
from typing import Any

from safegym.errors import ArgumentError
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.simulators.makers import is_env
from safegym.studies.trial import SystemMaker


def is_path(policy: object) -> bool:
    """Whether a policy is given as a file."""
    return isinstance(policy, str | os.PathLike)


@dataclasses.dataclass(frozen=True)
class LazySystem:
    """Stands in for a policy that brings its own env. Both are loaded when their turn comes.

    Attributes:
        file: The text that named the policy.
    """

    file: str
    load: SystemMaker


def file_of(policy: object) -> str | None:
    """The file that a policy was given as, if it was."""
    if isinstance(policy, LazySystem):
        return policy.file
    return os.fspath(policy) if isinstance(policy, str | os.PathLike) else None


def system_of(env: Any, policy: Any) -> tuple[Any, object]:
    """The env and the policy to run. A zoo agent brings its own env, with its wrappers, in place of an id."""
    if isinstance(policy, LazySystem):
        own_env, own_policy = policy.load()
        return env if is_env(env) else own_env, own_policy
    is_an_agent = is_path(policy) and (os.path.isdir(policy) or folder_around(policy))
    if is_an_agent and (env is None or isinstance(env, str)):
        agent = open_agent(policy, env, None, {})
        return agent.env, agent.policy
    if env is None:
        raise ArgumentError(f"No env is named, and {policy!s:.100} is in no RL Zoo folder. Give the env.")
    return env, policy
