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
from safegym.studies.safe_starts.result import SafeStarts
from safegym.studies.safe_starts.search import find_safe_starts
from safegym.studies.study import open_study
from safegym.studies.systems import is_path, shared_env, system_of
from safegym.utils.files import PathLike
from safegym.utils.validation import MAX_HORIZON, integer

DEFAULT_BUDGET = 400_000


def safe_starts(
    env: EnvLike | None,
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    horizon: int | None = None,
    require: float = 0.95,
    states: Any = None,
    confidence: float = 0.99,
    budget: int = DEFAULT_BUDGET,
    endings: str | None = None,
    features: Callable[..., Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    timeout: float | None = None,
    memory: str | None = None,
    independent: bool = False,
) -> SafeStarts:
    """Search for a large set of starts from which a policy stays safe, and certify it on fresh episodes.

    Args:
        env, policy: As in `certify`. With None as the env, an RL Zoo folder gives its own.
        horizon: An episode is cut after this many steps, and is safe if it has not failed by then. With `success`,
            it must have succeeded by then. None means the whole episode.
        require: The chance of a safe episode that the set must have, on average over it.
        states: The distribution of starts: `"uniform"` on the safe set, `"initial"` as `reset` draws them, a set to
            draw from uniformly, or a function `(rng, count)`. None is the first where that can be done, and else the
            second.
        confidence: The chance that all statements hold together.
        budget: The most simulator steps to spend on the search and the test.
        memory, independent: As in `certify`. Episodes always start with an empty memory, and fill it.
        safe_set, unsafe, success, measures, endings, features: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        A `SafeStarts`. If no set was certified, its `certificate` is None and it contains no state.

    Example:
        >>> found = safegym.safe_starts("safegym/LotkaVolterra-v0", horizon=5, require=0.97, budget=15_000, seed=0)
        >>> found.contains([[0.1, 0.1], [-0.7, 0.7]]).tolist()
        [True, False]
    """
    method = Episodes(confidence, budget, require=require)
    if require is None or budget is None:
        raise ArgumentError("safe_starts needs both require and budget. Give numbers, or leave them out.")
    options = RunOptions(seed, workers, executor, run_dir, progress, copies, timeout)
    arguments = ProblemArguments(
        safe_set=safe_set,
        unsafe=unsafe,
        success=success,
        measures=measures,
        endings=endings,
        features=features,
        states=states,
        memory=memory,
        independent=independent,
        whole_episodes=True,
        cut_after=None if horizon is None else integer("horizon", horizon, 1, MAX_HORIZON),
    )
    env, policy = system_of(env, policy)
    if is_path(policy):
        policy = as_policy(policy)  # once, for all rounds
    purpose = {"name": "safe starts", "confidence": method.confidence, "require": method.require}
    with contextlib.ExitStack() as cleanup:
        env = shared_env(env, cleanup)
        study = cleanup.enter_context(open_study(method.limits, options, purpose))
        return find_safe_starts(study, env, policy, arguments, method)
