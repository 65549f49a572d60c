"""The functions that join the parts: a problem gives samples, and a method turns those into a certificate."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from safegym.certificates.audits import Audit, EpisodeAudit, StateAudit, measure_episodes, measure_states
from safegym.certificates.base import Certificate, checked_certificate, question_of, with_functions
from safegym.certificates.issuer import episode_fields, issue, state_fields
from safegym.certificates.matching import mismatch
from safegym.draws.samples import Batch, Columns
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.chunks import single_threaded
from safegym.execution.problem import EnvLike
from safegym.execution.runs import Run, open_run
from safegym.helpers.files import PathLike
from safegym.helpers.validation import check_sample_size, integer
from safegym.logs.draws import TooFewRowsError
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.reading import Layout
from safegym.logs.sources import OpenLog, open_log
from safegym.logs.writing import check_target, episode_rows, write_draws, write_episodes
from safegym.methods import checked_method
from safegym.methods.base import Method, StateMethod
from safegym.methods.calibrated import Calibrated
from safegym.methods.episodes import MAX_EPISODES, Episodes
from safegym.methods.exact import explain_shortfall
from safegym.problem.conditions import Unsafe
from safegym.problem.rule import FailureRule
from safegym.problem.sets import SafeSet
from safegym.simulators.noise import checked_seed, stream
from safegym.storage.documents import checksum

_AUDITED_STATES, _AUDITED_EPISODES = 500, 300


def _is_episodes(method: Method | None) -> bool | None:
    return None if method is None else isinstance(method, Episodes)


def certify(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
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
) -> Certificate:
    """Sample the env under the policy, and certify how often an episode fails, or how safe each state is.

    Args:
        env: An env, an id or a function that makes an env. A list of them gets one worker each.
            An env that you pass is stepped, so reset it afterwards.
        policy: An SB3 model, anything with its `predict`, or a function from one observation to one action.
            None takes the env's `default_policy`.
        safe_set: A step fails if its state leaves this set. None takes the env's `safe_set`, if it has one.
        unsafe: A step also fails if this holds: text such as `"info.cost > 0"`, or a function of the step. With
            neither this nor a safe set, the env's known condition is taken.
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
        copies: Envs stepped side by side to batch the policy. None is 64 for an SB3 model, else 1.
        timeout: End the run with an error once no step has finished for this many seconds.
    """
    method = checked_method(method)
    question = {"safe_set": safe_set, "unsafe": unsafe, "endings": endings, "features": features, "states": states}
    placing = {"workers": workers, "executor": executor, "run_dir": run_dir, "progress": progress, "copies": copies}
    with open_run(
        env,
        policy,
        **question,
        **placing,
        horizon=horizon,
        seed=seed,
        timeout=timeout,
        whole_episodes=_is_episodes(method),
    ) as run:
        return certify_run(run, method or (Episodes() if run.problem.whole_episodes else Calibrated()))


def certify_run(run: Run, method: Method) -> Certificate:
    """Apply a method to an open run."""
    problem, rng = run.problem, stream(run.seed, "method")
    if isinstance(method, Episodes):
        if (method.step_limit or np.inf) <= run.most_check_steps:
            raise ArgumentError(
                f"budget={method.budget} is too small: the checks alone may take {run.most_check_steps}."
            )
        # A folder may be extended, so the limits are no part of what it is for.
        sampler = run.start({"name": "Episodes", "confidence": method.confidence})
        fields = episode_fields(method.run(sampler, rng), method, sampler)
    else:
        assert isinstance(method, StateMethod)
        method.plan(problem.dimension, problem.horizon, run.most_check_steps)
        sampler = run.start(method.describe())
        fields = state_fields(method.run(sampler, rng), sampler)
    return issue(fields, method, problem.rule, problem.features, *run.finish(), run.seed)


def check(env: EnvLike, policy: object = None, **options: Any) -> str:
    """Run the checks that precede every certification, and say what they found. A failed one raises.

    They take at most a few hundred simulator steps.

    Args:
        env, policy: As in `certify`.
        options: `safe_set`, `unsafe`, `endings`, `features`, `states`, `horizon` and `seed`, as in `certify`.
    """
    with open_run(env, policy, **options, whole_episodes=None) as run:
        report, problem = run.check(thorough=True), run.problem
        heading = f"{problem.identity['id']} can be certified. The checks took {run.live.trial_steps} simulator steps."
        failure = f"A failure is {problem.rule.in_words(problem.state_names)}."
        return "\n- ".join([heading, failure, *report.findings, *report.warnings, *run.policy_notes()])


def certify_data(
    path: Any,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    endings: str | None = None,
    method: Method | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    state_columns: Sequence[str] | None = None,
    next_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    independent: bool = False,
) -> Certificate:
    """Certify from recorded episodes or transitions. The guarantee is about the distribution that they came from.

    Args:
        path: A CSV, NPZ, Parquet, xlsx, MATLAB or HDF5 file, or a Minari dataset; or a pandas DataFrame, a mapping
            of arrays or an SB3 replay buffer.
        safe_set, unsafe, endings: As in `certify`; `unsafe` may name columns. None takes those of a `collect` file.
        method: None means `Episodes()` for a time series, and `Calibrated()` for transitions. All rows are used.
        horizon: For `Episodes`, the steps that its forecast looks ahead.
        seed: Fixes which rows or episodes go to fitting.
        state_columns: The columns of the state. None takes those with a `next` twin, or else all numbers.
        next_columns: The columns of the next state, if they are not named like `next_x`.
        episode_column: The column that tells episodes apart, if it has none of the usual names.
        independent: Your word that rows which repeat or look ordered are independent draws all the same.
    """
    method, seed = checked_method(method), checked_seed(seed)
    layout, rule = Layout(state_columns, next_columns, episode_column), FailureRule.of(safe_set, unsafe, endings)
    log = open_log(
        path, layout, rule, horizon=horizon, whole_episodes=_is_episodes(method), independent=independent, seed=seed
    )
    return certify_log(log, method or (Episodes() if log.whole_episodes else Calibrated()), seed)


def certify_log(log: OpenLog, method: Method, seed: int) -> Certificate:
    """Apply a method to an open log."""
    source, rng = log.source, stream(seed, "method")
    with single_threaded():
        if isinstance(source, LoggedEpisodes):
            assert isinstance(method, Episodes)
            if method.budget or method.episodes or method.seconds:
                raise ArgumentError("All of a log's episodes are used, so leave out budget, episodes and seconds.")
            fields = episode_fields(dataclasses.replace(method, require=None).run(source, rng), method, source)
        else:
            assert isinstance(method, StateMethod)
            try:
                fields = state_fields(method.run(source, rng), source)
            except TooFewRowsError as needed:
                raise ArgumentError(
                    " ".join([explain_shortfall(method, source.batch, needed), *log.record["notes"]])
                ) from None
    return issue(fields, method, log.rule, "env", log.record, log.counts, seed)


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
    **options: Any,
) -> None:
    """Record whole episodes, or independent transitions, in a file for `certify_data`.

    Args:
        env, policy: As in `certify`.
        path: A `.csv` or `.npz` file.
        n_states, n_draws: Record `n_draws` successors of each of `n_states` states.
        episodes: Record this many episodes instead, each up to its first failure.
        options: Those of `certify`, but for `method`.
    """
    if (n_states is None) == (episodes is None):
        raise ArgumentError("Give either n_states, for independent transitions, or episodes (--episodes).")
    count = integer("episodes", episodes, 1, MAX_EPISODES) if n_states is None else integer("n_states", n_states)
    n_draws = integer("n_draws", n_draws)
    check_target(path)
    with open_run(env, policy, **options, whole_episodes=n_states is None) as run:
        problem = run.problem
        if problem.whole_episodes:
            rows = episode_rows(run.start({"name": "collect", "sizes": [count]}).whole_chunks(count))
            run.finish()
            write_episodes(path, rows, problem, run.seed)
            return
        check_sample_size(count, n_draws, problem.horizon, n_draws * (2 * problem.dimension + 1))
        check_target(path, count * n_draws * (2 * problem.dimension + 1))
        samples = run.start({"name": "collect", "sizes": [count, n_draws]}).draw("collect", count, n_draws, _keep_draws)
        counts = run.finish()[1]
    write_draws(path, Batch(samples.states, samples.extra["draws"], samples.extra["exited"], counts), problem, run.seed)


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
    features: Callable[..., Any] | None = None,
    **options: Any,
) -> Audit:
    """Measure the safety of fresh states or episodes, and compare it with a certificate.

    Args:
        certificate: The certificate to test.
        env, policy: As in `certify`. They may differ from the certificate's, to see whether it carries over.
        n_states, n_draws: The fresh states, 500 by default, and the draws from each.
        episodes: For a certificate from `Episodes`, the fresh episodes. None takes `n_states`, or else 300.
        states: None takes the certificate's distribution. A function, which no file holds, must be given again.
        safe_set, unsafe, features: Needed only to give a stored certificate its functions again.
        options: `seed`, `workers`, `executor`, `run_dir`, `progress`, `copies` and `timeout`, as in `certify`.
    """
    certificate = with_functions(checked_certificate(certificate), safe_set, unsafe, features)
    whole_episodes = certificate.episode_safety is not None
    if whole_episodes:
        sizes = [integer("episodes", episodes or n_states or _AUDITED_EPISODES, 1, 10**6)]
    else:
        sizes = [integer("n_states", _AUDITED_STATES if n_states is None else n_states), integer("n_draws", n_draws)]
        check_sample_size(sizes[0], sizes[1], certificate.horizon, len(certificate.state_names))
    with open_run(
        env, policy, **question_of(certificate, states), **options, whole_episodes=whole_episodes, stage="audit"
    ) as run:
        difference = mismatch(certificate.provenance, run.problem.identity, run.live.given_policy, run.live.time_limit)
        if difference:
            warnings.warn(f"The certificate was made for {difference}.", SafeGymWarning, stacklevel=2)
        if run.problem.dimension != len(certificate.state_names):
            raise ArgumentError(f"The certificate's state is {certificate.state_names}, and this env's is not.")
        sampler = run.start({"name": "audit", "sizes": sizes})
        found = (
            measure_episodes(certificate, sampler, *sizes)
            if whole_episodes
            else measure_states(certificate, sampler, *sizes)
        )
        steps = run.finish()[1]["steps"]
    found |= {
        "steps": steps,
        "seed": run.seed,
        "difference": difference,
        "certificate_checksum": checksum(certificate.to_dict()),
    }
    return EpisodeAudit(**found) if whole_episodes else StateAudit(**found)
