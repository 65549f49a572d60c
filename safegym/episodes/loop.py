"""The one loop of episodes. It is the user's own evaluation loop, for any number of slots."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from safegym.episodes.records import EpisodeRecords
from safegym.helpers.validation import Array
from safegym.policies.base import Policy
from safegym.problem.rule import FailureRule


@dataclass(frozen=True)
class Work:
    """Some episodes to run.

    Attributes:
        seeds, starts: For each episode, its seed, and the state that it starts at if that is not left to `reset`.
        longest: The steps after which an episode is `truncated`, if the env has not ended it.
        traced: Whether the records keep a `Trace`. Those of separate envs always do.
        in_waves: Whether a slot waits for all the others before it begins its next episode.
        on_step: Called with an episode's index and each of its steps, from the reset on. A batch has an index a row.
    """

    policy: Policy
    rule: FailureRule
    seeds: Array
    starts: Array | None
    longest: int
    traced: bool = False
    in_waves: bool = False
    on_step: Callable[..., None] | None = None


class Allowance:
    """The steps and the time that some episodes may take."""

    def __init__(self, limit: float = math.inf, deadline: float = math.inf) -> None:
        self.steps = 0
        self.limit = limit
        self.interrupted = False
        self.has_deadline = deadline < math.inf
        self._deadline = deadline

    def is_late(self) -> bool:
        """Whether the time is over."""
        return time.time() > self._deadline

    def spend(self, steps: int) -> bool:
        """Count steps that are about to be taken, unless they are too many or too late."""
        if self.steps + steps > self.limit or (self.has_deadline and self.is_late()):
            return False
        self.steps += steps
        return True


class Slots(Protocol):
    """Simulators with the episodes that are under way in them."""

    def begin(self) -> None:
        """Give the slots that are free their next episodes. Each gets its index before anything of it is seen."""

    def advance(self, allowance: Allowance) -> bool:
        """Let the policy act, step and judge until a slot may be free. False means that nothing more can be done."""

    def records(self) -> EpisodeRecords:
        """The episodes in order of index, up to the first that has not begun."""


def run_episodes(slots: Slots, allowance: Allowance) -> EpisodeRecords:
    """Run episodes, each up to its first failure. Those that the allowance or Ctrl-C cuts off end with `GOES_ON`."""
    try:
        slots.begin()
        while slots.advance(allowance):
            slots.begin()
    except KeyboardInterrupt:
        allowance.interrupted = True
    return slots.records()
