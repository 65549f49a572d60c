"""A PID controller whose memory is explicit, so that it can be batched, restarted and replayed."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safegym.errors import ArgumentError
from safegym.policies.base import Memory, Policy
from safegym.utils.validation import Array, floats, integer, number, show_state, vector


class PID(Policy):
    """One PID loop for each action coordinate, on `error = setpoint - observation[measure]`.

    The output is `kp*error + ki*dt*sum(errors) + kd*(error - last error)/dt`, clipped to `limits`.
    Memory is empty at the start of every episode. That first step is proportional only; its error joins the sum from
    the second step on. Where states are set, the memory is certified along with them; see `memory` in `certify`.

    Args:
        kp, ki, kd, setpoint: One number for all loops, or one for each.
        dt: The time between steps.
        measure: The observation coordinate of each loop. None takes them all, in order.
        limits: The least and the greatest output. None leaves it unclipped.
        window: Sum only this many of the latest errors, which bounds wind-up. None sums them all.
    """

    batched = pure = True

    def __init__(
        self,
        kp: ArrayLike,
        ki: ArrayLike = 0.0,
        kd: ArrayLike = 0.0,
        *,
        setpoint: ArrayLike = 0.0,
        dt: float = 1.0,
        measure: int | Sequence[int] | None = None,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        window: int | None = None,
    ) -> None:
        self.kp, self.ki, self.kd = vector("kp", kp), vector("ki", ki), vector("kd", kd)
        self.setpoint = vector("setpoint", setpoint)
        self.dt = number("dt", dt, 0)
        self.measure = None if measure is None else [integer("measure", i, 0) for i in np.atleast_1d(measure)]
        if limits is not None and (not hasattr(limits, "__len__") or len(limits) != 2):
            raise ArgumentError(f"limits={limits!r} is not allowed: give a pair (low, high).")
        self.low, self.high = (vector("limits", end, finite=False) for end in limits or (-np.inf, np.inf))
        if len(self.low) != len(self.high) or (self.low >= self.high).any():
            raise ArgumentError(f"limits={limits!r} is not allowed: give a low below the high for each loop.")
        self.window = None if window is None else integer("window", window, 2, 10_000)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"PID(kp={show_state(self.kp)}, ki={show_state(self.ki)}, kd={show_state(self.kd)})"

    def has_memory(self, observation: Any) -> bool:
        return bool(self.ki.any() or self.kd.any())

    def errors(self, observations: Any) -> Array:
        """The error of each loop, with a row for each observation."""
        measured = floats("observations", observations).reshape(len(observations), -1)
        if self.measure is not None:
            measured = measured[:, self.measure]
        return np.asarray(self.setpoint - measured)

    def summed_errors(self, memory: Array) -> Array:
        """The earlier errors that are still part of the sum.

        Memory holds the errors, latest first. Without a window, all before the latest are one sum.
        """
        if self.window:
            return memory[:, :-1]
        return np.asarray(memory.sum(axis=1, keepdims=True))

    def remember(self, errors: Array, memory: Memory) -> Array:
        """The memory after a step with these errors."""
        if memory is None:
            earlier = np.zeros((len(errors), (self.window or 2) - 1, errors.shape[1]))
        else:
            earlier = self.summed_errors(memory)
        return np.concatenate([errors[:, None], earlier], axis=1)

    def act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        errors = self.errors(observations)
        output = self.kp * errors
        if memory is not None:
            total = errors + self.summed_errors(memory).sum(axis=1)
            change = errors - memory[:, 0]
            output = output + self.ki * self.dt * total + self.kd * change / self.dt
        return np.clip(output, self.low, self.high), self.remember(errors, memory)

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        if not isinstance(observation_space, gym.spaces.Box) or not isinstance(action_space, gym.spaces.Box):
            raise ArgumentError(
                f"A PID needs Box spaces, not {observation_space} and {action_space}. Use a function as the policy."
            )
        observed, loops = int(np.prod(observation_space.shape)), int(np.prod(action_space.shape))
        measure = range(observed) if self.measure is None else self.measure
        sizes = {len(values) for values in (self.kp, self.ki, self.kd, self.setpoint, self.low)}
        if len(measure) != loops or max(measure) >= observed or not sizes <= {1, loops}:
            raise ArgumentError(
                f"{self.name} with measure={self.measure} does not fit {observed} observed numbers and {loops} "
                f"actions. Give measure= one index below {observed} for each action, and 1 or {loops} of each gain."
            )
        return copy.copy(self)

    def essence(self) -> object:
        gains = (self.kp, self.ki, self.kd, self.setpoint, self.low, self.high)
        return ([np.ravel(gain).tolist() for gain in gains], self.dt, self.measure, self.window)

    def settings(self) -> dict[str, Any]:
        names = ("kp", "ki", "kd", "setpoint", "dt", "measure", "window")
        return {name: getattr(self, name) for name in names} | {"limits": (self.low, self.high)}
