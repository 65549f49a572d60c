"""Writing up what a method concludes as a certificate."""

import dataclasses
import datetime
import functools
import importlib.metadata
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.certificates import episode_sentences, state_sentences
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.state_certificate import StateCertificate
from safegym.draws.samples import Source
from safegym.episodes.describing import count_truncated_early, cut_at, describe_run, doubts_about
from safegym.episodes.stream import EpisodeStream
from safegym.errors import warn
from safegym.methods.base import Method, Verdict
from safegym.methods.driver import Driver
from safegym.methods.episodes import Episodes
from safegym.methods.estimators.base import Findings
from safegym.models.bounds import in_blocks
from safegym.problem.problem import Features
from safegym.problem.provenance import Provenance
from safegym.problem.rule import FailureRule
from safegym.utils.validation import Array

_KEPT_STATES = 200
_LEAST_SAFE = 5
_SURVEYED_STATES = 20_000


@dataclass(frozen=True)
class Origin:
    """What a certificate says of where it came from.

    Attributes:
        provenance: What the samples were drawn from.
        steps: The simulator steps of all stages.
    """

    method: Method
    rule: FailureRule
    features: Features
    provenance: Provenance
    steps: int
    seed: int

    def fields(self) -> dict[str, Any]:
        """The fields that both kinds of certificate take from it."""
        today = datetime.date.today().isoformat()
        provenance = {
            **self.provenance,
            "method": self.method.describe(),
            "versions": _versions(self.provenance),
            "date": today,
        }
        return {
            "safe_set": self.rule.safe_set,
            "seed": self.seed,
            "steps": self.steps,
            "provenance": provenance,
            "_functions": self.rule.functions,
            "_features": self.features if callable(self.features) else None,
        }


def survey(verdict: Verdict, source: Source) -> Array:
    """The states over which the bound's mean and its lowest values are taken."""
    fresh = source.free_states("survey", _SURVEYED_STATES)
    return verdict.samples.states if fresh is None else fresh


def state_certificate(
    verdict: Verdict, surveyed: Array, horizon: int, origin: Origin, counts: Mapping[str, int]
) -> StateCertificate:
    """The certificate of a verdict. `counts` is what the source saw in all of its stages."""
    samples = verdict.samples
    bounds = in_blocks(verdict.bound.values, surveyed, origin.rule.safe_set) * verdict.certified
    lowest = np.argsort(bounds, kind="stable")[: _KEPT_STATES if np.ptp(bounds) > 1e-9 else 0]
    if len(lowest):
        lowest = lowest[np.sort(np.unique(surveyed[lowest], axis=0, return_index=True)[1])[:_LEAST_SAFE]]
    n_draws = np.broadcast_to(samples.n_draws, len(samples.states))
    optional: dict[str, Any] = {name: samples.counts[name] or None for name in ("ended_inside", "ended_safely")}
    if np.ptp(n_draws):  # the share of all draws that exited would give some states more weight
        optional["exit_share"] = float(np.mean(samples.exits / n_draws))
    if counts.get("redrawn"):
        optional |= {"redrawn": counts["redrawn"], "starts": counts["starts"]}
    if counts.get("dropped_rows"):
        optional |= {"dropped_rows": counts["dropped_rows"], "rows": counts["rows"]}
    if counts.get("episodes") and not counts.get("unfinished_episodes"):
        optional["episodes_seen"] = counts["episodes"]
        optional["episodes_failed"] = counts.get("failed_episodes", 0)
        optional["episodes_unsettled"] = counts.get("unsettled_episodes", 0)
    if origin.provenance["states"]["kind"] != "uniform" and samples.states.size:
        finite = np.nan_to_num(samples.states)
        optional["sampled_box"] = [finite.min(axis=0).tolist(), finite.max(axis=0).tolist()]
    return StateCertificate(
        **origin.fields(),
        **optional,
        certified=verdict.certified,
        state_fraction=verdict.state_fraction,
        confidence=verdict.confidence,
        horizon=horizon,
        n_states=verdict.n_states,
        n_draws=int(n_draws.min()),
        draws=int(n_draws.sum()),
        exits=int(samples.exits.sum()),
        cut_short=samples.counts["cut_short"],
        remark=verdict.remark,
        method_figures=verdict.details,
        mean_bound=float(np.clip(bounds.mean(), bounds.min(), bounds.max())),  # a mean of equal floats may round
        vacuous_share=float(np.mean(bounds <= 0)),
        counterexamples=samples.states[np.flatnonzero(samples.exits)[:_KEPT_STATES]],
        least_safe_states=surveyed[lowest],
        least_bounds=bounds[lowest].tolist(),
        sample_states=samples.states[:_KEPT_STATES],
        _bound=verdict.bound,
    )


def warn_of_endings(certificate: StateCertificate) -> None:
    """Warn of the draws that were neither clearly safe nor clearly a failure."""
    warn([line for part in certificate.parts for line in state_sentences.about_endings(part)])


def episode_certificate(findings: Findings, origin: Origin, **about_the_run: Any) -> EpisodeCertificate:
    """The certificate of what the estimators found, with a warning for each doubt about it."""
    assert isinstance(origin.method, Episodes)
    declared = {field.name for field in dataclasses.fields(EpisodeCertificate)}
    certificate = EpisodeCertificate(
        **origin.fields(),
        **about_the_run,
        **{name: value for name, value in findings.items() if name in declared},
        other_findings={name: value for name, value in findings.items() if name not in declared},
        confidence=origin.method.confidence,
    )
    warn([*episode_sentences.about_endings(certificate), *certificate.doubts])
    return certificate


def certificate_of_a_stream(
    stream: EpisodeStream, driver: Driver, method: Episodes, delta: float, more: Provenance | None = None
) -> EpisodeCertificate:
    """The certificate of a run whose last checks have passed.

    Args:
        delta: The chance that its statements are wrong. In a study, that is a part of what `method` allows.
        more: What its provenance has beside that of the run.
    """
    findings = driver.findings(delta)
    problem = stream.live.problem
    provenance = describe_run(stream) | (more or Provenance())
    return episode_certificate(
        findings,
        Origin(method, problem.rule, problem.features, provenance, stream.steps, stream.seed),
        stopped_by=driver.stopped_by,
        doubts=doubts_about(stream),
        cut_at=cut_at(stream),
        n_truncated_early=count_truncated_early(stream, driver.outcomes.lengths, driver.outcomes.endings),
        dependent=stream.evidence.is_dependent,
    )


def _versions(record: Provenance) -> dict[str, str]:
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
