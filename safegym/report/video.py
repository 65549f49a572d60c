"""An episode's frames as a GIF, with the live bound drawn on each."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from safegym.stats.rounding import round_down
from safegym.utils.validation import Array

_WIDTH, _BAR = 480, 46
_GOOD, _LOW, _BAD = (45, 125, 70), (214, 142, 24), (180, 35, 50)


def shrunk(frame: Array) -> Image.Image:
    """A rendered frame at the width of the video."""
    image = Image.fromarray(np.ascontiguousarray(frame, dtype=np.uint8)).convert("RGB")
    return image.resize((_WIDTH, max(1, round(image.height * _WIDTH / image.width))))


def gif(frames: Sequence[tuple[int, Image.Image]], bounds: Array, failed: bool, steps_a_second: float) -> bytes:
    """The frames, each with its step's number, over a bar that shows that step's bound."""
    font, pages = ImageFont.load_default(16), []
    stride = max(1, round(steps_a_second / 25))  # browsers slow down frames that are any shorter
    for step, frame in list(frames)[::-stride][::-1]:
        page = Image.new("RGB", (_WIDTH, frame.height + _BAR), "white")
        page.paste(frame)
        draw, bound, top = ImageDraw.Draw(page), float(bounds[step]), frame.height
        outcome = ("  FAILED" if failed else "  ended safely") if step == len(bounds) - 1 else ""
        draw.text(
            (8, top + 4),
            f"step {step}    bound {round_down(bound, 3)}{outcome}",
            fill=_BAD if failed and outcome else "black",
            font=font,
        )
        draw.rectangle((8, top + 28, _WIDTH - 8, top + 40), fill=(225, 228, 232))
        colour = _GOOD if bound >= 0.9 else _LOW if bound >= 0.5 else _BAD
        draw.rectangle((8, top + 28, 12 + bound * (_WIDTH - 20), top + 40), fill=colour)
        pages.append(page)
    durations: Any = [1000 * stride / steps_a_second] * (len(pages) - 1) + [1500]
    buffer = io.BytesIO()
    pages[0].save(buffer, "GIF", save_all=True, append_images=pages[1:], duration=durations, loop=0)
    return buffer.getvalue()
