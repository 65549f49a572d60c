"""Recording a setting as plain data, and saying in words how two records of one differ."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.introspection.fingerprints import fingerprint
from safegym.utils.arrays import to_numpy

_MOST_SHOWN = 16  # numbers
_DIGEST = re.compile("[0-9a-f]{16,}")


def recorded_value(value: Any, keep_text: bool = True) -> Any:
    """A number or text as it is. Anything else becomes its fingerprint, with its numbers in words if it has some."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int) or (keep_text and isinstance(value, str)):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    record = {"fingerprint": fingerprint(value)[:16]}
    if shown := _numbers_in_words(value):
        record["shown"] = shown
    return record


def _numbers_in_words(value: Any) -> str | None:
    if not (isinstance(value, float | list | tuple) or hasattr(type(value), "__dlpack__")):
        return None
    try:
        numbers = np.asarray(to_numpy(value))
    except (TypeError, ValueError, RuntimeError):  # its rows differ in length, or are no numbers
        return None
    if numbers.dtype.kind not in "fiub":
        return None
    if numbers.size <= _MOST_SHOWN:
        return repr(numbers.tolist())
    with np.errstate(all="ignore"):
        return f"{numbers.size:,} numbers with the mean {numbers.mean():.6g}"


def _is_fingerprint(record: Any) -> bool:
    return isinstance(record, Mapping) and "fingerprint" in record


def same_setting(first: Any, second: Any) -> bool:
    """Whether two records are of one value. An older record has a fingerprint and no words."""
    if _is_fingerprint(first) and _is_fingerprint(second):
        return bool(first["fingerprint"] == second["fingerprint"])
    return bool(first == second)


def _in_words(record: Any) -> str | None:
    if _is_fingerprint(record):
        return record.get("shown") or record.get("name")  # type: ignore[no-any-return]
    if isinstance(record, str) and _DIGEST.fullmatch(record):
        return None
    if isinstance(record, Mapping):
        return ", ".join(f"{name}: {_in_words(part) or 'a function'}" for name, part in record.items())[:300]
    return f"{record!r:.300}"


def setting_difference(name: str, recorded: Any, actual: Any) -> str:
    """A setting and both of its values, as in "gain=0.5, not 1.5". A fingerprint tells a reader nothing."""
    both_are_groups = all(isinstance(side, Mapping) and not _is_fingerprint(side) for side in (recorded, actual))
    if both_are_groups and recorded.keys() == actual.keys():
        key = next(key for key in recorded if recorded[key] != actual[key])
        return setting_difference(f"{name}.{key}", recorded[key], actual[key])
    before = _in_words(recorded)
    now = _in_words(actual)
    if before and now and before != now:
        return f"{name}={before}, not {now}"
    if now and not before:
        return f"another {name} than {now}"
    if before and not now:
        return f"{name}={before}, which has changed"
    return "other code" if name == "code" else f"other code or numbers in {name}"
