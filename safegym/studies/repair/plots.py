"""The picture of a repair."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from safegym.problem.provenance import shown_names
from safegym.utils.drawing import CERTIFIED_COLOUR, FAILED_COLOUR, FAINT_COLOUR, SAFE_COLOUR, axis_label, most_telling

if TYPE_CHECKING:
    from safegym.studies.repair.result import Repair

_COLOURS = {"original": SAFE_COLOUR, "repaired": CERTIFIED_COLOUR}


def _draw_failures(found: "Repair", ax: Axes) -> None:
    certificates = found._by_name()
    for place, (name, certificate) in enumerate(certificates.items()):
        low, high = certificate.episode_safety
        ax.vlines(place, 1 - high, 1 - low, linewidth=3, color=_COLOURS[name])
        ax.plot(place, certificate.n_failed / certificate.n_episodes, "o", color=_COLOURS[name], clip_on=False)
    ax.set_xticks(range(len(certificates)), list(certificates))
    ax.set(xlim=(-0.6, len(certificates) - 0.4), ylim=(0, None), title="Chance of a failure")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="y", alpha=0.3)


def _draw_returns(found: "Repair", ax: Axes) -> None:
    returns = {name: certificate.episodes["episode_return"] for name, certificate in found._by_name().items()}
    returns = {name: values[np.isfinite(values)] for name, values in returns.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(returns.values())), 25)
    for name, values in returns.items():
        ax.hist(values, edges.tolist(), color=_COLOURS[name], alpha=0.55, label=name)
    ax.set(title="Return", ylabel="episodes")
    ax.legend(frameon=False, fontsize=9)


def _draw_interventions(found: "Repair", ax: Axes) -> None:
    points = np.array(found.points)
    overridden = np.array(found.overridden, dtype=bool)
    names = shown_names(found.certificate.provenance)
    shown = most_telling(points, overridden)
    across = points[:, shown[0]]
    up = (
        points[:, shown[1]]
        if len(shown) == 2
        else overridden + np.random.default_rng(0).uniform(-0.3, 0.3, len(across))
    )
    ax.scatter(across[~overridden], up[~overridden], 5, FAINT_COLOUR, linewidths=0, label="left alone")
    ax.scatter(across[overridden], up[overridden], 7, FAILED_COLOUR, linewidths=0, label="action changed")
    ax.set(title="Where the filter acts", xlabel=axis_label(names[shown[0]], shown[0]))
    if len(shown) == 2:
        ax.set_ylabel(axis_label(names[shown[1]], shown[1]))
    else:
        ax.set_yticks([])
    ax.legend(frameon=False, fontsize=9, markerscale=2)


def plot_repair(found: "Repair", target: Axes | Callable[..., Figure]) -> Axes:
    """Draw the failures on some axes, or all panels on a figure from a function like `Figure`."""
    if isinstance(target, Axes):
        _draw_failures(found, target)
        return target
    has_states = bool(np.size(found.points))
    layout: Any = [["failures", "returns"], ["filter", "filter"]] if has_states else [["failures", "returns"]]
    axes = target(figsize=(7, 3.1 * len(layout)), layout="constrained").subplot_mosaic(layout, width_ratios=[2, 3])
    _draw_failures(found, axes["failures"])
    _draw_returns(found, axes["returns"])
    if has_states:
        _draw_interventions(found, axes["filter"])
    return axes["failures"]
