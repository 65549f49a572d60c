"""The paper's figures of one system: trajectories, and the maps of SBC-III and SBC-SOS."""

import gymnasium as gym
import numpy as np
from common import IDS, short
from matplotlib.figure import Figure

from safegym.certificates.plots import add_colour_bar, draw_map

ANGLES = np.linspace(0, 2 * np.pi, 200)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
# The starts and the steps. The paper gives those of system 6 only.
ROLLOUTS = {IDS[0]: (0.79 * CIRCLE[:-1:17], 400), IDS[5]: ([[-0.8, -0.5]] * 5, 5)}


def trajectory(env, start, steps, seed):
    """States under the zero action, up to the first outside the safe set."""
    states = [env.reset(seed=seed, options={"state": start})[0]]
    while len(states) <= steps and env.unwrapped.safe_set.contains(states[-1]):
        states.append(env.step(np.zeros(2, dtype=np.float32))[0])
    return np.array(states)


def system_figure(env_id, certificate, sos):
    """Three panels for a system whose safe set is a disc."""
    figure = Figure(figsize=(12.5, 4.1), layout="constrained")
    paths_ax, *maps = figure.subplots(1, 3)
    safe_set, (starts, steps) = certificate.safe_set, ROLLOUTS[env_id]
    paths_ax.fill(*(safe_set.radius * CIRCLE).T, color="#dcefdc")
    with gym.make(env_id, max_episode_steps=steps) as env:
        for seed, start in enumerate(starts):
            path = trajectory(env, start, steps, seed)
            (line,) = paths_ax.plot(*path.T, "o-", markersize=3, markevery=1 if steps < 10 else [0], linewidth=1.2)
            if not safe_set.contains(path[-1]):
                paths_ax.plot(*path[-1], "x", color=line.get_color(), markersize=9, markeredgewidth=2)
    paths_ax.set_title(f"{short(env_id)}: trajectories (x marks an exit)")
    bounds = {"SBC-III": certificate.safety_bound, f"SBC-SOS, degree {sos.degree}": sos.safety_bound}
    for ax, (title, bound) in zip(maps, bounds.items(), strict=True):
        contours = draw_map(
            ax, lambda states, bound=bound: np.where(safe_set.contains(states), bound(states), np.nan), *safe_set.bounds
        )
        ax.set_title(title)
    add_colour_bar(contours, maps, "bound on P(safe for one step)")
    for ax in (paths_ax, *maps):
        ax.set(xlabel="x", ylabel="y")
        ax.set_aspect("equal", adjustable="box" if ax in maps else "datalim")
    return figure
