"""Where chunks run: here, in threads, in local processes or on any executor. The samples are the same."""

import atexit
import contextlib
import dataclasses
import multiprocessing.connection
import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import loky

from safegym.checks.report import simulator_for
from safegym.environment.copying import pickled
from safegym.environment.making import Env, EnvMaker
from safegym.errors import ArgumentError
from safegym.sampling.chunks import Chunk, Route, Simulator, single_threaded
from safegym.sampling.problem import Loop, reopen_loop
from safegym.sampling.samples import Columns

_MAX_THREADS = 4  # past this, threads mostly wait for the interpreter lock
_CLOSE_SECONDS = 3.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Runner:
    """Starts chunks. At most `window` are in flight or waiting for their turn."""

    submit: Callable[[Chunk], "Future[Columns]"]
    window: int
    drains: bool = True  # chunks left in flight are cancelled or awaited, since they may be using this process's env


@dataclass(frozen=True)
class _Job:
    token: str
    payload: bytes


class _Resident:
    """The one simulator that a worker process keeps between chunks."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.cleanup = contextlib.ExitStack()
        self.token: str | None = None
        self.simulator: Simulator | None = None

    def run(self, job: _Job, chunk: Chunk) -> Columns:
        with self.lock:
            if self.simulator is None or self.token != job.token:
                self.simulator = None
                self.cleanup.close()
                recipe, route, registered = pickle.loads(job.payload)
                gym.registry.update(registered)
                warnings.filterwarnings("ignore", ".*Overriding environment")  # its package may register it again
                self.simulator, self.token = (simulator_for(reopen_loop(recipe, self.cleanup), route), job.token)
                self.cleanup.enter_context(single_threaded())
            return self.simulator.run(chunk)


_resident = _Resident()
atexit.register(_resident.cleanup.close)
_own: dict[tuple[int, str], Simulator] = {}  # by process id, since a forked worker must not use its parent's env


def _run(job: _Job, chunk: Chunk) -> Columns:
    own = _own.get((os.getpid(), job.token))
    return own.run(chunk) if own else _resident.run(job, chunk)


def _job(simulator: Simulator, env: Env | EnvMaker) -> _Job:
    # A worker has not run the imports and the `gym.register` calls that the user's function relies on.
    env_id = simulator.recipe.identity["id"]
    registered = {env_id: gym.registry[env_id]} if env_id in gym.registry else {}
    try:
        recipe = dataclasses.replace(simulator.recipe, env=env)
        return _Job(uuid.uuid4().hex, pickled((recipe, simulator.route, registered)))
    except Exception as error:
        raise ArgumentError(
            f"The env or the policy cannot be sent to a worker ({error!r:.200}). "
            "Pass the env's id or a function that makes it, or run without workers."
        ) from error


def _watch_parent(lifeline: Any) -> None:
    """In a worker: close the env and leave once the parent hangs up, however the parent ends."""

    def leave(*_: object) -> None:
        try:
            _resident.cleanup.close()
        finally:
            os._exit(0)

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_CLOSE_SECONDS)  # the main thread may be stuck inside a simulator
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """A process for each job. Each is a pool of its own, so it keeps its server and its death spares the rest."""

    def __init__(self, jobs: Sequence[_Job]) -> None:
        self._jobs = jobs
        self._lifeline, self._hold = loky.backend.get_context().Pipe(duplex=False)
        self._pools = [self._new_pool() for _ in jobs]
        self._pending: list[list[Future[Columns]]] = [[] for _ in jobs]

    def _new_pool(self) -> Any:
        return loky.ProcessPoolExecutor(1, initializer=_watch_parent, initargs=(self._lifeline,), env=_ONE_THREAD)

    def submit(self, chunk: Chunk) -> "Future[Columns]":
        self._pending = [[future for future in futures if not future.done()] for futures in self._pending]
        index = min(range(len(self._pools)), key=lambda index: len(self._pending[index]))
        try:
            future: Future[Columns] = self._pools[index].submit(_run, self._jobs[index], chunk)
        except loky.BrokenProcessPool:
            self._pools[index] = self._new_pool()
            future = self._pools[index].submit(_run, self._jobs[index], chunk)
        self._pending[index].append(future)
        return future

    def close(self) -> None:
        processes = [process for pool in self._pools for process in (pool._processes or {}).values()]
        self._hold.close()
        deadline = time.monotonic() + _CLOSE_SECONDS
        for process in processes:
            multiprocessing.connection.wait([process.sentinel], max(0, deadline - time.monotonic()))
        for pool in self._pools:
            pool.shutdown(kill_workers=True)
        self._lifeline.close()


def _finished(simulator: Simulator, chunk: Chunk) -> "Future[Columns]":
    future: Future[Columns] = Future()
    future.set_result(simulator.run(chunk))
    return future


def check_placement(loop: Loop, envs: int, workers: int | None, executor: object) -> None:
    """Refuse a way of running that cannot work, before any step is spent."""
    if executor is not None and not isinstance(executor, Executor):
        raise ArgumentError(f"executor={executor!r:.100} is not an Executor. For Dask, pass client.get_executor().")
    if envs > 1 and (executor is not None or workers not in (None, envs)):
        raise ArgumentError(f"A list of {envs} envs gets one local worker each: leave out workers and executor.")
    if loop.exclusive and (
        executor is not None or (workers or 1) > envs or (envs > 1 and isinstance(loop.recipe.env, gym.Env))
    ):
        raise ArgumentError(
            f"Workers cannot share the server of {loop.recipe.identity['id']}. Pass a list of functions that each "
            "make an env on a server of its own (--server, once for each, on the command line)."
        )


def open_runner(
    loop: Loop,
    route: Route,
    other_envs: Sequence[Env | EnvMaker],
    workers: int | None,
    executor: Executor | None,
    cleanup: contextlib.ExitStack,
) -> Runner:
    """The runner that the arguments ask for. `cleanup` stops whatever is started here."""
    simulator = simulator_for(loop, route)
    if executor is not None:
        job = (
            _Job(uuid.uuid4().hex, b"")
            if isinstance(executor, ThreadPoolExecutor)
            else _job(simulator, loop.recipe.env)
        )
        _own[os.getpid(), job.token] = simulator
        cleanup.callback(_own.pop, (os.getpid(), job.token))
        return Runner(lambda chunk: executor.submit(_run, job, chunk), 4 * (workers or loky.cpu_count()))
    if other_envs or (workers or 1) > 1:
        jobs = [_job(simulator, env) for env in (loop.recipe.env, *other_envs)] * (1 if other_envs else workers or 1)
        loop.close()  # frees its server for a worker
        processes = _Processes(jobs)
        cleanup.callback(processes.close)
        return Runner(processes.submit, 3 * len(jobs), drains=False)
    threads = min(loky.cpu_count(), _MAX_THREADS) if route.pure and workers is None else 1
    if threads > 1:
        pool = cleanup.enter_context(ThreadPoolExecutor(threads))
        return Runner(lambda chunk: pool.submit(simulator.run, chunk), 4 * threads)
    return Runner(lambda chunk: _finished(simulator, chunk), 1)
