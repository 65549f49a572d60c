"""Local worker processes, which close their envs however the run ends, and on any operating system."""

import _thread
import contextlib
import multiprocessing.connection
import signal
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from os import _exit
from pathlib import Path
from typing import Any

import loky

from safegym.execution.resident import Job, close_resident, open_job, run_job
from safegym.execution.stalls import StallTimer, describe_exit, hanging, timeout_error
from safegym.helpers.heartbeat import Heartbeat, heartbeat
from safegym.sampling.chunks import Chunk, Columns

_CLOSE_SECONDS = 3.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_working = threading.Lock()  # held while this worker's main thread is inside a chunk


def _leave() -> None:
    try:
        close_resident()
    finally:
        _exit(0)


def _work(job: Job, chunk: Chunk) -> Columns:
    with _working:
        return run_job(job, chunk)


def _get_ready(job: Job) -> None:
    with _working:
        open_job(job)


def _start_worker(lifeline: Any, heartbeat_file: Path) -> None:
    """In a worker: close the env and leave once the parent hangs up, however the parent ends."""
    leaving = threading.Lock()

    def leave_once(*_: object) -> None:
        if leaving.acquire(blocking=False):
            _leave()

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        threading.Timer(_CLOSE_SECONDS, _exit, [1]).start()  # the main thread may be stuck inside a simulator
        if not _working.acquire(blocking=False):
            _thread.interrupt_main(signal.SIGTERM)  # runs the handler between two steps, and sends no signal
            _working.acquire()
        leave_once()

    heartbeat.keep_in(heartbeat_file)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave_once)
    threading.Thread(target=watch, daemon=True).start()


class Processes:
    """A process for each job. Each is a pool of its own, so it keeps its server and its death spares the rest."""

    def __init__(self, jobs: Sequence[Job], timeout: float | None) -> None:
        self._jobs, self._timeout = jobs, timeout
        self._lifeline, self._hold = loky.backend.get_context().Pipe(duplex=False)
        self._folder = tempfile.TemporaryDirectory(prefix="safegym-", ignore_cleanup_errors=True)
        self._files = [Path(self._folder.name) / str(index) for index in range(len(jobs))]
        self._heartbeats = [Heartbeat(file) for file in self._files]
        self._timers = [StallTimer() for _ in jobs]
        self._pools = [self._new_pool(index) for index in range(len(jobs))]
        self._pending: list[list[Future[Columns]]] = [[] for _ in jobs]
        # All start at once, and not each when it is first needed. An error here recurs in the worker's first chunk.
        for pool, job in zip(self._pools, jobs, strict=True):
            pool.submit(_get_ready, job)

    def _new_pool(self, index: int) -> Any:
        arguments = self._lifeline, self._files[index]
        return loky.ProcessPoolExecutor(1, initializer=_start_worker, initargs=arguments, env=_ONE_THREAD)

    def submit(self, chunk: Chunk) -> "Future[Columns]":
        """Start a chunk on the worker with the fewest waiting."""
        self._pending = [[future for future in futures if not future.done()] for futures in self._pending]
        index = 0 if chunk.alone else min(range(len(self._pools)), key=lambda index: len(self._pending[index]))
        try:
            started = self._pools[index].submit(_work, self._jobs[index], chunk)
        except loky.BrokenProcessPool:
            self._pools[index] = self._new_pool(index)
            started = self._pools[index].submit(_work, self._jobs[index], chunk)
        processes, beat = list(self._pools[index]._processes.values()), self._heartbeats[index]
        future: Future[Columns] = Future()

        def pass_on(done: "Future[Columns]") -> None:
            error = BrokenExecutor() if done.cancelled() else done.exception()
            if isinstance(error, BrokenExecutor):
                code = processes[0].exitcode if processes else None
                error = BrokenExecutor(f"it {describe_exit(code)} {beat.where()}")
            if error:
                future.set_exception(error)
            else:
                future.set_result(done.result())

        started.add_done_callback(pass_on)
        self._pending[index].append(future)
        return future

    def steps(self) -> float:
        """About how many steps the workers have taken."""
        return sum(beat.steps for beat in self._heartbeats)

    def watch(self, awaited: object) -> None:
        """Report a worker whose step hangs, and raise once it has hung for the timeout."""
        for beat, timer in zip(self._heartbeats, self._timers, strict=True):
            if timer.seconds_stalled(beat.beats, hanging(beat)) > (self._timeout or float("inf")):
                raise timeout_error(self._timeout or 0, hanging(beat))

    def close(self) -> None:
        """Hang up, give the workers a moment to close their envs, and end them."""
        processes = [process for pool in self._pools for process in (pool._processes or {}).values()]
        self._hold.close()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for process in processes:
            multiprocessing.connection.wait([process.sentinel], max(0, deadline - time.monotonic()))
        for pool in self._pools:
            pool.shutdown(kill_workers=True)
        self._lifeline.close()
        self._heartbeats.clear()  # Windows keeps a file that is mapped
        self._folder.cleanup()
