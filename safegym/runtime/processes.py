"""Local worker processes, which close their envs however the run ends, and on any operating system."""

import _thread
import contextlib
import multiprocessing.connection
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path
from typing import Any, TypeVar

import loky

from safegym.runtime.activity import StatusFile, report_to_parent
from safegym.runtime.jobs import Job, Task, close_job, open_job, run_task
from safegym.runtime.watchdog import StallTimer, describe_exit

T = TypeVar("T")

_CLOSE_SECONDS = 3.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_working = threading.Lock()  # held while this worker's main thread is inside a task


def _work(function: Callable[..., T], *arguments: Any) -> T:
    with _working:
        return function(*arguments)


def _get_ready(job: Job) -> None:
    open_job(job)


def _start_worker(lifeline: Any, status_path: Path | None) -> None:
    """In a worker: close the env and leave once the parent hangs up, however the parent ends."""
    leaving = threading.Lock()

    def leave(*_: object) -> None:
        if leaving.acquire(blocking=False):
            try:
                close_job()
            finally:
                os._exit(0)

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        threading.Timer(_CLOSE_SECONDS, os._exit, [1]).start()  # the main thread may be stuck inside a simulator
        if not _working.acquire(blocking=False):
            _thread.interrupt_main(signal.SIGTERM)  # runs the handler between two steps, and sends no signal
            _working.acquire()
        leave()

    if status_path:
        report_to_parent(status_path)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=watch, daemon=True).start()


class ProcessPool(Executor):
    """Processes that leave when the pool is shut down, and also when its owner is killed.

    Args:
        status_path: Where a pool of one process reports its activity.
    """

    def __init__(self, size: int, status_path: Path | None = None) -> None:
        self._lifeline, self._own_end = loky.backend.get_context().Pipe(duplex=False)
        arguments = self._lifeline, status_path
        self._pool = loky.ProcessPoolExecutor(size, initializer=_start_worker, initargs=arguments, env=_ONE_THREAD)

    def submit(self, function: Callable[..., T], /, *arguments: Any) -> "Future[T]":  # type: ignore[override]
        return self._pool.submit(_work, function, *arguments)  # type: ignore[no-any-return]

    @property
    def processes(self) -> list[Any]:
        """Those that are running."""
        return list((self._pool._processes or {}).values())

    def hang_up(self) -> None:
        """Tell the processes to close their envs and leave."""
        self._own_end.close()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        processes = self.processes
        self.hang_up()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for process in processes:
            multiprocessing.connection.wait([process.sentinel], max(0, deadline - time.monotonic()))
        self._pool.shutdown(kill_workers=True)
        self._lifeline.close()


class Worker:
    """One process with one job. It is a pool of its own, so it keeps its server and its death spares the others."""

    def __init__(self, job: Job, status_path: Path) -> None:
        self.status = StatusFile(status_path)
        self.timer = StallTimer()
        self.pool = ProcessPool(1, status_path)
        self._job = job
        self._status_path = status_path
        self._futures: list[Future[Any]] = []
        # It opens its env now, and not when it is first needed. An error here recurs in its first task.
        self.pool.submit(_get_ready, job)

    def unfinished_tasks(self) -> int:
        """How many of its tasks are running or waiting."""
        self._futures = [future for future in self._futures if not future.done()]
        return len(self._futures)

    def submit(self, task: Task[T]) -> "Future[T]":
        """Start a task. If the process dies, the error says how and where."""
        try:
            started = self.pool.submit(run_task, self._job, task)
        except loky.BrokenProcessPool:
            self.pool.shutdown()
            self.pool = ProcessPool(1, self._status_path)
            started = self.pool.submit(run_task, self._job, task)
        processes = self.pool.processes
        future: Future[T] = Future()

        def pass_on(done: "Future[T]") -> None:
            error = BrokenExecutor() if done.cancelled() else done.exception()
            if isinstance(error, BrokenExecutor):
                code = processes[0].exitcode if processes else None
                error = BrokenExecutor(f"it {describe_exit(code)} {self.status.where()}")
            if error:
                future.set_exception(error)
            else:
                future.set_result(done.result())

        started.add_done_callback(pass_on)
        self._futures.append(future)
        return future
