"""Sampling an open problem afresh, to test a certificate."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from safegym.certificates.audits import EpisodeAudit, StateAudit
from safegym.certificates.base import Certificate
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.matching import problem_mismatch
from safegym.certificates.question import rule_of
from safegym.draws.memory import given_range
from safegym.draws.run import DrawRun
from safegym.draws.samples import Source
from safegym.episodes.describing import cut_at, doubts_about
from safegym.episodes.plan import Limits
from safegym.episodes.records import EpisodeRecords, Measured
from safegym.episodes.stream import EpisodeStream
from safegym.errors import ArgumentError, warn
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.sources import LogQuestion, open_log
from safegym.methods.driver import Driver
from safegym.methods.estimators.band_counts import hits_and_moments
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Settings
from safegym.models.bounds import BandBound
from safegym.policies.pid import PID
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.names import listed, positions_of, without_unit
from safegym.problem.problem import Problem
from safegym.problem.provenance import shown_names
from safegym.problem.rule import FailureRule
from safegym.problem.sets import Box
from safegym.runtime.options import RunOptions
from safegym.simulators.live import LiveEnvs
from safegym.storage.documents import checksum
from safegym.utils.validation import Array


def _about_the_audit(certificate: Certificate, live: LiveEnvs) -> dict[str, Any]:
    """The fields that say which certificate is tested, and how this system differs from its own."""
    difference = problem_mismatch(certificate.provenance, live)
    if difference:
        warn([f"The certificate was made for {difference}."])
    if live.problem.dimension != len(certificate.state_names):
        raise ArgumentError(f"The certificate's state is {certificate.state_names}, and this env's is not.")
    return {"difference": difference, "certificate_checksum": checksum(certificate.to_dict())}


def _measure_states(
    certificate: Certificate, samplers: Sequence[Source], n_states: int, n_draws: int
) -> dict[str, Any]:
    """The fields of a `StateAudit` that fresh states fill. A second sampler fills a PID's memory, for half of them."""
    dimension = len(certificate.state_names)
    filled_count = n_states // 2 if len(samplers) > 1 else 0
    samples = samplers[0].draw("audit", n_states - filled_count, n_draws)
    found = {
        "states": samples.states,
        "bounds": np.broadcast_to(certificate.safety_bound(samples.states), len(samples.states)),
        "exits": samples.exits,
    }
    if filled_count:
        samples = samplers[1].draw("audit", filled_count, n_draws)
        states, memory = np.hsplit(samples.states, [dimension])
        more = {"states": states, "bounds": certificate.safety_bound(states, memory), "exits": samples.exits}
        found = {name: np.concatenate([found[name], more[name]]) for name in found} | {"memory": memory}
    return {**found, "n_draws": n_draws, "state_fraction": certificate.state_fraction}


def _audited_memory(certificate: Certificate, problem: Problem) -> MemoryRange | None:
    """The range from which an audit fills a PID's memory, if the certificate and the audited policy both have one."""
    has_memory = isinstance(problem.policy, PID) and problem.sets_states and problem.memory != "empty"
    if certificate.filled_memory is None or not has_memory:
        return None
    own = MemoryRange.from_dict(certificate.provenance["memory"])
    if isinstance(problem.memory, Box):
        return given_range(list(own.terms), list(own.names), problem.memory)
    return own


def audit_states(
    certificate: Certificate, live: LiveEnvs, options: RunOptions, n_states: int, n_draws: int
) -> StateAudit:
    """Draw from fresh states."""
    about = _about_the_audit(certificate, live)
    memory = _audited_memory(certificate, live.problem)
    purpose: dict[str, Any] = {"name": "audit", "sizes": [n_states, n_draws]}
    if memory:
        purpose["memory"] = memory.to_dict()
    with DrawRun(live, options) as run:
        run.check_for(purpose)
        samplers = [run.start(purpose)]
        if memory:
            samplers.append(run.sampler_with(memory))
        measured = _measure_states(certificate, samplers, n_states, n_draws)
        _, counts = run.finish()
    return StateAudit(**measured, **about, seed=run.seed, steps=counts["steps"])


@dataclasses.dataclass(frozen=True)
class _BandHits(Estimator):
    """For each episode and each band of a certificate, its time steps there and those that a failure followed."""

    name = "audit"

    certificate: Certificate
    tests_bands: bool = True
    hits: tuple[Array, ...] = ()
    steps: tuple[Array, ...] = ()
    measured: tuple[Measured, ...] = ()

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        measured = (*self.measured, records.measured) if records.measured else ()
        bound = self.certificate._bound
        if not self.tests_bands:
            none = np.zeros((len(records), len(self.certificate.bands)), dtype=int)
            return dataclasses.replace(self, hits=(*self.hits, none), steps=(*self.steps, none), measured=measured)
        assert isinstance(bound, BandBound)
        scores = bound.scores(records.states, self.certificate.safe_set)
        bands = len(bound.edges) - np.searchsorted(bound.edges, scores)
        hits, steps = hits_and_moments(records, bands, len(bound.bounds), self.certificate.horizon)
        return dataclasses.replace(self, hits=(*self.hits, hits), steps=(*self.steps, steps), measured=measured)

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        certificate = self.certificate
        hits = np.concatenate(self.hits)
        steps = np.concatenate(self.steps)
        hits[outcomes.unknown] = steps[outcomes.unknown] = 0  # they must not refute a band
        bits = self.settings.rule.kinds
        usual = np.array([2 * band.most_moments + certificate.horizon for band in certificate.bands])
        allowed = certificate.provenance["states"].get("episode_steps", np.inf)
        return {
            "bounds": np.array([band.bound for band in certificate.bands]),
            "episode_safety": np.array(certificate.episode_safety),
            "failed": outcomes.failed,
            "n_unknown": int(outcomes.unknown.sum()),
            "kinds": {
                name: [int(np.sum(outcomes.codes & bits[name] != 0)), kind.low, kind.high]
                for name, kind in certificate.kinds.items()
                if name in bits
            },
            "measures": {
                measure.name: certificate.measures[measure.name].tested_on(
                    np.concatenate([part.values[:, place] for part in self.measured])
                )
                for place, measure in enumerate(self.settings.rule.measures)
            },
            "hits": hits,
            "moments": steps,
            "most_moments": np.maximum(np.minimum(usual, allowed), steps.max(axis=0)),
        }


def audit_episodes(certificate: Certificate, live: LiveEnvs, options: RunOptions, count: int) -> EpisodeAudit:
    """Run fresh episodes."""
    about = _about_the_audit(certificate, live)
    with EpisodeStream(live, options, {"name": "audit", "sizes": [count]}, series="audit") as stream:
        driver = Driver(stream, lambda: [_BandHits(Settings.of(stream), certificate)])
        driver.run(Limits(episodes=count))
        if driver.stopped_by == "interrupt":
            raise KeyboardInterrupt
        warn(doubts_about(stream))
    measured = driver.estimator(_BandHits).findings(driver.outcomes, delta=0)
    return EpisodeAudit(**measured, **about, seed=stream.seed, steps=stream.steps, cut_at=cut_at(stream))


def _rule_for_a_log(certificate: Certificate, stated: FailureRule) -> FailureRule:
    """The failure that the user states in a log's terms, or else the certificate's own."""
    own = rule_of(certificate, with_measures=True)
    if unknown := [measure.name for measure in stated.measures if measure.name not in certificate.measures]:
        raise ArgumentError(
            f"The certificate has no measure {unknown[0]!r}. Its own are: {listed(list(certificate.measures))}."
        )
    if stated.is_stated:
        return stated
    safe_set = own.safe_set
    names = certificate.state_names
    if isinstance(safe_set, Box) and shown_names(certificate.provenance) == list(names):
        ranges = zip(names, *safe_set.bounds, strict=True)  # a log may have its columns in another order
        safe_set = Box.of(
            {without_unit(name): (low, high) for name, low, high in ranges if np.isfinite([low, high]).any()}
        )
    return dataclasses.replace(own, safe_set=safe_set, measures=stated.measures)


def audit_log(certificate: Certificate, data: Any, question: LogQuestion) -> EpisodeAudit:
    """Test a certificate on recorded episodes. Of its measures, those are tested that the question states."""
    if not isinstance(certificate, EpisodeCertificate):
        raise ArgumentError("Only a certificate from Episodes can be tested on a log. Give an env in place of data=.")
    log = open_log(data, dataclasses.replace(question, rule=_rule_for_a_log(certificate, question.rule)))
    source = log.source
    assert isinstance(source, LoggedEpisodes)
    names = certificate.state_names
    same_state = len(names) == len(source.state_names) and all(
        positions_of(name, source.state_names) == [place] for place, name in enumerate(names)
    )
    tests_bands = same_state and not log.provenance["states"].get("has_no_steps")
    driver = Driver(source, lambda: [_BandHits(Settings.of(source), certificate, tests_bands)])
    driver.run(Limits())
    warn(source.doubts)
    notes = [f"The episodes are those recorded in {log.provenance['states']['file']}.", *source.doubts]
    notes += log.provenance["unknown_reasons"]
    if question.rule.is_stated:
        notes.append(f"In the log, a failure is {log.rule.in_words(source.state_names)}.")
    if len(certificate.bands) > 1 and not tests_bands:
        notes.append("The log does not have the certificate's state at each step, so the bands were not tested.")
    if untested := [name for name in certificate.measures if name not in (one.name for one in log.rule.measures)]:
        notes.append(f"To test {listed(untested)} too, state them in the log's terms, as measures= (--measure).")
    return EpisodeAudit(
        **driver.findings(delta=0),
        difference=None,
        certificate_checksum=checksum(certificate.to_dict()),
        seed=question.seed,
        steps=0,
        cut_at=source.cut_at,
        notes=notes,
    )
