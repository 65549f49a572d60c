"""The public function."""

from collections.abc import Callable, Mapping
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
from safegym.simulators.makers import EnvLike, env_source, is_env
from safegym.simulators.physics import restore_physics
from safegym.simulators.tap import remove_taps
from safegym.simulators.vary import Ranges, checked_ranges
from safegym.studies.envelope import search
from safegym.studies.envelope.result import Envelope
from safegym.studies.study import open_study
from safegym.studies.systems import is_path, system_of
from safegym.utils.files import PathLike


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
    measures: Measures | None = None,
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
        safe_set, unsafe, success, measures, endings, features, states, horizon: As in `certify`.
        seed, workers, executor, run_dir, progress, copies, timeout: As in `certify`.

    Returns:
        An `Envelope`, whose `ranges` and `certificate` are None if no box was certified.

    Example:
        >>> env = functools.partial(gym.make, "CartPole-v1", max_episode_steps=20)
        >>> def steady(obs):
        ...     return int(obs @ (0.1, 0.3, 2, 0.5) > 0)
        >>> found = safegym.envelope(env, steady, {"action_noise": (0, 0.1)}, require=0.5, budget=5000, seed=0)
        >>> found.ranges
        {'action_noise': (0.0, 0.1)}
    """
    method = Episodes(confidence, budget, require=require)
    if require is None or budget is None:
        raise ArgumentError("An envelope needs both require and budget. Give numbers, or leave them out.")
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
    ranges = checked_ranges(ranges, search.MAX_SEARCHED)
    env, policy = system_of(env, policy)
    source = env_source(env)
    if is_path(policy):
        policy = as_policy(policy)  # once, for all stages
    space, findings = search.space_of(source, ranges, nominal)
    purpose = {
        "name": "envelope",
        "ranges": ranges,
        "nominal": space.nominal.tolist(),
        "confidence": confidence,
        "require": require,
    }
    with open_study(method.limits, options, purpose) as study:
        try:
            return search.run_envelope(study, source, findings, policy, space, arguments, method)
        finally:
            if is_env(source):
                restore_physics(source.unwrapped)
                remove_taps(source)
