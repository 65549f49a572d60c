"""The envs and policies behind the fixtures `formats/v1/own-*.json`. An edit to their code would unpair them."""

import gymnasium as gym
import numpy as np
import torch


class Plant(gym.Env):
    observation_space = action_space = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)

    def __init__(self, wind=0.0):
        self.wind, self.config, self.steps = wind, {"gain": 0.5, "limits": [1, 2]}, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("state", [0.0]), dtype=float)
        return self.x.copy(), {}

    def step(self, action):
        self.steps += 1
        self.x = self.config["gain"] * self.x + self.wind + action
        return self.x.copy(), 0.0, False, False, {}


class Layer(torch.nn.Module):
    def __init__(self, scale=0.1):
        super().__init__()
        self.scale, self.calls = scale, 0

    def forward(self, observation):
        self.calls += 1
        self.last = observation
        return self.scale * observation


def rest(observation):
    return np.zeros(3)
