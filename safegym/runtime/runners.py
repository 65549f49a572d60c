"""Where tasks run: here, in threads, in local processes or on any executor."""

import contextlib
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from safegym.errors import SamplingError
from safegym.runtime.jobs import Job, Task, lending, run_task
from safegym.runtime.order import run_in_order
from safegym.runtime.processes import Worker
from safegym.runtime.watchdog import StallTimer, hanging, timeout_error

T = TypeVar("T")


class Runner:
    """Runs each task here and now. Its subclasses run them elsewhere.

    Attributes:
        window: The most tasks that may be running, or finished and waiting for their turn.
        is_parallel: Whether tasks may run on several resources.
        shares_the_resource: Whether a task that is left running may be using this process's resource.
    """

    window = 1
    is_parallel = False
    shares_the_resource = True

    def __init__(self, resource: Any) -> None:
        self._resource = resource

    def submit(self, task: Task[T]) -> "Future[T]":
        """Start a task."""
        future: Future[T] = Future()
        future.set_result(task(self._resource))
        return future

    def run(self, task: Task[T]) -> T:
        """Run one task, and wait for its result."""
        if self.shares_the_resource and task.is_pinned:
            return task(self._resource)
        [result] = run_in_order([task], self)
        return result

    def check_for_a_hang(self, awaited: object) -> None:
        """Called now and then with the futures that are awaited. It reports a hang, and raises on a timeout."""

    @property
    def worker_steps(self) -> int:
        """About how many steps other processes have taken, where that can be seen."""
        return 0

    def close(self) -> None:
        """Stop whatever it started."""


class ThreadRunner(Runner):
    """Runs tasks in threads, which share the resource."""

    def __init__(self, resource: Any, threads: int) -> None:
        super().__init__(resource)
        self.window = 4 * threads
        self._pool = ThreadPoolExecutor(threads)

    def submit(self, task: Task[T]) -> "Future[T]":
        return self._pool.submit(task, self._resource)

    def close(self) -> None:
        self._pool.shutdown()


class ExecutorRunner(Runner):
    """Runs tasks on an executor. Pinned ones run here.

    Args:
        may_repeat: Whether a task whose worker died may be run again.
    """

    def __init__(
        self, resource: Any, job: Job, executor: Executor, workers: int, timeout: float | None, may_repeat: bool
    ) -> None:
        super().__init__(resource)
        self.window = 4 * workers
        self.is_parallel = not isinstance(executor, ThreadPoolExecutor)
        self._job = job
        self._executor = executor
        self._timeout = timeout
        self._may_repeat = may_repeat
        self._timer = StallTimer()
        self._cleanup = contextlib.ExitStack()
        self._cleanup.enter_context(lending(job, resource))

    def submit(self, task: Task[T]) -> "Future[T]":
        if task.is_pinned:
            return super().submit(task)
        return self._executor.submit(run_task if self._may_repeat else _run_only_once, self._job, task)

    def check_for_a_hang(self, awaited: object) -> None:
        what = "the executor has finished no chunk: check that it has workers, and that no step hangs"
        stalled = self._timer.seconds_stalled(awaited, what)
        if self._timeout and stalled > self._timeout:
            raise timeout_error(self._timeout, what)

    def close(self) -> None:
        self._cleanup.close()


def _run_only_once(job: Job, task: Task[T]) -> T:
    """Dask starts a task again if its worker dies, which would drop the very draw that killed it."""
    distributed = sys.modules.get("distributed")
    try:
        worker = distributed and distributed.get_worker()
    except ValueError:  # another kind of executor
        worker = None
    if distributed and worker:
        started = distributed.Event(f"safegym-{job.token}-{task.name}", distributed.get_client())
        if started.is_set():
            raise SamplingError(
                "A worker died, and no seed is known to fix its chunk, so running that again could drop the draw "
                "that killed it. Run without the cluster to see why it died."
            )
        started.set()
    return run_task(job, task)


class ProcessRunner(Runner):
    """Runs tasks in a local process for each job. Pinned ones go to the first."""

    shares_the_resource = False

    def __init__(self, jobs: Sequence[Job], timeout: float | None) -> None:
        self.window = 3 * len(jobs)
        self.is_parallel = len(jobs) > 1
        self._timeout = timeout
        self._folder = tempfile.TemporaryDirectory(prefix="safegym-", ignore_cleanup_errors=True)
        self._workers = [Worker(job, Path(self._folder.name, str(index))) for index, job in enumerate(jobs)]

    def submit(self, task: Task[T]) -> "Future[T]":
        if task.is_pinned:
            return self._workers[0].submit(task)
        return min(self._workers, key=Worker.unfinished_tasks).submit(task)

    def check_for_a_hang(self, awaited: object) -> None:
        for worker in self._workers:
            stalled = worker.timer.seconds_without_a_step(worker.status)
            if self._timeout and stalled > self._timeout:
                raise timeout_error(self._timeout, hanging(worker.status))

    @property
    def worker_steps(self) -> int:
        return sum(worker.status.steps for worker in self._workers)

    def close(self) -> None:
        for worker in self._workers:
            worker.pool.hang_up()  # all close their envs at once
        for worker in self._workers:
            worker.pool.shutdown()
        self._workers.clear()  # Windows keeps a file that is mapped
        self._folder.cleanup()
