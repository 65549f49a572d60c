"""`envelope` on a system whose risk is known, and on RL Zoo's PPO CartPole with each box checked afresh."""

import argparse
import functools
from pathlib import Path

import numpy as np
from common import print_table
from known_risks import SLOPE_RANGES, Slope, largest_slope_volume, mean_slope_risk

import safegym

REQUIRED = 0.95
CARTPOLE_RANGES = {"length": (0.1, 3), "force_mag": (2, 20), "action_noise": (0, 0.6)}


def known(trials):
    """One row of figures over many searches."""
    search = functools.partial(safegym.envelope, Slope, None, SLOPE_RANGES, require=REQUIRED, confidence=0.8)
    found = [search(budget=8000, seed=seed, progress=False) for seed in range(trials)]
    boxes = [one.ranges for one in found if one.ranges]
    false = sum(mean_slope_risk(box) > 1 - REQUIRED for box in boxes)
    volume = np.median([one.volume for one in found]) / largest_slope_volume(1 - REQUIRED)
    return trials, len(boxes), false, f"{volume:.0%}", sum(box["colour"] == (0, 1) for box in boxes)


def cartpole(zoo, seed):
    """One search, and 2,000 fresh episodes in its box."""
    from safegym.sb3 import load_agent

    agent = load_agent(zoo / "ppo/CartPole-v1_1")
    found = safegym.envelope(agent.env, agent.policy, CARTPOLE_RANGES, require=REQUIRED, seed=seed, progress=False)
    if not found.ranges:
        return seed, f"{found.steps:,}", "none", "", ""
    varied, method = functools.partial(safegym.Vary, agent.env, found.ranges), safegym.Episodes(episodes=2000)
    fresh = safegym.certify(varied, agent.policy, method=method, seed=10**6 + seed, progress=False)
    return seed, f"{found.steps:,}", f"{found.volume:.2%}", "{} of {}".format(*found.riskiest_tenth), fresh.n_failed


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100, help="searches on the known system (default 100)")
    parser.add_argument("--zoo", type=Path, help="a checkout of rl-trained-agents, which adds the second table")
    options = parser.parse_args()
    header = ["Searches", "Certified", "False", "Median volume, of the largest true one", "Harmless range kept whole"]
    print_table(header, [known(options.trials)] if options.trials else [])
    if options.zoo:
        header = ["Seed", "Steps", "Volume", "Failed in the riskiest tenth", "Failed of 2,000 fresh"]
        print_table(header, (cartpole(options.zoo, seed) for seed in range(8)))


if __name__ == "__main__":
    main()
