"""Transitions a second under an SB3 policy on one core: safegym beside a plain loop and a bare batched one."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from common import CARTPOLE_SET, print_table, timed
from stable_baselines3 import PPO

import safegym
from safegym.sb3 import load_agent

ENV_ID = "CartPole-v1"
ZOO_STEPS = 200_000


def noisy():
    """CartPole under a wrapper, which rules out its native vector env."""
    return safegym.ActionNoise(gym.make(ENV_ID), 0.1)


def plain_loop(model, steps):
    """One predict and one step at a time."""
    env = gym.make(ENV_ID)
    observation = env.reset(seed=0)[0]
    for _ in range(steps):
        observation, _, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
        if terminated or truncated:
            observation = env.reset()[0]
    return steps


def batched_loop(make, model, steps, copies=64):
    """One predict for all the envs, then a step of each, and nothing else."""
    envs = [make() for _ in range(copies)]
    observations = [env.reset(seed=seed)[0] for seed, env in enumerate(envs)]
    for _ in range(steps // copies):
        actions = model.predict(np.array(observations), deterministic=True)[0]
        for slot, env in enumerate(envs):
            observations[slot], _, terminated, truncated, _ = env.step(actions[slot])
            if terminated or truncated:
                observations[slot] = env.reset()[0]
    return steps // copies * copies


def episodes(make, model, budget, **options):
    """The steps of a whole call of `Episodes`."""
    return safegym.certify(make, model, method=safegym.Episodes(budget=budget), seed=0, progress=False, **options).steps


def zoo_rows(zoo, cores):
    """`Episodes` beside the bare loop on the zoo's Hopper, on one core and then on two."""
    folder = zoo / "sac/Hopper-v3_1"
    agent = load_agent(folder)
    pin_to(cores[:1])
    bare, ours = bare_seconds(folder, ZOO_STEPS), timed(lambda: episodes(agent.env, agent.policy, ZOO_STEPS))[0]
    pin_to(cores)
    two_workers = timed(lambda: episodes(agent.env, agent.policy, ZOO_STEPS, workers=2))[0]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        two_bare = max(pool.map(bare_seconds, [folder] * 2, [ZOO_STEPS // 2] * 2))
    for name, one, two in (("The bare loop", bare, two_bare), ("`Episodes`", ours, two_workers)):
        yield name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{two_bare / two:.0%}"


def bare_seconds(folder, steps):
    """The time of the bare loop on an agent, without that of loading it."""
    torch.set_num_threads(1)
    agent = load_agent(folder)
    return timed(lambda: batched_loop(agent.env, agent.policy.model, steps))[0]


def pin_to(cores):
    """Keep this process on these cores, where the system can."""
    if cores:
        os.sched_setaffinity(0, cores)


def main():
    """Print the table. safegym's times are whole calls. `Exact` fits nothing, so it shows the rate of sampling."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="an untrained policy and short runs")
    parser.add_argument("--zoo", type=Path, help="a checkout of rl-trained-agents, for the table of two workers")
    arguments = parser.parse_args()
    quick, cores = arguments.quick, sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if arguments.zoo:
        header = ["Hopper", "One core (s)", "Two cores (s)", "Gain", "Of two bare loops' rate"]
        return print_table(header, zoo_rows(arguments.zoo, cores))
    pin_to(cores[:1])
    torch.set_num_threads(1)
    model = PPO("MlpPolicy", ENV_ID, seed=0, device="cpu").learn(0 if quick else 20_000)

    def certified(env, **options):
        return lambda: safegym.certify(env, model, safe_set=CARTPOLE_SET, seed=0, **options).steps

    def sampled(env, horizon=1):
        method = safegym.Exact(0.7, 0.7, 0.9, n_states=(2000 if quick else 100_000) // horizon)
        return certified(env, method=method, horizon=horizon)

    cases = {
        "Plain predict-and-step loop": lambda: plain_loop(model, 500 if quick else 20_000),
        "`Exact`, native vector env": sampled(ENV_ID),
        "`Exact`, 64 copies under `ActionNoise`": sampled(noisy),
        "`Exact`, 64 copies under `ActionNoise`, horizon 10": sampled(noisy, 10),
    }
    few = 20_000 if quick else 200_000
    cases["Bare loop on 64 copies under `ActionNoise`"] = lambda: batched_loop(noisy, model, few)
    cases["`Episodes` on the same, with fitting"] = lambda: episodes(noisy, model, few)
    if not quick:
        cases["Defaults, with fitting"] = certified(ENV_ID)
        cases["Defaults under `ActionNoise`, with fitting"] = certified(noisy)
    # The runs take turns, twice, so that a busy moment does not decide a ratio.
    short = list(cases)[: 0 if quick else None]
    runs = [(name, timed(cases[name])) for name in (*short, *cases)]
    results = {name: min(result for case, result in runs if case == name) for name in cases}
    rates = {name: steps / seconds for name, (seconds, steps) in results.items()}
    plain = next(iter(rates.values()))
    print_table(
        ["Run", "Transitions", "Seconds", "A second", "Times the plain loop"],
        (
            [name, f"{steps:,}", f"{seconds:.1f}", f"{rates[name]:,.0f}", f"{rates[name] / plain:.1f}"]
            for name, (seconds, steps) in results.items()
        ),
    )


if __name__ == "__main__":
    main()
