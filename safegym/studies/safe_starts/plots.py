"""The picture of a set of safe starts."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from safegym.methods.paper.polynomials import box_around
from safegym.problem.provenance import shown_names
from safegym.utils.drawing import CERTIFIED_COLOUR, FAILED_COLOUR, FAINT_COLOUR, SAFE_COLOUR, axis_label, most_telling
from safegym.utils.validation import Array

if TYPE_CHECKING:
    from safegym.studies.safe_starts.result import SafeStarts

_GRID = 301
_SAFE_SET_COLOUR = "#e9edf2"
_SET_COLOUR = "#a9d9b8"
_NEAR_THE_SLICE = 500  # marks


def _shown_coordinates(found: "SafeStarts", points: Array, failed: Array) -> list[int]:
    """The two coordinates that the set depends on most, or else those along which the failures vary most."""
    model = found._set
    if model is None or not model.networks:
        return most_telling(points, failed)
    rng = np.random.default_rng(0)

    def effect(coordinate: int) -> float:
        moved = points.copy()
        moved[:, coordinate] = rng.permutation(points[:, coordinate])
        return float(np.abs(model.risks(moved) - model.risks(points)).mean())

    return sorted(sorted(range(points.shape[1]), key=effect, reverse=True)[:2])


def plot_safe_starts(found: "SafeStarts", target: Axes | Callable[..., Figure]) -> Axes:
    """Draw on some axes, or on a figure from a function like `Figure`."""
    ax = target if isinstance(target, Axes) else target(figsize=(6.4, 5.2), layout="constrained").subplots()
    safe_set = found.first_round.safe_set
    names = [axis_label(name, place) for place, name in enumerate(shown_names(found.first_round.provenance))]
    points = np.array(found.points)
    failed = np.array(found.failed, dtype=bool)
    shown = _shown_coordinates(found, points, failed)
    others = [place for place in range(len(names)) if place not in shown]
    at = np.median(points if failed.all() else points[~failed], axis=0)
    is_uniform = found.first_round.provenance["states"]["kind"] == "uniform"
    low, high = box_around(safe_set.bounds if is_uniform else None, points)
    if others:
        nearest = np.argsort(np.linalg.norm(((points - at) / (high - low))[:, others], axis=1))[:_NEAR_THE_SLICE]
        points, failed = points[nearest], failed[nearest]
        fixed = (
            ", ".join(f"{names[place][:30]} = {at[place]:.2g}" for place in others)
            if len(others) <= 4
            else "a typical start"
        )
        ax.set_title("\n".join(textwrap.wrap(f"Slice at {fixed}", 80)), fontsize=9)

    margin = 0.04 * (high - low)
    lines = np.linspace(low - margin, high + margin, _GRID).T[shown]
    across, up = np.meshgrid(lines[0], lines[1] if len(shown) == 2 else [-0.5, 1.5])
    grid = np.tile(at, (across.size, 1))
    for place, values in zip(shown, (across, up), strict=False):
        grid[:, place] = values.ravel()
    handles: list[Any] = []
    can_be_drawn = safe_set.can_evaluate and getattr(found._all_starts, "can_evaluate", True)
    regions = {
        "safe set": (safe_set.bounds is not None, safe_set.holds, _SAFE_SET_COLOUR, FAINT_COLOUR),
        "certified starts": (found.certificate is not None, found.contains, _SET_COLOUR, CERTIFIED_COLOUR),
    }
    for label, (exists, holds, fill, edge) in regions.items():
        if exists and can_be_drawn:
            inside = holds(grid).reshape(across.shape).astype(float)
            ax.contourf(across, up, inside, levels=[0.5, 1.5], colors=[fill])
            if 0 < inside.mean() < 1:
                ax.contour(across, up, inside, levels=[0.5], colors=[edge], linewidths=1.3)
            handles.append(Patch(facecolor=fill, edgecolor=edge, label=label))

    x = points[:, shown[0]]
    y = points[:, shown[1]] if len(shown) == 2 else failed + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
    handles.append(ax.scatter(x[~failed], y[~failed], 4, SAFE_COLOUR, alpha=0.35, linewidths=0, label="safe episode"))
    handles.append(
        ax.scatter(x[failed], y[failed], 14, FAILED_COLOUR, marker="x", linewidths=0.8, label="failed episode")
    )
    ax.set_xlabel(names[shown[0]])
    if len(shown) == 2:
        ax.set_ylabel(names[shown[1]])
    else:
        ax.set_yticks([0, 1], ["safe", "failed"])
    ax.legend(
        handles=handles,
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.13),
        ncols=4,
        fontsize=9,
        columnspacing=1,
    )
    return ax
