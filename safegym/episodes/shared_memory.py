"""Whether a policy of one observation carries something from one slot of a batched env to another."""

import copy
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.policies.actor import Actor
from safegym.policies.base import Policy
from safegym.problem.steps import Step
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.states import flat_state
from safegym.utils.arrays import rows_of, same
from safegym.utils.validation import Array

_SLOTS, _STEPS = 4, 300


class MemoryWitness:
    """Keeps what a few slots saw and did in their first episodes, so that the policy can be given each alone."""

    def __init__(self, policy: Policy, env: BatchedEnv) -> None:
        self._policy = policy
        self._env = env
        slots = range(min(_SLOTS, env.size) if env.size > 1 else 0)
        self._seen: list[list[Any]] = [[] for _ in slots]
        self._done: list[list[Array]] = [[] for _ in slots]

    def __call__(self, episodes: Array, step: Step) -> None:
        """Note a reset or a step of the batch."""
        for slot, (seen, done) in enumerate(zip(self._seen, self._done, strict=True)):
            if episodes[slot] == slot and step.live_rows()[slot] and len(done) < _STEPS:
                if step.action is not None:
                    done.append(flat_state(rows_of(step.action, slot)))
                seen.append(copy.deepcopy(rows_of(self._env.observation, slot)))

    def _alone(self, slot: int) -> Array:
        actor = Actor(self._policy, self._env.action_space, 1)
        observations = self._seen[slot][: len(self._done[slot])]
        return np.array([flat_state(actor.for_separate_envs([seen], [0])[0]) for seen in observations])

    def refuse_shared_memory(self) -> None:
        """Refuse a policy that, given an episode alone, acts the same way each time but not as it did in the batch."""
        for slot, done in enumerate(self._done):
            if not done or np.allclose(self._alone(slot), done, rtol=1e-4, atol=1e-6):
                continue
            repeats = [self._alone(slot) for _ in range(max(3, 40 // len(done)))]
            if all(same(repeats[0], again) for again in repeats) and not np.allclose(repeats[0], done):
                raise ArgumentError(
                    f"The policy {self._policy.name} remembers earlier calls, and the slots of a batched env would "
                    "share that memory. Make it an object with reset(), of which each slot gets a copy; or pass a "
                    "single env."
                )
