"""A user's policy behind a filter, and behind the noise that explores."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.models.action_filter import ActionFilter, Actions
from safegym.policies.base import Memory, Policy, stack
from safegym.simulators.states import flat_state, numbers_of, rows_of_numbers
from safegym.utils.arrays import first_leaf, in_library_of, rows_of, to_numpy
from safegym.utils.validation import Array

REPAIR_FILE = "REPAIR_FILE"  # stands in a command for the file that holds the filter
_RANDOM_ACTIONS = 0.05  # of the steps, where actions are discrete
_NOISE = 0.1  # of the half-range, where they are not


class PolicyWrapper(Policy):
    """Another policy, some of whose actions may be replaced. This one replaces none.

    Args:
        observation_ndim: The axes of one observation, or of its first part.
    """

    def __init__(self, inner: Policy, observation_ndim: int) -> None:
        self.observation_ndim = observation_ndim
        self._hold(inner)

    def _hold(self, inner: Policy) -> None:
        self.inner = inner
        self._in_a_loop: Policy | None = None
        self.name = inner.name
        self.batched = inner.batched
        self.costly = inner.costly or inner.pure
        self.is_users_code = inner.is_users_code
        self.runs_as_arrays = inner.runs_as_arrays
        self.takes_tensors = inner.takes_tensors
        self.origin = inner.origin
        self.notes = inner.notes
        self.deterministic = inner.deterministic

    def _around(self, change: Callable[[Policy], Policy]) -> Self:
        twin = copy.copy(self)
        twin._hold(change(self.inner))
        return twin

    def _replaced(self, observations: Any, actions: Any) -> Any:
        """The actions to take in place of those that the inner policy proposes."""
        return actions

    def act(self, observations: Any, memory: Memory) -> tuple[Any, Memory]:
        if not (self.batched or isinstance(observations, list)):  # `predict` stacks them
            rows = [rows_of(observations, row) for row in range(len(first_leaf(observations)))]
            actions, memory = self.act(rows, memory)
            return to_numpy(stack(actions)), memory
        # A policy may write into its observation, so the numbers are read first.
        if self.batched:
            numbers = rows_of_numbers(to_numpy(observations)).astype(float)
        else:
            numbers = np.array([numbers_of(observation) for observation in observations])
        actions, memory = self.inner.act(observations, memory)
        return self._replaced(numbers, actions), memory

    def __call__(self, observation: Any) -> Any:
        if self.is_batch(observation):
            return super().__call__(observation)
        if self._in_a_loop is None:
            self._in_a_loop = self.alone()  # a loop of the user's own runs the user's own object
        actions, self._own_memory = self._in_a_loop.act_on_list([observation], self._own_memory)
        return actions[0].item() if isinstance(actions[0], np.generic) else actions[0]

    def is_batch(self, observation: Any) -> bool:
        return np.ndim(first_leaf(observation)) > self.observation_ndim

    def unwrapped(self) -> Policy:
        return self.inner if type(self) is PolicyWrapper else self

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        return self._around(lambda inner: inner.bound_to(observation_space, action_space))

    def behind(self, env: Any) -> Policy:
        return self._around(lambda inner: inner.behind(env))

    def without_arrays(self) -> Policy:
        return self._around(lambda inner: inner.without_arrays())

    def alone(self) -> Policy:
        return self._around(lambda inner: inner.alone())

    def sharing(self, parts: Sequence[Any]) -> Policy:
        return self._around(lambda inner: inner.sharing(parts))

    def has_memory(self, observation: Any) -> bool:
        return self.inner.has_memory(observation)

    def branch(self, memory: Memory) -> Memory:
        return self.inner.branch(memory)

    def revision(self) -> object:
        return self.inner.revision()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


def _as_rows(actions: Any) -> Array:
    if isinstance(actions, list):
        return np.array([flat_state(action) for action in actions])
    return np.asarray(to_numpy(actions), dtype=float).reshape(len(actions), -1)


def _with_rows(actions: Any, rows: Array, replacements: Array, is_discrete: bool) -> Any:
    """A policy's actions with some replaced, each in the shape and the type that the policy gave it."""

    def like(model: Any, values: Array) -> Any:
        given = np.asarray(to_numpy(model))
        kind = given.dtype if is_discrete or given.dtype.kind == "f" else np.float32
        return in_library_of(model, values.reshape(given.shape).astype(kind))

    if not isinstance(actions, list):
        replaced = _as_rows(actions).copy()
        replaced[rows] = replacements
        return like(actions, replaced)
    actions = actions.copy()
    for row, values in zip(rows, replacements, strict=True):
        actions[row] = int(values[0]) if is_discrete else like(actions[row], values)
    return actions


class FilteredPolicy(PolicyWrapper):
    """A policy behind a learned filter, which changes an action only where a failure is likely."""

    def __init__(self, inner: Policy, observation_ndim: int, action_filter: ActionFilter) -> None:
        super().__init__(inner, observation_ndim)
        self.filter = action_filter
        self._digest = fingerprint(action_filter.to_dict())

    def _hold(self, inner: Policy) -> None:
        super()._hold(inner)
        self.name = f"{inner.name}, repaired"
        self.origin = {**inner.origin, "repair": REPAIR_FILE}

    def _replaced(self, observations: Array, actions: Any) -> Any:
        if observations.shape[1] != self.filter.dimension:
            raise ArgumentError(
                f"The filter reads {self.filter.dimension} numbers, and this observation has {observations.shape[1]}. "
                "Use the env and the wrappers that the policy was repaired in."
            )
        self.overridden = self.filter.is_risky(observations)
        if not self.overridden.any():
            return actions
        rows = np.flatnonzero(self.overridden)
        proposed = _as_rows(actions)[rows]
        if proposed.shape[1] != len(self.filter.actions.low):
            return actions  # whoever takes them says what is wrong with them
        safer = self.filter.safer_actions(observations[rows], proposed)
        differs = (safer != proposed).any(axis=1) & np.isfinite(proposed).all(axis=1)
        self.overridden[rows] = differs
        return _with_rows(actions, rows[differs], safer[differs], self.filter.actions.is_discrete)

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        own = self.filter.actions
        low, high = limits_of(action_space)
        is_discrete = isinstance(action_space, gym.spaces.Discrete)
        if (
            is_discrete != own.is_discrete
            or low.shape != own.low.shape
            or (own.low < low).any()
            or (own.high > high).any()
        ):
            raise ArgumentError(
                f"The filter's actions do not fit {action_space}. Use the env that the policy was repaired in."
            )
        return super().bound_to(observation_space, action_space)

    def essence(self) -> object:
        return self.inner.essence(), self._digest

    def settings(self) -> dict[str, Any]:
        of_the_original: Mapping[str, Any] = self.inner.settings()
        return {"filter": self._digest} | {f"original {name}": value for name, value in of_the_original.items()}


class ExploringPolicy(PolicyWrapper):
    """A policy with a little noise in its actions, from which a model learns what other actions would do."""

    def __init__(self, inner: Policy, observation_ndim: int, actions: Actions) -> None:
        super().__init__(inner, observation_ndim)
        self.actions = actions

    def _hold(self, inner: Policy) -> None:
        super()._hold(inner)
        self.runs_as_arrays = False  # no guarantee rests on these episodes, so torch need not confirm their actions

    @property
    def is_known_to_be_noisy(self) -> bool:
        return True

    def _replaced(self, observations: Array, actions: Any) -> Any:
        own = self.actions
        if own.is_discrete:
            rows = np.flatnonzero(np.random.random(len(observations)) < _RANDOM_ACTIONS)
            return _with_rows(actions, rows, own.choices[np.random.randint(len(own.choices), size=len(rows))], True)
        proposed = _as_rows(actions)
        if proposed.shape[1] != len(own.low):
            return actions
        noisy = proposed.clip(own.low, own.high) + _NOISE * own.half_range * np.random.standard_normal(proposed.shape)
        return _with_rows(actions, np.arange(len(noisy)), noisy.clip(own.low, own.high), False)

    def essence(self) -> object:
        return self.inner.essence(), "exploring"

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()


def limits_of(space: gym.Space[Any]) -> tuple[Array, Array]:
    """The least and the greatest value of each number of an action. Any other space than these two is refused."""
    if isinstance(space, gym.spaces.Discrete):
        return np.array([space.start], dtype=float), np.array([space.start + space.n - 1], dtype=float)
    if isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return space.low.astype(float).ravel(), space.high.astype(float).ravel()
    raise ArgumentError(
        f"A filter picks among Discrete actions or moves continuous ones in a Box, and the env takes {space}. Wrap "
        "the env so that it takes one of those, or use Shield with a fallback policy."
    )
