"""The form that a batch of episodes takes, whether in a batched env or in a single env's native vector env."""

from typing import Any, Protocol

from safegym.problem.steps import Step
from safegym.utils.validation import Array

# The keys under which envs that reset themselves keep an episode's last observation.
LAST_OBSERVATION_KEYS = ("final_obs", "final_observation", "terminal_observation")


class Slots(Protocol):
    """Steps `size` slots at once, each of which runs one episode after another. Its arrays have a row for each."""

    size: int
    action_space: Any  # of one slot
    observation: Any  # what the policy sees now, in the env's own array type

    def begin(self, wanted: Array, running: Array, seeds: Array | None, starts: Array | None) -> Step | None:
        """Begin episodes in those of the `wanted` slots where that does not disturb the `running` ones.

        Returns:
            Their first steps, as the `live` rows of a batch. None if no episode can begin yet.
        """

    def step(self, action: Any, running: Array) -> Step:
        """Take one step. It may leave out the slots that are not `running`."""

    def cost(self, running: Array) -> int:
        """The simulator steps that the next `step` takes."""

    def masks(self) -> Array | None:
        """The actions that each slot allows now, if the env says."""
