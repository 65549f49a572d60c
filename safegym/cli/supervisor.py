"""Running a command in a child process, so that an env which crashes, exits or hangs there is still reported."""

import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from safegym.runtime.activity import StatusFile, report_to_parent
from safegym.runtime.watchdog import KEPT, POLL_SECONDS, StallTimer, describe_exit, hanging, timeout_error

FAILED = 2
_VARIABLE = "SAFEGYM_STATUS_FILE"  # tells a child that it is one
_SAME_INTERRUPT_SECONDS = 1.0
_CLOSE_SECONDS = 3.0


def _as_child(work: Callable[[], int], file: Path) -> int:
    status_file = report_to_parent(file)
    parent = os.getppid()
    interrupted_at = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal interrupted_at
        # A terminal signals both processes, and the parent passes its own on.
        if time.monotonic() - interrupted_at > _SAME_INTERRUPT_SECONDS:
            interrupted_at = time.monotonic()
            raise KeyboardInterrupt

    def leave_with_the_parent() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)  # so that envs are closed
    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    status = work()
    sys.stdout.flush()
    status_file.finish(status)
    return status


class _Fork:
    """A forked child with the methods of `Popen` that are needed. Forking spares a second round of imports."""

    def __init__(self, pid: int) -> None:
        self._pid = pid

    def poll(self) -> int | None:
        pid, status = os.waitpid(self._pid, os.WNOHANG)
        return os.waitstatus_to_exitcode(status) if pid else None

    def terminate(self) -> None:
        os.kill(self._pid, signal.SIGTERM)

    def kill(self) -> None:
        os.kill(self._pid, signal.SIGKILL)


def supervised(work: Callable[[], int]) -> int:
    """Do a command's work in a child process, and return the exit status. It is never 0 unless the work says so."""
    if _VARIABLE in os.environ:
        return _as_child(work, Path(os.environ.pop(_VARIABLE)))
    descriptor, name = tempfile.mkstemp(prefix="safegym-")
    os.close(descriptor)
    file = Path(name)
    status_file = StatusFile(file)
    child: _Fork | subprocess.Popen[bytes]
    if sys.platform == "linux":
        pid = os.fork()
        if pid == 0:
            return _as_child(work, file)
        child = _Fork(pid)
    else:
        child = subprocess.Popen([sys.executable, "-m", "safegym", *sys.argv[1:]], env=os.environ | {_VARIABLE: name})
    try:
        return _watch(child, status_file)
    finally:
        del status_file  # Windows keeps a file that is mapped
        file.unlink()


def _watch(child: "_Fork | subprocess.Popen[bytes]", status_file: StatusFile) -> int:
    timer = StallTimer()
    failure = None
    kill_at = math.inf
    interrupted_at: list[float] = []

    def pass_on(*_: object) -> None:
        interrupted_at.append(time.monotonic())
        if os.name == "posix":  # on Windows the console tells the child itself, and terminating would kill it
            child.terminate()

    signal.signal(signal.SIGINT, pass_on)
    signal.signal(signal.SIGTERM, pass_on)
    while (code := child.poll()) is None:
        time.sleep(0.02)
        stalled = timer.seconds_without_a_step(status_file)
        timeout = status_file.timeout
        if failure is None and timeout and stalled > timeout:
            failure = str(timeout_error(timeout, hanging(status_file)))
            kill_at = time.monotonic() + _CLOSE_SECONDS
            child.terminate()
        # Compiled code that hangs never notices Ctrl-C.
        stuck = interrupted_at and min(stalled, time.monotonic() - interrupted_at[0]) > 3 * _CLOSE_SECONDS
        if time.monotonic() > kill_at or stuck:
            child.kill()
    if failure is None and status_file.exit_status is not None:
        return status_file.exit_status
    died = f"The process {describe_exit(code)} {status_file.where()}, before there was a result. {KEPT}"
    print(f"Error: {failure or died}", file=sys.stderr)
    return FAILED
