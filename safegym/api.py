"""The functions that join the parts: a source of samples and a method in, a certificate out."""

import functools
import importlib.metadata
import platform
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from safegym.certificate.result import Certificate
from safegym.environment.noise import stream
from safegym.errors import SafeGymWarning
from safegym.execution.runs import sampling_session
from safegym.helpers.files import PathLike
from safegym.methods import checked_method
from safegym.methods.base import Method
from safegym.risk_models.bounds import in_blocks
from safegym.safety.sets import SafeSet
from safegym.sampling.problem import EnvLike, States
from safegym.sampling.samples import Source

_KEPT_STATES = 200
_LEAST_SAFE = 5
_SURVEYED_STATES = 20_000


def certify(
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    method: Method | None = None,
    states: States = "uniform",
    horizon: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
) -> Certificate:
    """Sample the env under the policy, and certify how safe each state is.

    Args:
        env: An env, an id or a function that makes an env. A list of them gets one worker each.
            An env that you pass is stepped, so reset it afterwards.
        policy: Anything with SB3's `predict`, or a function from one observation to one action.
            None takes the env's `default_policy`.
        safe_set: A set of states. None takes the env's `safe_set`.
        method: None means `Calibrated()`.
        states: The distribution that the guarantee is about: `"uniform"` on the safe set, `"visited"` by
            the policy, `"initial"` as `reset` draws them, or a function `(rng, count) -> states`.
        horizon: Safe means inside the safe set at each of this many steps.
        seed: Fixes the result. None draws fresh entropy and records it.
        workers: Local processes. With `executor`, how many workers that has.
        executor: Runs the chunks, for example `dask_client.get_executor()`.
        run_dir: A folder that keeps finished chunks, so that the same call resumes.
        progress: Whether to show a bar. None shows one on a terminal.
        copies: Envs stepped side by side to batch the policy. None is 64 for an SB3 model, else 1.
    """
    method = checked_method(method)
    with sampling_session(
        env,
        policy,
        purpose={"method": method.describe()},
        approve=method.plan,
        safe_set=safe_set,
        states=states,
        horizon=horizon,
        seed=seed,
        workers=workers,
        executor=executor,
        run_dir=run_dir,
        progress=progress,
        copies=copies,
    ) as session:
        return issue(method, session.sampler, session.record, session.seed)


def check(
    env: EnvLike,
    policy: object = None,
    *,
    safe_set: SafeSet | None = None,
    states: States = "uniform",
    horizon: int = 1,
    seed: int | None = None,
) -> str:
    """Run the checks that precede every certification, and say what they found. A failed one raises.

    They take at most a few hundred simulator steps. The arguments are those of `certify`.
    """
    options: dict[str, Any] = {"safe_set": safe_set, "states": states, "horizon": horizon, "seed": seed}
    with sampling_session(env, policy, purpose={}, thorough=True, **options) as session:
        heading = (
            f"{session.record['env']['id']} can be certified. The checks took {session.report.steps} simulator steps."
        )
        return "\n- ".join([heading, *session.report.findings])


def issue(method: Method, source: Source, record: dict[str, Any], seed: int) -> Certificate:
    """Run a method on a source, and write up its verdict."""
    verdict = method.run(source, stream(seed, "method"))
    samples = verdict.samples
    if samples.cut_short:
        warnings.warn(
            f"In {samples.cut_short:,} draws the env ended its episode inside the safe set before the horizon of "
            f"{source.horizon} steps was over. They count as exits. Shorten the horizon, or lengthen the episodes.",
            SafeGymWarning,
            stacklevel=3,
        )
    surveyed = source.free_states("survey", _SURVEYED_STATES)
    surveyed = samples.states if surveyed is None else surveyed
    bounds = in_blocks(verdict.bound.values, surveyed, source.safe_set) * verdict.certified
    lowest = np.argsort(bounds, kind="stable")[: _KEPT_STATES if np.ptp(bounds) > 1e-9 else 0]
    lowest = lowest[np.sort(np.unique(surveyed[lowest], axis=0, return_index=True)[1])[:_LEAST_SAFE]]
    return Certificate(
        certified=verdict.certified,
        state_fraction=verdict.state_fraction,
        confidence=verdict.confidence,
        safe_set=source.safe_set,
        horizon=source.horizon,
        seed=seed,
        n_states=verdict.n_states,
        n_draws=samples.n_draws,
        steps=source.steps,
        # The mean of equal floats may round to another float.
        mean_bound=float(np.clip(bounds.mean(), bounds.min(), bounds.max())),
        details={
            **verdict.details,
            "draws": len(samples.states) * samples.n_draws,
            "exits": int(samples.exits.sum()),
            "cut_short": samples.cut_short,
            "vacuous_share": float(np.mean(bounds <= 0)),
            "least_bounds": bounds[lowest].tolist(),
            "remark": verdict.remark,
        },
        provenance={**record, "method": method.describe(), "versions": _versions(record)},
        counterexamples=samples.states[np.flatnonzero(samples.exits)[:_KEPT_STATES]],
        least_safe_states=surveyed[lowest],
        sample_states=samples.states[:_KEPT_STATES],
        _bound=verdict.bound,
    )


def _versions(record: dict[str, Any]) -> dict[str, str]:
    packages = ["pac-safegym", "gymnasium", "numpy", "scipy", "highspy", "scikit-learn"]
    if record["policy"] and record["policy"]["deterministic"] is not None and "stable_baselines3" in sys.modules:
        packages += ["stable-baselines3", "torch"]
    return {"python": platform.python_version(), **{package: _version(package) for package in packages}}


@functools.cache
def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
