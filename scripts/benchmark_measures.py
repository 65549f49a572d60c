"""What measures cost in time, how wide the failure rate's interval is, and how often a certificate is wrong."""

import argparse
import warnings

import gymnasium as gym
import numpy as np
from common import noisy_cartpole, print_table, push_toward_the_fall, timed
from scipy import stats

import safegym

SLOTS = 50
CONFIDENCE = 0.8  # low, so that a bound which is too bold would show
RISK = 0.1
HIGH = 200
# Each is a cost's quantile function, and takes a uniform number.
COSTS = {
    "Mostly zero": lambda u: np.where(u > 0.9, (u - 0.9) * 10 * HIGH, 0),
    "A heavy tail": lambda u: np.minimum((1 - u) ** -0.8, HIGH),
    "Ties": lambda u: np.floor(4 * u),
    "An exposure far below 1": lambda u: 0.01 * u,
}


class Draws(gym.vector.VectorEnv):
    """Episodes of one step, each with a cost from a known distribution, and a failure that is independent of it."""

    num_envs = SLOTS
    metadata = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    single_observation_space = gym.spaces.Box(0, 1, (1,), np.float64)
    single_action_space = gym.spaces.Discrete(1)
    observation_space = gym.vector.utils.batch_space(single_observation_space, SLOTS)
    action_space = gym.vector.utils.batch_space(single_action_space, SLOTS)

    def __init__(self, cost):
        self.cost = cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random((SLOTS, 1)), {}

    def step(self, actions):
        failed = self.np_random.random(SLOTS) < RISK
        last, first = self.np_random.random((2, SLOTS, 1))
        return first, self.cost(self.np_random.random(SLOTS)), failed, ~failed, {"final_obs": last}


def wait(observations):
    """The one action, for a batch."""
    return np.zeros(len(observations), dtype=int)


wait.batched = True


def is_wrong(certificate, cost):
    """Whether any of a certificate's intervals misses the truth."""
    values = cost((np.arange(100_000) + 0.5) / 100_000)
    bounds = certificate.measures["cost"]
    claims = [
        (certificate.episode_safety, 1 - RISK),
        (bounds.mean, values.mean()),
        (bounds.upper_cvar, values[-10_000:].mean()),
        (bounds.lower_cvar, values[:10_000].mean()),
        ((0, bounds.failures_per_unit), RISK / values.mean()),
        *((bounds.quantile(level), cost(level - 1e-12)) for level in (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)),
        *(((rule.low, rule.high), RISK) for rule in certificate.risky_starts),
    ]
    return any(not low - 1e-6 <= truth <= high + 1e-6 for (low, high), truth in claims)


def validity_row(name, cost, trials):
    """The wrong certificates at a fixed count, under a budget, and under a requirement that stops the run early."""
    methods = [
        safegym.Episodes(CONFIDENCE, episodes=400),
        safegym.Episodes(CONFIDENCE, budget=400),
        safegym.Episodes(CONFIDENCE, episodes=2000, require=0.86),
    ]
    measures = {"cost": safegym.Measure("reward", 0, 0.01 if "exposure" in name else HIGH)}
    question = {"unsafe": "terminated", "measures": measures, "features": lambda obs, info: (), "progress": False}
    counts = [
        sum(
            is_wrong(safegym.certify(Draws(cost), wait, **question, method=method, seed=seed), cost)
            for seed in range(trials)
        )
        for method in methods
    ]
    return name, *(f"{count} of {trials}" for count in counts)


def time_row(steps, turns):
    """The time of a step with measures as a ratio to one without, each at the best of some turns."""
    cases = [None, {"return": "episode_return"}, {"return": "episode_return", "lean": "highest(abs(obs[2]))"}]

    def seconds_a_step(measures):
        method = safegym.Episodes(budget=steps)
        question = {"unsafe": "terminated", "measures": measures, "method": method, "seed": 0, "progress": False}
        seconds, certificate = timed(lambda: safegym.certify(noisy_cartpole, push_toward_the_fall, **question))
        return seconds / certificate.steps

    plain, *others = np.min([[seconds_a_step(measures) for measures in cases] for _ in range(turns)], axis=0)
    return f"{1e6 * plain:.1f}", *(f"{other / plain:.2f}" for other in others)


def width_row(seeds):
    """The interval of the README's example, beside Clopper and Pearson's as if the count had been fixed."""
    widths = []
    for seed in range(seeds):
        certificate = safegym.certify("CartPole-v1", lambda obs: int(obs[2] + obs[3] > 0), seed=seed, progress=False)
        exact = stats.binomtest(certificate.n_failed, certificate.n_episodes).proportion_ci(0.99)
        widths.append([np.ptp(certificate.episode_safety), exact.high - exact.low])
    return [f"{column.mean():.4f} ({column.min():.4f} to {column.max():.4f})" for column in np.transpose(widths)]


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="for each cost and each way to stop")
    parser.add_argument("--seeds", type=int, default=10, help="for the width")
    parser.add_argument("--steps", type=int, default=200_000, help="of each timed run")
    parser.add_argument("--turns", type=int, default=3, help="of each timed run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(["A step (µs)", "With the return", "With a second measure"], [time_row(options.steps, options.turns)])
    if options.seeds:
        print_table(["Width", "Clopper-Pearson's"], [width_row(options.seeds)])
    rows = (validity_row(name, cost, options.trials) for name, cost in COSTS.items())
    print_table(["Cost", "Wrong at a fixed count", "Under a budget", "Stopped early"], rows)


if __name__ == "__main__":
    main()
