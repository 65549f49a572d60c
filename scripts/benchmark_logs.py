"""The time and the peak memory for a Parquet log of episodes, at one size and at ten times that."""

import argparse
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import print_table, timed

import safegym

LENGTH, DIMENSION = 200, 4


def write_log(path, rows):
    """Random walks, of which about one in five leaves the safe set."""
    count = rows // LENGTH
    walks = np.random.default_rng(0).normal(0, 0.03, (DIMENSION, count, LENGTH)).cumsum(axis=2)
    columns = {f"x{index}": walk.ravel() for index, walk in enumerate(walks)}
    columns |= {"episode": np.repeat(np.arange(count), LENGTH), "truncated": np.arange(rows) % LENGTH == LENGTH - 1}
    pq.write_table(pa.table(columns), path)


def certify_log(path):
    """The seconds that it takes, and this process's peak in MB."""
    box = safegym.Box([-1] * DIMENSION, [1] * DIMENSION)
    seconds = timed(lambda: safegym.certify_data(path, safe_set=box, seed=0))[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def certify_live(budget):
    """The same for a live run of `Episodes`."""
    method = safegym.Episodes(budget=budget)
    seconds = timed(lambda: safegym.certify("safegym/WhirlingPendulum-v0", method=method, seed=0, progress=False))[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def apart(function, *arguments):
    """Call a function in a fresh process, so that its peak is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6, help="of the smaller log (default a million)")
    few, results = parser.parse_args().rows, {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (few, 10 * few):
            apart(write_log, Path(folder) / "log.parquet", rows)
            results[f"Parquet, {rows:,} rows"] = apart(certify_log, Path(folder) / "log.parquet")
    results |= {f"Live, {budget:,} steps": apart(certify_live, budget) for budget in (few // 5, 2 * few)}
    cells = [[name, f"{seconds:.1f}", f"{peak:,.0f}"] for name, (seconds, peak) in results.items()]
    print_table(["`Episodes` on", "Seconds", "Peak memory (MB)"], cells)


if __name__ == "__main__":
    main()
