"""One step, as a failure condition sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.helpers.validation import Array


@dataclass(slots=True)
class Step:
    """What the user's own loop sees of a step, and the state that it reached.

    After a reset, `action` and `reward` are None. With `batched`, every field has one row for each of many steps.
    """

    obs: Any
    action: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: Any
    state: Array
    batched: bool = False

    def row(self, index: int) -> "Step":
        """One step of a batch."""
        return Step(*(_row(getattr(self, name), index) for name in FIELDS))


def _row(value: Any, index: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _row(part, index) for key, part in value.items()}
    return value[index] if isinstance(value, np.ndarray) else value


FIELDS = ("obs", "action", "reward", "terminated", "truncated", "info", "state")
