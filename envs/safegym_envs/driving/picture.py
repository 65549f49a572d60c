"""A view of the road from above, drawn with NumPy alone."""

import numpy as np

from safegym.utils.validation import Array

_WIDTH, _PIXELS_A_METRE, _EGO_FRONT, _CAR_LENGTH = 640, 20, 160, 94
_GRASS, _ASPHALT, _PAINT = (226, 234, 222), (84, 88, 94), (240, 240, 240)
_EGO, _LEADER, _GLASS = (52, 132, 220), (240, 158, 50), (30, 42, 58)
_SAFE, _UNSAFE = (150, 205, 160), (226, 130, 122)


def draw_road(positions: Array, gauges: Array) -> Array:
    """The cars, and below them a gauge for each coordinate, whose green part is from 0 to 1."""
    image = np.full((120 + 24 * len(gauges), _WIDTH, 3), _GRASS, dtype=np.uint8)

    def fill(top: int, bottom: int, left: float, right: float, colour: tuple[int, int, int]) -> None:
        image[top:bottom, int(np.clip(left, 0, _WIDTH)) : int(np.clip(right, 0, _WIDTH))] = colour

    fill(12, 108, 0, _WIDTH, _ASPHALT)
    for dash in np.arange(-(positions[0] % 6), 33, 6) * _PIXELS_A_METRE:
        fill(18, 21, dash, dash + 60, _PAINT)
        fill(99, 102, dash, dash + 60, _PAINT)
    rears = [_EGO_FRONT - _CAR_LENGTH, *(_EGO_FRONT + (positions[1:] - positions[0]) * _PIXELS_A_METRE)]
    for rear, colour in zip(rears, (_EGO, _LEADER), strict=False):
        fill(42, 78, rear, rear + _CAR_LENGTH, colour)
        fill(46, 74, rear + 56, rear + 70, _GLASS)
    for index, gauge in enumerate(gauges):
        top, needle = 120 + 24 * index, 120 + 400 * np.clip(gauge, -0.2, 1.2)
        fill(top + 3, top + 13, 40, 600, _UNSAFE)
        fill(top + 3, top + 13, 120, 520, _SAFE)
        fill(top, top + 16, needle - 2, needle + 2, _GLASS)
    return image
