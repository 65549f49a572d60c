"""Telling the class of an object without importing its package."""

import functools
from typing import Any


def is_a(value: object, package: str, name: str) -> bool:
    """`isinstance` for a class of a package that need not be imported."""
    return (package, name) in ancestry(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def ancestry(kind: type) -> frozenset[tuple[str, str]]:
    """The package and the name of a class, and of each of its bases."""
    return frozenset((package_of(base), base.__name__) for base in kind.__mro__)


def module_of(definition: Any) -> str:
    """The module that defines a class or function. Some classes from C have none."""
    return str(getattr(definition, "__module__", "builtins"))


def package_of(definition: Any) -> str:
    """The top-level package that defines a class or function."""
    return module_of(definition).partition(".")[0]
