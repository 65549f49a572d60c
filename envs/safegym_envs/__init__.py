"""Importing this package registers the `safegym/...` env ids with Gymnasium."""

import gymnasium as gym

from safegym_envs.benchmarks.systems import BENCHMARKS

__all__: list[str] = []

for _name in BENCHMARKS:
    gym.register(
        f"safegym/{_name}-v0",
        entry_point="safegym_envs.benchmarks:make_env",
        vector_entry_point="safegym_envs.benchmarks:make_vector_env",
        max_episode_steps=200,
        kwargs={"name": _name},
    )
