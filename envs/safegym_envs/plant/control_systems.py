"""A system of python-control as the dynamics of a `Plant`. That package is never imported."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.utils.classes import is_a
from safegym.utils.validation import Array


def is_a_control_system(value: object) -> bool:
    """Whether a value is a system of python-control."""
    return is_a(value, "control", "InputOutputSystem") or is_a(value, "control", "LTI")


def time_step_of(system: Any, dt: float | None) -> float | None:
    """The `dt` to integrate over. A discrete system gives its next state itself, and so has none."""
    if not system.isdtime(strict=True):
        if dt is None:
            raise ArgumentError(
                f"The system {system.name} is in continuous time. Give dt, the time between two actions."
            )
        return dt
    if dt is not None and system.dt is not True and not math.isclose(dt, system.dt):
        raise ArgumentError(f"dt={dt:g} is not the system's own time step of {system.dt:g}. Leave it out.")
    return None


def _inputs(action: Any, disturbance: Any, count: int, rows: tuple[int, ...]) -> Array:
    """A system's inputs: the action and then the disturbance; or their sum, if the action fills all of them."""
    inputs = np.reshape(action, (*rows, -1)).astype(float)
    if disturbance is not None:
        noise = np.reshape(disturbance, (*rows, -1))
        adds_to_the_action = inputs.shape[-1] == count == noise.shape[-1]
        inputs = inputs + noise if adds_to_the_action else np.concatenate([inputs, noise], axis=-1)
    if inputs.shape[-1] != count:
        raise ArgumentError(
            f"The system has {count} inputs, and the action and the disturbance have {inputs.shape[-1]} numbers. Let "
            "the action fill its first inputs, and the disturbance the rest."
        )
    return inputs


def dynamics_of(system: Any, dimension: int, batched: bool) -> Callable[..., Any]:
    """The function `(state, action, disturbance)` of a system. It is taken not to depend on time."""
    if system.nstates is None or not hasattr(system, "dynamics"):
        raise ArgumentError(f"The {type(system).__name__} {system.name} has no states. Give it some, with control.ss.")
    if system.nstates != dimension:
        raise ArgumentError(f"The system has {system.nstates} states, and state_names {dimension}. Name each of them.")
    count = system.ninputs
    if is_a(system, "control", "StateSpace"):
        of_state, of_inputs = np.array(system.A).T, np.array(system.B).T

        def linear_system(state: Array, action: Any, disturbance: Any) -> Any:
            return state @ of_state + _inputs(action, disturbance, count, state.shape[:-1]) @ of_inputs

        return linear_system
    if batched:
        raise ArgumentError(f"The nonlinear system {system.name} takes one state at a time. Leave out batched=True.")

    def nonlinear_system(state: Array, action: Any, disturbance: Any) -> Any:
        return system.dynamics(0, state, _inputs(action, disturbance, count, ()))

    return nonlinear_system
