"""From a function and a PID to the starts from which a tank's level stays in range."""

import gymnasium as gym
import numpy as np

import safegym
from safegym_envs import Plant


def tank(state, pump, leak):
    """The derivative of the level and of the inflow, which follows the pump with a lag."""
    level, inflow = state
    return [inflow - (0.4 + leak) * np.sqrt(max(level, 0)), pump[0] - inflow]


plant = Plant(
    tank,
    ["level (m)", "inflow (m/s)"],
    gym.spaces.Box(0.0, 1.0, (1,)),
    disturbance=lambda rng: rng.uniform(-0.1, 0.1),
    dt=0.25,
    substeps=2,
    safe_set=safegym.Box([0.5, 0], [1.5, 1]),
)
pid = safegym.PID(kp=2.0, ki=0.5, setpoint=1.0, dt=0.25, measure=0, limits=(0, 1))
found = safegym.safe_starts(plant, pid, horizon=20, require=0.9, budget=25_000, seed=0)
print(found)
print("From a full tank that is still filling:", found.contains([1.48, 0.95]))
