"""What the scripts share: the benchmark ids, timing, plain Monte Carlo and Markdown tables."""

import time

import gymnasium as gym
import numpy as np

from safegym import ActionNoise, Box
from safegym.methods import METHODS
from safegym_envs.benchmarks.systems import BENCHMARKS

IDS = [f"safegym/{name}-v0" for name in BENCHMARKS]
CARTPOLE_SET = Box([-2.4, -2, -0.2, -2], [2.4, 2, 0.2, 2])


def timed(work, repeats=1):
    """The least time that `work` takes, and its result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def noisy_cartpole():
    """CartPole, where three actions in ten are random."""
    return ActionNoise(gym.make("CartPole-v1"), 0.3)


def push_toward_the_fall(observation):
    """A linear rule that keeps CartPole up."""
    return int(observation @ (0.02, 0.1, 1, 0.25) > 0)


def short(env_id):
    """An id without its namespace and version."""
    return env_id.split("/")[-1].removesuffix("-v0")


def monte_carlo_risk(env_id, states, draws, seed):
    """The share of `draws` steps from each state that leave the safe set, with none of safegym's sampling."""
    repeats = max(1, min(draws, 50_000 // len(states)))
    envs = gym.make_vec(env_id, len(states) * repeats)
    starts = np.repeat(states, repeats, axis=0)
    envs.reset(seed=seed)
    rounds = -(-draws // repeats)
    exits = np.zeros(len(starts))
    for _ in range(rounds):
        observations, _ = envs.reset(options={"state": starts})
        exits += envs.step(envs.default_policy.predict(observations)[0])[2]
    return exits.reshape(len(states), repeats).mean(axis=1) / rounds


def print_table(header, rows):
    """Print Markdown, each row as soon as it is ready."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def paper_method(env_id, name, **changes):
    """A method at the paper's settings for this env."""
    with gym.make(env_id) as env:
        return METHODS[name](**{**env.unwrapped.paper_settings.get(name, {}), **changes})
