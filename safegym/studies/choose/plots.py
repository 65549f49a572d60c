"""The picture of a choice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safegym.studies.choose.result import Choice
from safegym.utils.drawing import CERTIFIED_COLOUR, FAILED_COLOUR, FAINT_COLOUR, SAFE_COLOUR, axis_label


def plot_choice(choice: Choice, target: Axes | Callable[..., Figure]) -> Axes:
    """Draw on some axes, or on a figure from a function like `Figure`."""
    ax = target if isinstance(target, Axes) else target(figsize=(7.2, 3.9), layout="constrained").subplots()
    steps = [row.training_step for row in choice.table.values()]
    by_step = all(step is not None for step in steps) and len(set(steps)) > 1
    places: Any = steps if by_step else range(len(steps))
    labelled = set()
    for place, (name, row) in zip(places, choice.table.items(), strict=True):
        if name == choice.best:
            standing, colour = "chosen", CERTIFIED_COLOUR
        elif name in choice.contenders:
            standing, colour = "contender", SAFE_COLOUR
        else:
            standing, colour = "shown less safe", FAINT_COLOUR
        style: dict[str, Any] = {"color": colour, "zorder": 3 if name == choice.best else 2}
        ax.vlines(place, row.low, row.high, linewidth=3.5 if name == choice.best else 1.6, **style)
        measured = 1 - row.n_failed / row.n_episodes if row.n_episodes else np.nan
        marker, size = ("*", 15) if name == choice.best else ("o", 5)
        ax.plot(place, measured, marker, markersize=size, label=None if standing in labelled else standing, **style)
        labelled.add(standing)
    if choice.certificate.required:
        ax.axhline(choice.certificate.required, color=FAILED_COLOUR, linestyle="--", linewidth=1, label="required")
    if not by_step:
        names = [axis_label(name, position) for position, name in enumerate(choice.table)]
        ax.set_xticks(places, names, rotation=30, horizontalalignment="right")
    ax.set(ylim=(-0.04, 1.04), xlabel="training step" if by_step else "", ylabel="chance of a safe episode")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax
