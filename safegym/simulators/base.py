"""The one form that every env takes inside the loop of episodes."""

from typing import Any, Protocol

from safegym.problem.steps import Step

# The keys under which envs that reset themselves keep an episode's last observation.
LAST_OBSERVATION_KEYS = ("final_obs", "final_observation", "terminal_observation")


class Simulator(Protocol):
    """Steps a batch of slots, each of which runs one episode after another.

    A plain env has one slot, and takes and gives single values. A batched one has `size` slots, and its arguments and
    its steps have a row for each.
    """

    size: int
    action_space: Any  # of one slot
    observation: Any  # what the policy sees now, in the env's own array type

    def begin(self, seeds: Any, starts: Any = None, wanted: Any = None, running: Any = None) -> Step | None:
        """Begin episodes, and give their first steps.

        A batch begins those of the `wanted` slots that it can without disturbing the `running` ones, and marks them
        as the step's `live` rows. It gives None if there are none yet. Its `state` is the latest step's own array only
        if that still holds what it held then.
        """

    def step(self, action: Any, running: Any = None) -> Step:
        """Take one step. A batch may leave out the slots that are not `running`."""

    def cost(self, running: Any = None) -> int:
        """The simulator steps that the next `step` takes."""
