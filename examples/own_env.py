"""Certify a controller on your own env. All that the env must add is `options={"state": x}` in `reset`."""

import gymnasium as gym
import numpy as np

import safegym


class Tank(gym.Env):
    """A water level in metres, with a pump and an uncertain outflow."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    safe_set = safegym.Box([0.5], [2.0])
    state_names = ("level (m)",)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.array((options or {}).get("state", [1.0]), dtype=float)
        return self.level.copy(), {}

    def step(self, action):
        self.level += 0.2 * action - self.np_random.uniform(0, 0.3)
        return self.level.copy(), 0.0, False, False, {}


certificate = safegym.certify(
    Tank, lambda level: np.clip(2 - level, 0, 1), method=safegym.Calibrated(budget=40_000), seed=0
)
print(certificate)
print("At 0.52 m and at 1.2 m:", certificate.safety_bound([[0.52], [1.2]]))
