"""Times in their usual spellings, as seconds. Only their order and their spacing matter."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from safegym.utils.validation import Array

_DAYS = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_MORE_DAYS = ("%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d %b %Y", "%d-%b-%Y", "%b %d %Y", "%a %d %b %Y", "%d %B %Y", "")
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M:%S.%f %p", "%I:%M %p", "%H:%M:%S %z", "")
_SAMPLED = 200


def _seconds(moment: datetime.datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()


def _iso(text: str) -> float:
    return _seconds(datetime.datetime.fromisoformat(text if "-" in text[:5] else f"2000-01-01 {text}"))


def _spelt(spelling: str) -> Callable[[str], float]:
    def read(text: str) -> float:
        plain = re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace(",", "").removesuffix(" UTC").removesuffix(" GMT")
        return _seconds(datetime.datetime.strptime(plain, spelling))

    return read


def _read_all(read: Callable[[str], float], texts: Sequence[str]) -> Array | None:
    try:
        return np.array([read(text.strip()) for text in texts])
    except ValueError:
        return None


def seconds_of(texts: Sequence[str]) -> Array | None:
    """The times that some texts spell, or None if no one spelling fits them all.

    Where day and month could be either way round, the reading in which the log spans the least time is taken.
    """
    if (iso := _read_all(_iso, texts)) is not None:
        return iso
    sample, found = texts[:: max(1, len(texts) // _SAMPLED)], []
    for day, clock in itertools.product((*_DAYS, *_MORE_DAYS), _CLOCKS):
        read = _spelt(f"{day} {clock}".strip())
        if _read_all(read, sample) is not None and (seconds := _read_all(read, texts)) is not None:
            found.append(seconds)
    return min(found, key=np.ptp, default=None)
