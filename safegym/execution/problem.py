"""The problem: an env, a policy, what a failure is, which states, and a horizon."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, floats, show_state
from safegym.policies.base import Policy
from safegym.problem.rule import FailureRule
from safegym.simulators.adapters import Adapter
from safegym.simulators.makers import Env, EnvMaker
from safegym.simulators.states import Features

EnvLike = Env | str | EnvMaker
States = str | Callable[[np.random.Generator, int], Any] | Array


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is asked, as data that can be sent to another process.

    Attributes:
        env: A live env, or a function that makes one.
        identity: The env's description before any step, which its copies must fit.
        states: `"uniform"`, `"visited"`, `"initial"`, a function `(rng, count)` or one state.
        whole_episodes: Whether episodes are the sample, as against states with their draws.
        vouched_fields: The fields of a step that a known condition reads, and that no wrapper may change.
    """

    env: Env | EnvMaker
    adapter: Adapter | None
    identity: dict[str, Any]
    policy: Policy
    rule: FailureRule
    features: Features
    state_names: tuple[str, ...]
    states: States
    horizon: int
    whole_episodes: bool = False
    vouched_fields: tuple[str, ...] = ()

    @property
    def states_kind(self) -> str:
        """The name of the states, or `"function"` or `"state"`."""
        return self.states if isinstance(self.states, str) else "function" if callable(self.states) else "state"

    @property
    def sets_states(self) -> bool:
        """Whether states are put into the env, as against reached by running it."""
        return self.states_kind not in ("visited", "initial")

    @property
    def dimension(self) -> int:
        """The number of coordinates of a state."""
        return len(self.state_names)

    def draw_states(self, rng: np.random.Generator, count: int) -> Array:
        """States from a distribution that needs no simulator."""
        safe_set = self.rule.safe_set
        if isinstance(self.states, str):
            return safe_set.sample(rng, count)
        given = self.states(rng, count) if callable(self.states) else np.tile(self.states, (count, 1))
        states = floats("what the states function returned", given)
        states = states[:, None] if states.ndim == 1 else states
        if states.ndim != 2 or len(states) != count:
            raise ArgumentError(
                f"states(rng, {count}) returned shape {states.shape}: return {count} rows, one a state."
            )
        if states.shape[1] != self.dimension:
            raise ArgumentError(
                f"states= gives {states.shape[1]} coordinates: give the env's {self.dimension}, {self.state_names}."
            )
        outside = ~safe_set.holds(states)
        if outside.any() and not self.whole_episodes:  # an episode that starts outside has simply failed
            raise ArgumentError(
                f"states= gave {show_state(states[outside][0])}, outside {safe_set}. "
                "Draw again in the function until each state is inside."
            )
        return states
