"""Watching whether a batched env begins a new episode after an ending, and whether its wrappers see the last step."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym.simulators.base import LAST_OBSERVATION_KEYS
from safegym.utils.arrays import to_numpy
from safegym.utils.validation import Array

_ENOUGH_ENDINGS = 50


class AutoresetWatch:
    """Counts the endings whose flag is still up one step later, as it is in an env that never resets itself."""

    def __init__(self, size: int) -> None:
        self._ages = np.zeros(size, dtype=int)
        self._terminated = np.zeros(size, dtype=bool)
        self._truncated = np.zeros(size, dtype=bool)
        self._terminations = 0
        self._truncations = 0
        self._repeated_terminations = 0
        self._repeated_truncations = 0
        self._first_steps = 0
        self._first_step_endings = 0

    def after_reset(self, mask: Array | None) -> None:
        """Note that these slots were reset, or all."""
        slots = slice(None) if mask is None else mask
        self._ages[slots] = 0
        self._terminated[slots] = False
        self._truncated[slots] = False

    def after_step(self, terminated: Array, truncated: Array) -> None:
        """Note the flags of a step."""
        if self.has_seen_enough:
            return
        self._terminations += int(np.count_nonzero(self._terminated))
        self._truncations += int(np.count_nonzero(self._truncated))
        self._repeated_terminations += int(np.count_nonzero(self._terminated & terminated))
        self._repeated_truncations += int(np.count_nonzero(self._truncated & truncated))
        is_first = self._ages == 0
        self._first_steps += int(np.count_nonzero(is_first))
        self._first_step_endings += int(np.count_nonzero(is_first & (terminated | truncated)))
        self._ages += 1
        self._terminated = terminated.copy()
        self._truncated = truncated.copy()

    @property
    def has_seen_enough(self) -> bool:
        """Whether the env has plainly begun anew after its endings."""
        are_enough = self._truncations > 0 or self._terminations >= _ENOUGH_ENDINGS
        return are_enough and not (self._repeated_truncations or self._repeated_terminations)

    @property
    def awaits_a_step(self) -> bool:
        """Whether one more step would tell."""
        return not (self.has_seen_enough or self.never_resets) and bool((self._terminated | self._truncated).any())

    @property
    def never_resets(self) -> bool:
        """Whether flags stay up, although an episode seldom ends at its first step."""
        if self._first_step_endings > self._first_steps / 2:
            return False
        stays_truncated = self._repeated_truncations > 0.9 * self._truncations
        stays_terminated = self._repeated_terminations > max(2, 0.9 * self._terminations)
        return stays_truncated or stays_terminated


class LastObservationTap:
    """Keeps what the base of a batched env gave at its latest step that held a last observation."""

    def __init__(self) -> None:
        self.observations: Any = None
        self.info: Any = None

    def _keep(self, result: Any) -> None:
        info = result[-1]
        rows = [info] if isinstance(info, Mapping) else info
        kept = [{key: row[key] for key in LAST_OBSERVATION_KEYS if key in (row or ())} for row in rows]
        self.info = None
        if any(kept):  # copied, since a wrapper may write into them
            self.observations = copy.deepcopy(to_numpy(result[0]))
            self.info = copy.deepcopy(kept[0] if isinstance(info, Mapping) else kept)

    @contextlib.contextmanager
    def installed(self, base: Any, method: str) -> Iterator[None]:
        """Listen to a method of the base env for a block."""
        earlier = vars(base).get(method)
        step = getattr(base, method)

        def listening(*arguments: Any, **keywords: Any) -> Any:
            result = step(*arguments, **keywords)
            self._keep(result)
            return result

        vars(base)[method] = listening
        try:
            yield
        finally:
            del vars(base)[method]
            if earlier is not None:
                vars(base)[method] = earlier
