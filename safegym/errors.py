"""The errors and the warning that safegym raises."""

import importlib
import itertools
import os
import sys
import traceback
import warnings
from collections.abc import Iterable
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


def warn(messages: Iterable[str]) -> None:
    """Give a `SafeGymWarning` for each message, as from the line of the user's code that called safegym."""
    package = os.path.dirname(__file__) + os.sep
    outer_files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    own_frames = sum(1 for _ in itertools.takewhile(lambda file: file.startswith(package), outer_files))
    for message in messages:
        warnings.warn(message, SafeGymWarning, stacklevel=own_frames + 1)
