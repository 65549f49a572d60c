"""A policy at work on some slots, each with a memory that starts empty with its episode."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.policies.actions import checked_actions, plainly_valid, ready_actions
from safegym.policies.base import Masked, Memory, Policy, stack
from safegym.utils.arrays import first_leaf, is_tensor, rows_of, to_numpy
from safegym.utils.validation import Array

_MOST_LISTED_ACTIONS = 4096


class Actor:
    """Keeps the memories of `size` slots, and asks the policy for their actions."""

    def __init__(self, policy: Policy, space: gym.Space[Any], size: int) -> None:
        self._policy = policy.alone() if size == 1 else policy
        self._space = space
        self._size = size
        self._memory: Memory = None
        self._fresh = np.ones(size, dtype=bool)
        self._overridden = np.zeros(size, dtype=bool)
        self._plain_actions: frozenset[int] = frozenset()
        if type(space) is gym.spaces.Discrete and space.n <= _MOST_LISTED_ACTIONS:
            self._plain_actions = frozenset(range(int(space.start), int(space.start + space.n)))

    def restart(self, slots: Any) -> None:
        """Empty the memory of one slot, or of those in a mask."""
        if self._size == 1:
            self._memory = None
        else:
            self._fresh[slots] = True

    def overridden(self) -> Array:
        """For each slot, whether a filter changed its latest action."""
        if self._size == 1 and self._policy.overridden is not None:
            return self._policy.overridden
        return self._overridden

    def for_separate_envs(self, observations: list[Any], slots: list[int]) -> Any:
        """An action for each of these slots, ready for its env."""
        if self._size == 1:
            actions, self._memory = self._policy.act_on_list(observations, self._memory)
            if type(actions) is list and type(actions[0]) is int and actions[0] in self._plain_actions:
                return actions
        else:
            actions = self._remembering(self._policy.act_on_list, observations, slots)
        return ready_actions(actions, self._space, observations)

    def for_batch(self, observations: Any, masks: Array | None = None) -> Any:
        """The actions of all slots, for observations in a batched env's own array type."""
        policy = self._policy
        if masks is not None:
            observations = Masked(observations, masks)
        gives_tensors = type(observations) is not np.ndarray and is_tensor(first_leaf(observations))
        if not policy.takes_tensors:
            observations = to_numpy(observations)
        if policy.batched:
            actions = self._remembering(policy.act, observations, slice(None))
        else:
            rows = [rows_of(observations, slot) for slot in range(self._size)]
            actions = stack(self._remembering(policy.act, rows, slice(None)))
        if not gives_tensors and plainly_valid(actions, self._space):
            return actions
        checked = checked_actions(actions, self._space, observations)
        if is_tensor(first_leaf(actions)) and tuple(np.shape(actions)) == np.shape(checked):
            return actions
        if gives_tensors and isinstance(self._space, gym.spaces.Box):
            return checked.astype(self._space.dtype)
        return checked

    def _remembering(self, act: Callable[[Any, Memory], tuple[Any, Memory]], observations: Any, slots: Any) -> Any:
        """Act, in two calls if some of the slots are at their first step and others are not."""
        if self._memory is None:
            actions, memory = act(observations, None)
            self._note_overrides(slots)
            if memory is not None:
                self._memory = np.empty((self._size, *memory.shape[1:]), dtype=memory.dtype)
                self._keep(slots, memory)
            return actions
        fresh = self._fresh[slots]
        if fresh.all() or not fresh.any():
            actions, memory = act(observations, None if fresh[0] else self._memory[slots])
            self._note_overrides(slots)
            self._keep(slots, memory)
            return actions
        numbers = np.arange(self._size)[slots]
        groups = np.flatnonzero(fresh), np.flatnonzero(~fresh)
        parts = [self._remembering(act, _some(observations, rows), numbers[rows]) for rows in groups]
        order = np.argsort(np.concatenate(groups))
        return _some(parts[0] + parts[1] if isinstance(parts[0], list) else np.concatenate(parts), order)

    def _note_overrides(self, slots: Any) -> None:
        if self._policy.overridden is not None:
            self._overridden[slots] = self._policy.overridden

    def _keep(self, slots: Any, memory: Memory) -> None:
        assert self._memory is not None and memory is not None
        if not np.can_cast(memory.dtype, self._memory.dtype):
            self._memory = self._memory.astype(memory.dtype)
        self._memory[slots] = memory
        self._fresh[slots] = False


def _some(batch: Any, rows: Array) -> Any:
    return [batch[row] for row in rows] if isinstance(batch, list) else rows_of(batch, rows)
