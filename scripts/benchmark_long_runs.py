"""The gain from a second worker, the cost of ten times the samples, and the time for a CSV of a million rows."""

import argparse
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import IDS, print_table, timed

import safegym


class Costly(gym.Wrapper):
    """Keeps a core busy for a millisecond of each step."""

    def step(self, action):
        end = time.thread_time() + 1e-3
        while time.thread_time() < end:
            pass
        return self.env.step(action)


def seconds(wrapper, n_states, **options):
    """The time of a whole call, with the start of its workers."""

    def make():
        return wrapper(gym.make(f"safegym_envs:{IDS[0]}"))

    method = safegym.Exact(0.8, 0.8, n_states=n_states)
    return timed(lambda: safegym.certify(make, method=method, seed=0, **options))[0]


def compared(name, measured, baseline):
    """A row of the table."""
    return name, f"{measured:.2f}", f"{baseline:.2f}", f"{measured / baseline:.2f}"


def rows(scale, folder):
    """Each measurement beside its baseline."""
    slow, few, many = int(30_000 * scale), int(20_000 * scale), int(1_000_000 * scale)
    yield compared(
        f"{slow:,} steps of 1 ms: one worker, against two", *(seconds(Costly, slow, workers=n) for n in (1, 2))
    )
    for name, stored in (("one process", False), ("one process, with `run_dir`", True)):
        # Large runs stand among small ones, so that a busy stretch weighs the same on both sides.
        sizes = np.tile([few] * 3 + [10 * few] + [few] * 3, 4)
        runs = [folder / str(run) if stored else None for run in range(len(sizes))]
        times = np.array([seconds(gym.Wrapper, n, run_dir=run) for n, run in zip(sizes, runs, strict=True)])
        means = times[sizes > few].mean(), times[sizes == few].mean()
        yield compared(f"{10 * few:,} samples against {few:,}, {name}", *means)

    file, ball = folder / "log.csv", safegym.Ball([0, 0], 1)
    states = ball.sample(np.random.default_rng(0), many)
    successors = gym.make_vec(IDS[5], many)
    successors.reset(seed=0, options={"state": states})
    table = np.hstack([states, successors.step(np.zeros_like(states))[0]])
    np.savetxt(file, table, fmt="%.17g", delimiter=",", header="x,y,next_x,next_y", comments="")
    reading = timed(lambda: np.loadtxt(file, delimiter=",", skiprows=1))[0]
    for method in (safegym.Exact(), safegym.Calibrated()):
        taken = timed(lambda method=method: safegym.certify_data(file, safe_set=ball, method=method, seed=0))[0]
        yield compared(f"CSV of {many:,} rows: {method.title}, against `numpy.loadtxt` alone", taken, reading)


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the sizes")
    scale = 0.02 if parser.parse_args().quick else 1
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Measurement", "Seconds", "Baseline's seconds", "Ratio"], rows(scale, Path(folder)))


if __name__ == "__main__":
    main()
