"""An RL Zoo folder as an env and a policy. Its YAML files are read as data, and nothing in them is evaluated."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

from safegym.errors import ArgumentError, import_extra
from safegym.helpers.files import PathLike
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.wrappers import HARMLESS_WRAPPERS
from safegym.simulators.makers import Env, EnvMaker, load_plugins, make, maker_for

Wrappers = tuple[tuple[type, dict[str, Any]], ...]

_MAX_YAML_BYTES = 1 << 20
# What a later version of an env needs in order to observe as the retired one did.
_AS_RETIRED = {"Ant-v4": {"use_contact_forces": True}}
_MOVED = {
    "gym.wrappers.": "gymnasium.wrappers.",
    "utils.wrappers.": "rl_zoo3.wrappers.",
    "rl_zoo3.wrappers.TimeFeatureWrapper": "sb3_contrib.common.wrappers.TimeFeatureWrapper",
}


@dataclass(frozen=True)
class Agent:
    """A trained agent, ready for `safegym.certify(agent.env, agent.policy)`.

    Attributes:
        env: A function that makes the env with its wrappers. Keywords, such as `render_mode`, go to `gym.make`.
        policy: The model with its statistics and its frame stack.
    """

    env: EnvMaker
    policy: SB3Policy


@dataclass(frozen=True)
class _Code:
    """A Python object that YAML names, and that is never built."""

    tag: str


def _read_yaml(file: Path) -> dict[str, Any]:
    yaml = import_extra("yaml", "sb3")

    def python_value(loader: Any, tag: str, node: Any) -> Any:
        if tag == "object/apply:collections.OrderedDict":
            return dict(*loader.construct_sequence(node, deep=True))
        if tag == "tuple":
            return tuple(loader.construct_sequence(node, deep=True))
        return _Code(tag)

    loader: Any = type("Loader", (yaml.SafeLoader,), {})
    loader.add_multi_constructor("tag:yaml.org,2002:python/", python_value)
    try:
        if file.stat().st_size > _MAX_YAML_BYTES:
            raise ValueError(f"it is over the limit of {_MAX_YAML_BYTES >> 20} MB")
        content = yaml.load(file.read_bytes(), loader)
        if not isinstance(content, dict):
            raise ValueError("it holds no settings")
    except FileNotFoundError:
        raise ArgumentError(f"{file} is missing. Copy the agent's whole folder, as RL Zoo wrote it.") from None
    except (OSError, ValueError, TypeError, RecursionError, yaml.YAMLError) as error:
        raise ArgumentError(f"{file} is damaged ({' '.join(str(error).split()):.200}). Restore it.") from error
    return content


def _settings_folder(folder: Path) -> Path:
    """The zoo keeps `ENV/config.yml` beside `ENV.zip`."""
    if not folder.is_dir():
        raise ArgumentError(f"There is no folder {folder}. Give one like logs/ppo/CartPole-v1_1.")
    inner = [path for path in folder.iterdir() if path.is_dir()]
    found = [path for path in inner if any((path / name).exists() for name in ("config.yml", "args.yml"))]
    if len(found) == 1:
        return found[0]
    if not found and (inner or any(folder.glob("*.zip"))) and not any(folder.glob("*/*/config.yml")):
        name = folder.resolve().name.rpartition("_")[0] or "ENV"
        raise ArgumentError(
            f"{folder / name / 'config.yml'} is missing. Copy the agent's whole folder, as RL Zoo wrote it."
        )
    raise ArgumentError(
        f"{folder} is not the folder of one agent, with ENV.zip and ENV/config.yml. Give one like "
        "logs/ppo/CartPole-v1_1."
    )


def _plain(value: Any, setting: str, file: Path) -> Any:
    """A setting, refused if a Python object stands anywhere in it."""
    if isinstance(value, _Code):
        raise ArgumentError(
            f"{setting} in {file} holds the Python object {value.tag}, which is never built from a file. Make the env "
            "yourself, and pass the model's .zip."
        )
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ():
        _plain(part, setting, file)
    return value


def _named_wrappers(config: Mapping[str, Any], setting: str, file: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    entries = config.get(setting) or []
    for entry in entries if isinstance(entries, list) else [entries]:
        name, arguments = next(iter(entry.items())) if isinstance(entry, dict) and len(entry) == 1 else (entry, {})
        name = name.tag.removeprefix("name:") if isinstance(name, _Code) else name
        if not isinstance(name, str) or not isinstance(arguments, dict | None):
            raise ArgumentError(f"{setting} in {file} is damaged: {entry!r:.100} is no class with its arguments.")
        yield name, _plain(arguments or {}, setting, file)


def _wrapper_class(name: str, file: Path) -> type:
    path = name
    for old, new in _MOVED.items():
        path = new + path.removeprefix(old) if path.startswith(old) else path
    module, _, member = path.rpartition(".")
    try:
        found = getattr(importlib.import_module(module), member)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ArgumentError(
            f"env_wrapper {name} in {file} cannot be imported ({error}). Install its package."
        ) from error
    if not (isinstance(found, type) and issubclass(found, gym.Wrapper)):
        raise ArgumentError(f"env_wrapper {name} in {file} is not a Gymnasium wrapper class, so it is not called.")
    return found


def _make_wrapped(maker: Any, wrappers: Wrappers, /, **arguments: Any) -> Env:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is out of date")  # the agent was trained on this version
        env: Env = maker(**arguments)
    for kind, settings in wrappers:
        env = kind(env, **settings)
    return env


def _versions_near(env_id: str) -> list[str]:
    """The registered versions of an env from the nearest on, the id itself first."""
    try:
        namespace, name, version = gym.envs.registration.parse_env_id(env_id)
    except gym.error.Error:
        return [env_id]
    specs = [spec for spec in gym.registry.values() if (spec.namespace, spec.name) == (namespace, name)]
    distances = {
        spec.id: (abs(spec.version - version), -spec.version)
        for spec in specs
        if version is not None and spec.version is not None
    }
    return list(dict.fromkeys([env_id, *sorted(distances, key=distances.__getitem__)]))


def _fitting_env(env_id: str, arguments: dict[str, Any], wrappers: Wrappers, policy: SB3Policy) -> EnvMaker:
    """The env itself or, if it can no longer be made, its nearest version with the model's spaces."""
    reasons = []
    for candidate in _versions_near(env_id):
        needed = {} if candidate == env_id else _AS_RETIRED.get(candidate, {})
        try:
            base = maker_for(candidate, **needed | arguments)
            maker = functools.partial(_make_wrapped, base, wrappers)
            env = make(maker)
        except ArgumentError as error:
            reasons.append(f"{candidate}: {error!s:.200}")
            is_retired = candidate not in gym.registry or isinstance(error.__cause__, ImportError | gym.error.Error)
            if candidate == env_id and not is_retired:
                raise ArgumentError(f"The agent's env_kwargs or env_wrapper do not fit. {error}") from error
            continue
        try:
            with contextlib.closing(env):
                policy.check_spaces(env.observation_space, env.action_space)
        except ArgumentError:
            if candidate == env_id:
                raise
            reasons.append(f"{candidate} has other spaces.")
            continue
        if candidate != env_id:
            given = "".join(f" with {key}={value}" for key, value in needed.items())
            policy.notes += (
                f"The agent was trained on {env_id}, which is retired. This is about {candidate}{given}, the nearest "
                "version with the same spaces, whose dynamics may differ.",
            )
        return maker
    raise ArgumentError(
        f"No version of the agent's env {env_id} can be used. {' '.join(reasons)} Name one, as env= or ENV."
    )


def open_agent(folder: PathLike, env: Any, deterministic: bool, arguments: Mapping[str, Any]) -> Agent:
    """`load_agent`, with further `arguments` for the env."""
    given = Path(folder)
    settings = _settings_folder(given.parent if given.suffix == ".zip" else given)
    config_file, args_file = settings / "config.yml", settings / "args.yml"
    config, args = _read_yaml(config_file), _read_yaml(args_file)
    if "policy" not in config or not isinstance(args.get("env"), str):
        raise ArgumentError(
            f"{args_file if 'policy' in config else config_file} is damaged: it lacks a setting. Restore it."
        )
    for name, _ in _named_wrappers(config, "vec_env_wrapper", config_file):
        if not (name.startswith("stable_baselines3.") and name.rpartition(".")[2] in HARMLESS_WRAPPERS):
            raise ArgumentError(
                f"vec_env_wrapper {name} in {config_file} changes what the model sees, and safegym cannot apply it. "
                "Put an equal Gymnasium wrapper on the env yourself, and pass the model's .zip."
            )
    wrappers = tuple(
        (_wrapper_class(name, config_file), options)
        for name, options in _named_wrappers(config, "env_wrapper", config_file)
    )
    own, file = (args, args_file) if args.get("env_kwargs") is not None else (config, config_file)
    kwargs = _plain(own.get("env_kwargs") or {}, "env_kwargs", file)
    if not isinstance(kwargs, dict):
        raise ArgumentError(f"env_kwargs in {file} is {kwargs!r:.100}, and is never evaluated. Write it as a mapping.")
    kwargs = {key: value for key, value in kwargs.items() if key != "render_mode"} | dict(arguments)
    model = given if given.suffix == ".zip" else settings.parent / f"{settings.name}.zip"
    if not model.exists() and (best := model.with_name("best_model.zip")).exists():
        raise ArgumentError(f"{model} is missing. To take the best model so far instead, give {best}.")
    statistics = settings / "vecnormalize.pkl" if config.get("normalize") else False
    policy = SB3Policy(model, deterministic, vecnormalize=statistics, frame_stack=config.get("frame_stack") or None)
    policy.origin = {"agent": str(folder)}
    load_plugins()
    for package in (
        () if args["env"] in gym.registry else _plain(args.get("gym_packages") or (), "gym_packages", args_file)
    ):
        try:
            importlib.import_module(package)
        except ImportError as error:
            raise ArgumentError(f"gym_packages in {args_file} names {package}, which is not installed.") from error
    if env is None:
        return Agent(_fitting_env(args["env"], kwargs, wrappers, policy), policy)
    if not (isinstance(env, str) or callable(env)):
        raise ArgumentError(f"env={env!r:.100} is not allowed: give an id, or a function that makes the bare env.")
    return Agent(
        functools.partial(_make_wrapped, maker_for(env, **kwargs) if isinstance(env, str) else env, wrappers), policy
    )
