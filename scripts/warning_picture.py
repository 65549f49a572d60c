"""Draw the README's picture: the bound along a crash and along a safe landing of RL Zoo's A2C LunarLander."""

import argparse
from pathlib import Path

import numpy as np
from benchmark_episodes import ZOO_AGENTS, fresh_episodes
from matplotlib.figure import Figure

import safegym
from safegym.sb3 import load_agent

LAST_STEPS = 80


def main():
    """Certify the agent, and draw the first fresh episode of each kind."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo", type=Path, help="a checkout of rl-trained-agents")
    parser.add_argument("--out", default="docs/images/warning.png", help="the picture (default %(default)s)")
    options = parser.parse_args()
    agent = load_agent(options.zoo / ZOO_AGENTS[0])
    certificate = safegym.certify(agent.env, agent.policy, seed=0)
    episodes = fresh_episodes(agent.env, agent.policy, certificate, 10_000)
    axes = Figure(figsize=(4.4, 3), layout="constrained").subplots()
    for wanted, label, colour in ((False, "a safe episode", "#23508c"), (True, "a crash", "#e4003a")):
        states = next(states for states, failed in episodes if failed == wanted)[-LAST_STEPS:]
        axes.step(np.arange(-len(states), 0), certificate.safety_bound(states), color=colour, label=label)
    axes.set(xlabel="steps before the episode ends", ylabel="bound in info", ylim=(-0.03, 1.05))
    axes.set_title("LunarLander under RL Zoo's A2C", fontsize=10)
    axes.legend(loc="lower left", frameon=False)
    axes.figure.savefig(options.out, dpi=130)


if __name__ == "__main__":
    main()
