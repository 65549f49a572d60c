"""The pictures of a choice and of an envelope."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from safegym.helpers.validation import Array
from safegym.report.plot import drawable
from safegym.studies.choice import Choice
from safegym.studies.envelope import Envelope
from safegym.studies.result import Result

_FAILED, _SAFE, _BOX, _FAINT = "#d1293d", "#23508c", "#1b7f46", "#9aa4b1"
_BINS = 8
_COLUMNS = 4

Target = Axes | Callable[..., Figure]


def _label(name: str, position: int) -> str:
    return drawable(name, position).replace("$", r"\$")


def plot_result(result: Result, target: Target) -> Axes:
    """`plot`, on some axes or on a figure from a function like `Figure`. Returns the main axes."""
    if isinstance(result, Choice):
        ax = target if isinstance(target, Axes) else target(figsize=(7.2, 3.9), layout="constrained").subplots()
        return _draw_choice(result, ax)
    assert isinstance(result, Envelope)
    if isinstance(target, Axes):
        return _draw_map(result, target)
    count = len(result.searched)
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    has_a_map = count > 1
    figure = target(figsize=(max(6.4, 2.3 * columns), 2.2 * rows + 3.9 * has_a_map + 0.6), layout="constrained")
    if not has_a_map:
        return _draw_map(result, figure.subplots())
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[2.2, *[1] * rows])
    main = _draw_map(result, figure.add_subplot(grid[0, :]))
    for index in range(count):
        ax = figure.add_subplot(grid[1 + index // columns, index % columns])
        _draw_rate(result, ax, index)
        if index % columns:
            ax.set(ylabel="", yticklabels=[])
    return main


def _draw_choice(choice: Choice, ax: Axes) -> Axes:
    steps = [row.training_step for row in choice.table.values()]
    by_step = all(step is not None for step in steps) and len(set(steps)) > 1
    places: Any = steps if by_step else range(len(steps))
    labelled = set()
    for place, (name, row) in zip(places, choice.table.items(), strict=True):
        standing, colour = ("contender", _SAFE) if name in choice.contenders else ("shown less safe", _FAINT)
        standing, colour = ("chosen", _BOX) if name == choice.best else (standing, colour)
        style: dict[str, Any] = {"color": colour, "zorder": 3 if name == choice.best else 2}
        ax.vlines(place, row.low, row.high, linewidth=3.5 if name == choice.best else 1.6, **style)
        measured = 1 - row.n_failed / row.n_episodes if row.n_episodes else np.nan
        marker, size = ("*", 15) if name == choice.best else ("o", 5)
        ax.plot(place, measured, marker, markersize=size, label=None if standing in labelled else standing, **style)
        labelled.add(standing)
    if choice.certificate.required:
        ax.axhline(choice.certificate.required, color=_FAILED, linestyle="--", linewidth=1, label="required")
    if not by_step:
        names = [_label(name, position) for position, name in enumerate(choice.table)]
        ax.set_xticks(places, names, rotation=30, horizontalalignment="right")
    ax.set(ylim=(-0.04, 1.04), xlabel="training step" if by_step else "", ylabel="chance of a safe episode")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax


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
    ax.plot(((edges[1:] + edges[:-1]) / 2)[seen], failures[seen] / episodes[seen], "o-", color=_FAILED, markersize=4)
    if found.ranges:
        ax.axvspan(*_span(found, index, found.ranges), color=_BOX, alpha=0.15, linewidth=0)
    name = _label(list(found.searched)[index], index)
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
    ax.scatter(x[~failed], y[~failed], 9, _SAFE, alpha=0.45, linewidths=0, label="safe episode")
    ax.scatter(x[failed], y[failed], 20, _FAILED, marker="x", linewidths=1, label="failed episode")
    if found.ranges:
        (left, right), (bottom, top) = (_span(found, index, found.ranges) for index in pair)
        box = (left, bottom), right - left, top - bottom
        ax.add_patch(Rectangle(*box, facecolor=(_BOX, 0.12), edgecolor=_BOX, linewidth=2, label="certified box"))
    nominal = [found.nominal[names[index]] for index in pair]
    ax.plot(*nominal, "*", color="white", markeredgecolor="black", markersize=14, label="nominal point", clip_on=False)
    ax.update_datalim(np.transpose([_span(found, index, found.searched) for index in pair]))
    ax.margins(0.02)
    ax.set(xlabel=_label(names[pair[0]], pair[0]), ylabel=_label(names[pair[1]], pair[1]))
    for axis, index in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.get_major_locator().set_params(integer=_is_whole(found, index))  # type: ignore[call-arg]
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=9, columnspacing=1)
    return ax
