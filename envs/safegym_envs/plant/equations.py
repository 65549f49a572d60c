"""A user's equations, stepped for some rows of states and checked as they go."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import listed
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array, floats, show_state


@dataclasses.dataclass(frozen=True)
class Equations:
    """The arguments of `Plant` with the same names, once they are checked."""

    dynamics: Callable[..., Any]
    disturbance: Callable[..., Any] | None
    start: Any
    state_names: tuple[str, ...]
    action_space: gym.Space[Any]
    safe_set: SafeSet | None
    dt: float | None
    substeps: int
    batched: bool

    def checked_states(self, what: str, value: Any, count: int) -> Array:
        """One state for all of `count` rows, or one for each."""
        states = floats(what, value)
        dimension = len(self.state_names)
        if (states.shape or (1,)) not in ((dimension,), (count, dimension)) or not np.isfinite(states).all():
            raise ArgumentError(
                f"{what} is {value!r:.200}, which is no state. Give {dimension} finite numbers: "
                f"{listed(self.state_names)}."
            )
        return np.array(np.broadcast_to(states, (count, dimension)))

    def starts(self, rng: np.random.Generator, count: int) -> Array:
        """The first state of each of some episodes."""
        if isinstance(self.start, SafeSet):
            return self.start.sample(rng, count)
        if not callable(self.start):
            return np.tile(self.start, (count, 1))
        what = f"The result of start ({_name(self.start)})"
        if self.batched and accepts(self.start, rng, count):
            return self.checked_states(what, np.reshape(self.start(rng, count), (count, -1)), count)
        return np.concatenate([self.checked_states(what, self.start(rng), 1) for _ in range(count)])

    def disturbances(self, rng: np.random.Generator, states: Array) -> Any:
        """What `dynamics` is given for one step from these states. Unless it is batched, there is one state."""
        if self.disturbance is None:
            return None
        drawn = self.disturbance(rng, len(states)) if self.batched else self.disturbance(rng)
        values = np.asarray(drawn)
        has_its_shape = not self.batched or values.shape[:1] == (len(states),)
        if not has_its_shape or (values.dtype.kind == "f" and not np.isfinite(values).all()):
            wanted = f"{len(states)} rows of finite numbers" if self.batched else "finite numbers"
            raise ArgumentError(
                f"disturbance ({_name(self.disturbance)}) returned {drawn!r:.100} at the state "
                f"{show_state(states[0])}. "
                f"Return {wanted}."
            )
        return values if self.batched else drawn

    def actions(self, given: Any, count: int) -> Array:
        """An action for each row, cut to the limits of a `Box`."""
        space = self.action_space
        actions = np.asarray(given)
        if actions.size != count * math.prod(space.shape or ()) or not np.isfinite(actions).all():
            raise ArgumentError(f"The action {given!r:.200} does not fit {space}. Give finite numbers of that shape.")
        actions = actions.reshape(count, *(space.shape or ()))
        return actions.astype(float).clip(space.low, space.high) if isinstance(space, gym.spaces.Box) else actions

    def is_outside(self, states: Array) -> Array:
        """Whether each state has left the safe set."""
        return np.zeros(len(states), dtype=bool) if self.safe_set is None else ~self.safe_set.holds(states)

    def _evaluated(self, states: Array, actions: Array, disturbances: Any) -> Array:
        # It gets copies, since it may write into them.
        if self.batched:
            given = self.dynamics(states.copy(), actions.copy(), copy.copy(disturbances))
        else:
            given = self.dynamics(states[0].copy(), actions[0].copy(), copy.copy(disturbances))
        try:
            result = np.array(given, dtype=float)
        except (TypeError, ValueError):
            result = np.empty(0)
        expected = states.shape if self.batched else states.shape[1:]
        if result.shape != expected and not (states.shape[1] == 1 and result.shape == expected[:-1]):
            raise self._mistake(f"{given!r:.100}", states[0], f"Return an array of the shape {expected}")
        result = result.reshape(states.shape)
        if not np.isfinite(result).all():
            row = np.isfinite(result).all(axis=1).argmin()
            raise self._mistake(
                show_state(result[row]),
                states[row],
                "Return finite numbers, or give the Plant a safe_set that ends an episode before it diverges",
            )
        return result

    def _mistake(self, returned: str, state: Array, remedy: str) -> ArgumentError:
        return ArgumentError(
            f"dynamics ({_name(self.dynamics)}) returned {returned} at the state {show_state(state)}. {remedy}."
        )

    def advance(self, states: Array, actions: Array, disturbances: Any) -> Array:
        """The states one step on. With `dt`, one that leaves the safe set stays at the substep where it did."""
        if self.dt is None:
            return self._evaluated(states, actions, disturbances)
        states = states.copy()
        rows = np.arange(len(states))
        for _ in range(self.substeps):
            states[rows] = self._runge_kutta(states[rows], actions, disturbances, self.dt / self.substeps)
            inside = ~self.is_outside(states[rows])
            if not inside.any():
                break
            if not inside.all():
                rows, actions = rows[inside], actions[inside]
                disturbances = None if disturbances is None else disturbances[inside]
        return states

    def _runge_kutta(self, states: Array, actions: Array, disturbances: Any, step: float) -> Array:
        first = self._evaluated(states, actions, disturbances)
        second = self._evaluated(states + step / 2 * first, actions, disturbances)
        third = self._evaluated(states + step / 2 * second, actions, disturbances)
        fourth = self._evaluated(states + step * third, actions, disturbances)
        return np.asarray(states + step / 6 * (first + 2 * second + 2 * third + fourth))


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def accepts(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a function's signature takes these arguments. Compiled code may show none, and is trusted."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:
        pass
    return True
