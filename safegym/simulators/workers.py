"""Giving workers their own envs of a problem."""

import contextlib
import dataclasses
import functools
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
import loky

from safegym.errors import ArgumentError
from safegym.introspection.copies import pickled
from safegym.problem.problem import Problem
from safegym.runtime.jobs import Job
from safegym.runtime.options import RunOptions
from safegym.runtime.runners import ExecutorRunner, ProcessRunner, Runner, ThreadRunner
from safegym.simulators.live import LiveEnvs, reopen
from safegym.simulators.makers import is_env

_MAX_THREADS = 4  # past this, threads mostly wait for the interpreter lock


def check_workers(live: LiveEnvs, options: RunOptions) -> None:
    """Refuse a way of running that cannot work, before any step is spent."""
    problem = live.problem
    n_envs = 1 + len(problem.other_envs)
    if n_envs > 1 and (options.executor is not None or options.workers not in (None, n_envs)):
        raise ArgumentError(f"A list of {n_envs} envs gets one local worker each: leave out workers and executor.")
    would_share = (
        options.executor is not None or (options.workers or 1) > n_envs or (n_envs > 1 and is_env(problem.env))
    )
    if live.exclusive and would_share:
        raise ArgumentError(
            f"Workers cannot share the server of {problem.identity['id']}. Pass a list of functions that each "
            "make an env on a server of its own (--server, once for each, on the command line)."
        )
    if n_envs > 1 and live.shared_with_policy:
        raise ArgumentError(f"The policy cannot drive a list of envs, since {live.second_env_obstacle}. Pass one env.")


def _open_in_a_worker(problem: Problem, registered: dict[str, Any]) -> LiveEnvs:
    gym.registry.update(registered)
    warnings.filterwarnings("ignore", ".*Overriding environment")  # its package may register it again
    return reopen(problem, in_a_worker=True)


def _job(problem: Problem, env: Any) -> Job:
    # A worker has not run the imports and the `gym.register` calls that the user's function relies on.
    env_id = problem.identity["id"]
    registered = {env_id: gym.registry[env_id]} if env_id in gym.registry else {}
    own_problem = dataclasses.replace(problem, env=env, other_envs=(), given_policy=problem.policy)
    try:
        return Job(uuid.uuid4().hex, pickled(functools.partial(_open_in_a_worker, own_problem, registered)))
    except Exception as error:
        raise ArgumentError(
            f"The env or the policy cannot be sent to a worker ({error!r:.200}). "
            "Pass the env's id or a function that makes it, or run without workers."
        ) from error


def _local_jobs(problem: Problem, options: RunOptions) -> list[Job]:
    if problem.other_envs:
        return [_job(problem, env) for env in (problem.env, *problem.other_envs)]
    if options.workers and options.workers > 1:
        return [_job(problem, problem.env)] * options.workers
    if options.timeout and not is_env(problem.env):
        with contextlib.suppress(ArgumentError):  # what cannot be sent stays here, where a signal ends most hangs
            return [_job(problem, problem.env)]  # only another process can be stopped inside compiled code
    return []


def start_runner(live: LiveEnvs, options: RunOptions, *, may_repeat: bool = False, thread_safe: bool = False) -> Runner:
    """The runner that the options ask for. The caller closes it. A batched env always runs in this process.

    Args:
        may_repeat: Whether a seed fixes each chunk, so that one which was lost may be run again.
        thread_safe: Whether threads may share the envs.
    """
    problem = live.problem
    if live.batched:
        return Runner(live)
    if options.executor is not None:
        in_threads = isinstance(options.executor, ThreadPoolExecutor)
        job = Job(uuid.uuid4().hex, b"") if in_threads else _job(problem, problem.env)
        workers = options.workers or loky.cpu_count()
        return ExecutorRunner(live, job, options.executor, workers, options.timeout, may_repeat)
    if jobs := _local_jobs(problem, options):
        live.close()  # frees its server for a worker
        return ProcessRunner(jobs, options.timeout)
    if thread_safe and options.workers is None and loky.cpu_count() > 1:
        return ThreadRunner(live, min(loky.cpu_count(), _MAX_THREADS))
    return Runner(live)
