"""Train PPO with checkpoints on a noisy env, and choose the safest of them."""

import sys
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor

import safegym


def make_env():
    """CartPole for 200 steps, where four actions in ten are random."""
    return safegym.ActionNoise(gym.make("CartPole-v1", max_episode_steps=200), 0.4)


def train(folder, seed, steps=60_000):
    """Leave twenty checkpoints in `folder/checkpoints`, and SB3's own pick in `folder/best_model.zip`."""
    every = steps // 20
    callbacks = [
        CheckpointCallback(every, str(folder / "checkpoints")),
        EvalCallback(Monitor(make_env()), eval_freq=every, best_model_save_path=str(folder), verbose=0),
    ]
    PPO("MlpPolicy", make_env(), n_steps=1000, batch_size=100, seed=seed, device="cpu").learn(steps, callbacks)


if __name__ == "__main__":
    train(Path("training"), seed=0, steps=int(sys.argv[1]) if len(sys.argv) > 1 else 60_000)
    choice = safegym.choose(make_env, "training/checkpoints", unsafe="terminated", episodes=1000, seed=0)
    print(choice)
    choice.plot().figure.savefig("choice.png")
