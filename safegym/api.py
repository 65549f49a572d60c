"""The functions that join the parts: a problem gives samples, and a method turns those into a certificate."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from safegym.certificates.auditing import audit_episodes, audit_log, audit_states
from safegym.certificates.audits import Audit
from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.collecting import collect_draws, collect_episodes
from safegym.certificates.question import arguments_of, with_functions
from safegym.certificates.runs import certify_episodes, certify_log, check_problem
from safegym.certificates.state_runs import certify_states
from safegym.draws.run import DrawRun
from safegym.errors import ArgumentError
from safegym.logs.columns import Layout
from safegym.logs.selecting import checked_where
from safegym.logs.sources import LogQuestion, open_log
from safegym.logs.writer import check_target
from safegym.methods import checked_method
from safegym.methods.base import Method, StateMethod
from safegym.methods.episodes import Episodes
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.problem import ProblemArguments
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box, SafeSet
from safegym.runtime.options import RunOptions
from safegym.simulators.makers import EnvLike
from safegym.simulators.resolving import open_problem
from safegym.stats.seeds import checked_seed
from safegym.studies.files import read_result
from safegym.studies.safe_starts.result import SafeStarts
from safegym.utils.files import PathLike
from safegym.utils.validation import MAX_EPISODES, check_sample_size, integer

_AUDITED_STATES = 500
_AUDITED_EPISODES = 300


def certify(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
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
        measures: A mapping from names to numbers to bound: each a `Measure`, text such as `"total(info.cost)"`, or a
            function of the last step. An episode then runs on past its first failure, and `unsafe` may be left out.
        endings: `"safe"` or `"unsafe"` says what a termination is that neither of those calls a failure.
        features: A function of `(obs, info)` that gives the state, in place of the env's or the observation.
        method: None means `Episodes()`, or `Calibrated()` where there is a bounded safe set or `states`.
        states: The states that a bound is about: `"uniform"` on the safe set (the default), `"visited"` by the
            policy, `"initial"` as `reset` draws them, a set to draw from uniformly, or a function `(rng, count) ->
            states`. For `Episodes` it names other starts than those of `reset`, and may be one state.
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

    Returns:
        An `EpisodeCertificate` if whole episodes were sampled, and else a `StateCertificate`.

    Example:
        >>> def lean(obs):
        ...     return int(obs[2] + obs[3] > 0)
        >>> certificate = safegym.certify("CartPole-v1", lean, method=safegym.Episodes(episodes=20), seed=0)
        >>> certificate.n_episodes
        20
        >>> low, high = certificate.episode_safety
    """
    method = checked_method(method)
    options = RunOptions(seed, workers, executor, run_dir, progress, copies, timeout)
    arguments = ProblemArguments(
        safe_set=safe_set,
        unsafe=unsafe,
        success=success,
        measures=measures,
        endings=endings,
        features=features,
        states=states,
        horizon=horizon,
        memory=memory,
        independent=independent,
        whole_episodes=method.takes_episodes,
    )
    with open_problem(env, policy, arguments, options.timeout) as live:
        method = method.for_problem(live.problem.whole_episodes, live.first.env)
        if isinstance(method, Episodes):
            return certify_episodes(live, options, method)
        assert isinstance(method, StateMethod)
        with DrawRun(live, options) as run:
            return certify_states(run, method)


def check(
    env: EnvLike,
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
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
        env, policy, safe_set, unsafe, success, measures, endings, features, states, horizon: As in `certify`.
        seed, memory, independent: As in `certify`.
        workers, executor, run_dir, progress, copies, timeout: As in `certify`, so that one set of arguments serves
            both. The checks run in this process, and write no folder.

    Returns:
        What a failure is, what the state is and how the env would be sampled, in a few lines.

    Example:
        >>> print(safegym.check("CartPole-v1", lambda obs: 0, seed=0))
        CartPole-v1 can be certified. ...
    """
    options = RunOptions(seed, progress=False, copies=copies, timeout=timeout)
    arguments = ProblemArguments(
        safe_set=safe_set,
        unsafe=unsafe,
        success=success,
        measures=measures,
        endings=endings,
        features=features,
        states=states,
        horizon=horizon,
        memory=memory,
        independent=independent,
    )
    with open_problem(env, policy, arguments, options.timeout) as live:
        return check_problem(live, options)


def load(
    path: PathLike,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    features: Callable[..., Any] | None = None,
    states: Any = None,
) -> Any:
    """Read a `Certificate`, or the result of a study. No code is run.

    Args:
        path: A file from the `save` of any of them.
        safe_set, unsafe, success, measures, features: A file cannot hold functions, so give those that it was made
            with again.
        states: Likewise, the function or the `Region` that a `SafeStarts` drew its starts from.

    Returns:
        The result, of the class that was saved.

    Example:
        >>> certificate = safegym.certify("safegym/LotkaVolterra-v0", method=safegym.Exact(), seed=0)
        >>> certificate.save("lotka.json")
        >>> safegym.load("lotka.json") == certificate
        True
    """
    result = read_result(path, safe_set=safe_set, unsafe=unsafe, features=features, success=success, measures=measures)
    if states is None:
        return result
    if not isinstance(result, SafeStarts):
        raise ArgumentError(f"{path} holds no safe starts, so it has no use for states=. Leave that out.")
    return result._with_states(states)


def certify_data(
    path: Any,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    endings: str | None = None,
    method: Method | None = None,
    where: str | None = None,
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
        safe_set, unsafe, success, measures, endings: As in `certify`, and may name columns. None takes those of a
            `collect` file.
        method: None means `Episodes()` for a time series, and `Calibrated()` for transitions. All rows are used.
        where: Text such as `"task == 'lift'"`. Only the episodes for which it holds at their first row count.
        horizon: For `Episodes`, the steps that its short-term risk estimate looks ahead.
        seed: Fixes which rows or episodes go to fitting.
        state_columns: The columns of the state. None takes those with a `next` twin, or else all numbers.
        next_columns: The columns of the next state, if they are not named like `next_x`.
        episode_column: The column that tells episodes apart, if it has none of the usual names.
        rows: Whether a row's state comes `"before"` or `"after"` its step, or each row is a whole `"episode"`.
        time_limit: The env's, in steps. It tells time-outs from terminations, and from a recorder's cuts.
        independent: Declares that rows which repeat or look ordered are independent draws all the same.

    Returns:
        An `EpisodeCertificate` for episodes, and a `StateCertificate` for transitions.

    Example:
        >>> trials = {"crashed": [0, 0, 1, 0, 0, 0, 0, 0, 0, 0]}
        >>> safegym.certify_data(trials, unsafe="crashed", rows="episode").n_failed
        1
    """
    method = checked_method(method)
    seed = checked_seed(seed)
    layout = Layout(state_columns, next_columns, episode_column, rows, time_limit)
    rule = FailureRule.of(safe_set, unsafe, endings, success, measures)
    log = open_log(
        path, LogQuestion(layout, rule, seed, checked_where(where), horizon, method.takes_episodes, independent)
    )
    return certify_log(log, method.for_problem(log.whole_episodes, None), seed)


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
    measures: Measures | None = None,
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
        safe_set, unsafe, success, measures, endings, features, states, horizon, independent: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        None. The samples are in the file.

    Example:
        >>> safegym.collect("CartPole-v1", lambda obs: 0, path="episodes.csv", episodes=10, seed=0)
        >>> safegym.certify_data("episodes.csv").n_failed
        10
    """
    if (n_states is None) == (episodes is None):
        raise ArgumentError("Give either n_states, for independent transitions, or episodes (--episodes).")
    count = integer("episodes", episodes, 1, MAX_EPISODES) if n_states is None else integer("n_states", n_states)
    n_draws = integer("n_draws", n_draws)
    check_target(path)
    if isinstance(memory, Box):
        raise ArgumentError(f"A file holds the plant's state alone, so memory={memory} has no place. Use certify.")
    options = RunOptions(seed, workers, executor, run_dir, progress, copies, timeout)
    arguments = ProblemArguments(
        safe_set=safe_set,
        unsafe=unsafe,
        success=success,
        measures=measures,
        endings=endings,
        features=features,
        states=states,
        horizon=horizon,
        memory=memory,
        independent=independent,
        whole_episodes=n_states is None,
    )
    with open_problem(env, policy, arguments, options.timeout) as live:
        if live.problem.whole_episodes:
            collect_episodes(live, options, path, count)
        else:
            collect_draws(live, options, path, count, n_draws)


def audit(
    certificate: Certificate,
    env: EnvLike | Sequence[EnvLike] | None = None,
    policy: object = None,
    *,
    data: Any = None,
    where: str | None = None,
    state_columns: Sequence[str] | None = None,
    next_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    rows: str | None = None,
    time_limit: int | None = None,
    n_states: int | None = None,
    n_draws: int = 200,
    episodes: int | None = None,
    states: Any = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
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
        data: A log of recorded episodes, in place of `env`, as in `certify_data`. If its columns have other names than
            the certificate's condition, state the same failure in their terms, as `unsafe`, `success` or `safe_set`.
        where, state_columns, next_columns, episode_column, rows, time_limit: As in `certify_data`, for `data`.
        n_states, n_draws: The fresh states, 500 by default, and the draws from each.
        episodes: For a certificate from `Episodes`, the fresh episodes. None takes `n_states`, or else 300.
        states: None takes the certificate's distribution. A function, which no file holds, must be given again.
        memory: None takes the certificate's range of a PID's memory, if it has one, and fills the memory for half of
            the states. A `Box` gives another range, and `"empty"` tests the first step alone.
        independent: As in `certify`.
        safe_set, unsafe, success, measures, features: Needed only to give a stored certificate its functions again.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        An audit, whose `passed` says that the samples could have refuted the certificate and did not.

    Example:
        >>> certificate = safegym.certify("safegym/LotkaVolterra-v0", method=safegym.SBC(tau=0.1), seed=0)
        >>> safegym.audit(certificate, "safegym/LotkaVolterra-v0", seed=1).refuted
        False
    """
    certificate = checked_certificate(certificate)
    layout = Layout(state_columns, next_columns, episode_column, rows, time_limit)
    if (env is None) == (data is None):
        raise ArgumentError("Give either an env, to sample it afresh, or data= (--data), a log of recorded episodes.")
    if data is not None:
        stated = FailureRule.of(safe_set, unsafe, None, success, measures)
        question = LogQuestion(layout, stated, checked_seed(seed), checked_where(where), None, True, independent)
        return audit_log(certificate, data, question)
    if where is not None or layout != Layout():
        raise ArgumentError("where=, rows=, time_limit= and the names of columns describe a log. Give data= too.")
    certificate = with_functions(certificate, safe_set, unsafe, features, success, measures)
    if isinstance(memory, Box) and certificate.filled_memory is None:
        raise ArgumentError(f"This certificate has no bound for a filled memory, so leave out memory={memory}.")
    options = RunOptions(seed, workers, executor, run_dir, progress, copies, timeout)
    arguments = arguments_of(certificate, states, with_measures=True) | {"memory": memory, "independent": independent}
    assert env is not None
    if arguments["whole_episodes"]:
        count = integer("episodes", episodes or n_states or _AUDITED_EPISODES, 1, 10**6)
        with open_problem(env, policy, arguments, options.timeout) as live:
            return audit_episodes(certificate, live, options, count)
    n_states = integer("n_states", _AUDITED_STATES if n_states is None else n_states)
    n_draws = integer("n_draws", n_draws)
    check_sample_size(n_states, n_draws, certificate.horizon, len(certificate.state_names))
    with open_problem(env, policy, arguments, options.timeout) as live:
        return audit_states(certificate, live, options, n_states, n_draws)
