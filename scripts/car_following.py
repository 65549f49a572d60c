"""Car following under PPO, on the built-in model or on CARLA."""

import sys

import click
import numpy as np
import scenario
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

from safegym.stats.rounding import round_down
from safegym_envs.driving.picture import draw_road

START = np.array([14.0, -15.0])
CARLA_DEFAULT = {"method": "calibrated", "budget": 40_000}


def animate(certificate, states, bounds, steps_per_second, title):
    """The cars from above, the state moving over the safety map, and the bound against time."""
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["road", "road"], ["map", "bound"]], height_ratios=[1, 2.4], width_ratios=[1.2, 1])
    certificate.plot(axes["map"], counterexamples=False)
    axes["map"].set_xlim(right=max(axes["map"].get_xlim()[1], states[:, 0].max() + 0.4))
    times = np.arange(len(states)) / steps_per_second
    axes["bound"].set(xlim=(0, times[-1]), ylim=(-0.04, 1.04), xlabel="time (s)", ylabel="live bound")
    axes["bound"].grid(alpha=0.3)
    axes["road"].set_axis_off()
    road = axes["road"].imshow(draw_road(np.array([0, states[0, 0]]), np.empty(0)))
    (trace,) = axes["map"].plot([], [], "o-", color="#e4003a", markevery=[-1], markeredgecolor="white")
    (curve,) = axes["bound"].plot([], [], color="#23508c", linewidth=2)

    def show(step):
        gap, relative_speed = states[step]
        road.set_data(draw_road(np.array([0, gap]), np.empty(0)))
        trace.set_data(*states[: step + 1].T)
        curve.set_data(times[: step + 1], bounds[: step + 1])
        reading = f"gap {gap:.1f} m, {relative_speed:+.1f} km/h, bound {round_down(bounds[step], 3)}"
        axes["road"].set_title(f"{title}: {reading}")

    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would shift as the title changes
    return FuncAnimation(figure, show, len(states))


@scenario.command
@click.option("--steps", type=click.IntRange(1, 200), default=60, show_default=True, help="Steps of the animation.")
def main(**options):
    """Plan, certify and animate a run from gap 14 m, -15 km/h. On CARLA the default is Calibrated in 40,000 steps."""
    with scenario.certified("CarFollowing", options, CARLA_DEFAULT) as (env, stem):
        states, bounds, certified = scenario.episode(env, options["steps"], START, options["seed"])
    scenario.print_episode(states, bounds)
    scenario.print_coverage(certified)
    rate, title = env.metadata["render_fps"], f"Car following ({scenario.BACK_ENDS[options['backend']]})"
    animate(env.certificate, states, bounds, rate, title).save(f"{stem}.gif", PillowWriter(fps=rate // 2), dpi=80)
    outside = np.count_nonzero(~env.safe_set.contains(states))
    print(f"\n{outside} of {len(states)} states were outside the safe set. Wrote {stem}.json and {stem}.gif.")
    return 0 if env.certificate.certified else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
