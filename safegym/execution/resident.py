"""A worker's side: the one problem that it keeps open between chunks."""

import atexit
import contextlib
import os
import pickle
import threading
import warnings
from typing import NamedTuple

import gymnasium as gym

from safegym.sampling.chunks import Chunk, Columns, Route, run_chunk, single_threaded
from safegym.sampling.live import LiveProblem, reopen


class Job(NamedTuple):
    """A pickled problem with its route, under a name of its own."""

    token: str
    payload: bytes


# The problems that this process opened for a user, which its threads use as they are. They go by process id,
# since a forked worker must not use its parent's env.
own_problems: dict[tuple[int, str], tuple[LiveProblem, Route]] = {}

_lock = threading.RLock()
_cleanup = contextlib.ExitStack()
_received: dict[str, tuple[LiveProblem, Route]] = {}


def run_job(job: Job, chunk: Chunk) -> Columns:
    """Run a chunk, opening the job's problem if it is not the one that is open."""
    own = own_problems.get((os.getpid(), job.token))
    if own:
        return run_chunk(*own, chunk)
    with _lock:
        return run_chunk(*open_job(job), chunk)


def open_job(job: Job) -> tuple[LiveProblem, Route]:
    """Open the job's problem in place of any other, unless it is open."""
    with _lock:
        if job.token not in _received:
            close_resident()
            problem, route, registered = pickle.loads(job.payload)
            gym.registry.update(registered)
            warnings.filterwarnings("ignore", ".*Overriding environment")  # its package may register it again
            _received[job.token] = reopen(problem, _cleanup), route
            _cleanup.enter_context(single_threaded())
        return _received[job.token]


@atexit.register
def close_resident() -> None:
    """Close the envs of the open problem."""
    _received.clear()
    _cleanup.close()
