"""What the two loops of episodes have in common."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from safegym.episodes.records import EpisodeRecords
from safegym.problem.steps import Step
from safegym.utils.validation import Array

# It is called with an episode's index and each of its steps, from the reset on. A batch has an index for each row.
StepCallback = Callable[[Any, Step], None]


class StepBudget:
    """The steps and the time that some episodes may take.

    Attributes:
        steps: Those taken so far.
        interrupted: Whether Ctrl-C ended the episodes.
    """

    def __init__(self, limit: float = math.inf, deadline: float = math.inf) -> None:
        self.steps = 0
        self.interrupted = False
        self._limit = limit
        self._deadline = deadline

    def spend(self, steps: int) -> bool:
        """Count steps that are about to be taken, unless they are too many or too late."""
        if self.steps + steps > self._limit or time.time() > self._deadline:
            return False
        self.steps += steps
        return True


class Simulator(Protocol):
    """Runs a chunk of episodes as the user's own loop would. `SeparateEnvs` and `BatchedSimulator` are the two."""

    def run(self, seeds: Array, starts: Array | None, budget: StepBudget) -> EpisodeRecords:
        """Run an episode for each seed, up to its first failure; or with measures, to its own end.

        Args:
            seeds: The seed of each episode.
            starts: The state that each starts at. None leaves that to `reset`.
            budget: The episodes that it or Ctrl-C cuts off end with `GOES_ON`.

        Returns:
            The episodes in order of index, up to the first that did not begin.
        """
