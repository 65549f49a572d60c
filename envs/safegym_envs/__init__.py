"""Importing this package registers the `safegym/...` env ids with Gymnasium."""

import gymnasium as gym

from safegym_envs.benchmarks.systems import BENCHMARKS

__all__: list[str] = []

_EPISODE_STEPS = 200

for _name in BENCHMARKS:
    gym.register(
        f"safegym/{_name}-v0",
        entry_point="safegym_envs.benchmarks:make_env",
        vector_entry_point="safegym_envs.benchmarks:make_vector_env",
        max_episode_steps=_EPISODE_STEPS,
        kwargs={"name": _name},
    )

for _name in ("SpeedMaintenance", "CarFollowing"):
    gym.register(
        f"safegym/{_name}-v0",
        entry_point="safegym_envs.driving:make_env",
        vector_entry_point="safegym_envs.driving:make_vector_env",
        max_episode_steps=_EPISODE_STEPS,
        kwargs={"name": _name},
    )
    gym.register(
        f"safegym/Carla{_name}-v0",
        entry_point="safegym_envs.driving:make_carla_env",
        max_episode_steps=_EPISODE_STEPS,
        kwargs={"name": _name},
    )
