"""A picture of a state in its safe set, drawn with NumPy alone."""

import numpy as np

from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_SIZE = 256
_DOT_RADIUS = 5
_SHOWN_WIDTHS = 1.3  # of the safe set
_UNSAFE = (244, 226, 224)
_SAFE = (208, 232, 212)
_DOT = (35, 80, 140)
_DOT_OUTSIDE = (200, 30, 50)


def draw_state(state: Array, safe_set: SafeSet, window: tuple[Array, Array] | None = None) -> Array:
    """The state as a dot, on the slice of the safe set through it along the first two coordinates.

    Args:
        window: The corners of what to show. None takes those of the safe set.
    """
    window = window or safe_set.bounds
    assert window is not None
    low, high = window
    centre = (low + high) / 2
    reach = _SHOWN_WIDTHS * (high - low) / 2
    across, up = np.meshgrid(np.linspace(-1, 1, _SIZE), np.linspace(1, -1, _SIZE))

    points = np.tile(state, (_SIZE * _SIZE, 1))
    for coordinate, offsets in zip(range(len(state)), (across, up), strict=False):
        points[:, coordinate] = centre[coordinate] + reach[coordinate] * offsets.ravel()
    is_safe = safe_set.holds(points).reshape(_SIZE, _SIZE, 1)
    image = np.where(is_safe, _SAFE, _UNSAFE).astype(np.uint8)

    place = np.append(np.clip(np.nan_to_num((state - centre) / reach), -1, 1), 0)
    in_dot = np.hypot(across - place[0], up - place[1]) <= 2 * _DOT_RADIUS / _SIZE
    image[in_dot] = _DOT if safe_set.holds_one(state) else _DOT_OUTSIDE
    return image
