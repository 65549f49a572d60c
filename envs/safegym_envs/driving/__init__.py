"""Two driving scenarios, each on a built-in vehicle model or on a CARLA server."""

from typing import Any

from safegym_envs.driving.carla_road import CarlaRoad
from safegym_envs.driving.carla_server import CarlaServer
from safegym_envs.driving.model_road import ModelRoad
from safegym_envs.driving.scenarios import SCENARIOS
from safegym_envs.env import SystemEnv, SystemVectorEnv


def make_env(name: str, **options: Any) -> SystemEnv:
    """A scenario on the built-in model."""
    return SystemEnv(SCENARIOS[name](ModelRoad()), **options)


def make_vector_env(name: str, **options: Any) -> SystemVectorEnv:
    """The native vector env of a scenario on the built-in model."""
    return SystemVectorEnv(SCENARIOS[name](ModelRoad()), **options)


def make_carla_env(
    name: str,
    host: str = "127.0.0.1",
    port: int = 2000,
    timeout: float = 30.0,
    settle_ticks: int = 10,
    server_rendering: bool = False,
    **options: Any,
) -> SystemEnv:
    """A scenario on a CARLA server. It connects at the first reset."""
    return SystemEnv(
        SCENARIOS[name](CarlaRoad(CarlaServer(host, port, timeout, server_rendering), settle_ticks)), **options
    )
