"""Where chunks run: here, in threads, in local processes or on any executor. The samples are the same."""

import contextlib
import dataclasses
import os
import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass

import gymnasium as gym
import loky

from safegym.errors import ArgumentError, SamplingError
from safegym.execution.processes import Processes
from safegym.execution.resident import Job, own_problems, run_job
from safegym.execution.stalls import StallTimer, timeout_error
from safegym.helpers.heartbeat import heartbeat
from safegym.sampling.chunks import Chunk, Columns, Route, run_chunk
from safegym.sampling.live import LiveProblem
from safegym.simulators.copies import pickled
from safegym.simulators.makers import Env, EnvMaker, is_env

_MAX_THREADS = 4  # past this, threads mostly wait for the interpreter lock


@dataclass(frozen=True)
class Runner:
    """Starts chunks. At most `window` are in flight or waiting for their turn.

    Attributes:
        watch: Called now and then while chunks are awaited, with those chunks' futures. It raises on a timeout.
        drains: Whether chunks left in flight are cancelled or awaited, since they may be using this process's env.
        parallel: Whether chunks may run in several envs.
        steps: A count that rises with each step, or 0 where that cannot be seen.
    """

    submit: Callable[[Chunk], "Future[Columns]"]
    window: int
    watch: Callable[[object], None] = lambda awaited: None
    drains: bool = True
    parallel: bool = False
    steps: Callable[[], float] = lambda: heartbeat.steps


def _job(live: LiveProblem, route: Route, env: Env | EnvMaker) -> Job:
    # A worker has not run the imports and the `gym.register` calls that the user's function relies on.
    env_id = live.problem.identity["id"]
    registered = {env_id: gym.registry[env_id]} if env_id in gym.registry else {}
    try:
        return Job(uuid.uuid4().hex, pickled((dataclasses.replace(live.problem, env=env), route, registered)))
    except Exception as error:
        raise ArgumentError(
            f"The env or the policy cannot be sent to a worker ({error!r:.200}). "
            "Pass the env's id or a function that makes it, or run without workers."
        ) from error


def _run_here(live: LiveProblem, route: Route, chunk: Chunk) -> "Future[Columns]":
    future: Future[Columns] = Future()
    future.set_result(run_chunk(live, route, chunk))
    return future


def _run_once(job: Job, chunk: Chunk) -> Columns:
    """Dask starts a task again if its worker dies, which would drop the very draw that killed it."""
    distributed = sys.modules.get("distributed")
    try:
        worker = distributed and distributed.get_worker()
    except ValueError:  # another kind of executor
        worker = None
    if distributed and worker:
        started = distributed.Event(f"safegym-{job.token}-{chunk.stage}-{chunk.index}", distributed.get_client())
        if started.is_set():
            raise SamplingError(
                "A worker died, and no seed is known to fix its chunk, so running that again could drop the draw "
                "that killed it. Run without the cluster to see why it died."
            )
        started.set()
    return run_job(job, chunk)


def check_placement(live: LiveProblem, envs: int, workers: int | None, executor: object) -> None:
    """Refuse a way of running that cannot work, before any step is spent."""
    if executor is not None and not isinstance(executor, Executor):
        raise ArgumentError(f"executor={executor!r:.100} is not an Executor. For Dask, pass client.get_executor().")
    if envs > 1 and (executor is not None or workers not in (None, envs)):
        raise ArgumentError(f"A list of {envs} envs gets one local worker each: leave out workers and executor.")
    if live.exclusive and (executor is not None or (workers or 1) > envs or (envs > 1 and is_env(live.problem.env))):
        raise ArgumentError(
            f"Workers cannot share the server of {live.problem.identity['id']}. Pass a list of functions that each "
            "make an env on a server of its own (--server, once for each, on the command line)."
        )
    if envs > 1 and live.shared_with_policy:
        raise ArgumentError(f"The policy cannot drive a list of envs, since {live.second_env_obstacle}. Pass one env.")


def _on_executor(live: LiveProblem, route: Route, executor: Executor, workers: int, timeout: float | None) -> Runner:
    in_threads = isinstance(executor, ThreadPoolExecutor)
    job = Job(uuid.uuid4().hex, b"") if in_threads else _job(live, route, live.problem.env)
    own_problems[os.getpid(), job.token] = live, route
    live.cleanup.callback(own_problems.pop, (os.getpid(), job.token))
    timer, what = StallTimer(), "the executor has finished no chunk: check that it has workers, and that no step hangs"

    def watch(awaited: object) -> None:
        if timer.seconds_stalled(awaited, what) > (timeout or float("inf")):
            raise timeout_error(timeout or 0, what)

    run = run_job if route.reproducible else _run_once

    def submit(chunk: Chunk) -> "Future[Columns]":
        return _run_here(live, route, chunk) if chunk.alone else executor.submit(run, job, chunk)

    return Runner(submit, 4 * workers, watch, parallel=not in_threads)


def open_runner(
    live: LiveProblem,
    route: Route,
    other_envs: Sequence[Env | EnvMaker],
    workers: int | None,
    executor: Executor | None,
    timeout: float | None,
    cleanup: contextlib.ExitStack,
) -> Runner:
    """The runner that the arguments ask for. `cleanup` stops whatever is started here."""
    if executor is not None:
        return _on_executor(live, route, executor, workers or loky.cpu_count(), timeout)
    jobs: list[Job] = []
    if other_envs or (workers or 1) > 1:
        jobs = [_job(live, route, env) for env in (live.problem.env, *other_envs)] * (1 if other_envs else workers or 1)
    elif timeout and not (is_env(live.problem.env) or live.batched):
        with contextlib.suppress(ArgumentError):  # what cannot be sent stays here, where a signal ends most hangs
            jobs = [_job(live, route, live.problem.env)]  # only another process can be stopped inside compiled code
    if jobs:
        live.cleanup.close()  # frees its server for a worker
        processes = Processes(jobs, timeout)
        cleanup.callback(processes.close)
        return Runner(processes.submit, 3 * len(jobs), processes.watch, False, len(jobs) > 1, processes.steps)
    threads = min(loky.cpu_count(), _MAX_THREADS) if route.pure and workers is None else 1
    if threads > 1:
        pool = cleanup.enter_context(ThreadPoolExecutor(threads))
        return Runner(lambda chunk: pool.submit(run_chunk, live, route, chunk), 4 * threads)
    return Runner(lambda chunk: _run_here(live, route, chunk), 1)
