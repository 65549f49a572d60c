"""The bound that a certificate gives at each step of a rollout, and whether such a situation was sampled."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from safegym.certificates.base import Certificate
from safegym.certificates.question import starts_of
from safegym.certificates.state_certificate import StateCertificate
from safegym.draws.memory import first_step_only, wrapper_with_memory
from safegym.errors import SafeGymWarning
from safegym.models.bounds import BandBound, in_blocks
from safegym.policies.base import Policy
from safegym.policies.pid import PID
from safegym.policies.pid_memory import MemoryFollower, MemoryRange
from safegym.problem.sets import Box, SafeSet, SetWithMemory
from safegym.utils.validation import Array


class Reading(NamedTuple):
    """What a certificate says of a state, or with arrays of several.

    Attributes:
        warning: Whether its score is below the threshold of the warning.
        covered: Whether the state and the policy's memory are of the kind that was sampled.
    """

    bound: Any
    warning: Any
    covered: Any


def covered_steps(certificate: Certificate, time_limit: int | None) -> float:
    """At how many of an episode's first steps states were sampled. Set and logged states may come at any step."""
    record = certificate.provenance
    steps = record["states"].get("episode_steps", math.inf)
    if certificate.episode_safety:
        return float(steps)
    if record["states"]["kind"] == "initial":
        return 1
    if record["states"]["kind"] == "visited" and time_limit != steps and record["env"]["wrappers"]:
        return float(steps - certificate.horizon + 1)  # under a wrapper, the last draws may have met the time limit
    return float(steps)


class _Reader:
    """Evaluates one bound, for the empty memory or for the filled one."""

    def __init__(self, certificate: Certificate, safe_set: SafeSet, memory: Box | None = None) -> None:
        self._bound = certificate._bound
        self._safe_set = safe_set if memory is None else SetWithMemory(safe_set, memory)
        self._boxes: list[tuple[SafeSet, slice]] = []
        plant_size = len(certificate.state_names) - (0 if memory is None else len(memory.low))
        if memory is not None:
            self._boxes.append((memory, slice(plant_size, None)))
        if isinstance(certificate, StateCertificate) and (sampled := certificate._sampled_states):
            self._boxes.append((Box(sampled.low[:plant_size], sampled.high[:plant_size]), slice(plant_size)))
            self._boxes += [(drawn_from, slice(plant_size)) for drawn_from in certificate._sampled_sets[1:]]

    def one(self, state: Array) -> Reading:
        for box, coordinates in self._boxes:
            if not box.holds_one(state[coordinates]):
                return Reading(0.0, False, False)
        bound = self._bound
        if isinstance(bound, BandBound) and bound.threshold is not None:
            score = bound.score(state, self._safe_set)
            return Reading(bound.value_at(score), score < bound.threshold, True)
        return Reading(bound.value(state, self._safe_set), False, True)

    def many(self, states: Array) -> Reading:
        covered = np.ones(len(states), dtype=bool)
        for box, coordinates in self._boxes:
            covered &= box.holds(states[:, coordinates])
        bound = self._bound
        if isinstance(bound, BandBound) and bound.threshold is not None:
            scores = bound.scores(states, self._safe_set)
            bounds = np.array(bound.bounds)[np.searchsorted(bound.edges, scores)]
            return Reading(bounds, scores < bound.threshold, covered)
        with np.errstate(invalid="ignore", over="ignore"):
            bounds = in_blocks(bound.values, states, self._safe_set)
        return Reading(bounds, np.zeros(len(states), dtype=bool), covered)


class Coverage:
    """Reads a certificate along the episodes of `size` envs, and follows a PID's memory in each of them.

    Attributes:
        warns: Whether the warning about an empty memory is still to be given.
    """

    def __init__(self, certificate: Certificate, safe_set: SafeSet, policy: Policy | None, size: int) -> None:
        self.warns = True
        self._record = certificate.provenance
        self._policy = policy
        self._first = _Reader(certificate, safe_set)
        self._later = self._first
        self._safe_starts = starts_of(certificate)
        self._started_inside = np.ones(size, dtype=bool)
        self._follower: MemoryFollower | None = None
        self._memory_was_empty: bool | None = None
        if certificate.filled_memory is not None:
            assert isinstance(policy, PID)
            memory = MemoryRange.from_dict(self._record["memory"])
            self._follower = MemoryFollower(policy, memory.terms, size)
            self._later = _Reader(certificate.filled_memory, safe_set, memory.box)
        if "memory" in self._record:
            self._memory_was_empty = self._record["memory"]["kind"] == "empty"
        elif certificate.episode_safety or self._record["states"]["kind"] not in (
            "uniform",
            "set",
            "function",
            "state",
        ):
            self._memory_was_empty = False

    def _look_for_memory(self, observation: Any) -> None:
        """Before format version 4, states were always set with an empty memory, and no file said if that mattered."""
        policy_remembers = self._policy is not None and self._policy.has_memory(observation)
        self._memory_was_empty = policy_remembers or bool(wrapper_with_memory(self._record))

    def _warn_of_empty_memory(self) -> None:
        if self.warns:
            self.warns = False
            warnings.warn(first_step_only(self._record.get("memory", {}).get("reason")), SafeGymWarning, stacklevel=5)

    def at_reset(self, state: Array, observation: Any) -> Reading:
        """The reading of a single env's first state."""
        if self._memory_was_empty is None:
            self._look_for_memory(observation)
        if self._follower:
            self._follower.restart([0], [observation])
        if self._safe_starts:
            self._started_inside[:] = self._safe_starts.holds(state[None])
        return self._first.one(state) if self._started_inside[0] else Reading(0.0, False, False)

    def after_step(self, state: Array, observation: Any) -> Reading:
        """The reading of a single env's next state."""
        if self._memory_was_empty:
            self._warn_of_empty_memory()
            return Reading(0.0, False, False)
        if self._safe_starts and not self._started_inside[0]:
            return Reading(0.0, False, False)
        if self._follower:
            state = np.append(state, self._follower.advance([0], [observation]))
        return self._later.one(state)

    def at_resets(self, slots: Array, states: Array, observations: Any) -> Reading:
        """`at_reset` for some slots of a batch. `observations` gives that of a slot."""
        if self._memory_was_empty is None:
            self._look_for_memory(observations(slots[0]))
        if self._follower:
            self._follower.restart(slots, [observations(slot) for slot in slots])
        if self._safe_starts:
            self._started_inside[slots] = self._safe_starts.holds(states)
        return self._from_safe_starts(slots, self._first.many(states))

    def _from_safe_starts(self, slots: Array, reading: Reading) -> Reading:
        """A certificate of safe starts covers no episode that began outside its set."""
        return reading._replace(covered=reading.covered & self._started_inside[slots]) if self._safe_starts else reading

    def after_steps(self, slots: Array, states: Array, observations: Any) -> Reading:
        """`after_step` for some slots of a batch."""
        if self._memory_was_empty:
            self._warn_of_empty_memory()
            nowhere = np.zeros(len(slots), dtype=bool)
            return Reading(np.zeros(len(slots)), nowhere, nowhere)
        if self._follower:
            states = np.hstack([states, self._follower.advance(slots, [observations(slot) for slot in slots])])
        return self._from_safe_starts(slots, self._later.many(states))
