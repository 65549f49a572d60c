"""The nine systems of "PAC One-Step Safety Certification for Black-Box Discrete-Time Stochastic Systems"."""

from typing import Any

from safegym_envs.benchmarks.systems import BENCHMARKS
from safegym_envs.env import SystemEnv, SystemVectorEnv


def make_env(name: str, noise_scale: float = 1.0, **options: Any) -> SystemEnv:
    """The env of a benchmark. `noise_scale` stretches each noise about its mean."""
    return SystemEnv(BENCHMARKS[name].with_noise_scale(noise_scale), **options)


def make_vector_env(name: str, noise_scale: float = 1.0, **options: Any) -> SystemVectorEnv:
    """The native vector env of a benchmark."""
    return SystemVectorEnv(BENCHMARKS[name].with_noise_scale(noise_scale), **options)
