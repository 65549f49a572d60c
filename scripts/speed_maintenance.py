"""Speed maintenance under PID, on the built-in model or on CARLA."""

import sys

import click
import numpy as np
import scenario
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from safegym_envs.driving.road import TICK


def draw(paths, safe_set, title):
    """Speed against time, over the safe band."""
    ax = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    (low,), (high,) = safe_set.bounds
    ax.axhspan(low, high, color="#dcefdc", label="safe band")
    lines = [np.column_stack([TICK * np.arange(len(path)), path]) for path in paths]
    ax.add_collection(LineCollection(lines, colors="#23508c", linewidths=0.6, alpha=max(0.08, 1 / len(paths) ** 0.5)))
    end = TICK * (max(map(len, paths)) - 1)
    ax.set(xlim=(0, end), ylim=(low - 5, high + 5), xlabel="time (s)", ylabel="speed (km/h)", title=title)
    ax.legend(loc="upper right")
    return ax.figure


@scenario.command
@click.option(
    "--rollouts", type=click.IntRange(1), default=1000, show_default=True, help="Episodes to run under the certificate."
)
@click.option("--steps", type=click.IntRange(1, 200), default=100, show_default=True, help="Steps of each rollout.")
def main(**options):
    """Plan, certify and draw speed trajectories. On CARLA the default method is Exact."""
    with scenario.certified("SpeedMaintenance", options, {"method": "exact"}) as (env, stem):
        seeds = [options["seed"], *[None] * (options["rollouts"] - 1)]
        episodes = [scenario.episode(env, options["steps"], None, seed) for seed in seeds]
    paths, bounds, certified = zip(*episodes, strict=True)
    scenario.print_episode(paths[0], bounds[0])
    scenario.print_coverage(np.concatenate(certified))
    outcome = f"{sum(env.safe_set.contains(path).all() for path in paths):,} of {len(paths):,} rollouts stay safe"
    draw(paths, env.safe_set, f"{outcome} ({scenario.BACK_ENDS[options['backend']]})").savefig(f"{stem}.png", dpi=130)
    print(f"\n{outcome}. Wrote {stem}.json and {stem}.png.")
    return 0 if env.certificate.certified else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
