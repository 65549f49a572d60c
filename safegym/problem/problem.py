"""The problem: an env, a policy, what a failure is, which states, and a horizon."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import Names
from safegym.problem.provenance import Provenance
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box, SafeSet
from safegym.problem.starts import StartFilter, States, drawn_states, drawn_until
from safegym.utils.validation import Array, show_state

if TYPE_CHECKING:
    from safegym.policies.base import Policy
    from safegym.simulators.adapters import Adapter

# What the state is: the env's own, the numbers that the policy sees, or a user's function of (obs, info).
Features = Literal["env", "observation"] | Callable[[Any, dict[str, Any]], Any]

DEFAULT_BUDGET = 200_000
LONGEST_EPISODE = 10_000  # where an env has no time limit, safegym ends an episode after this many steps
LONGEST_FORECAST = 20
VISITED_STEPS = 1000  # where an env has no time limit, an episode ends after this many steps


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
    # Those of a study, as in `Problem`:
    among: StartFilter | None
    cut_after: int | None
    keeps_observations: bool


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that is asked, with every default filled in. `open_problem` makes it, and `reopen` opens it anywhere.

    Attributes:
        env: A live env, or a function that makes one.
        other_envs: Those that follow the first in a list of envs, each for a worker of its own.
        identity: The env's description before any step, which its copies must fit.
        policy, given_policy: The policy as sampling uses it, which may be a frozen copy; and as the user has it.
        states: `"uniform"`, `"visited"`, `"initial"`, a function `(rng, count)`, a set or one state.
        among: If there is one, a start outside this set or the safe set is drawn again.
        cut_after: The steps after which an episode is truncated, if that is sooner than the env would.
        keeps_observations: Whether a trace holds what the policy saw.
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
    among: StartFilter | None = None
    cut_after: int | None = None
    keeps_observations: bool = False
    other_envs: tuple[Any, ...] = ()
    unwrapped_fields: tuple[str, ...] = ()
    provenance: Provenance = dataclasses.field(default_factory=lambda: Provenance())

    @property
    def state_names(self) -> tuple[str, ...]:
        """A label for each coordinate of a state."""
        return self.names.state

    @property
    def states_kind(self) -> str:
        """The name of the states, or `"set"`, `"function"` or `"state"`."""
        if isinstance(self.states, str):
            return self.states
        if isinstance(self.states, SafeSet):
            return "set"
        return "function" if callable(self.states) else "state"

    @property
    def sets_states(self) -> bool:
        """Whether states are put into the env, as against reached by running it."""
        return self.states_kind not in ("visited", "initial")

    @property
    def dimension(self) -> int:
        """The number of coordinates of a state."""
        return len(self.state_names)

    def may_start_at(self, states: Array) -> Array:
        """Whether each state is among those that episodes are to start at."""
        assert self.among is not None
        return np.asarray(self.among.holds(states) & self.rule.safe_set.holds(states))

    def draw_states(self, rng: np.random.Generator, count: int) -> Array:
        """States from a distribution that needs no simulator."""
        draw = functools.partial(drawn_states, self.states, self.rule.safe_set, self.state_names, rng)
        states = draw(count) if self.among is None else drawn_until(draw, self.may_start_at, count)
        if isinstance(self.states, str):
            return states
        outside = ~self.rule.safe_set.holds(states)
        if outside.any() and not self.whole_episodes:  # an episode that starts outside has simply failed
            raise ArgumentError(
                f"states= gave {show_state(states[outside][0])}, outside {self.rule.safe_set}. "
                "Give a set within that, or draw again in the function until each state is inside."
            )
        return states
