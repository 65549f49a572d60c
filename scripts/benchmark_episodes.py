"""How tight and how early the forecast of `Episodes` is, at its defaults, as the median of several seeds."""

import argparse
import functools
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import noisy_cartpole, print_table, push_toward_the_fall, timed

import safegym

WARNING, LEAD = 0.9, 10
ZOO_AGENTS = ("a2c/LunarLander-v2_1", "ppo/BipedalWalker-v3_1", "sac/Hopper-v3_1")


def fresh_episodes(make, policy, certificate, steps):
    """The states of fresh episodes in a plain loop, and whether each failed."""
    env, episodes = safegym.PACSafetyWrapper(make(), policy, certificate=certificate), []
    while sum(len(states) for states, _ in episodes) < steps:
        (observation, info), states, over = env.reset(seed=10**6 + len(episodes)), [], False
        while not over:
            states.append(env.latest_state)
            observation, _, terminated, truncated, info = env.step(env.policy.predict(observation)[0])
            over = terminated or truncated or not info["pac_safety"]["in_safe_set"]
        episodes.append((np.array(states), not info["pac_safety"]["in_safe_set"]))
    return episodes


def figures(certificate, episodes):
    """The mean risk, the share of failures that were warned of in time, and the share of moments with a warning."""
    warnings = [certificate.safety_bound(states) < WARNING for states, _ in episodes]
    window = slice(-2 * certificate.horizon, 1 - LEAD)  # an earlier dip was about something else
    in_time = [warned[window].any() for warned, (_, failed) in zip(warnings, episodes, strict=True) if failed]
    return 1 - certificate.mean_bound, np.mean(in_time or np.nan), np.concatenate(warnings).mean()


def row(name, make, policy, horizon, options):
    """One system's figures."""
    certify = functools.partial(
        safegym.certify, make, policy, method=safegym.Episodes(budget=options.budget), horizon=horizon, progress=False
    )
    seconds, certificates = zip(*(timed(functools.partial(certify, seed=s)) for s in range(options.seeds)), strict=True)
    episodes = fresh_episodes(make, policy, certificates[0], options.budget // 5)
    risk, in_time, moments = np.median([figures(certificate, episodes) for certificate in certificates], axis=0)
    failures, first = sum(failed for _, failed in episodes), certificates[0]
    used = min(certificate.details["episode_steps"] / certificate.steps for certificate in certificates)
    return (
        name,
        horizon,
        f"{first.n_failed} of {first.n_episodes}",
        f"{risk:.4f}",
        f"{in_time:.0%} of {failures}",
        f"{moments:.1%}",
        f"{max(certificate.steps for certificate in certificates):,}",
        f"{used:.1%}",
        f"{np.median(seconds):.0f}",
    )


def rows(options):
    """The bundled systems, then the zoo's agents."""
    if not options.zoo_only:
        yield row("CartPole under `ActionNoise(0.3)`", noisy_cartpole, push_toward_the_fall, 10, options)
        yield row(
            "CarFollowing", functools.partial(gym.make, "safegym_envs:safegym/CarFollowing-v0"), None, 10, options
        )
    for name in ZOO_AGENTS if options.zoo else ():
        from safegym.sb3 import load_agent

        agent = load_agent(options.zoo / name)
        yield row(name, agent.env, agent.policy, 20, options)


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a checkout of rl-trained-agents, which adds three rows")
    parser.add_argument("--zoo-only", action="store_true", help="leave out the first two rows")
    parser.add_argument("--seeds", type=int, default=3, help="runs for each system (default 3)")
    parser.add_argument("--budget", type=int, default=200_000, help="steps for each run (default 200,000)")
    header = ["System", "H", "Failed", "Mean risk", "Warned in time", "Moments warned", "Steps", "Used", "Seconds"]
    print_table(header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
