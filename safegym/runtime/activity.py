"""What the env and the policy are working on, so that a hang, a crash or an error can name its state."""

import contextlib
import mmap
import os
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from safegym.errors import ArgumentError, SafeGymError, SamplingError
from safegym.utils.validation import Array, show_state

NO_STATE = np.empty(0)
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_NUMPY = f"{Path(np.__file__).parent}{os.sep}"

# The cells of a status file.
_STEPS, _BUSY, _TIMEOUT, _EXIT_STATUS, _BATCH_SIZE, _STATE_SIZE, _STATE = range(7)
_KEPT_COORDINATES = 13  # one more than a message shows
_BYTES = 8 * (_STATE + _KEPT_COORDINATES)


def _in_words(state: Array, batch_size: int) -> str:
    if batch_size > 1:
        return f"in a batch of {batch_size:,} states that begins with {show_state(state)}"
    if len(state):
        return f"on the way from the state {show_state(state)}"
    return "where no state was known"


class StatusFile:
    """A process's activity in a mapped file, which its parent can read even during a hang or after a crash."""

    def __init__(self, path: Path) -> None:
        if not path.exists() or not path.stat().st_size:
            path.write_bytes(bytes(_BYTES))
        with path.open("r+b") as file:
            memory = mmap.mmap(file.fileno(), _BYTES)
        self._cells = memoryview(memory).cast("d")
        self._state = np.frombuffer(memory)[_STATE:]

    def write(self, state: Array, batch_size: int) -> None:
        """Count a step from this state."""
        size = min(len(state), _KEPT_COORDINATES)
        self._cells[_STEPS] += batch_size
        self._cells[_BATCH_SIZE] = batch_size
        self._cells[_STATE_SIZE] = size
        self._state[:size] = state[:size]

    def where(self) -> str:
        """The latest state, in words."""
        return _in_words(self._state[: int(self._cells[_STATE_SIZE])], int(self._cells[_BATCH_SIZE]))

    @property
    def steps(self) -> int:
        """About how many steps have been taken."""
        return int(self._cells[_STEPS])

    @property
    def is_busy(self) -> bool:
        """Whether the env or the policy is running."""
        return bool(self._cells[_BUSY])

    @is_busy.setter
    def is_busy(self, busy: bool) -> None:
        self._cells[_BUSY] = busy

    @property
    def timeout(self) -> float | None:
        """The seconds without a step after which the parent is to end the process."""
        return self._cells[_TIMEOUT] or None

    @timeout.setter
    def timeout(self, seconds: float | None) -> None:
        self._cells[_TIMEOUT] = seconds or 0

    @property
    def exit_status(self) -> int | None:
        """The status that the process chose for itself, if it got that far."""
        return int(self._cells[_EXIT_STATUS]) - 1 if self._cells[_EXIT_STATUS] else None

    def finish(self, status: int) -> None:
        """Note that the process is about to exit of its own accord."""
        self._cells[_EXIT_STATUS] = status + 1


_status_file: StatusFile | None = None


def report_to_parent(path: Path) -> StatusFile:
    """In a worker or a command's child process, have every later `Activity` written to this file too."""
    global _status_file
    _status_file = StatusFile(path)
    return _status_file


class Activity:
    """The step count and the latest state of one problem's envs.

    Attributes:
        status_file: Where a parent process reads them, if one is watching.
        on_step: If it is set, it is called before each step.
    """

    def __init__(self) -> None:
        self.steps = 0
        self.is_busy = False
        self.status_file = _status_file
        self.on_step: Callable[[], None] | None = None
        self._state: Array = NO_STATE
        self._batch_size = 1

    def at(self, state: Array, batch_size: int = 1) -> None:
        """Note that the env or the policy is about to work on this state, or on a batch that begins with it."""
        self.steps += batch_size
        self._state = state
        self._batch_size = batch_size
        if self.status_file:
            self.status_file.write(state, batch_size)
        if self.on_step:
            self.on_step()

    def where(self) -> str:
        """The latest state, in words."""
        return _in_words(self._state, self._batch_size)

    def _set_busy(self, busy: bool) -> None:
        self.is_busy = busy
        if self.status_file:
            self.status_file.is_busy = busy

    @contextlib.contextmanager
    def in_user_code(self) -> Iterator[None]:
        """Run the env and the policy in a block. An error or an exit there is reported with its state."""
        self.at(NO_STATE)
        self._set_busy(True)
        try:
            yield
        except (SamplingError, ArgumentError):
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = frames[-1]
            caller = next(one for one in reversed(frames) if not one.filename.startswith(_NUMPY))
            if caller.filename.startswith(_PACKAGE) and not isinstance(error, SafeGymError):
                raise SamplingError(
                    f"{type(error).__name__}: {error}\nThis arose in safegym's own call or with what that returned, "
                    f"{self.where()}, in {caller.name} at {caller.filename}:{caller.lineno}. "
                    "safegym may not support this form of env or policy; a wrapper to Gymnasium's API would help."
                ) from error
            raise SamplingError(
                f"{type(error).__name__}: {error}\nThe env or the policy raised this {self.where()}, "
                f"in {frame.name} at {frame.filename}:{frame.lineno}. "
                "No draw may be skipped, so there is no certificate until it is mended."
            ) from error
        finally:
            self._set_busy(False)
