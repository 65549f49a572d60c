"""Running a method on a source, and writing up what it concludes as a certificate."""

import datetime
import functools
import importlib.metadata
import platform
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.certificates.sentence import about_endings
from safegym.draws.samples import EpisodeSource, Source
from safegym.errors import SafeGymWarning
from safegym.methods.base import Method, Verdict
from safegym.methods.episodes import Episodes, Forecast
from safegym.models.bounds import in_blocks
from safegym.problem.rule import FailureRule
from safegym.simulators.states import Features

_KEPT_STATES = 200
_LEAST_SAFE = 5
_SURVEYED_STATES = 20_000


def state_fields(verdict: Verdict, source: Source) -> dict[str, Any]:
    """The fields of a certificate that a verdict on states fills."""
    samples = verdict.samples
    surveyed = source.free_states("survey", _SURVEYED_STATES)
    surveyed = samples.states if surveyed is None else surveyed
    bounds = in_blocks(verdict.bound.values, surveyed, source.safe_set) * verdict.certified
    lowest = np.argsort(bounds, kind="stable")[: _KEPT_STATES if np.ptp(bounds) > 1e-9 else 0]
    if len(lowest):
        lowest = lowest[np.sort(np.unique(surveyed[lowest], axis=0, return_index=True)[1])[:_LEAST_SAFE]]
    n_draws = np.broadcast_to(samples.n_draws, len(samples.states))
    details = {
        **verdict.details,
        "draws": int(n_draws.sum()),
        "exits": int(samples.exits.sum()),
        "cut_short": samples.counts["cut_short"],
        "vacuous_share": float(np.mean(bounds <= 0)),
        "least_bounds": bounds[lowest].tolist(),
        "remark": verdict.remark,
    }
    details |= {name: samples.counts[name] for name in ("ended_inside", "ended_safely") if samples.counts[name]}
    if np.ptp(n_draws):  # the share of all draws that exited would give some states more weight
        details["exit_share"] = float(np.mean(samples.exits / n_draws))
    return {
        "certified": verdict.certified,
        "state_fraction": verdict.state_fraction,
        "confidence": verdict.confidence,
        "horizon": source.horizon,
        "n_states": verdict.n_states,
        "n_draws": int(n_draws.min()),
        # The mean of equal floats may round to another float.
        "mean_bound": float(np.clip(bounds.mean(), bounds.min(), bounds.max())),
        "details": details,
        "counterexamples": samples.states[np.flatnonzero(samples.exits)[:_KEPT_STATES]],
        "least_safe_states": surveyed[lowest],
        "sample_states": samples.states[:_KEPT_STATES],
        "_bound": verdict.bound,
    }


def episode_fields(forecast: Forecast, method: Episodes, source: EpisodeSource) -> dict[str, Any]:
    """The fields of a certificate that a forecast fills."""
    details = forecast.details
    counted = {"draws": details["episodes"], "exits": details["failed_episodes"], "cut_short": 0, "remark": ""}
    counted["vacuous_share"] = sum(band["share"] for band in details["bands"] if band["bound"] <= 0)
    counted["least_bounds"] = forecast.bound.values(forecast.lowest_states, source.safe_set).tolist()
    return {
        "certified": True,
        "state_fraction": 0.0,
        "confidence": method.confidence,
        "horizon": forecast.horizon,
        "n_states": forecast.moments,
        "n_draws": 1,
        "mean_bound": sum(band["share"] * band["bound"] for band in details["bands"]),
        "details": details | counted | {"doubts": forecast.doubts},
        "counterexamples": forecast.last_states,
        "least_safe_states": forecast.lowest_states,
        "sample_states": forecast.sample_states,
        "_bound": forecast.bound,
    }


def issue(
    fields: dict[str, Any],
    method: Method,
    rule: FailureRule,
    features: Features,
    record: Mapping[str, Any],
    counts: Mapping[str, int],
    seed: int,
) -> Certificate:
    """The certificate, with a warning for each doubt about it.

    Args:
        fields: What `state_fields` or `episode_fields` gave.
        record: What the samples were drawn from, for the provenance.
        counts: What the source saw in all of its stages, with its `steps`.
    """
    details = dict(fields["details"])
    if counts.get("redrawn"):
        details |= {"redrawn": counts["redrawn"], "starts": counts["starts"]}
    details |= {name: counts[name] for name in ("dropped_rows", "rows") if counts.get("dropped_rows")}
    if counts.get("episodes") and not counts.get("unfinished_episodes") and "episodes" not in details:
        details |= {name: counts.get(name, 0) for name in ("episodes", "failed_episodes", "unsettled_episodes")}
    fields = {**fields, "details": details}
    certificate = Certificate(
        **fields,
        safe_set=rule.safe_set,
        seed=seed,
        steps=counts.get("steps", 0),
        provenance={
            **record,
            "method": method.describe(),
            "versions": _versions(record),
            "date": datetime.date.today().isoformat(),
        },
        _unsafe=rule.unsafe.source if rule.unsafe and callable(rule.unsafe.source) else None,
        _features=features if callable(features) else None,
    )
    for doubt in (*about_endings(certificate), *details.get("doubts", ())):
        warnings.warn(doubt, SafeGymWarning, stacklevel=3)
    return certificate


def _versions(record: Mapping[str, Any]) -> dict[str, str]:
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
