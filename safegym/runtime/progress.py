"""Telling the user how far a run has come, and how long it will take."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

_MEASURED_SECONDS = 3.0
_ANNOUNCED_SECONDS = 20.0


class _Bar(tqdm):  # type: ignore[type-arg]
    monitor_interval = 0  # tqdm would leave a thread of its own running


def progress_bar(progress: bool | None, total: float | None, name: str, unit: str) -> "tqdm[Any]":
    """A bar on stderr: always, never, or for None on a terminal."""
    hidden = None if progress is None else not progress
    return _Bar(total=total, desc=name, unit=unit, disable=hidden, leave=False, file=sys.stderr, smoothing=0)


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


class TimeEstimate:
    """Prints one line with the time that a long run will take, as soon as its pace is known.

    Args:
        steps_taken: Gives a count that rises with each step.
        steps_in_all: Gives about how many steps the run will take.
    """

    def __init__(self, steps_taken: Callable[[], float], steps_in_all: Callable[[], float]) -> None:
        self._steps_taken = steps_taken
        self._steps_in_all = steps_in_all
        self._steps_at_start = steps_taken()
        self._first_seen: tuple[float, float] | None = None  # the time and the count, once workers have started
        self._next_look = 0.0

    def update(self) -> None:
        """Call this often while the run goes on."""
        now = time.monotonic()
        if now < self._next_look:
            return
        taken = self._steps_taken() - self._steps_at_start
        if not taken:
            return
        self._next_look = now + _MEASURED_SECONDS
        if self._first_seen is None:
            self._first_seen = now, taken
            return
        pace = (taken - self._first_seen[1]) / (now - self._first_seen[0])
        seconds_left = (self._steps_in_all() - taken) / pace if pace else 0
        if seconds_left > _ANNOUNCED_SECONDS:
            remedy = "Ctrl-C gives the result of the episodes so far; --budget or Episodes(budget=) shortens it."
            tqdm.write(f"safegym: about {duration(seconds_left)} to go. {remedy}", file=sys.stderr)
            self._next_look = math.inf
