"""The functions that join the parts: a problem gives samples, and a method turns those into a certificate."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from safegym.certificates.audits import (
    Audit,
    EpisodeAudit,
    StateAudit,
    audited_memory,
    measure_episodes,
    measure_states,
)
from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.matching import problem_mismatch
from safegym.certificates.question import question_of, with_functions
from safegym.certificates.runs import certify_log, certify_run, check_run
from safegym.draws.samples import Batch
from safegym.episodes.records import Limits
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.arguments import Question
from safegym.execution.episode_run import EpisodeRun
from safegym.execution.runs import Placement, open_run
from safegym.execution.state_run import StateRun
from safegym.helpers.files import PathLike
from safegym.helpers.validation import check_sample_size, integer
from safegym.logs.columns import Layout
from safegym.logs.sources import open_log
from safegym.logs.writer import check_target, episode_rows, write_draws, write_episodes
from safegym.methods import checked_method
from safegym.methods.base import Method
from safegym.methods.calibrated import Calibrated
from safegym.methods.episodes import MAX_EPISODES, Episodes
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box, SafeSet
from safegym.sampling.chunks import Columns
from safegym.sampling.problem import EnvLike
from safegym.simulators.noise import checked_seed
from safegym.storage.documents import checksum
from safegym.studies.files import read_result

_AUDITED_STATES = 500
_AUDITED_EPISODES = 300


def _is_episodes(method: Method | None) -> bool | None:
    return None if method is None else isinstance(method, Episodes)


def certify(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    endings: str | None = None,
    features: Callable[..., Any] | None = None,
    method: Method | None = None,
    states: Any = None,
    horizon: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    timeout: float | None = None,
    memory: Box | str | None = None,
    independent: bool = False,
) -> Certificate:
    """Sample the env under the policy, and certify how often an episode fails, or how safe each state is.

    Args:
        env: An env, an id or a function that makes an env. It may be batched. A list of them gets one worker each.
            An env that you pass is stepped, so reset it afterwards.
        policy: An SB3 model, a `.zip` or `.onnx` file, an object with `predict` or `select_action`, or a function
            from one observation to one action. None takes the env's `default_policy`.
        safe_set: A step fails if its state leaves this set. None takes the env's `safe_set`, if it has one.
        unsafe: A step also fails if this holds: text such as `"info.cost > 0"`, a function of the step, or
            a mapping from the names of kinds to those. If nothing says what fails, the env's known condition does.
        success: An episode in which this never holds fails at its last step.
        endings: `"safe"` or `"unsafe"` says what a termination is that neither of those calls a failure.
        features: A function of `(obs, info)` that gives the state, in place of the env's or the observation.
        method: None means `Episodes()`, or `Calibrated()` where there is a bounded safe set or `states`.
        states: The states that a bound is about: `"uniform"` on the safe set (the default), `"visited"` by the
            policy, `"initial"` as `reset` draws them, or a function `(rng, count) -> states`. For `Episodes` it names
            other starts than those of `reset`, and may be one state.
        horizon: A state is safe if no failure follows within this many steps. None means 1, or 20 for `Episodes`.
        seed: Fixes the result. None draws fresh entropy and records it.
        workers: Local processes. With `executor`, how many workers that has.
        executor: Runs the chunks, for example `dask_client.get_executor()`.
        run_dir: A folder that keeps finished chunks, so that the same call resumes.
        progress: Whether to show a bar. None shows one on a terminal.
        copies: Envs stepped side by side to batch the policy. None is 64 for a policy that takes batches.
        timeout: End the run with an error once no step has finished for this many seconds.
        memory: Where states are set, the range of a PID's memory: its integral and the last change of its error, for
            each loop. None measures that on trial episodes, and a `Box` gives it. With `"empty"`, only an episode's
            first step is certified.
        independent: Declares that episodes are independent, so that a requirement can be met although they were seen
            to depend on earlier ones.
    """
    method = checked_method(method)
    question = Question(
        safe_set,
        unsafe,
        success,
        endings,
        features,
        states,
        horizon,
        _is_episodes(method),
        memory=memory,
        independent=independent,
    )
    with open_run(env, policy, question, Placement(seed, workers, executor, run_dir, progress, copies, timeout)) as run:
        return certify_run(run, method or (Episodes() if run.problem.whole_episodes else Calibrated()))


def check(
    env: EnvLike,
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    endings: str | None = None,
    features: Callable[..., Any] | None = None,
    states: Any = None,
    horizon: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    timeout: float | None = None,
    memory: Box | str | None = None,
    independent: bool = False,
) -> str:
    """Run the checks of a certification on a few steps or episodes, and say what they found. A failed one raises.

    Args:
        env, policy, safe_set, unsafe, success, endings, features, states, horizon: As in `certify`.
        seed, memory, independent: As in `certify`.
        workers, executor, run_dir, progress, copies, timeout: As in `certify`, so that one set of arguments serves
            both. The checks run in this process, and write no folder.
    """
    question = Question(
        safe_set, unsafe, success, endings, features, states, horizon, memory=memory, independent=independent
    )
    with open_run(env, policy, question, Placement(seed, progress=False, copies=copies, timeout=timeout)) as run:
        return check_run(run)


def load(
    path: PathLike,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    features: Callable[..., Any] | None = None,
) -> Any:
    """Read a `Certificate`, a `Choice` or an `Envelope`. No code is run.

    Args:
        path: A file from the `save` of any of them.
        safe_set, unsafe, success, features: A file cannot hold functions, so give those that it was made with again.
    """
    return read_result(path, safe_set=safe_set, unsafe=unsafe, features=features, success=success)


def certify_data(
    path: Any,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    endings: str | None = None,
    method: Method | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    state_columns: Sequence[str] | None = None,
    next_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    rows: str | None = None,
    time_limit: int | None = None,
    independent: bool = False,
) -> Certificate:
    """Certify from recorded episodes or transitions. The guarantee is about the distribution that they came from.

    Args:
        path: A CSV, JSON Lines, NPZ, Parquet, xlsx, MATLAB or HDF5 file; a folder or a pattern of such files; a
            Minari dataset; a pandas DataFrame; a mapping of arrays; or an SB3 replay buffer, or the model that has it.
        safe_set, unsafe, success, endings: As in `certify`, and may name columns. None takes those of a `collect` file.
        method: None means `Episodes()` for a time series, and `Calibrated()` for transitions. All rows are used.
        horizon: For `Episodes`, the steps that its forecast looks ahead.
        seed: Fixes which rows or episodes go to fitting.
        state_columns: The columns of the state. None takes those with a `next` twin, or else all numbers.
        next_columns: The columns of the next state, if they are not named like `next_x`.
        episode_column: The column that tells episodes apart, if it has none of the usual names.
        rows: Whether a row's state comes `"before"` or `"after"` its step, or each row is a whole `"episode"`.
        time_limit: The env's, in steps. It tells time-outs from terminations, and from a recorder's cuts.
        independent: Your word that rows which repeat or look ordered are independent draws all the same.
    """
    method, seed = checked_method(method), checked_seed(seed)
    layout = Layout(state_columns, next_columns, episode_column, rows, time_limit)
    rule = FailureRule.of(safe_set, unsafe, endings, success)
    log = open_log(
        path, layout, rule, horizon=horizon, whole_episodes=_is_episodes(method), independent=independent, seed=seed
    )
    return certify_log(log, method or (Episodes() if log.whole_episodes else Calibrated()), seed)


def _keep_draws(batch: Batch) -> Columns:
    return {"draws": batch.successors, "exited": batch.exited}


def collect(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    path: PathLike,
    n_states: int | None = None,
    n_draws: int = 1,
    episodes: int | None = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    endings: str | None = None,
    features: Callable[..., Any] | None = None,
    states: Any = None,
    horizon: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    timeout: float | None = None,
    memory: str | None = None,
    independent: bool = False,
) -> None:
    """Record whole episodes, or independent transitions, in a file for `certify_data`.

    Args:
        env, policy: As in `certify`.
        path: A `.csv` or `.npz` file.
        n_states, n_draws: Record `n_draws` successors of each of `n_states` states.
        episodes: Record this many episodes instead, each up to its first failure.
        memory: A file holds the plant's state alone, so draws from set states always start with an `"empty"` memory.
        safe_set, unsafe, success, endings, features, states, horizon, independent: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.
    """
    if (n_states is None) == (episodes is None):
        raise ArgumentError("Give either n_states, for independent transitions, or episodes (--episodes).")
    count = integer("episodes", episodes, 1, MAX_EPISODES) if n_states is None else integer("n_states", n_states)
    n_draws = integer("n_draws", n_draws)
    check_target(path)
    if isinstance(memory, Box):
        raise ArgumentError(f"A file holds the plant's state alone, so memory={memory} has no place. Use certify.")
    question = Question(
        safe_set,
        unsafe,
        success,
        endings,
        features,
        states,
        horizon,
        n_states is None,
        memory=memory,
        independent=independent,
    )
    with open_run(env, policy, question, Placement(seed, workers, executor, run_dir, progress, copies, timeout)) as run:
        problem = run.live.problem
        if problem.whole_episodes:
            episode_run = EpisodeRun(run, {"name": "collect", "sizes": [count]}, traced=True)
            rows = episode_run.sample(lambda sampler: episode_rows(sampler.episodes(Limits(episodes=count))))
            if episode_run.sampler.stopped_by == "interrupt":
                raise KeyboardInterrupt
            write_episodes(path, rows, problem, run.seed, run.warn(episode_run.doubts()), episode_run.cut_at)
            return
        numbers_a_state = n_draws * (2 * problem.dimension + 1)
        check_sample_size(count, n_draws, problem.horizon, numbers_a_state)
        check_target(path, count * numbers_a_state)
        state_run = StateRun(run)
        purpose = {"name": "collect", "sizes": [count, n_draws]}
        state_run.check_for(purpose)
        sampler = state_run.start(purpose)
        samples = sampler.draw("collect", count, n_draws, _keep_draws)
        counts = state_run.finish()[1]
    write_draws(
        path,
        Batch(samples.states, samples.extra["draws"], samples.extra["exited"], counts),
        problem,
        run.seed,
        state_run.has_memory,
    )


def audit(
    certificate: Certificate,
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    n_states: int | None = None,
    n_draws: int = 200,
    episodes: int | None = None,
    states: Any = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    features: Callable[..., Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    timeout: float | None = None,
    memory: Box | str | None = None,
    independent: bool = False,
) -> Audit:
    """Measure the safety of fresh states or episodes, and compare it with a certificate.

    Args:
        certificate: The certificate to test.
        env, policy: As in `certify`. They may differ from the certificate's, to see whether it carries over.
        n_states, n_draws: The fresh states, 500 by default, and the draws from each.
        episodes: For a certificate from `Episodes`, the fresh episodes. None takes `n_states`, or else 300.
        states: None takes the certificate's distribution. A function, which no file holds, must be given again.
        memory: None takes the certificate's range of a PID's memory, if it has one, and fills the memory for half of
            the states. A `Box` gives another range, and `"empty"` tests the first step alone.
        independent: As in `certify`.
        safe_set, unsafe, success, features: Needed only to give a stored certificate its functions again.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.
    """
    certificate = with_functions(checked_certificate(certificate), safe_set, unsafe, features, success)
    if isinstance(memory, Box) and certificate.filled_memory is None:
        raise ArgumentError(f"This certificate has no bound for a filled memory, so leave out memory={memory}.")
    question = dataclasses.replace(question_of(certificate, states), memory=memory, independent=independent)
    if question.whole_episodes:
        sizes = [integer("episodes", episodes or n_states or _AUDITED_EPISODES, 1, 10**6)]
    else:
        sizes = [integer("n_states", _AUDITED_STATES if n_states is None else n_states), integer("n_draws", n_draws)]
        check_sample_size(sizes[0], sizes[1], certificate.horizon, len(certificate.state_names))
    with open_run(env, policy, question, Placement(seed, workers, executor, run_dir, progress, copies, timeout)) as run:
        difference = problem_mismatch(certificate.provenance, run.live)
        if difference:
            warnings.warn(f"The certificate was made for {difference}.", SafeGymWarning, stacklevel=2)
        if run.problem.dimension != len(certificate.state_names):
            raise ArgumentError(f"The certificate's state is {certificate.state_names}, and this env's is not.")
        common: dict[str, Any] = {
            "seed": run.seed,
            "difference": difference,
            "certificate_checksum": checksum(certificate.to_dict()),
        }
        purpose = {"name": "audit", "sizes": sizes}
        if question.whole_episodes:
            episode_run = EpisodeRun(run, purpose, series="audit")
            found = episode_run.sample(functools.partial(measure_episodes, certificate, sizes[0]))
            run.warn(episode_run.doubts())
            return EpisodeAudit(**found | common, steps=episode_run.steps, cut_at=episode_run.cut_at)
        state_run = StateRun(run)
        memory_range = audited_memory(certificate, run.problem)
        state_run.check_for(purpose | ({"memory": memory_range.to_dict()} if memory_range else {}))
        samplers = [state_run.start(purpose | ({"memory": memory_range.to_dict()} if memory_range else {}))]
        if memory_range:
            samplers.append(state_run.sampler_with(memory_range))
        found = measure_states(certificate, samplers, *sizes)
        return StateAudit(**found | common, steps=state_run.finish()[1]["steps"])
