"""The public functions of the studies."""

import contextlib
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from safegym.certificates.comparison import checked_margin
from safegym.errors import ArgumentError
from safegym.execution.arguments import Question
from safegym.execution.runs import Placement
from safegym.helpers.files import PathLike
from safegym.methods.episodes import Episodes
from safegym.policies import as_policy
from safegym.policies.sb3.zoo import open_agent
from safegym.policies.sb3.zoo_folder import folder_around
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.sets import SafeSet
from safegym.sampling.problem import EnvLike
from safegym.simulators.makers import close, env_source, is_batched, is_env, make
from safegym.simulators.parameters import restore_physics
from safegym.simulators.vary import Ranges, checked_ranges
from safegym.studies import choosing, search
from safegym.studies.checkpoints import is_path, named_policies
from safegym.studies.choice import Choice
from safegym.studies.envelope import Envelope
from safegym.studies.study import open_study


def _system(env: Any, policy: Any) -> tuple[Any, object]:
    """The env and the policy to run. A zoo agent brings its own env, with its wrappers, in place of an id."""
    is_an_agent = is_path(policy) and (os.path.isdir(policy) or folder_around(policy))
    if is_an_agent and (env is None or isinstance(env, str)):
        agent = open_agent(policy, env, None, {})
        return agent.env, agent.policy
    if env is None:
        raise ArgumentError(f"No env is named, and {policy!s:.100} is in no RL Zoo folder. Give the env.")
    return env, policy


def choose_among(
    env: Any,
    policies: Any,
    system_of: choosing.SystemOf,
    question: Question,
    method: Episodes,
    placement: Placement,
    candidate: str | None,
    margin: float | None,
) -> Choice:
    """`choose`, where `system_of` makes an env and a policy of each entry. `env` says whether that is a batch."""
    named = named_policies(policies)
    margin = checked_margin(margin)
    _check_candidate(candidate, margin, list(named), method.require)
    if not (method.budget or method.episodes or method.seconds):
        method = Episodes(method.confidence, choosing.DEFAULT_BUDGET, require=method.require)
    purpose = {"name": "choose", "policies": list(named), "confidence": method.confidence, "require": method.require}
    if margin is not None:
        purpose |= {"candidate": candidate, "margin": margin}
    with contextlib.ExitStack() as cleanup:
        batch = None if env is None or isinstance(env, str | list | tuple) else _batch_from(env_source(env), cleanup)
        study = cleanup.enter_context(open_study(method.limits, placement, purpose))
        if batch is None:
            return choosing.run_choice(study, named, system_of, question, method, True, candidate, margin)
        return choosing.run_choice(
            study, named, lambda one: (batch, system_of(one)[1]), question, method, False, candidate, margin
        )


def _check_candidate(candidate: str | None, margin: float | None, names: list[str], require: float | None) -> None:
    if candidate not in (None, *names):
        raise ArgumentError(f"The candidate {candidate} (--candidate) is none of the names {names}.")
    if margin is not None and (candidate is None or len(names) < 2):
        raise ArgumentError(f"margin={margin} needs a candidate= (--candidate), and another policy to hold it against.")
    if candidate is not None and require is not None:
        raise ArgumentError(
            "--require stops at the first policy that meets it, perhaps before the candidate is judged. Leave it out, "
            "and gate the candidate with `safegym certify --require`."
        )


def _batch_from(source: Any, cleanup: contextlib.ExitStack) -> Any:
    """A batched env is made once, since one that is seeded as it is made would repeat its episodes. Else None."""
    if is_env(source):
        return source if is_batched(source) else None
    made = make(source)
    if not is_batched(made):
        close(made)
        return None
    cleanup.callback(close, made)
    return made


def choose(
    env: EnvLike | None,
    policies: Any,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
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
        safe_set, unsafe, success, endings, features, states, horizon: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.
    """
    method = Episodes(confidence, budget, episodes, seconds, require=require)
    question = Question(
        safe_set,
        unsafe,
        success,
        endings,
        features,
        states,
        horizon,
        whole_episodes=True,
        memory=memory,
        independent=independent,
    )
    placement = Placement(seed, workers, executor, run_dir, progress, copies, timeout)
    return choose_among(
        env, policies, lambda policy: _system(env, policy), question, method, placement, candidate, margin
    )


def envelope(
    env: EnvLike | None,
    policy: object,
    ranges: Ranges,
    *,
    require: float = 0.95,
    nominal: Mapping[str, float] | None = None,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    confidence: float = 0.99,
    budget: int = search.DEFAULT_BUDGET,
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
) -> Envelope:
    """Search for ranges of parameters over which a policy is safe, and certify them on fresh episodes.

    Args:
        env, ranges: As in `Vary`, with up to 12 parameters. None takes the env of an RL Zoo folder.
        policy: As in `certify`.
        require: The chance of a safe episode that the box must have, on average over it.
        nominal: A point that the box must hold. Each value that is left out is the env's own, or the nearest to that.
        confidence: The chance that a certified box does meet the requirement.
        budget: The most simulator steps to spend on the search and the certificate.
        memory, independent: As in `certify`. Episodes always start with an empty memory, and fill it.
        safe_set, unsafe, success, endings, features, states, horizon: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.
    """
    method = Episodes(confidence, budget, require=require)
    if require is None or budget is None:
        raise ArgumentError("An envelope needs both require and budget. Give numbers, or leave them out.")
    question = Question(
        safe_set,
        unsafe,
        success,
        endings,
        features,
        states,
        horizon,
        whole_episodes=True,
        memory=memory,
        independent=independent,
    )
    placement = Placement(seed, workers, executor, run_dir, progress, copies, timeout)
    ranges = checked_ranges(ranges, search.MAX_SEARCHED)
    source, policy = _system(env, policy)
    source, policy = env_source(source), as_policy(policy) if is_path(policy) else policy
    space = search.space_of(source, ranges, nominal)
    purpose = {"name": "envelope", "ranges": ranges, "nominal": space.nominal.tolist()}
    with open_study(method.limits, placement, purpose | {"confidence": confidence, "require": require}) as study:
        try:
            return search.run_envelope(study, source, policy, space, question, method)
        finally:
            if is_env(source):
                restore_physics(source.unwrapped)
