"""Telling the user how far a run has come, and how long it will take."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_MEASURED_SECONDS = 3.0
_ANNOUNCED_SECONDS = 20.0


def progress_bar(progress: bool | None, total: float | None, name: str, unit: str) -> "tqdm[Any]":
    """A bar on stderr: always, never, or for None on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(total=total, desc=name, unit=unit, disable=hidden, leave=False, file=sys.stderr, smoothing=0)


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


@contextlib.contextmanager
def announcing_the_time(steps_done: Callable[[], float], steps_in_all: Callable[[], float]) -> Iterator[None]:
    """Print one line with the time that a long run will take, as soon as its pace is known."""
    done = threading.Event()
    at_start = steps_done()

    def announce() -> None:
        while steps_done() == at_start:  # workers take a while to start
            if done.wait(0.2):
                return
        began, first = time.monotonic(), steps_done()
        while not done.wait(_MEASURED_SECONDS):
            pace = (steps_done() - first) / (time.monotonic() - began)
            seconds = (steps_in_all() - (steps_done() - at_start)) / pace if pace else 0
            if seconds > _ANNOUNCED_SECONDS:
                remedy = "Ctrl-C gives the result of the episodes so far; --budget or Episodes(budget=) shortens it."
                tqdm.write(f"safegym: about {duration(seconds)} to go. {remedy}", file=sys.stderr)
                return

    thread = threading.Thread(target=announce, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
