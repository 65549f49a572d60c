"""Repair some agents, and check each result on fresh episodes of a plain loop.

`--zoo` is a checkout of DLR-RM/rl-trained-agents (MIT licence), whose layout is ALGO/ENV_1/ENV.zip.
"""

import argparse
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import print_table, timed
from threadpoolctl import threadpool_limits

import safegym
from safegym_envs import Plant

AGENTS = ["CartPole", "a2c/LunarLander-v2_1", "ppo/BipedalWalker-v3_1"]
CRASH = "terminated and reward <= -100"


def lean(observation):
    """The README's rule."""
    return int(observation[2] + observation[3] > 0)


def system_of(name, zoo):
    """A function that makes the env, the policy, and what a failure is as text and as a function of a last step."""
    if name == "CartPole":
        return lambda: gym.make("CartPole-v1"), lean, "terminated", lambda reward, terminated: terminated
    agent = safegym.sb3.load_agent(zoo / name)
    policy = agent.policy
    if "Hopper" in name:
        return agent.env, policy, "terminated", lambda reward, terminated: terminated
    return agent.env, policy, CRASH, lambda reward, terminated: terminated and reward <= -100


def plain_loop(make_env, policy, has_failed, episodes, seed):
    """The share of episodes that fail and the mean return, with none of safegym's sampling.

    The episodes run side by side in up to 50 envs, so that one call of `predict` serves them all.
    """
    envs = [make_env() for _ in range(min(50, episodes))]
    observations = [env.reset(seed=10**6 * (seed + 1) + slot)[0] for slot, env in enumerate(envs)]
    left = [len(range(slot, episodes, len(envs))) for slot in range(len(envs))]
    failures = total = 0
    while slots := [slot for slot, count in enumerate(left) if count]:
        seen = np.array([observations[slot] for slot in slots])
        actions = policy.predict(seen)[0] if hasattr(policy, "predict") else map(policy, seen)
        for slot, action in zip(slots, actions, strict=True):
            observations[slot], reward, terminated, truncated, _ = envs[slot].step(action)
            total += reward
            if terminated or truncated:
                failures += has_failed(reward, terminated)
                left[slot] -= 1
                observations[slot] = envs[slot].reset()[0]
    return failures / episodes, total / episodes


def added_microseconds(make_env, found, policy):
    """What the filter adds to a call at an observation whose risk is low."""
    env = make_env()
    observation = env.reset(seed=0)[0]
    for _ in range(10_000):
        action = found.policy(observation)
        if not found.policy.filter.is_risky(observation[None].astype(float))[0]:
            break
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            observation = env.reset()[0]
    else:
        return "-"

    def least(function):
        return min(timed(lambda: [function(observation) for _ in range(500)])[0] for _ in range(7)) / 500

    return f"{1e6 * (least(found.policy) - least(policy)):.0f}"


def rows_of(name, options):
    """A row for the original, and one for each seed."""
    make_env, policy, unsafe, has_failed = system_of(name, options.zoo)
    if options.first_seed == 0:
        failed, mean_return = plain_loop(make_env, policy, has_failed, options.episodes, 100)
        yield name, "original", "", f"{failed:.1%}", f"{mean_return:.0f}", "", "", ""
    for seed in range(options.first_seed, options.seeds):
        began = time.perf_counter()
        found = safegym.repair(make_env, policy, unsafe=unsafe, seed=seed, workers=options.workers, progress=False)
        seconds = time.perf_counter() - began
        failed, mean_return = plain_loop(make_env, found.policy, has_failed, options.episodes, seed)
        yield (
            name,
            seed,
            "yes" if found.improved else f"no: {found.shortfall}",
            f"{failed:.1%}",
            f"{mean_return:.0f}",
            f"{found.intervention:.1%}",
            f"{seconds:.0f}",
            added_microseconds(make_env, found, policy) if found.improved else "-",
        )


def nothing_to_gain(trials):
    """How often `improved` is true at a confidence of 0.5, which allows it in 10% of trials, where no action helps."""

    def lottery(state, action, luck):
        return 1.2 * ((luck + action) % 1)  # the action changes which episodes fail, and not how many

    plant = Plant(
        lottery,
        ["x"],
        gym.spaces.Box(-1, 1, (1,)),
        lambda rng: rng.random(),
        safe_set=safegym.Box([0], [1]),
        time_limit=3,
    )
    question = {"confidence": 0.5, "return_loss": 1, "budget": 1500, "progress": False}
    return trials, sum(safegym.repair(plant, safegym.PID(0), **question, seed=seed).improved for seed in range(trials))


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="without it, only CartPole is repaired")
    parser.add_argument("--agents", nargs="*", default=AGENTS, help="CartPole, or folders within the zoo")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, default=1000, help="of each plain loop")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--trials", type=int, default=100, help="on a system where nothing can be gained")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    agents = [name for name in options.agents if options.zoo or name == "CartPole"]
    header = ["Agent", "Seed", "Improved", "Fails", "Mean return", "Steps changed", "Seconds", "Added µs"]
    with threadpool_limits(1):
        print_table(header, (row for name in agents for row in rows_of(name, options)))
        print_table(["Trials with nothing to gain", "Improved"], [nothing_to_gain(options.trials)])


if __name__ == "__main__":
    main()
