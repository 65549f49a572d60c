"""Sharing a method between a PID's empty memory and its filled memory, which are certified apart.

Empty memory has probability zero in the box of the filled one, so a statement about that box says nothing of it.
"""

from safegym.draws.memory import MemoryDoesNotFit
from safegym.errors import ArgumentError
from safegym.methods.base import Plan, StateMethod

_TRIAL_SHARE = 0.25  # of the method's own steps
_EMPTY_SHARE = 0.35  # of a budget; the filled memory has more coordinates, and serves all steps but the first
_MOST_GROWTH = 4  # times the method's own steps


def trial_steps_for(method: StateMethod, dimension: int, horizon: int) -> int:
    """The most steps that measuring the memory's range may take."""
    return int(_TRIAL_SHARE * method.plan(dimension, horizon).steps)


def for_empty_memory(method: StateMethod, spent: int) -> StateMethod:
    """The method of the first part. Its budget covers the `spent` steps of the checks and the trials."""
    return method.with_half_the_delta().with_budget(spent + int(_EMPTY_SHARE * _steps_left(method, spent)))


def for_filled_memory(method: StateMethod, spent: int) -> StateMethod:
    """The method of the second part, which gets all that is left of a budget."""
    return method.with_half_the_delta().with_budget(_steps_left(method, spent))


def _steps_left(method: StateMethod, spent: int) -> int:
    return max(1, (method.step_budget or 0) - spent)


def plan_both(method: StateMethod, dimension: int, memory_size: int, horizon: int, spent: int) -> tuple[Plan, Plan]:
    """The plans of the two parts, or an error if one of them is past a limit."""
    empty = for_empty_memory(method, spent).plan(dimension, horizon, spent)
    return empty, for_filled_memory(method, empty.steps).plan(dimension + memory_size, horizon)


def check_memory_fits(method: StateMethod, dimension: int, memory_size: int, horizon: int, spent: int) -> None:
    """Give up on a memory that nobody asked for, if it would make the method an error or many times as long."""
    try:
        empty, filled = plan_both(method, dimension, memory_size, horizon, spent)
    except ArgumentError as error:
        reason = str(error).partition(". ")[0].rstrip(".")
        raise MemoryDoesNotFit(f"{method.title} at these settings cannot take it ({reason})") from error
    growth = (empty.steps + filled.steps) / method.plan(dimension, horizon).steps
    if growth > _MOST_GROWTH:
        raise MemoryDoesNotFit(f"{method.title} at these settings would take {growth:.0f} times as many steps")
