"""The errors and the warning that safegym raises."""

import importlib
from types import ModuleType


class SafeGymError(Exception):
    """The base of every error that safegym raises."""


class ArgumentError(SafeGymError, ValueError):
    """An argument (a number, an env, a policy, a file) cannot be used as given."""


class SamplingError(SafeGymError):
    """Sampling failed part of the way, so there is no certificate."""


class StorageError(SafeGymError, OSError):
    """A file or folder cannot be written."""


class MissingExtraError(SafeGymError, ImportError):
    """An optional dependency is not installed."""


class SafeGymWarning(UserWarning):
    """Something casts doubt on a result without stopping the work."""


def import_extra(module: str, extra: str, also: str = "") -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        command = f"pip install '.[{extra}]' {also}".strip()
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). In a clone of safegym, run: {command}"
        ) from error
