"""Two driving scenarios, each on a built-in vehicle model or on a CARLA server."""

from typing import Any

from safegym_envs.driving.carla_road import CarlaRoad
from safegym_envs.driving.carla_server import CarlaServer
from safegym_envs.driving.model_road import ModelRoad
from safegym_envs.driving.scenarios import SCENARIOS
from safegym_envs.env import SystemEnv, SystemVectorEnv


def make_env(
    name: str, *, engine: float = 1.0, brakes: float = 1.0, slope: float = 0.0, noise_scale: float = 1.0, **options: Any
) -> SystemEnv:
    """A scenario on the built-in model.

    Args:
        engine, brakes: Factors on the effect of the throttle and of the brake.
        slope: The road's rise over its run, which is negative downhill.
        noise_scale: A factor on the noise.
    """
    return SystemEnv(SCENARIOS[name](ModelRoad(engine, brakes, slope, noise_scale)), **options)


def make_vector_env(
    name: str, *, engine: float = 1.0, brakes: float = 1.0, slope: float = 0.0, noise_scale: float = 1.0, **options: Any
) -> SystemVectorEnv:
    """The native vector env of a scenario on the built-in model, with the arguments of `make_env`."""
    return SystemVectorEnv(SCENARIOS[name](ModelRoad(engine, brakes, slope, noise_scale)), **options)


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
