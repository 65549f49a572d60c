"""The bound as a curve, a map or slices, with Matplotlib."""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from safegym.certificates.base import Certificate
from safegym.errors import ArgumentError
from safegym.methods.paper.polynomials import box_around
from safegym.problem.provenance import shown_names
from safegym.utils.drawing import drawable
from safegym.utils.validation import Array, integer, show_state, state_rows

# The same levels on every map, so that two can be compared. They crowd toward 1, where the bounds do.
_LEVELS = (0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 0.999, 1)
_GRID = 241
_EXIT, _PATH, _CURVE = "#e4003a", "#ffffff", "#23508c"
_OUTLINED = [withStroke(linewidth=3.2, foreground="#1a1a1a")]


def _window(certificate: Certificate) -> tuple[Array, Array]:
    seen = np.vstack([certificate.sample_states, certificate.counterexamples, certificate.least_safe_states])
    return box_around(certificate.safe_set.bounds, seen)


def _typical_state(certificate: Certificate) -> Array:
    """The middle of the safe set if states are uniform, and else the sampled state that is nearest to the median."""
    low, high = _window(certificate)
    states = certificate.sample_states
    if certificate.provenance["states"]["kind"] == "uniform" and certificate.safe_set.contains((low + high) / 2):
        return np.asarray((low + high) / 2)
    return np.asarray(states[np.abs((states - np.median(states, axis=0)) / (high - low)).sum(axis=1).argmin()])


def _by_variation(certificate: Certificate, at: Array) -> list[int]:
    """The coordinates, from the one along which the bound varies most on a line through `at`."""
    low, high = _window(certificate)

    def variation(coordinate: int) -> float:
        line = np.tile(at, (41, 1))
        line[:, coordinate] = np.linspace(low[coordinate], high[coordinate], len(line))
        return float(np.std(certificate.safety_bound(np.vstack([at, line[certificate.safe_set.holds(line)]]))).round(9))

    return sorted(range(len(at)), key=variation, reverse=True)


def _slices(certificate: Certificate, at: Array) -> Sequence[Sequence[int]]:
    """The pairs of coordinates along which the bound varies most, on slices through `at`."""
    if len(at) <= 2:
        return [range(len(at))]
    return list(itertools.combinations(sorted(_by_variation(certificate, at)[:3]), 2))


class _Panel(NamedTuple):
    """One curve or map: the coordinates that it shows, and the state that fixes the others."""

    certificate: Certificate
    shown: Sequence[int]
    at: Array
    paths: list[Array]
    title: str = ""


def _memory_panel(filled: Certificate, dimension: int) -> _Panel:
    """The bound over the plant's coordinate and the memory's that matter most."""
    at = _typical_state(filled)
    ranked = _by_variation(filled, at)
    of_plant = next(coordinate for coordinate in ranked if coordinate < dimension)
    of_memory = next(coordinate for coordinate in ranked if coordinate >= dimension)
    return _Panel(filled, [of_plant, of_memory], at, [], "Memory filled")


def draw_map(ax: Axes, bound: Callable[[Array], Array], low: Array, high: Array) -> Any:
    """Fill contours of `bound`, which takes rows of two coordinates and is NaN outside the safe set."""
    xs, ys = np.meshgrid(*np.linspace(low, high, _GRID).T)
    values = bound(np.column_stack([xs.ravel(), ys.ravel()])).reshape(xs.shape)
    colours = matplotlib.colormaps["viridis"]
    # A band holds its lower edge, so that a bound of exactly 0.95 reads as "0.95 or more".
    shown = np.ma.masked_invalid(np.minimum(values + 1e-9, 1))
    contours = ax.contourf(xs, ys, shown, levels=_LEVELS, cmap=colours, norm=BoundaryNorm(_LEVELS, colours.N))
    margin = 0.03 * (high - low)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set_facecolor("#ececec")
    return contours


def add_colour_bar(contours: Any, axes: Sequence[Axes], label: str) -> None:
    """One scale beside the maps."""
    axes[0].figure.colorbar(contours, ax=list(axes), ticks=_LEVELS, format="{x:g}", label=label)


def _label(certificate: Certificate) -> str:
    steps = "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"
    return f"bound on P(safe for {steps})"


def _draw_bound(certificate: Certificate, ax: Axes, shown: Sequence[int], at: Array) -> Any:
    def bound(points: Array) -> Array:
        states = np.tile(at, (len(points), 1))
        states[:, shown] = points
        return np.where(
            certificate.covers(states) & certificate.safe_set.holds(states), certificate.safety_bound(states), np.nan
        )

    low, high = (edge[shown] for edge in _window(certificate))
    if len(shown) == 2:
        return draw_map(ax, bound, low, high)
    seen = np.unique(certificate.sample_states[:, shown])
    if (seen == seen.round()).all():  # a discrete state has no bound between its values
        ax.stem(seen, bound(seen[:, None]), linefmt=_CURVE, basefmt=" ")
    else:
        points = np.linspace(low, high, 4 * _GRID)
        ax.plot(points[:, 0], bound(points), color=_CURVE, linewidth=2)
        ax.fill_between(points[:, 0], bound(points), color=_CURVE, alpha=0.12)
    ax.set(ylim=(-0.04, 1.04), ylabel=_label(certificate))
    ax.grid(alpha=0.3)
    return None


def _draw_states(
    certificate: Certificate, ax: Axes, shown: Sequence[int], paths: list[Array], counterexamples: bool
) -> None:
    def place(states: Array, height: Any) -> tuple[Array, Array]:
        return states[:, shown[0]], states[:, shown[1]] if len(shown) == 2 else height + np.zeros(len(states))

    suffix = " (projected)" if len(shown) < len(certificate.state_names) else ""
    if certificate.provenance["states"]["kind"] != "uniform" and len(shown) == 2:
        style: dict[str, Any] = {"s": 7, "c": "white", "edgecolors": "#333333", "linewidths": 0.4}
        ax.scatter(*place(certificate.sample_states, 0), label=f"sampled states{suffix}", **style)
    if counterexamples and len(certificate.counterexamples):
        style = {"s": 13, "c": _EXIT, "edgecolors": "white", "linewidths": 0.4, "zorder": 3}
        ax.scatter(*place(certificate.counterexamples, 0), label=f"states with an exit{suffix}", **style)
    for index, path in enumerate(paths):
        xs, ys = place(path, certificate.safety_bound(path))
        label = None if index else f"trajectory{suffix}"
        ax.plot(xs, ys, ".-", color=_PATH, markersize=3, linewidth=1.4, path_effects=_OUTLINED, label=label, zorder=4)
        ax.plot(xs[:1], ys[:1], "o", color=_PATH, markersize=5, path_effects=_OUTLINED, zorder=4)


def _annotate(certificate: Certificate, ax: Axes, shown: Sequence[int], at: Array, title: str) -> None:
    names = [drawable(name, position) for position, name in enumerate(shown_names(certificate.provenance))]
    # Names are the user's text, so a dollar sign in one must not start mathematics.
    for axis, coordinate in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        axis.set_label_text(textwrap.shorten(names[coordinate], 60), parse_math=False)
    fixed = [f"{names[index][:30]}={value:.3g}" for index, value in enumerate(at) if index not in shown]
    lines = [] if certificate._has_a_bound else ["Not certified: the bound is 0"]
    if title:
        lines.append(title)
    if fixed:
        listed = ", ".join(fixed) if len(fixed) <= 6 else f"the state {show_state(at)}"
        lines += textwrap.wrap(f"Slice at {listed}", 46)
    ax.set_title("\n".join(lines), fontsize=9, parse_math=False)


def _checked_coordinates(coordinates: Sequence[int], dimension: int) -> list[int]:
    shown = [integer("coordinates", index, 0, dimension - 1) for index in np.ravel(coordinates).tolist()]
    if len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ArgumentError(f"coordinates={coordinates!r} is not allowed: give one index, or two that differ.")
    return shown


def plot_bound(
    certificate: Certificate,
    target: Axes | Callable[..., Figure],
    *,
    trajectories: Sequence[ArrayLike] = (),
    coordinates: Sequence[int] | None = None,
    at: ArrayLike | None = None,
    memory: ArrayLike | None = None,
    counterexamples: bool = True,
) -> Axes:
    """`Certificate.plot`, on some axes or on a figure from a function like `Figure`. Returns the first axes."""
    dimension = len(certificate.state_names)
    if not (dimension and len(certificate.sample_states)):
        raise ArgumentError("This certificate has no states to draw its bound over. Certify with features=.")
    through = _typical_state(certificate) if at is None else state_rows(at, dimension)[0][0]
    if not certificate.safe_set.contains([through])[0]:
        raise ArgumentError(f"at={show_state(through)} is outside {certificate.safe_set}: give a state inside.")
    paths = [state_rows(path, dimension)[0] for path in trajectories]
    views = _slices(certificate, through) if coordinates is None else [_checked_coordinates(coordinates, dimension)]

    filled = certificate.filled_memory
    panels = [_Panel(certificate, view, through, paths) for view in views]
    if memory is not None:
        pair = certificate._with_memory(through, memory)
        assert filled is not None
        if pair.ndim > 1 or not filled.safe_set.holds_one(pair):
            raise ArgumentError(f"memory={memory!r:.100} is not allowed: give one memory in {filled.safe_set}.")
        paths = [certificate._with_memory(path, memory) for path in paths]
        panels = [_Panel(filled, view, pair, paths) for view in views]
    elif filled is not None:
        panels = [panel._replace(title="Memory empty") for panel in panels[:2]]
        panels.append(_memory_panel(filled, dimension))

    if isinstance(target, Axes):
        axes = [target]
    else:
        size = (6.2, 4.9) if len(panels) == 1 else (3.7 * len(panels) + 1, 4.3)
        axes = list(target(figsize=size, layout="constrained").subplots(1, len(panels), squeeze=False)[0])
    for ax, panel in zip(axes, panels, strict=False):
        contours = _draw_bound(panel.certificate, ax, list(panel.shown), panel.at)
        _draw_states(panel.certificate, ax, panel.shown, panel.paths, counterexamples)
        _annotate(panel.certificate, ax, panel.shown, panel.at, panel.title)
    if contours is not None:
        add_colour_bar(contours, axes, _label(certificate))
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            columns = 3 if len(axes) == 1 else 1
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=columns, frameon=False, fontsize=8)
            break
    return axes[0]
