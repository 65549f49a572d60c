"""What a bundled system is. `SystemEnv` and `SystemVectorEnv` turn one into Gymnasium envs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.policies.base import Policy
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array
from safegym_envs.picture import draw_state


class System(ABC):
    """Dynamics written once for one copy or many, with coordinates along the first axis and copies along the second.

    The internal state may hold more than the state that is observed and certified.
    """

    safe_set: SafeSet
    default_policy: Policy
    state_names: tuple[str, ...]
    action_size: int
    paper_settings: Mapping[str, Mapping[str, Any]]
    render_modes: tuple[str, ...] = ("rgb_array",)
    steps_per_second = 10
    exclusive = False  # it holds a server, so it cannot be copied
    state_tolerance: Array | None = None  # how far a reset may end from the state asked for

    def begin(self, states: Array, rng: np.random.Generator) -> Array:
        """The internal state of an episode that starts at `states`."""
        return states

    def observe(self, internal: Array) -> Array:
        """The observed part of the internal state, as a new array."""
        return internal.copy()

    @abstractmethod
    def advance(self, internal: Array, actions: Array, rng: np.random.Generator) -> Array:
        """The internal state one step on, for actions in [-1, 1]."""

    @abstractmethod
    def reward(self, states: Array, actions: Array) -> Any:
        """The reward for reaching `states` inside the safe set."""

    def draw(self, internal: Array) -> Array:
        """An RGB picture of one copy."""
        return draw_state(self.observe(internal), self.safe_set)

    def close(self) -> None:  # noqa: B027 (most systems hold nothing)
        """Release what the system holds."""
