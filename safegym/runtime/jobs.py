"""Tasks, and the one resource that a worker keeps open between them."""

import atexit
import contextlib
import os
import pickle
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

from safegym.runtime.threads import single_threaded

T_co = TypeVar("T_co", covariant=True)


class Task(Protocol[T_co]):
    """A piece of work on an open resource, such as an env."""

    @property
    def name(self) -> str:
        """What tells it from the other tasks of its job."""

    @property
    def is_pinned(self) -> bool:
        """Whether it must run on the first resource, and not on any worker's."""

    def __call__(self, resource: Any, /) -> T_co: ...


class Job(NamedTuple):
    """How a worker opens a resource.

    Attributes:
        token: Tells one job from another.
        payload: A pickled function that returns the resource as a context manager.
    """

    token: str
    payload: bytes


# Resources that this process opened itself, which its threads use as they are. They go by process id, since a forked
# worker must not use its parent's.
_lent: dict[tuple[int, str], Any] = {}

_lock = threading.RLock()
_cleanup = contextlib.ExitStack()
_opened: dict[str, Any] = {}


@contextlib.contextmanager
def lending(job: Job, resource: Any) -> Iterator[None]:
    """For a block, let the job's tasks use this resource whenever they run in this process."""
    key = os.getpid(), job.token
    _lent[key] = resource
    try:
        yield
    finally:
        del _lent[key]


def run_task(job: Job, task: Task[T_co]) -> T_co:
    """Run a task, opening its job's resource if that is not the one that is open."""
    lent = _lent.get((os.getpid(), job.token))
    if lent is not None:
        return task(lent)
    with _lock:
        return task(open_job(job))


def open_job(job: Job) -> Any:
    """Open the job's resource in place of any other, unless it is open."""
    with _lock:
        if job.token not in _opened:
            close_job()
            open_resource = pickle.loads(job.payload)
            _opened[job.token] = _cleanup.enter_context(open_resource())
            _cleanup.enter_context(single_threaded())
        return _opened[job.token]


@atexit.register
def close_job() -> None:
    """Close the resource that is open."""
    _opened.clear()
    _cleanup.close()
