"""One step, as a failure condition sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.utils.validation import Array

FIELDS = ("obs", "action", "reward", "terminated", "truncated", "info", "state")


@dataclass(frozen=True)
class NoEnv:
    """Stands for `step.env` where there is none to give, and says why."""

    reason: str


@dataclass(slots=True)
class Step:
    """What the user's own loop sees of a step, and the state that it reached.

    After a reset, `action` and `reward` are None.

    Attributes:
        batched: Whether every field has one row for each of many steps. `info` is then as in a Gymnasium vector env,
            where a mask `_key` says which rows have `key`.
        env: The env that took the step, or in a batch an array of them. A log has None.
        lost: Whether `obs` and `state` are not the step's own, since the env had already reset itself.
        live: In a batch, the rows that belong to an episode. None means all.
        past: What conditions need to know of the episode so far. `Past` fills it in.
        true_obs: The observation before `Vary` added sensor noise to `obs`, if it did. Conditions read this one.
    """

    obs: Any
    action: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: Any
    state: Array
    batched: bool = False
    env: Any = None
    lost: Any = False
    live: Array | None = None
    past: dict[str, Any] | None = None
    true_obs: Any = None

    def row(self, index: Any) -> "Step":
        """One step of a batch."""
        step = Step(*(_row(getattr(self, name), index) for name in FIELDS))
        step.env = _row(self.env, index)
        step.lost = _row(self.lost, index)
        step.past = _row(self.past, index)
        return step

    def live_rows(self) -> Array:
        """The mask of a batch's rows that belong to an episode."""
        return np.ones(len(self.state), dtype=bool) if self.live is None else self.live


def _row(value: Any, index: int) -> Any:
    if isinstance(value, Mapping):
        masks = {f"_{key}" for key in value}
        present = (key for key in value if key not in masks and (f"_{key}" not in value or value[f"_{key}"][index]))
        return {key: _row(value[key], index) for key in present}
    if isinstance(value, tuple):
        return tuple(_row(part, index) for part in value)
    return value[index] if isinstance(value, np.ndarray) and value.ndim else value
