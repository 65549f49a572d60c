"""Reading and setting the state of envs that do not take `options={"state": x}`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.utils.classes import package_of
from safegym.utils.validation import Array


@dataclass(frozen=True)
class Adapter:
    """The functions take the unwrapped env. `set_state` returns the observation of the state it set."""

    get_state: Callable[[Any], Any]
    set_state: Callable[[Any, Array], Any]
    state_names: Sequence[str] = ()


def _state(env: Any) -> Any:
    return env.state


def _set_observed(env: Any, state: Array) -> Any:
    env.state = state
    return state.astype(np.float32)


def _wrapped(angle: float) -> float:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _pendulum_state(env: Any) -> Any:
    return _wrapped(env.state[0]), env.state[1]


def _set_pendulum(env: Any, state: Array) -> Any:
    env.state = state
    return env._get_obs()


def _acrobot_state(env: Any) -> Any:
    return _wrapped(env.state[0]), _wrapped(env.state[1]), *env.state[2:]


def _set_acrobot(env: Any, state: Array) -> Any:
    env.state = state
    return env._get_ob()


def _cartpoles_state(env: Any) -> Any:
    return env.state.T


def _set_cartpoles(env: Any, states: Array) -> Any:
    env.state = states.T.copy()
    return states.astype(np.float32)


def mujoco_diverged(env: Any) -> bool:
    """MuJoCo silently returns to its rest pose when it diverges, which looks safe. Only its warnings tell."""
    return any(env.data.warning.number[_mujoco_faults()].tolist())


@functools.cache
def _mujoco_faults() -> slice:
    import mujoco

    return slice(int(mujoco.mjtWarning.mjWARN_BADQPOS), int(mujoco.mjtWarning.mjWARN_BADCTRL) + 1)


def _mujoco_state(env: Any) -> Any:
    state = np.concatenate([env.data.qpos, env.data.qvel])
    return state * np.nan if mujoco_diverged(env) else state


def _set_mujoco(env: Any, state: Array) -> Any:
    import mujoco

    env.set_state(state[: env.model.nq], state[env.model.nq :])
    mujoco.mj_rnePostConstraint(env.model, env.data)  # a step does this too; without it, contact forces read 0
    return env._get_obs()


def mujoco_names(env: Any) -> list[str]:
    """The coordinates of `qpos` and then `qvel`, named after their joints."""
    rotation, turning = ["_qw", "_qx", "_qy", "_qz"], ["_turn_x", "_turn_y", "_turn_z"]
    free, ball = (["_x", "_y", "_z", *rotation], ["_x", "_y", "_z", *turning]), (rotation, turning)
    positions, velocities = [], []
    for index, kind in enumerate(env.model.jnt_type.tolist()):
        joint = env.model.joint(index).name or f"joint{index}"
        position_parts, velocity_parts = {0: free, 1: ball}.get(kind, ([""], [""]))
        positions += [joint + part for part in position_parts]
        velocities += [f"{joint}{part}_velocity" for part in velocity_parts]
    return positions + velocities


MUJOCO = Adapter(_mujoco_state, _set_mujoco)
_CARTPOLE = ("cart position (m)", "cart velocity (m/s)", "pole angle (rad)", "pole rate (rad/s)")
_MOUNTAIN_CAR = Adapter(_state, _set_observed, ("position", "velocity"))
_ACROBOT = ("angle 1 (rad)", "angle 2 (rad)", "rate 1 (rad/s)", "rate 2 (rad/s)")

# Keyed by name, so that MuJoCo need not be installed.
_BUILT_IN = {
    "CartPoleEnv": Adapter(_state, _set_observed, _CARTPOLE),
    "CartPoleVectorEnv": Adapter(_cartpoles_state, _set_cartpoles, _CARTPOLE),
    "PendulumEnv": Adapter(_pendulum_state, _set_pendulum, ("angle (rad)", "rate (rad/s)")),
    "MountainCarEnv": _MOUNTAIN_CAR,
    "Continuous_MountainCarEnv": _MOUNTAIN_CAR,
    "AcrobotEnv": Adapter(_acrobot_state, _set_acrobot, _ACROBOT),
    "MujocoEnv": MUJOCO,
}
_registered: dict[type, Adapter] = {}


def register_adapter(
    env_class: type,
    *,
    get_state: Callable[[Any], Any],
    set_state: Callable[[Any, Array], Any],
    state_names: Sequence[str] = (),
) -> None:
    """Teach safegym to reach states in envs of a class that you cannot change, and in its subclasses.

    Args:
        env_class: The class of `env.unwrapped`.
        get_state: From the unwrapped env to its state, as numbers.
        set_state: Called just after `reset` with the unwrapped env and a state. It returns the observation.
        state_names: A label for each coordinate, for plots and reports.

    Returns:
        None. The adapter holds for the rest of the process.

    Example:
        >>> class Tank(gym.Env):
        ...     level = 0.0
        >>> def set_level(env, state):
        ...     env.level = state[0]
        ...     return state
        >>> safegym.register_adapter(Tank, get_state=lambda env: [env.level], set_state=set_level)
    """
    if not (isinstance(env_class, type) and callable(get_state) and callable(set_state)):
        raise ArgumentError(f"register_adapter({env_class!r:.100}, ...) needs type(env.unwrapped) and two functions.")
    _registered[env_class] = Adapter(get_state, set_state, tuple(state_names))


def adapter_for(base: object) -> Adapter | None:
    """The adapter of an unwrapped env's nearest class. An env's own `get_state` outranks a built-in one."""
    for kind in type(base).__mro__:
        if kind in _registered:
            return _registered[kind]
        if package_of(kind) == "gymnasium" and kind.__name__ in _BUILT_IN and not hasattr(base, "get_state"):
            return _BUILT_IN[kind.__name__]
    return None
