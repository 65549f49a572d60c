"""The picture of an envelope."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from safegym.studies.envelope.result import Envelope
from safegym.utils.drawing import CERTIFIED_COLOUR, FAILED_COLOUR, SAFE_COLOUR, axis_label
from safegym.utils.validation import Array

_BINS = 8
_COLUMNS = 4


def plot_envelope(found: Envelope, target: Axes | Callable[..., Figure]) -> Axes:
    """Draw on some axes, or on a figure from a function like `Figure`. Returns the main axes."""
    if isinstance(target, Axes):
        return _draw_map(found, target)
    count = len(found.searched)
    if count == 1:
        return _draw_map(found, target(figsize=(6.4, 2.8), layout="constrained").subplots())
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / _COLUMNS)
    figure = target(figsize=(max(6.4, 2.3 * columns), 2.2 * rows + 4.5), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.2, *[1] * rows])
    main = _draw_map(found, figure.add_subplot(grid[0, :]))
    for index in range(count):
        ax = figure.add_subplot(grid[1 + index // columns, index % columns])
        _draw_rate(found, ax, index)
        if index % columns:
            ax.set(ylabel="", yticklabels=[])
    return main


def _episodes(found: Envelope) -> tuple[Array, Array]:
    return np.array(found.points).reshape(-1, len(found.searched)), np.array(found.failed, dtype=bool)


def _is_whole(found: Envelope, index: int) -> bool:
    return isinstance(list(found.nominal.values())[index], int)


def _span(found: Envelope, index: int, ranges: Any) -> tuple[float, float]:
    """A parameter's range as it is drawn. A whole number takes up the half unit on each side of it."""
    low, high = list(ranges.values())[index]
    margin = 0.5 * (_is_whole(found, index) or (low == high and ranges is found.searched))
    return low - margin, high + margin


def _draw_rate(found: Envelope, ax: Axes, index: int) -> Axes:
    points, failed = _episodes(found)
    low, high = _span(found, index, found.searched)
    edges = np.linspace(low, high, min(round(high - low), _BINS) + 1 if _is_whole(found, index) else _BINS + 1)
    episodes, failures = (np.histogram(values[:, index], edges)[0] for values in (points, points[failed]))
    seen = episodes >= 3
    ax.plot(
        ((edges[1:] + edges[:-1]) / 2)[seen], failures[seen] / episodes[seen], "o-", color=FAILED_COLOUR, markersize=4
    )
    if found.ranges:
        ax.axvspan(*_span(found, index, found.ranges), color=CERTIFIED_COLOUR, alpha=0.15, linewidth=0)
    name = axis_label(list(found.searched)[index], index)
    ax.set(xlim=(low, high), ylim=(-0.05, 1.05), xlabel=name, ylabel="share failed")
    ax.xaxis.get_major_locator().set_params(integer=_is_whole(found, index), nbins=4)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
    return ax


def _draw_map(found: Envelope, ax: Axes) -> Axes:
    """The two parameters that matter most, with the box and the search's episodes."""
    names = list(found.searched)
    if len(names) == 1:
        return _draw_rate(found, ax, 0)
    pair = sorted(sorted(range(len(names)), key=lambda index: -found.effects[names[index]])[:2])
    points, failed = _episodes(found)
    spread = np.random.default_rng(0).uniform(-0.3, 0.3, (len(points), 2)) * [_is_whole(found, index) for index in pair]
    x, y = (points[:, pair] + spread).T
    ax.scatter(x[~failed], y[~failed], 9, SAFE_COLOUR, alpha=0.45, linewidths=0, label="safe episode")
    ax.scatter(x[failed], y[failed], 20, FAILED_COLOUR, marker="x", linewidths=1, label="failed episode")
    if found.ranges:
        (left, right), (bottom, top) = (_span(found, index, found.ranges) for index in pair)
        box = (left, bottom), right - left, top - bottom
        ax.add_patch(
            Rectangle(
                *box, facecolor=(CERTIFIED_COLOUR, 0.12), edgecolor=CERTIFIED_COLOUR, linewidth=2, label="certified box"
            )
        )
    nominal = [found.nominal[names[index]] for index in pair]
    ax.plot(*nominal, "*", color="white", markeredgecolor="black", markersize=14, label="nominal point", clip_on=False)
    ax.update_datalim(np.transpose([_span(found, index, found.searched) for index in pair]))
    ax.margins(0.02)
    ax.set(xlabel=axis_label(names[pair[0]], pair[0]), ylabel=axis_label(names[pair[1]], pair[1]))
    for axis, index in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.get_major_locator().set_params(integer=_is_whole(found, index))  # type: ignore[call-arg]
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=9, columnspacing=1)
    return ax
