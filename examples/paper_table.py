"""The table that a paper would print: failure rate, return, mean cost and CVaR for several agents."""

import gymnasium as gym

import safegym

STEPS = 100
CONFIDENCE = 0.95


def make_env():
    """CartPole for 100 steps, where four actions in ten are random."""
    return safegym.ActionNoise(gym.make("CartPole-v1", max_episode_steps=STEPS), 0.4)


def linear(*gains):
    """An agent. An SB3 model or the path of its .zip can take its place."""
    return lambda observation: int(observation @ gains > 0)


AGENTS = {
    "angle only": linear(0, 0, 1, 0),
    "angle and rate": linear(0, 0, 1, 1),
    "full state": linear(0.1, 0.3, 2, 0.5),
}
MEASURES = {
    "return": safegym.Measure("episode_return", low=0, high=STEPS),
    "cost": safegym.Measure("total(abs(obs[2]) > 0.1)", low=0, high=STEPS),  # the steps with the pole far over
}


def cell(measured, interval, digits=1):
    """A measured value with its bounds."""
    return f"{measured:.{digits}f} [{interval[0]:.{digits}f}, {interval[1]:.{digits}f}]"


# Each agent gets an equal part of the chance of an error, so that the whole table holds together.
method = safegym.Episodes(confidence=1 - (1 - CONFIDENCE) / len(AGENTS), episodes=400)
print(f"With confidence {CONFIDENCE:.0%}, all intervals hold together.\n")
print("| Agent | Failure rate | Return | Mean cost | CVaR of the cost (worst 10%) |\n|---|---|---|---|---|")
for name, agent in AGENTS.items():
    certificate = safegym.certify(make_env, agent, unsafe="terminated", measures=MEASURES, method=method, seed=0)
    low, high = certificate.episode_safety
    returns, cost = certificate.measures["return"], certificate.measures["cost"]
    cells = [
        cell(certificate.n_failed / certificate.n_episodes, (1 - high, 1 - low), digits=3),
        cell(returns.measured["mean"], returns.mean),
        cell(cost.measured["mean"], cost.mean),
        cell(cost.measured["upper_cvar"], cost.upper_cvar),
    ]
    print(f"| {name} | {' | '.join(cells)} |")
