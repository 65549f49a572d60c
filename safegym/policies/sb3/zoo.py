"""An RL Zoo folder as an env and a policy, which run as the zoo runs them."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning
from safegym.policies.sb3.files import checkpoint_steps, own_statistics
from safegym.policies.sb3.model import SB3Policy
from safegym.policies.sb3.wrappers import HARMLESS_WRAPPERS
from safegym.policies.sb3.zoo_folder import ZooFolder, named_wrappers, plain
from safegym.policies.sb3.zoo_wrappers import CONTACT_FORCES, WholeGames, WithoutContactForces, life_counter
from safegym.simulators.makers import Env, EnvMaker, load_plugins, make, maker_for
from safegym.utils.files import PathLike

Wrappers = tuple[tuple[type, dict[str, Any]], ...]

# What a later version of an env needs in order to observe as the retired one did.
_AS_RETIRED: dict[str, dict[str, Any]] = {"Ant-v4": {"use_contact_forces": True}}
_WITH_CONTACT_FORCES = ("Ant", "Humanoid", "HumanoidStandup")
# The envs of the zoo's agents are in these, which its settings do not name.
_ENV_PACKAGES = ("ale_py", "minigrid", "highway_env", "panda_gym", "pybullet_envs_gymnasium", "gymnasium_robotics")
_SAMPLED_PACKAGES = ("ale_py", "minigrid")  # the zoo samples the actions of agents in their envs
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
    return WholeGames(env) if life_counter(env) else env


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


def _saw_no_contact_forces(env_id: str, policy: SB3Policy) -> bool:
    """Whether the model's statistics, or else the last observation that it kept, show those forces to have been 0."""
    if env_id.partition("-")[0] not in _WITH_CONTACT_FORCES:
        return False
    if policy.statistics is not None and policy.statistics.norm_obs:
        zero = policy.statistics.obs_rms.var < 1e-6
    else:
        last = getattr(policy.model, "_last_obs", None)
        zero = ~last.any(axis=0) if isinstance(last, np.ndarray) else np.empty(0, dtype=bool)
    # They lie together, but not always at the end: a wrapper may add to the observation, as with the time left.
    return bytes([True] * CONTACT_FORCES) in zero.tobytes()


def _fitting_env(env_id: str, arguments: dict[str, Any], wrappers: Wrappers, policy: SB3Policy) -> EnvMaker:
    """The env itself or, if it can no longer be made, its nearest version with the model's spaces."""
    reasons = []
    for candidate in _versions_near(env_id):
        needed = {} if candidate == env_id else _AS_RETIRED.get(candidate, {})
        zeroed = candidate != env_id and _saw_no_contact_forces(candidate, policy)
        if zeroed and candidate.startswith("Ant"):
            needed = needed | {"contact_cost_weight": 0.0}
        try:
            base = maker_for(candidate, **needed | arguments)
            maker = functools.partial(_make_wrapped, base, ((WithoutContactForces, {}),) * zeroed + wrappers)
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
                *["Its contact forces were always zero in training, and are held there."] * zeroed,
            )
        return maker
    raise ArgumentError(
        f"No version of the agent's env {env_id} can be used. {' '.join(reasons)} Name one, as env= or ENV."
    )


def _import_packages(folder: ZooFolder) -> None:
    """Those that it names may register an id again, so they are imported even where the id is known."""
    load_plugins()
    file = folder.settings / "args.yml"
    for package in _ENV_PACKAGES:
        if folder.args["env"] not in gym.registry:
            with contextlib.suppress(ImportError):
                importlib.import_module(package)
    for package in plain(folder.args.get("gym_packages") or (), "gym_packages", file):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*Overriding environment")
                importlib.import_module(package)
        except ImportError as error:
            missing = f"gym_packages in {file} names {package}, which is not installed."
            if folder.args["env"] not in gym.registry:
                raise ArgumentError(missing) from error
            warnings.warn(f"{missing} It may have changed {folder.args['env']}.", SafeGymWarning, stacklevel=4)


def _is_sampled(env_id: str) -> bool:
    entry_point = gym.registry[env_id].entry_point if env_id in gym.registry else None
    return isinstance(entry_point, str) and entry_point.startswith(_SAMPLED_PACKAGES)


def agent_policy(folder: ZooFolder, deterministic: bool | None) -> SB3Policy:
    """The folder's model, with its statistics and its frame stack. With None, actions are sampled if the zoo does."""
    config_file = folder.settings / "config.yml"
    for name, _ in named_wrappers(folder.config, "vec_env_wrapper", config_file):
        if not (name.startswith("stable_baselines3.") and name.rpartition(".")[2] in HARMLESS_WRAPPERS):
            raise ArgumentError(
                f"vec_env_wrapper {name} in {config_file} changes what the model sees, and safegym cannot apply it. "
                "Put an equal Gymnasium wrapper on the env yourself, and pass safegym.SB3Policy(the model's .zip)."
            )
    _import_packages(folder)
    sampled = deterministic is None and _is_sampled(folder.args["env"])
    policy = SB3Policy(
        folder.model,
        deterministic is not False and not sampled,
        vecnormalize=folder.statistics or False,
        frame_stack=folder.config.get("frame_stack") or None,
    )
    if sampled:
        policy.notes += ("Its actions are sampled, as the zoo does in this env. --deterministic takes the likeliest.",)
    if folder.statistics and checkpoint_steps(folder.model) and not own_statistics(folder.model):
        policy.notes += ("This checkpoint has no statistics of its own, so those from the end of training were used.",)
    return policy


def _wrappers_of(folder: ZooFolder) -> Wrappers:
    file, wrappers = folder.settings / "config.yml", []
    for name, options in named_wrappers(folder.config, "env_wrapper", file):
        if name.endswith(".AtariWrapper"):  # the zoo reports the game's own score, which the model never sees
            options = {**options, "clip_reward": False}
        wrappers.append((_wrapper_class(name, file), options))
    return tuple(wrappers)


def open_agent(given: PathLike, env: Any, deterministic: bool | None, arguments: Mapping[str, Any]) -> Agent:
    """`load_agent`, with further `arguments` for the env."""
    if not (env is None or isinstance(env, str) or callable(env)):
        raise ArgumentError(f"env={env!r:.100} is not allowed: give an id, or a function that makes the bare env.")
    folder = ZooFolder.of(given)
    wrappers, arguments = _wrappers_of(folder), folder.env_arguments | dict(arguments)
    policy = agent_policy(folder, deterministic)
    policy.origin = {"agent": str(given)}
    if env is None or env == folder.args["env"]:
        return Agent(_fitting_env(folder.args["env"], arguments, wrappers, policy), policy)
    maker = maker_for(env, **arguments) if isinstance(env, str) else env
    return Agent(functools.partial(_make_wrapped, maker, wrappers), policy)


def gap_to_the_record(origin: Mapping[str, Any], returns: Sequence[float]) -> str | None:
    """A doubt, if these returns of whole episodes are far from those that the agent's folder records."""
    recorded = ZooFolder.of(origin["agent"]).recorded_returns() if "agent" in origin and len(returns) > 1 else []
    if len(recorded) < 2:
        return None
    ours, theirs = np.mean(returns), np.mean(recorded)
    error = np.sqrt(np.var(returns) / len(returns) + np.var(recorded) / len(recorded))
    if abs(ours - theirs) <= max(0.4 * max(abs(ours), abs(theirs)), 4 * error):
        return None
    return (
        f"The mean return here is {ours:.4g}, and the agent's folder records {theirs:.4g}. So the env, its version or "
        "its wrappers may not be those that the agent was trained on."
    )
