"""Noticing that a step hangs."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from safegym.errors import SamplingError
from safegym.helpers.heartbeat import Heartbeat, heartbeat

REPORT_SECONDS = 30.0
POLL_SECONDS = 0.25
KEPT = "With run_dir, finished chunks are kept and the same call resumes."


class StallTimer:
    """Follows one count of progress, and reports on stderr when it has stood still for long."""

    def __init__(self) -> None:
        self._progress: object = None
        self._since, self._next_report = time.monotonic(), REPORT_SECONDS

    def seconds_stalled(self, progress: object, what: str) -> float:
        """How long `progress` has had its present value. None means that none is expected now."""
        if progress is None or progress != self._progress:
            self._progress, self._since, self._next_report = progress, time.monotonic(), REPORT_SECONDS
        stalled = time.monotonic() - self._since
        if stalled >= self._next_report:
            self._next_report *= 4
            print(
                f"safegym: for {stalled:.0f} s, {what}. Ctrl-C or timeout= (--timeout) ends the run.",
                file=sys.stderr,
                flush=True,
            )
        return stalled


def hanging(beat: Heartbeat) -> str:
    """A hang in words."""
    return f"no step has finished: the env or the policy hangs {beat.where()}"


def timeout_error(timeout: float, what: str) -> SamplingError:
    """The error that ends a stalled run."""
    return SamplingError(f"The timeout of {timeout:g} s has passed, and {what}. {KEPT}")


def describe_exit(code: int | None) -> str:
    """How a process ended, given its exit code, which is negative for a signal."""
    if code is not None and code < 0:
        return f"was killed by {signal.Signals(-code).name}"
    return "ended" if code is None else f"exited with status {code}"


@contextlib.contextmanager
def watching_this_process(timeout: float | None) -> Iterator[None]:
    """Report a step that hangs here, and end it after `timeout` seconds."""
    done = threading.Event()
    stalled_at: list[str] = []
    thread = threading.current_thread()
    on_main_thread = thread is threading.main_thread()

    def interrupt(*_: object) -> NoReturn:
        raise timeout_error(timeout or 0, stalled_at[0])

    def watch() -> None:
        timer = StallTimer()
        while not done.wait(POLL_SECONDS):
            if timer.seconds_stalled(heartbeat.beats, hanging(heartbeat)) > (timeout or float("inf")) and can_interrupt:
                stalled_at.append(hanging(heartbeat))
                signal.pthread_kill(thread.ident or 0, signal.SIGUSR2)
                done.wait(1)

    can_interrupt = bool(timeout) and on_main_thread and hasattr(signal, "pthread_kill")
    with contextlib.ExitStack() as undo:
        heartbeat.timeout = timeout or 0
        if not heartbeat.shared:  # else another process is watching, and can end even a hang in compiled code
            if can_interrupt:
                undo.callback(signal.signal, signal.SIGUSR2, signal.signal(signal.SIGUSR2, interrupt))
            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            undo.callback(watcher.join)
            undo.callback(done.set)
        yield
