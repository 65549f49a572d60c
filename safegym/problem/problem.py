"""The problem: an env, a policy, what a failure is, which states, and a horizon."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import Names
from safegym.problem.provenance import Provenance
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box
from safegym.utils.validation import Array, floats, show_state

if TYPE_CHECKING:
    from safegym.policies.base import Policy
    from safegym.simulators.adapters import Adapter

# What the state is: the env's own, the numbers that the policy sees, or a user's function of (obs, info).
Features = Literal["env", "observation"] | Callable[[Any, dict[str, Any]], Any]

DEFAULT_BUDGET = 200_000
LONGEST_EPISODE = 10_000  # where an env has no time limit, safegym ends an episode after this many steps
LONGEST_FORECAST = 20
VISITED_STEPS = 1000  # where an env has no time limit, an episode ends after this many steps

States = str | Callable[[np.random.Generator, int], Any] | Array


def forecast_horizon(episode_steps: int) -> int:
    """The default horizon of `Episodes`, for episodes of at most this many steps."""
    return max(1, min(LONGEST_FORECAST, episode_steps // 2))


class ProblemArguments(TypedDict, total=False):
    """What a user asks of an env and a policy. The first keys are the arguments of `certify` with those names."""

    safe_set: object
    unsafe: object
    success: object
    measures: object
    endings: object
    features: object
    states: Any
    horizon: int | None
    memory: Any
    independent: bool
    whole_episodes: bool | None  # with None, episodes are the sample only if states cannot be
    # Those of a certificate, which leave nothing to the env's defaults:
    rule: FailureRule
    read_as: Features


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is asked, with every default filled in. `open_problem` makes it, and `reopen` opens it anywhere.

    Attributes:
        env: A live env, or a function that makes one.
        other_envs: Those that follow the first in a list of envs, each for a worker of its own.
        identity: The env's description before any step, which its copies must fit.
        policy, given_policy: The policy as sampling uses it, which may be a frozen copy; and as the user has it.
        states: `"uniform"`, `"visited"`, `"initial"`, a function `(rng, count)` or one state.
        whole_episodes: Whether episodes are the sample, as against states with their draws.
        memory, independent: The arguments of `certify` with those names.
        unwrapped_fields: The fields of a step that a known condition reads, and that no wrapper may change.
        provenance: What a result records of the problem.
    """

    env: Any
    adapter: "Adapter | None"
    identity: dict[str, Any]
    policy: "Policy"
    given_policy: "Policy"
    rule: FailureRule
    features: Features
    names: Names
    states: States
    horizon: int
    whole_episodes: bool
    memory: Box | str | None = None
    independent: bool = False
    other_envs: tuple[Any, ...] = ()
    unwrapped_fields: tuple[str, ...] = ()
    provenance: Provenance = dataclasses.field(default_factory=lambda: Provenance())

    @property
    def state_names(self) -> tuple[str, ...]:
        """A label for each coordinate of a state."""
        return self.names.state

    @property
    def states_kind(self) -> str:
        """The name of the states, or `"function"` or `"state"`."""
        if isinstance(self.states, str):
            return self.states
        return "function" if callable(self.states) else "state"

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
