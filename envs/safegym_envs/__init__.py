"""Importing this package registers the `safegym/...` env ids with Gymnasium."""

import gymnasium as gym

from safegym_envs.benchmarks.systems import BENCHMARKS
from safegym_envs.plant.env import Plant

__all__ = ["Plant"]

_EPISODE_STEPS = 200


def _register(name: str, prefix: str, entry_point: str, vector_entry_point: str | None = None) -> None:
    gym.register(
        f"safegym/{prefix}{name}-v0",
        entry_point=f"safegym_envs.{entry_point}",
        vector_entry_point=vector_entry_point and f"safegym_envs.{vector_entry_point}",
        max_episode_steps=_EPISODE_STEPS,
        kwargs={"name": name},
    )


for _name in BENCHMARKS:
    _register(_name, "", "benchmarks:make_env", "benchmarks:make_vector_env")
for _name in ("SpeedMaintenance", "CarFollowing"):
    _register(_name, "", "driving:make_env", "driving:make_vector_env")
    _register(_name, "Carla", "driving:make_carla_env")
