"""Measure on a CARLA server how accurate a reset is, and whether a draw depends on the one before."""

import sys

import click
import numpy as np
from scipy import stats

from safegym.cli import run
from safegym.simulators.makers import maker_for, server_arguments

LEVEL = 1e-3


def measure(env, trials, rng):
    """Reset errors; and the successors of one state after a slow, braking past and after a fast, full-throttle one."""
    low, high = env.unwrapped.safe_set.bounds
    errors, successors = [], ([], [])
    for state in env.unwrapped.safe_set.sample(rng, trials):
        errors.append(np.abs(env.reset(options={"state": state})[0] - state))
    probe, pedal = (low + high) / 2, np.array([0.6], dtype=np.float32)
    for fast in rng.permutation(np.arange(2 * trials) % 2):
        env.reset(options={"state": probe + (0.3 if fast else -0.3) * (high - low)})
        for _ in range(3):
            env.step(np.array([1.0 if fast else -1.0], dtype=np.float32))
        env.reset(seed=0, options={"state": probe})  # one seed gives the leader one speed
        successors[fast].append(env.step(pedal)[0])
    return np.max(errors, axis=0), *map(np.array, successors)


@click.command()
@click.option("--server", default="127.0.0.1:2000", show_default=True, metavar="HOST:PORT", help="The server to check.")
@click.option("--trials", type=click.IntRange(10), default=30, show_default=True, help="Resets of each kind.")
@click.option("--settle-ticks", type=int, default=10, show_default=True, help="Ticks that a reset holds. At least 2.")
def main(server, trials, settle_ticks):
    """Exits with 1 if the previous draw shifts a successor by more than the reset's own tolerance.

    The envs themselves refuse a car that is off the road or out of its lane, or whose throttle or brake does not act.
    """
    failed = False
    for name in ("SpeedMaintenance", "CarFollowing"):
        print(f"Checking {name} on {server}.", flush=True)
        with maker_for(f"safegym/Carla{name}-v0", settle_ticks=settle_ticks, **server_arguments([server])[0])() as env:
            errors, slow, fast = measure(env, trials, np.random.default_rng(0))
        shifts, chances = np.abs(np.median(fast, 0) - np.median(slow, 0)), stats.mannwhitneyu(fast, slow).pvalue
        columns = env.unwrapped.state_names, errors, env.unwrapped.state_tolerance, shifts, chances
        for label, error, tolerance, shift, chance in zip(*columns, strict=True):
            depends = chance < LEVEL and shift > tolerance
            failed |= depends
            print(
                f"{name}, {label}: worst reset error {error:.4f} (tolerance {tolerance:.2f}); "
                f"the previous draw shifts the successor by {shift:.4f} (p = {chance:.2g}){': FAILED' * int(depends)}"
            )
    print("Draws depend on the past: raise --settle-ticks." if failed else "Passed.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:], main))
