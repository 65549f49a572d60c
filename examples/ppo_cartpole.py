"""Train PPO on CartPole, certify it under actuator noise, and roll it out with the bound at each step."""

import gymnasium as gym
from stable_baselines3 import PPO

import safegym


def make_env():
    """CartPole, whose push is replaced by a random one on a tenth of the steps."""
    return safegym.ActionNoise(gym.make("CartPole-v1"), 0.1)


model = PPO("MlpPolicy", make_env(), n_steps=512, seed=0, device="cpu").learn(4000)

# Cart position and velocity, pole angle and rate.
safe_set = safegym.Box([-2.4, -1.5, -0.2, -1.5], [2.4, 1.5, 0.2, 1.5])
method = safegym.Calibrated(budget=40_000)
certificate = safegym.certify(make_env, model, safe_set=safe_set, method=method, horizon=3, seed=0)
print(certificate)

env = safegym.PACSafetyWrapper(make_env(), model, certificate=certificate)
observation, info = env.reset(seed=0)
for step in range(10):
    print(f"step {step}: safe for 3 more steps with probability at least {info['pac_safety']['bound']}")
    observation, _, terminated, truncated, info = env.step(model.predict(observation, deterministic=True)[0])
    if terminated or truncated:
        break
