"""A PID's memory as coordinates, which join the plant's in a certified state."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.policies.pid import PID
from safegym.problem.sets import Box
from safegym.utils.validation import Array

INTEGRAL = "integral"
ERROR_CHANGE = "change of the error"
LAST_ERROR = "last error"

Term = tuple[int, str]  # a loop, and one of the three names above


def terms_of(pid: PID, loops: int, noisy_sensor: bool) -> list[Term]:
    """The parts of a PID's memory that its next action depends on, loop by loop.

    The last error nearly equals the present one, so its change is the better coordinate. But that change holds the
    present reading's noise, which each draw takes anew. A noisy sensor therefore needs the last error itself.
    """
    integral_gains = np.broadcast_to(pid.ki, loops)
    derivative_gains = np.broadcast_to(pid.kd, loops)
    terms = []
    for loop in range(loops):
        has_integral = integral_gains[loop] != 0
        if has_integral:
            terms.append((loop, INTEGRAL))
        integral_is_last_error = has_integral and pid.window == 2
        if derivative_gains[loop] != 0 and not integral_is_last_error:
            terms.append((loop, LAST_ERROR if noisy_sensor else ERROR_CHANGE))
    return terms


def names_of_terms(terms: Sequence[Term], loops: int) -> list[str]:
    """A label for each coordinate."""
    if loops == 1:
        return [name for _, name in terms]
    return [f"{name} (loop {loop})" for loop, name in terms]


def coordinates_of(pid: PID, terms: Sequence[Term], errors: Array, memory: Array) -> Array:
    """The coordinates of some rows of memory, with which the PID is about to act on these errors."""
    values = {
        INTEGRAL: pid.dt * pid.summed_errors(memory).sum(axis=1),
        ERROR_CHANGE: errors - memory[:, 0],
        LAST_ERROR: memory[:, 0],
    }
    coordinates = np.empty((len(errors), len(terms)))
    for column, (loop, name) in enumerate(terms):
        coordinates[:, column] = values[name][:, loop]
    return coordinates


@dataclasses.dataclass(frozen=True)
class MemoryRange:
    """The box from which a PID's memory is drawn, and what each of its coordinates is."""

    terms: Sequence[Term]
    names: Sequence[str]
    box: Box

    def to_dict(self) -> dict[str, Any]:
        """The range as a certificate and a run folder record it."""
        return {
            "terms": [list(term) for term in self.terms],
            "names": list(self.names),
            "low": self.box.low.tolist(),
            "high": self.box.high.tolist(),
        }

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "MemoryRange":
        """The inverse of `to_dict`."""
        terms = [(loop, name) for loop, name in stored["terms"]]
        return MemoryRange(terms, list(stored["names"]), Box(stored["low"], stored["high"]))

    def memory_at(self, pid: PID, observations: Any, coordinates: Array) -> Array:
        """Rows of memory that have these coordinates when the PID is given these observations."""
        errors = pid.errors(observations)
        memory = np.zeros((len(errors), pid.window or 2, errors.shape[1]))
        for column, (loop, name) in enumerate(self.terms):
            values = coordinates[:, column]
            if name == INTEGRAL:
                memory[:, 0, loop] = values / pid.dt
                continue
            last_error = values if name == LAST_ERROR else errors[:, loop] - values
            memory[:, 1, loop] = memory[:, 0, loop] - last_error  # so that the sum stays as it is
            memory[:, 0, loop] = last_error
        return memory


class MemoryFollower:
    """Works out a PID's memory in each of some envs, from the observations that the PID is given there."""

    def __init__(self, pid: PID, terms: Sequence[Term], size: int) -> None:
        self._pid = pid
        self._terms = terms
        self._size = size
        self._memory: Array = np.empty(0)

    def restart(self, slots: Any, observations: Any) -> None:
        """Begin new episodes in some envs, at these first observations."""
        memory = self._pid.remember(self._pid.errors(observations), None)
        if not self._memory.size:
            self._memory = np.zeros((self._size, *memory.shape[1:]))
        self._memory[slots] = memory

    def advance(self, slots: Any, observations: Any) -> Array:
        """Take the next observations of some envs, and return the coordinates of the memory that meets them."""
        errors = self._pid.errors(observations)
        memory = self._memory[slots]
        self._memory[slots] = self._pid.remember(errors, memory)
        return coordinates_of(self._pid, self._terms, errors, memory)
