"""Where this process's sampling is, kept so that a watcher can tell after a crash or during a hang."""

import contextlib
import mmap
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from safegym.errors import ArgumentError, SamplingError
from safegym.helpers.validation import Array, show_state

_BEATS, _BUSY, _TIMEOUT, _FINISHED, _OTHERS, _SIZE, _STATE = range(7)
_KEPT = 13  # coordinates; one more than are ever shown
_BYTES = 8 * (_STATE + _KEPT)


class Heartbeat:
    """A count of steps and the state under way, in memory that another process may share through a file."""

    def __init__(self, file: Path | None = None) -> None:
        self.keep_in(file)

    def keep_in(self, file: Path | None) -> None:
        """Use this file's memory, and make the file if it is absent. None uses private memory."""
        self.shared = file is not None
        memory: mmap.mmap | bytearray = bytearray(_BYTES)
        if file is not None:
            if not file.exists() or not file.stat().st_size:
                file.write_bytes(memory)
            with file.open("r+b") as opened:
                memory = mmap.mmap(opened.fileno(), _BYTES)
        self._cells = memoryview(memory).cast("d")
        self._state = np.frombuffer(memory)[_STATE:]
        self._beats, self._others = 0, 0
        self._latest: Array = np.empty(0)
        self._trail: list[Array] = []

    def at(self, state: Array, others: int = 0) -> None:
        """Note that the env or the policy is about to work on this state, in a batch with some others."""
        if self.shared:
            self._cells[_BEATS] += 1 + others
            self._write(state, others)
        else:  # nobody else can look, so the copy waits until it is asked for
            self._beats += 1 + others
            self._latest = state
            self._others = others

    @contextlib.contextmanager
    def following(self, states: list[Array]) -> Iterator[None]:
        """For a block, take each state that joins this list as a call of `at`. A shared one still needs the calls."""
        if self.shared:
            yield
            return
        self._beats -= len(states)
        self._trail, self._others = states, 0
        try:
            yield
        finally:
            self._trail, self._latest = [], states[-1]
            self._beats += len(states)

    def _write(self, state: Array, others: int) -> None:
        size = len(state)
        self._cells[_SIZE], self._cells[_OTHERS] = size, others
        if size > _KEPT:
            self._state[:] = state[:_KEPT]
        else:
            self._state[:size] = state

    def where(self) -> str:
        """The state under way, in words."""
        if not self.shared:
            self._write(trail[-1] if (trail := self._trail) else self._latest, self._others)
        size, others = int(self._cells[_SIZE]), int(self._cells[_OTHERS])
        if others:
            return f"in a batch of {others + 1:,} states that begins with {show_state(self._state[:size])}"
        return f"on the way from the state {show_state(self._state[:size])}" if size else "where no state was known"

    @property
    def beats(self) -> float | None:
        """A count that rises while sampling gets on. None while the user's code is not running."""
        return self.steps if self._cells[_BUSY] else None

    @property
    def steps(self) -> float:
        """About how many steps have been taken."""
        return self._cells[_BEATS] + self._beats + len(self._trail)

    @property
    def timeout(self) -> float:
        """The seconds without a beat after which the run is to be ended. 0 means never."""
        return self._cells[_TIMEOUT]

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._cells[_TIMEOUT] = seconds

    @property
    def exit_status(self) -> int | None:
        """The status that the process chose for itself, if it got that far."""
        return int(self._cells[_FINISHED]) - 1 if self._cells[_FINISHED] else None

    def finish(self, status: int) -> None:
        """Note that the process is about to exit of its own accord."""
        self._cells[_FINISHED] = status + 1

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        """Mark a stretch in which beats are expected."""
        self._cells[_BEATS] += 1
        self._cells[_BUSY] = 1.0
        try:
            yield
        finally:
            self._cells[_BUSY] = 0.0


heartbeat = Heartbeat()


@contextlib.contextmanager
def naming_the_state_on_error() -> Iterator[None]:
    """Run the user's env and policy, and report an error or an exit in them with the state that caused it."""
    try:
        with heartbeat.busy():
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SamplingError | ArgumentError):
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise SamplingError(
            f"{type(error).__name__}: {error}\nThe env or the policy raised this {heartbeat.where()}, "
            f"in {frame.name} at {frame.filename}:{frame.lineno}. "
            "No draw may be skipped, so there is no certificate until it is mended."
        ) from error
