"""Telling an object's settings from its state, by which of its methods assign them."""

import dis
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for const in code.co_consts:
        if isinstance(const, types.CodeType):
            yield from _instructions(const)


@functools.lru_cache(maxsize=256)
def _changing_attributes(kind: type) -> frozenset[str]:
    """Those that a method assigns, other than `__init__` and the setters that only a user calls."""
    methods = [
        (name, list(_instructions(inspect.unwrap(member).__code__)))
        for base in kind.__mro__
        for name, member in vars(base).items()
        if name != "__init__" and isinstance(member, types.FunctionType) and hasattr(inspect.unwrap(member), "__code__")
    ]
    called = {"set_state"} | {step.argval for _, steps in methods for step in steps if step.opcode in dis.hasname}
    return frozenset(
        step.argval
        for name, steps in methods
        if name in called or not name.startswith("set_")
        for step in steps
        if step.opname == "STORE_ATTR"
    )


def steady_attributes(value: Any) -> dict[str, Any]:
    """The attributes of `value` that using it does not reassign."""
    changing = _changing_attributes(type(value))  # type: ignore[arg-type]
    return {name: part for name, part in vars(value).items() if name not in changing}
