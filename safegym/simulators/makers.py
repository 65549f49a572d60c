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
from safegym.helpers.objects import is_a

Env = gym.Env[Any, Any]
EnvMaker = Callable[[], Env]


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


def checked_env(env: object, remedy: str = "an env, its id or a function that makes it") -> Env:
    """Return `env` if it is a single Gymnasium env."""
    if isinstance(env, gym.Env):
        return env
    if isinstance(env, gym.vector.VectorEnv) or is_a(env, "stable_baselines3", "VecEnv"):
        raise ArgumentError(
            f"env is the vector env {type(env).__name__}, whose autoreset hides exits. Pass one env, its id or a "
            "function that makes it; give VecNormalize and VecFrameStack to SB3Policy."
        )
    raise ArgumentError(f"env={env!r:.200} is not a Gymnasium env: pass {remedy}.")


def make(maker: EnvMaker) -> Env:
    """Call a maker, with a plain error if it fails."""
    load_plugins()
    try:
        env = maker()
    except SafeGymError:
        raise
    except Exception as error:
        raise ArgumentError(f"Making the env raised {error!r:.400}. Check its id, arguments and packages.") from error
    return checked_env(env)


def server_arguments(servers: Sequence[str]) -> list[dict[str, Any]]:
    """The env arguments for each `host:port`; one empty set of them if there is no server."""
    addresses = [server.rpartition(":") for server in servers]
    if len(set(servers)) < len(servers) or not all(host and port.isdigit() for host, _, port in addresses):
        raise ArgumentError(f"The servers {list(servers)} are not allowed: give each once, as HOST:PORT.")
    return [{"host": host, "port": int(port)} for host, _, port in addresses] or [{}]
