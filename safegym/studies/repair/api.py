"""The public function."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from safegym.errors import ArgumentError
from safegym.methods.episodes import Episodes
from safegym.policies import as_policy
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.problem import ProblemArguments
from safegym.problem.sets import SafeSet
from safegym.runtime.options import RunOptions
from safegym.simulators.makers import EnvLike
from safegym.studies.repair.result import Repair
from safegym.studies.repair.search import run_repair
from safegym.studies.study import open_study
from safegym.studies.systems import is_path, shared_env, system_of
from safegym.utils.files import PathLike
from safegym.utils.validation import number

DEFAULT_BUDGET = 800_000


def repair(
    env: EnvLike | None,
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    return_loss: float = 0.1,
    confidence: float = 0.99,
    budget: int | None = DEFAULT_BUDGET,
    episodes: int | None = None,
    seconds: float | None = None,
    require: float | None = None,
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
) -> Repair:
    """Learn a filter that makes a policy fail less often, and certify the policy with it and without it.

    It explores, and so causes failures on purpose. Use it on a simulator only.

    Args:
        env, policy: As in `certify`, with `Discrete` or `Box` actions, and with no images and no action masks. With
            None as the env, an RL Zoo folder gives its own.
        return_loss: The share of the mean return's size that the filter may give up.
        success: As in `certify`. A filter under which it is missed more often is not returned.
        confidence: The chance that both certificates and `improved` hold together.
        budget, episodes, seconds: Totals over the search and the test. It stops at the first of them.
        require: The chance of a safe episode that both certificates are held against. It ends nothing early.
        memory, independent: As in `certify`. Episodes always start with an empty memory, and fill it.
        safe_set, unsafe, measures, endings, features, states, horizon: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        A `Repair`. Its `policy` is the original unless a filter was shown to be safer and to keep the task.

    Example:
        >>> def lean(obs):
        ...     return int(obs[2] > 0)
        >>> found = safegym.repair("CartPole-v1", lean, budget=4000, seed=0)
        >>> found.certificate.n_episodes > 0
        True
        >>> action = found.policy([0.0, 0.0, 0.1, 0.0])
    """
    if budget is None and episodes is None and seconds is None:
        budget = DEFAULT_BUDGET
    method = Episodes(confidence, budget, episodes, seconds, require=require)
    return_loss = number("return_loss", return_loss)
    if return_loss < 0:
        raise ArgumentError(f"return_loss={return_loss:g} is not allowed: give a share of at least 0, such as 0.1.")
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
    )
    env, policy = system_of(env, policy)
    if is_path(policy):
        policy = as_policy(policy)  # once, for all rounds
    purpose = {"name": "repair", "confidence": method.confidence, "return_loss": return_loss}
    with contextlib.ExitStack() as cleanup:
        env = shared_env(env, cleanup)
        study = cleanup.enter_context(open_study(method.limits, options, purpose))
        return run_repair(study, env, policy, arguments, method, return_loss)
