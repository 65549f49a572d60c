"""The env and the policy that a study runs, from what its caller gave."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any

from safegym.errors import ArgumentError
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.simulators.makers import close, env_source, is_batched, is_env, make

# It gives an env and a policy when they are first needed, so that a file is loaded only when its turn comes.
SystemMaker = Callable[[], tuple[Any, object]]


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


def no_failure_error() -> ArgumentError:
    """The error for a study of a problem that has measures alone."""
    return ArgumentError(
        "This goes by how often episodes fail, and nothing says what a failure is. Give unsafe= (--unsafe)."
    )


def shared_env(env: Any, cleanup: contextlib.ExitStack) -> Any:
    """The env of all of a study's trials. It is made here, and once, if it is batched.

    One that is seeded as it is made would otherwise repeat its episodes in every turn.
    """
    if env is None or isinstance(env, str | list | tuple) or is_env(env):
        return env
    made = make(env_source(env))
    if is_batched(made):
        cleanup.callback(close, made)
        return made
    close(made)
    return env
