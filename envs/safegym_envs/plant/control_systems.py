"""A system of python-control as the dynamics of a `Plant`. That package is never imported."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning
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


class _NoTime:
    """Stands in for the time, and raises a `TypeError` wherever it is used."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("the time was used")

    __eq__ = __ne__ = __bool__ = __array__ = __hash__ = _refuse


def _derivative(system: Any, state: Array, inputs: Array) -> Any:
    """What a nonlinear system gives. One that reads the time is refused, since a state can be set at any step."""
    try:
        return system.dynamics(_NoTime(), state, inputs)
    except TypeError:
        system.dynamics(0.0, state, inputs)  # a fault of its own is raised here
        raise ArgumentError(
            f"The system {system.name} depends on the time t, and a plant's state must be all that it depends on. Add "
            "the time as a further state whose derivative is 1, and give a start= at which that is 0."
        ) from None


def _warn_of_other_outputs(system: Any) -> None:
    outputs = np.array(system.C)
    are_states = np.all((outputs == 0) | (outputs == 1)) and np.all(outputs.sum(axis=1) <= 1)
    if not are_states:
        warnings.warn(
            f"The outputs of {system.name} are not its states. The policy sees the states, and the safe set is about "
            "them, so write the system in the coordinates that you want to bound.",
            SafeGymWarning,
            stacklevel=4,
        )


def dynamics_of(system: Any, dimension: int, batched: bool) -> Callable[..., Any]:
    """The function `(state, action, disturbance)` of a system."""
    if system.nstates is None or not hasattr(system, "dynamics"):
        raise ArgumentError(f"The {type(system).__name__} {system.name} has no states. Give it some, with control.ss.")
    if system.nstates != dimension:
        raise ArgumentError(f"The system has {system.nstates} states, and state_names {dimension}. Name each of them.")
    count = system.ninputs
    if is_a(system, "control", "StateSpace"):
        _warn_of_other_outputs(system)
        of_state, of_inputs = np.array(system.A).T, np.array(system.B).T

        def linear_system(state: Array, action: Any, disturbance: Any) -> Any:
            return state @ of_state + _inputs(action, disturbance, count, state.shape[:-1]) @ of_inputs

        return linear_system
    if batched:
        raise ArgumentError(f"The nonlinear system {system.name} takes one state at a time. Leave out batched=True.")

    def nonlinear_system(state: Array, action: Any, disturbance: Any) -> Any:
        return _derivative(system, state, _inputs(action, disturbance, count, ()))

    return nonlinear_system
