"""The problem: an env, a policy, what a failure is, which states, and a horizon."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, floats, show_state
from safegym.policies.base import Policy
from safegym.problem.names import Names
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box
from safegym.simulators.adapters import Adapter
from safegym.simulators.makers import Env, EnvMaker
from safegym.simulators.states import Features

EnvLike = Env | str | EnvMaker | Any  # a batched env, or one with the old API, has no class that all share
DEFAULT_BUDGET = 200_000
LONGEST_EPISODE = 10_000  # where an env has no time limit, safegym ends an episode after this many steps
LONGEST_FORECAST = 20

States = str | Callable[[np.random.Generator, int], Any] | Array


def forecast_horizon(episode_steps: int) -> int:
    """The default horizon of `Episodes`, for episodes of at most this many steps."""
    return max(1, min(LONGEST_FORECAST, episode_steps // 2))


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is asked, as data that can be sent to another process.

    Attributes:
        env: A live env, or a function that makes one.
        identity: The env's description before any step, which its copies must fit.
        states: `"uniform"`, `"visited"`, `"initial"`, a function `(rng, count)` or one state.
        whole_episodes: Whether episodes are the sample, as against states with their draws.
        memory, independent: The arguments of `certify` with those names.
        vouched_fields: The fields of a step that a known condition reads, and that no wrapper may change.
    """

    env: Any
    adapter: Adapter | None
    identity: dict[str, Any]
    policy: Policy
    rule: FailureRule
    features: Features
    names: Names
    states: States
    horizon: int
    whole_episodes: bool = False
    memory: Box | str | None = None
    independent: bool = False
    vouched_fields: tuple[str, ...] = ()

    @property
    def state_names(self) -> tuple[str, ...]:
        """A label for each coordinate of a state."""
        return self.names.state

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
