"""Noticing that a step hangs."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from safegym.errors import SamplingError
from safegym.runtime.activity import Activity, StatusFile

REPORT_SECONDS = 30.0
POLL_SECONDS = 0.25
KEPT = "With run_dir, finished chunks are kept and the same call resumes."


class StallTimer:
    """Follows one sign of progress, and reports on stderr when it has stood still for long."""

    def __init__(self) -> None:
        self._restart(None)

    def _restart(self, progress: object) -> None:
        self._progress = progress
        self._since = time.monotonic()
        self._next_report = REPORT_SECONDS

    def seconds_stalled(self, progress: object, what: str) -> float:
        """How long `progress` has had its present value. None means that no progress is expected now."""
        if progress is None or progress != self._progress:
            self._restart(progress)
        stalled = time.monotonic() - self._since
        if stalled >= self._next_report:
            self._next_report *= 4
            message = f"safegym: for {stalled:.0f} s, {what}. Ctrl-C or timeout= (--timeout) ends the run."
            print(message, file=sys.stderr, flush=True)
        return stalled

    def seconds_without_a_step(self, activity: Activity | StatusFile) -> float:
        """How long the env or the policy has been busy with one step."""
        return self.seconds_stalled(activity.steps if activity.is_busy else None, hanging(activity))


def hanging(activity: Activity | StatusFile) -> str:
    """A hang in words."""
    return f"no step has finished: the env or the policy hangs {activity.where()}"


def timeout_error(timeout: float, what: str) -> SamplingError:
    """The error that ends a stalled run."""
    return SamplingError(f"The timeout of {timeout:g} s has passed, and {what}. {KEPT}")


def describe_exit(code: int | None) -> str:
    """How a process ended, given its exit code, which is negative for a signal."""
    if code is not None and code < 0:
        return f"was killed by {signal.Signals(-code).name}"
    return "ended" if code is None else f"exited with status {code}"


@contextlib.contextmanager
def watchdog(activity: Activity, timeout: float | None) -> Iterator[None]:
    """For a block, keep a thread that reports a step which hangs, and ends it after `timeout` seconds."""
    if activity.status_file:  # the parent process is watching, and can end even a hang in compiled code
        activity.status_file.timeout = timeout
        yield
        return

    watched = threading.current_thread()
    can_interrupt = watched is threading.main_thread() and hasattr(signal, "pthread_kill")
    limit = timeout if timeout and can_interrupt else math.inf
    done = threading.Event()

    def raise_timeout(*_: object) -> NoReturn:
        raise timeout_error(limit, hanging(activity))

    def watch() -> None:
        timer = StallTimer()
        while not done.wait(POLL_SECONDS):
            if timer.seconds_without_a_step(activity) > limit:
                signal.pthread_kill(watched.ident or 0, signal.SIGUSR2)
                done.wait(1)

    with contextlib.ExitStack() as undo:
        if limit < math.inf:
            earlier_handler = signal.signal(signal.SIGUSR2, raise_timeout)
            undo.callback(signal.signal, signal.SIGUSR2, earlier_handler)
        thread = threading.Thread(target=watch, name="safegym-watchdog", daemon=True)
        thread.start()
        undo.callback(thread.join)
        undo.callback(done.set)
        yield
