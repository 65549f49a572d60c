"""Train the PPO follower, and export it as the plain numbers that the package ships."""

import argparse
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import safegym_envs  # noqa: F401
from safegym.simulators.makers import server_arguments


def exported(model, statistics):
    """The deterministic actor as (weights, bias) pairs, with the normalisation folded into the first."""
    linear = [layer for layer in model.policy.mlp_extractor.policy_net if isinstance(layer, torch.nn.Linear)]
    layers = [
        [part.detach().double().numpy().T for part in (layer.weight, layer.bias)]
        for layer in (*linear, model.policy.action_net)
    ]
    scale = np.sqrt(statistics.obs_rms.var + statistics.epsilon)
    weights, bias = layers[0]
    layers[0] = weights / scale[:, None], bias - (statistics.obs_rms.mean / scale) @ weights
    return [[np.round(part, 6).tolist() for part in layer] for layer in layers]


def main():
    """Train, and write follower.zip, follower_statistics.pkl and follower.json."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--backend", choices=["builtin", "carla"], default="builtin", help="what drives the cars (default builtin)"
    )
    parser.add_argument(
        "--server", default="127.0.0.1:2000", metavar="HOST:PORT", help="the CARLA server (default %(default)s)"
    )
    parser.add_argument("--timesteps", type=int, default=400_000, help="steps to train for (default %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="fixes the training (default 0)")
    parser.add_argument("--out", type=Path, default=Path("output"), help="a folder for the weights (default output)")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    # Short episodes keep the policy practising at the edges of the safe set, where episodes begin.
    if options.backend == "carla":
        makers = [
            lambda: gym.make(
                "safegym/CarlaCarFollowing-v0", max_episode_steps=40, **server_arguments([options.server])[0]
            )
        ]
    else:
        makers = [lambda: gym.make("safegym/CarFollowing-v0", max_episode_steps=40)] * 16
    envs = VecNormalize(DummyVecEnv(makers), gamma=0.95, clip_obs=np.inf)
    try:
        model = PPO(
            "MlpPolicy",
            envs,
            n_steps=2048 // len(makers),
            batch_size=256,
            gamma=0.95,
            learning_rate=1e-3,
            policy_kwargs={"net_arch": [16, 16]},
            seed=options.seed,
        )
        model.learn(options.timesteps)
    finally:
        envs.close()
    model.save(options.out / "follower.zip")
    envs.save(options.out / "follower_statistics.pkl")
    (options.out / "follower.json").write_text(json.dumps(exported(model, envs)) + "\n")
    print(f"Wrote follower.zip, follower_statistics.pkl and follower.json to {options.out}.")


if __name__ == "__main__":
    main()
