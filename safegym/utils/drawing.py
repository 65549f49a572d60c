"""What all plots share. Matplotlib is imported only when one is drawn, which keeps it out of `import safegym`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from safegym.utils.validation import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAILED_COLOUR = "#d1293d"
SAFE_COLOUR = "#23508c"
CERTIFIED_COLOUR = "#1b7f46"
FAINT_COLOUR = "#9aa4b1"
_BINS = 6


def new_figure(**options: Any) -> "Figure":
    """A figure that no window shows."""
    from matplotlib.figure import Figure

    return Figure(**options)


def pyplot_figure(**options: Any) -> "Figure":
    """A figure that `plt.show` and notebooks show."""
    from matplotlib import pyplot

    return pyplot.figure(**options)


def drawable(name: str, position: int) -> str:
    """A coordinate's name, or its position where the font lacks some of its letters."""
    from matplotlib import font_manager

    known = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    return name if all(ord(letter) in known for letter in name) else f"coordinate {position + 1}"


def axis_label(name: str, position: int) -> str:
    """A user's name as a label, in which a dollar sign starts no mathematics."""
    return drawable(name, position).replace("$", r"\$")


def most_telling(points: Array, marked: Array) -> list[int]:
    """The two coordinates along which the share of marked points varies most."""

    def effect(coordinate: int) -> float:
        groups = np.array_split(marked[np.argsort(points[:, coordinate], kind="stable")], min(_BINS, len(marked)))
        return float(np.var([group.mean() for group in groups]))

    return sorted(sorted(range(points.shape[1]), key=effect, reverse=True)[:2])
