"""From an id or a `module:function` name to an env."""

import dataclasses
import functools
import importlib
import importlib.metadata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from safegym.errors import ArgumentError, SafeGymError, SafeGymWarning
from safegym.simulators.old_gym import OldGymEnv
from safegym.utils.classes import is_a

Env = gym.Env[Any, Any]
EnvMaker = Callable[[], Any]
EnvLike = Env | str | EnvMaker | Any  # a batched env, or one with the old API, has no class that all share


@functools.cache
def load_plugins() -> None:
    """Import the env packages in the entry-point group `safegym.envs`. Gymnasium loads none itself."""
    for entry_point in importlib.metadata.entry_points(group="safegym.envs"):
        try:
            entry_point.load()
        except Exception as error:
            warnings.warn(f"The env package {entry_point.value} failed to load: {error!r}", SafeGymWarning, 2)


def maker_for(name: str, /, **arguments: Any) -> EnvMaker:
    """A function that makes the env named by `Id`, `module:Id` or `module:function`, in any process."""
    load_plugins()
    module_name, _, member = name.rpartition(":")
    try:
        module = importlib.import_module(module_name) if module_name else None
        if member not in gym.registry and callable(getattr(module, member, None)):
            return functools.partial(getattr(module, member), **arguments)
        namespace, base, version = gym.envs.registration.parse_env_id(member)
        if version is None:
            version = gym.envs.registration.find_highest_version(namespace, base)
        spec = gym.spec(gym.envs.registration.get_env_id(namespace, base, version))
        # Loaded now, so that a missing package is reported here and a class from a notebook reaches workers.
        if isinstance(spec.entry_point, str):
            creator: Any = gym.envs.registration.load_env_creator(spec.entry_point)
            spec = dataclasses.replace(spec, entry_point=creator)
    except (gym.error.Error, ImportError, ValueError, TypeError) as error:
        raise ArgumentError(
            f"Cannot find the env {name!r}: {str(error).rstrip('.')}. Run `safegym envs` for the bundled ids; "
            "name another package's env as module:Id or module:function."
        ) from error
    return functools.partial(gym.make, spec, **arguments)


def is_batched(env: object) -> bool:
    """Whether an env steps many copies at once, by Gymnasium's API, SB3's or one like them."""
    if isinstance(env, gym.vector.VectorEnv) or is_a(env, "stable_baselines3", "VecEnv"):
        return True
    base = getattr(env, "unwrapped", env)
    # A single env may have `num_envs = 1` for the sake of a trainer.
    return hasattr(base, "num_envs") and any(hasattr(base, name) for name in ("is_vector_env", "single_action_space"))


def is_env(value: object) -> bool:
    """Whether `value` is an env of any API, as against a class or a function that makes one."""
    has_members = all(hasattr(value, name) for name in ("reset", "step", "action_space"))
    return isinstance(value, gym.Env) or (has_members and not isinstance(value, type))


def any_env(env: Any) -> Any:
    """`env` if it is batched or Gymnasium's, and one with the old `gym` API as Gymnasium's."""
    if not is_env(env):
        raise ArgumentError(
            f"env={env!r:.200} is not a Gymnasium env: pass an env, its id or a function that makes it."
        )
    return env if isinstance(env, gym.Env) or is_batched(env) else OldGymEnv(env)


def single_env(env: Any) -> Env:
    """Return an env that is already made, if it is a single one."""
    if not is_env(env):
        raise ArgumentError(f"env={env!r:.200} is not a Gymnasium env: pass an env that is already made.")
    if is_batched(env):
        raise ArgumentError(f"env is the batched env {type(env).__name__}. Wrap it in VectorPACSafetyWrapper.")
    return any_env(env)  # type: ignore[no-any-return]


def make(maker: EnvMaker) -> Any:
    """Call a maker, with a plain error if it fails."""
    load_plugins()
    try:
        env = maker()
    except SafeGymError:
        raise
    except Exception as error:
        raise ArgumentError(f"Making the env raised {error!r:.400}. Check its id, arguments and packages.") from error
    return any_env(env)


def env_source(env: Any) -> Any:
    """A live env or a function that makes one, from either or from an id."""
    if isinstance(env, str):
        return maker_for(env)
    return env if callable(env) and not is_env(env) else any_env(env)


def close(env: Any) -> None:
    """Close an env of any kind."""
    if hasattr(env, "close"):
        env.close()


def server_arguments(servers: Sequence[str]) -> list[dict[str, Any]]:
    """The env arguments for each `host:port`; one empty set of them if there is no server."""
    addresses = [server.rpartition(":") for server in servers]
    if len(set(servers)) < len(servers) or not all(host and port.isdigit() for host, _, port in addresses):
        raise ArgumentError(f"The servers {list(servers)} are not allowed: give each once, as HOST:PORT.")
    return [{"host": host, "port": int(port)} for host, _, port in addresses] or [{}]
