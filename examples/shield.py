"""The whole way: certify, replay a failure, shield, certify again and compare."""

import gymnasium as gym
import numpy as np

import safegym

EPISODES = safegym.Episodes(episodes=1500)


def make_env():
    """The whirling pendulum, for 60 steps."""
    return gym.make("safegym/WhirlingPendulum-v0", max_episode_steps=60)


def fallback(observation):
    """Push hard toward the middle."""
    return np.clip(-10 * observation, -1, 1)


before = safegym.certify(make_env, method=EPISODES, seed=0)
print(before, end="\n\n")
print(safegym.replay(before, make_env), end="\n\n")

# A bound for every state of the safe set suits a shield, which leads to states that the policy alone never visits.
per_state = safegym.certify(make_env, method=safegym.Calibrated(), horizon=5, seed=1)


def shielded():
    """The env, where the fallback acts whenever the next five steps are in doubt."""
    return safegym.Shield(make_env(), per_state, fallback, below=0.9)


after = safegym.certify(shielded, method=EPISODES, seed=2)
print(after, safegym.compare(before, after), sep="\n\n", end="\n\n")

env, acted = shielded(), []
policy = env.unwrapped.default_policy
for seed in range(100):
    observation, over = env.reset(seed=seed)[0], False
    while not over:
        observation, _, terminated, truncated, info = env.step(policy.predict(observation)[0])
        acted.append(info["shield"]["active"])
        over = terminated or truncated

cut = (1 - before.episode_safety[1]) / (1 - after.episode_safety[0])
print(f"With confidence 98%, the shield divides the failure rate by at least {cut:.1f}.")
print(f"It acted on {np.mean(acted):.2%} of {len(acted):,} steps.")
