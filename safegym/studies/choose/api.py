"""The public function."""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from safegym.certificates.comparison import checked_margin
from safegym.errors import ArgumentError
from safegym.methods.episodes import Episodes
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.problem import ProblemArguments
from safegym.problem.sets import SafeSet
from safegym.runtime.options import RunOptions
from safegym.simulators.makers import EnvLike, is_batched, is_env
from safegym.studies.choose.checkpoints import named_policies
from safegym.studies.choose.halving import run_choice
from safegym.studies.choose.result import Choice
from safegym.studies.study import open_study
from safegym.studies.systems import shared_env, system_of
from safegym.utils.files import PathLike

DEFAULT_BUDGET = 1_000_000


def choose(
    env: EnvLike | None,
    policies: Any,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    confidence: float = 0.99,
    budget: int | None = None,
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
    candidate: str | None = None,
    margin: float | None = None,
    memory: str | None = None,
    independent: bool = False,
) -> Choice:
    """Find the safest of some policies, with a bound that holds although it was picked.

    Args:
        env: As in `certify`. None takes the env of an RL Zoo folder.
        policies: A mapping from names to policies, a list of them, or a folder of checkpoints. Each is anything that
            `certify` takes. A file is loaded when its turn comes, and one that cannot be is named and left out.
        confidence: The chance that all statements hold together.
        budget, episodes, seconds: Totals over all policies. It stops at the first; with none, at 1,000,000 steps.
        require: Stop once some policy is shown to be safe with at least this probability, or none can be.
        candidate: The name of a policy to hold against the others. The result bounds how much more often it fails.
        margin: Test whether the candidate's failure probability is at most each other's plus this.
        memory, independent: As in `certify`. Episodes always start with an empty memory, and fill it.
        safe_set, unsafe, success, measures, endings, features, states, horizon: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        A `Choice`, with the winner's name and certificate, and a row for each policy.

    Example:
        >>> policies = {"stuck": lambda obs: 0, "steady": lambda obs: int(obs @ (0.1, 0.3, 2, 0.5) > 0)}
        >>> safegym.choose("CartPole-v1", policies, episodes=30, seed=0).best
        'steady'
    """
    if budget is None and episodes is None and seconds is None:
        budget = DEFAULT_BUDGET
    method = Episodes(confidence, budget, episodes, seconds, require=require)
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
    named = named_policies(policies)
    margin = checked_margin(margin)
    check_candidate(candidate, margin, list(named), method.require)
    purpose = {"name": "choose", "policies": list(named), "confidence": method.confidence, "require": method.require}
    if margin is not None:
        purpose |= {"candidate": candidate, "margin": margin}
    with contextlib.ExitStack() as cleanup:
        env = shared_env(env, cleanup)
        study = cleanup.enter_context(open_study(method.limits, options, purpose))
        systems = {name: functools.partial(system_of, env, policy) for name, policy in named.items()}
        paired = not (is_env(env) and is_batched(env))
        return run_choice(study, named, systems, arguments, method, paired, candidate, margin)


def check_candidate(candidate: str | None, margin: float | None, names: list[str], require: float | None) -> None:
    """Refuse a candidate that is none of the names, or that could not be judged."""
    if candidate not in (None, *names):
        raise ArgumentError(f"The candidate {candidate} (--candidate) is none of the names {names}.")
    if margin is not None and (candidate is None or len(names) < 2):
        raise ArgumentError(f"margin={margin} needs a candidate= (--candidate), and another policy to hold it against.")
    if candidate is not None and require is not None:
        raise ArgumentError(
            "--require stops at the first policy that meets it, perhaps before the candidate is judged. Leave it out, "
            "and gate the candidate with `safegym certify --require`."
        )
