"""SBC's time against a plain baseline and against bare simulation, and its peak memory."""

import argparse
import math
import subprocess
import sys

import gymnasium as gym
import numpy as np
from common import IDS, paper_method, print_table, short, timed
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import safegym

CHUNK = 1 << 15


def transitions(env_id, plan):
    """The planned transitions through the native vector env, a chunk at a time."""
    size, rng = CHUNK // plan.n_draws, np.random.default_rng(0)
    envs = gym.make_vec(env_id, size * plan.n_draws)
    actions = np.zeros(envs.action_space.shape, order="F")
    for first in range(0, plan.n_states, size):
        states = envs.safe_set.sample(rng, size)
        envs.reset(seed=first, options={"state": np.repeat(states.T, plan.n_draws, axis=1).T})
        successors, _, exited, _, _ = envs.step(actions)
        yield states, successors, exited


def dense_basis(points, safe_set, degree):
    """The whole Bernstein matrix, one point a row."""
    low, high = safe_set.bounds
    powers, matrix = np.arange(degree + 1), np.ones((len(points), 1))
    binomials = np.array([math.comb(degree, power) for power in powers])
    for t in ((points - low) / (high - low)).T:
        factor = binomials * np.vander(t, degree + 1, increasing=True) * np.vander(1 - t, degree + 1)
        matrix = (matrix[:, :, None] * factor[:, None, :]).reshape(len(points), -1)
    return matrix


def baseline(env_id, method, plan):
    """J from the dense basis matrix in NumPy, chunk by chunk, and then the whole LP in HiGHS."""
    safe_set, rows, limits = gym.make(env_id).unwrapped.safe_set, [], []
    for states, successors, exited in transitions(env_id, plan):
        inside = dense_basis(successors, safe_set, method.degree) * ~exited[:, None]
        rows.append(
            inside.reshape(len(states), plan.n_draws, -1).mean(axis=1) - dense_basis(states, safe_set, method.degree)
        )
        limits.append(-method.tau - exited.reshape(len(states), -1).mean(axis=1))
    matrix = np.vstack(rows)
    cost = dense_basis(safe_set.sample(np.random.default_rng(1), 1000), safe_set, method.degree).mean(axis=0)
    bounds = [(0, method.coefficient_bound)] * len(cost) + [(0, 1)]
    return linprog(
        np.append(cost, 1), np.column_stack([matrix, -np.ones(len(matrix))]), np.concatenate(limits), bounds=bounds
    ).fun


def times_of(env_id, with_baseline):
    """Seconds for safegym, for bare simulation and for the baseline; and J from the first and the last."""
    method = paper_method(env_id, "sbc")
    plan = method.plan(gym.make(env_id).observation_space.shape[0])
    ours, certificate = timed(lambda: safegym.certify(env_id, method=method, seed=0, progress=False), 3)
    with threadpool_limits(1):
        bare, _ = timed(lambda: sum(1 for _ in transitions(env_id, plan)), 3)
        plain, objective = timed(lambda: baseline(env_id, method, plan), 1) if with_baseline else (np.nan, np.nan)
    return ours, bare, plain, certificate.details["objective"], objective


def peak_megabytes(env_id, *options):
    """The peak resident memory of one `safegym certify` in a fresh process (Linux)."""
    program = (
        "import sys, safegym.cli; safegym.cli.run(sys.argv[1:]);"
        "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    )
    command = [sys.executable, "-c", program, "certify", env_id, "--method=sbc", "--seed=0", *options]
    return int(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1]) // 1024


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-only", action="store_true", help="skip the baseline and the memory")
    complete = not parser.parse_args().time_only
    figures = {short(env_id): times_of(env_id, complete) for env_id in IDS[5:]}
    figures["All four"] = (*np.sum(list(figures.values()), axis=0)[:3], np.nan, np.nan)
    print_table(
        [
            "System",
            "safegym (s)",
            "Simulation alone (s)",
            "Baseline (s)",
            "Baseline / safegym",
            "safegym / simulation",
            "J",
            "Baseline's J",
        ],
        (
            [
                name,
                f"{ours:.2f}",
                f"{bare:.2f}",
                f"{plain:.1f}",
                f"{plain / ours:.1f}",
                f"{ours / bare:.2f}",
                *(f"{j:.3f}".replace("nan", "") for j in objectives),
            ]
            for name, (ours, bare, plain, *objectives) in figures.items()
        ),
    )
    if complete:
        rows = [[short(env_id), peak_megabytes(env_id)] for env_id in IDS]
        rows.append(["LotkaVolterra, ten times the draws", peak_megabytes(IDS[5], f"--tau={0.02 / 10**0.5}")])
        print_table(["System", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
