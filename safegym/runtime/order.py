"""Feeding tasks to a runner and taking their results in order, whatever order they finish in."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from safegym.errors import SamplingError
from safegym.runtime.jobs import Task
from safegym.runtime.watchdog import KEPT, POLL_SECONDS

if TYPE_CHECKING:
    from safegym.runtime.runners import Runner

T = TypeVar("T")

ATTEMPTS = 3


class Cache(Protocol[T]):
    """Where the results of finished tasks are kept."""

    def load(self, task: Any) -> T | None:
        """The result of a task, if it is there."""

    def store(self, task: Any, result: T) -> None:
        """Keep the result of a task."""


@dataclass
class _Pending(Generic[T]):
    task: Task[T]
    result: T | None
    future: "Future[T] | None" = None
    attempts: int = 0


def run_in_order(
    tasks: Iterable[Task[T]],
    runner: "Runner",
    cache: Cache[T] | None = None,
    *,
    may_repeat: bool = False,
    while_waiting: Callable[[], None] | None = None,
) -> Generator[T, None, None]:
    """Run the tasks and yield each result in submission order.

    Args:
        cache: A result that is there is not computed again. Each new one is stored as soon as it finishes.
        may_repeat: Whether a task whose worker died may be run again.
        while_waiting: Called now and then while a result is awaited.
    """
    window: deque[_Pending[T]] = deque()
    waiting = iter(tasks)
    try:
        while True:
            while len(window) < runner.window and (task := next(waiting, None)):
                pending = _Pending(task, cache.load(task) if cache else None)
                window.append(pending)
                if pending.result is None:
                    pending.attempts = 1
                    pending.future = runner.submit(task)
            if not window:
                return
            if window[0].result is not None:
                yield window[0].result
                window.popleft()
                continue

            running = [pending.future for pending in window if pending.future]
            while not futures.wait(running, POLL_SECONDS, futures.FIRST_COMPLETED).done:
                runner.check_for_a_hang(running)
                if while_waiting:
                    while_waiting()
            finished = [pending for pending in window if pending.future and pending.future.done()]
            _collect(window, cache)
            for pending in finished:
                if pending.future:
                    _try_again(pending, runner, may_repeat)
    except futures.BrokenExecutor as error:
        raise SamplingError(
            f"A worker died: {error!s:.300}. Its chunk could not be repeated, and no draw may be skipped. {KEPT}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            _collect(window, cache)
        if runner.shares_the_resource:
            running = [pending.future for pending in window if pending.future and not pending.future.cancel()]
            futures.wait(running, timeout=2)


def _collect(window: Iterable[_Pending[T]], cache: Cache[T] | None) -> None:
    """Take and store the results of the tasks that have succeeded."""
    for pending in window:
        future = pending.future
        if future and future.done() and not future.cancelled() and not future.exception():
            pending.result = future.result()
            pending.future = None
            if cache:
                cache.store(pending.task, pending.result)


def _try_again(pending: _Pending[T], runner: "Runner", may_repeat: bool) -> None:
    """Submit a failed task again if its worker died and that is allowed. Otherwise raise its error."""
    assert pending.future is not None
    try:
        pending.future.result()
    except futures.BrokenExecutor:
        if not may_repeat or pending.attempts >= ATTEMPTS:
            raise
        pending.attempts += 1
        pending.future = runner.submit(pending.task)
