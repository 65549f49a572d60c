"""The short-term risk estimate, the warning and the rules on starts, at the defaults of `Episodes`, over some seeds."""

import argparse
import functools
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import noisy_cartpole, print_table, push_toward_the_fall

import safegym

ZOO_AGENTS = ("a2c/LunarLander-v2_1", "ppo/BipedalWalker-v3_1")


def fresh_episodes(make, policy, certificate, count):
    """From a plain loop, the observations of each episode, and whether it failed."""
    env = safegym.PACSafetyWrapper(make(), policy, certificate=certificate)
    episodes = []
    for episode in range(count):
        observation, info = env.reset(seed=10**6 + episode)
        seen = []
        over = False
        while not over:
            seen.append(observation)
            observation, _, terminated, truncated, info = env.step(env.policy.predict(observation)[0])
            over = terminated or truncated or not info["pac_safety"]["in_safe_set"]
        episodes.append((np.array(seen), not info["pac_safety"]["in_safe_set"]))
    return episodes


def warning_rates(certificate, episodes):
    """The share of failed episodes that are flagged in time, and of safe ones that ever are."""
    bound = certificate._bound  # the wrapper's own test, for a whole episode at once
    caught = []
    false = []
    for seen, failed in episodes:
        flags = bound.scores(seen, certificate.safe_set) < bound.threshold
        if failed:
            caught.append(flags[: max(0, len(flags) - certificate.warning_lead + 1)].any())
        else:
            false.append(flags.any())
    return np.mean(caught or np.nan), np.mean(false or np.nan)


def about_the_rules(certificates):
    """How many seeds give rules on the start, and how many times as often as the whole the riskiest one fails."""
    ratios = [
        (one.risky_starts[0].n_failed / one.risky_starts[0].n_episodes) / (one.n_failed / one.n_episodes)
        for one in certificates
        if one.risky_starts
    ]
    seeds = ", ".join(str(one.seed) for one in certificates if one.risky_starts)
    return seeds or "none", f"{min(ratios):.1f} to {max(ratios):.1f}" if ratios else "-"


def shares(values):
    """The median of some shares, and their range."""
    return f"{np.median(values):.1%} ({min(values):.1%} to {max(values):.1%})"


def row(name, make, policy, horizon, options):
    """One system's figures."""
    certify = functools.partial(
        safegym.certify, make, policy, method=safegym.Episodes(budget=options.budget), horizon=horizon, progress=False
    )
    certificates = [certify(seed=seed) for seed in range(options.seeds)]
    episodes = fresh_episodes(make, policy, certificates[0], options.fresh)
    rates = [warning_rates(one, episodes) for one in certificates if one.warning]
    caught, false = map(shares, zip(*rates, strict=True)) if rates else ("no warning", "no warning")
    used = min(certificate.episode_steps / certificate.steps for certificate in certificates)
    risk, first = np.median([1 - certificate.mean_bound for certificate in certificates]), certificates[0]
    failed = f"{first.n_failed} of {first.n_episodes}"
    return (
        name,
        horizon,
        failed,
        f"{risk:.4f}",
        len(rates),
        caught,
        false,
        f"{used:.1%}",
        *about_the_rules(certificates),
    )


def rows(options):
    """The bundled systems, then the zoo's agents."""
    if not options.zoo_only:
        yield row("CartPole under `ActionNoise(0.3)`", noisy_cartpole, push_toward_the_fall, 20, options)
        yield row(
            "CarFollowing", functools.partial(gym.make, "safegym_envs:safegym/CarFollowing-v0"), None, 20, options
        )
    for name in options.agents if options.zoo else ():
        from safegym.sb3 import load_agent

        agent = load_agent(options.zoo / name)
        yield row(name, agent.env, agent.policy, 20, options)


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a checkout of rl-trained-agents, which adds two rows")
    parser.add_argument("--agents", nargs="+", default=ZOO_AGENTS, help="folders within it")
    parser.add_argument("--zoo-only", action="store_true", help="leave out the first two rows")
    parser.add_argument("--seeds", type=int, default=3, help="runs for each system (default 3)")
    parser.add_argument("--budget", type=int, default=200_000, help="steps for each run (default 200,000)")
    parser.add_argument("--fresh", type=int, default=300, help="episodes to test each warning on (default 300)")
    header = ["System", "H", "Failed", "Mean risk", "Seeds with a warning", "Caught", "False warnings", "Used"]
    header += ["Seeds with rules", "Riskiest rule / all"]
    print_table(header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
