"""The sets of `safe_starts` beside the truth from plain Monte Carlo, and how long a run takes."""

import argparse
import time
import warnings

import gymnasium as gym
import numpy as np
from common import CARTPOLE_SET, print_table, push_toward_the_fall, timed

import safegym
from safegym_envs import Plant

SYSTEMS = ["LotkaVolterra", "WhirlingPendulum", "Lorenz7D", "CartPole:0.1", "CartPole:0.3"]
HORIZON = 100
DOOMED = 0.5  # a start that fails more often than not


def push_all(observations):
    """`push_toward_the_fall` for a batch."""
    return (observations @ (0.02, 0.1, 1, 0.25) > 0).astype(int)


push_all.batched = True


def benchmark_risks(env_id, starts, draws):
    """The share of episodes from each start that leave the safe set, with none of safegym's sampling."""
    envs = gym.make_vec(env_id, len(starts) * draws)
    observations, _ = envs.reset(seed=0, options={"state": np.repeat(starts, draws, axis=0)})
    failed = np.zeros(envs.num_envs, dtype=bool)
    for _ in range(HORIZON):
        observations, _, terminated, _, _ = envs.step(envs.default_policy.predict(observations)[0])
        failed |= terminated
    return failed.reshape(-1, draws).mean(axis=1)


def cartpole_risks(starts, draws, noise):
    """Likewise for CartPole, where the share `noise` of the actions is random."""
    rng = np.random.default_rng(0)
    envs = gym.make_vec("CartPole-v1", len(starts) * draws, vectorization_mode="vector_entry_point")
    envs.reset(seed=0)
    observations = np.repeat(starts, draws, axis=0)
    envs.state = observations.T.copy()
    failed = np.zeros(envs.num_envs, dtype=bool)
    for _ in range(HORIZON):
        is_random = rng.random(envs.num_envs) < noise
        actions = np.where(is_random, rng.integers(2, size=envs.num_envs), push_all(observations))
        observations, _, terminated, _, _ = envs.step(actions)
        failed |= terminated | ~CARTPOLE_SET.contains(observations)
    return failed.reshape(-1, draws).mean(axis=1)


def rows_of(name, options):
    """A row for each requirement."""
    rng = np.random.default_rng(0)
    if name.startswith("CartPole"):
        noise = float(name.partition(":")[2])
        system = {
            "env": lambda: safegym.ActionNoise(gym.make("CartPole-v1"), noise),
            "policy": push_toward_the_fall,
            "safe_set": CARTPOLE_SET,
            "endings": "unsafe",
        }
        starts = CARTPOLE_SET.sample(rng, options.starts)
        risks = cartpole_risks(starts, options.draws, noise)
    else:
        system = {"env": f"safegym/{name}-v0"}
        starts = gym.make(system["env"]).unwrapped.safe_set.sample(rng, options.starts)
        risks = benchmark_risks(system["env"], starts, options.draws)
    for require in options.require:
        largest = np.mean(np.cumsum(np.sort(risks)) / np.arange(1, len(risks) + 1) <= 1 - require)
        sets = [
            safegym.safe_starts(**system, horizon=HORIZON, require=require, budget=options.budget, seed=seed).contains(
                starts
            )
            for seed in range(options.seeds)
        ]
        shares = [inside.mean() for inside in sets]
        certified = [inside for inside in sets if inside.any()]
        yield (
            name,
            require,
            f"{len(certified)} of {len(sets)}",
            f"{min(shares):.2f} to {max(shares):.2f}",
            f"{largest:.2f}",
            f"{np.median(shares) / largest:.0%}" if largest else "-",
            f"{max((np.mean(risks[inside] > DOOMED) for inside in certified), default=0):.1%}",
            f"{max((risks[inside].mean() for inside in certified), default=0):.1%}",
        )


def validity(trials):
    """Repeated trials at a confidence of 0.8, where one step from x fails with the chance 0.3 x."""
    plant = Plant(
        lambda states, actions, luck: states + 5 * (luck < 0.3 * states),
        ["x"],
        gym.spaces.Box(-1, 1, (1,)),
        disturbance=lambda rng, count: rng.random((count, 1)),
        safe_set=safegym.Box([0], [1]),
        batched=True,
    )
    grid = (np.arange(10_000)[:, None] + 0.5) / 10_000
    certified = false = missed = 0
    for seed in range(trials):
        question = {"horizon": 1, "require": 0.9, "confidence": 0.8, "budget": 1500, "progress": False}
        found = safegym.safe_starts(plant, safegym.PID(0), **question, seed=seed)
        if found.certificate:
            inside = found.contains(grid)
            certified += 1
            false += 1 - 0.3 * grid[inside].mean() < found.certificate.episode_safety[0]
            missed += not found.share[0] <= inside.mean() <= found.share[1]
    return trials, certified, false, missed


def speed(slots, budget):
    """A run on Gymnasium's native CartPole beside a bare loop over as many steps, and the time of `contains`."""
    envs = gym.make_vec("CartPole-v1", slots, vectorization_mode="vector_entry_point")
    fits = []
    fit = safegym.studies.safe_starts.search.fit_start_set

    def timed_fit(*arguments):
        seconds, model = timed(lambda: fit(*arguments))
        fits.append(seconds)
        return model

    safegym.studies.safe_starts.search.fit_start_set = timed_fit
    question = {"unsafe": "abs(obs[0]) > 0.1", "horizon": HORIZON, "budget": budget}
    seconds, found = timed(lambda: safegym.safe_starts(envs, push_all, **question, seed=0))
    safegym.studies.safe_starts.search.fit_start_set = fit
    began = time.perf_counter()
    observations, _ = envs.reset(seed=0)
    for _ in range(found.steps // envs.num_envs):
        observations = envs.step(push_all(observations))[0]
    bare = time.perf_counter() - began
    contains, _ = timed(lambda: found.contains(np.random.default_rng(0).uniform(-0.05, 0.05, (10**6, 4))))
    return (
        f"{slots:,}",
        f"{found.steps:,}",
        f"{(seconds - sum(fits)) / bare:.1f}",
        f"{sum(fits):.1f} s",
        f"{contains:.1f} s",
    )


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="*", default=SYSTEMS, help="bundled envs, or CartPole:NOISE")
    parser.add_argument("--require", type=float, nargs="+", default=[0.95, 0.99])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=400_000)
    parser.add_argument("--starts", type=int, default=2000, help="whose true risk is measured")
    parser.add_argument("--draws", type=int, default=200, help="from each of those starts")
    parser.add_argument("--timed-budget", type=int, default=4_000_000, help="of the run that is timed; 0 leaves it out")
    parser.add_argument("--trials", type=int, default=100, help="on a system whose risk is known")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = [
        "System",
        "Required",
        "Certified",
        "Share",
        "Largest true",
        "Median of largest",
        "Most doomed",
        "Most risk",
    ]
    print_table(header, (row for name in options.systems for row in rows_of(name, options)))
    print_table(["Trials", "Certified", "False sets", "Shares that miss"], [validity(options.trials)])
    if options.timed_budget:
        print_table(
            ["Slots", "Steps", "Run without fits / bare loop", "Fits", "A million states"],
            [speed(slots, options.timed_budget) for slots in (256, 4096)],
        )


if __name__ == "__main__":
    main()
