"""Applying a method or the checks to an open problem, and a method to an open log."""

from safegym.certificates.base import Certificate
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.issuer import (
    Origin,
    certificate_of_a_stream,
    episode_certificate,
    state_certificate,
    survey,
    warn_of_endings,
)
from safegym.draws.run import DrawRun
from safegym.episodes.describing import describe_run, doubts_about
from safegym.episodes.plan import Limits
from safegym.episodes.stream import EpisodeStream
from safegym.errors import ArgumentError
from safegym.logs.draws import TooFewRowsError
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.sources import OpenLog
from safegym.methods.base import Method, StateMethod
from safegym.methods.driver import Driver
from safegym.methods.episodes import Episodes
from safegym.methods.exact import explain_shortfall
from safegym.policies.pid import PID
from safegym.runtime.options import RunOptions
from safegym.runtime.threads import single_threaded
from safegym.simulators.describing import policy_notes
from safegym.simulators.live import LiveEnvs, first_reset
from safegym.simulators.units import state_beside_observation
from safegym.stats.seeds import rng_for

_CHECKED_EPISODES = 4
_CHECKED_STEPS = 600


def certify_episodes(live: LiveEnvs, options: RunOptions, method: Episodes) -> EpisodeCertificate:
    """Run whole episodes of an open problem, and certify them."""
    method.check(live.problem.rule)  # before a folder is claimed
    with EpisodeStream(live, options, method.purpose) as stream:
        driver = method.driver(stream, lambda: rng_for(stream.seed, "method"))
        driver.run(method.limits, is_settled=method.is_settled)
        return certificate_of_a_stream(stream, driver, method, method.delta)


def check_problem(live: LiveEnvs, options: RunOptions) -> str:
    """What the checks find in an open problem, in words."""
    problem = live.problem
    if problem.whole_episodes:
        findings, steps = _check_episodes(live, options)
    else:
        findings, steps = _check_draws(live, options)
    heading = f"{problem.identity['id']} can be certified. The checks took {steps} simulator steps."
    return "\n- ".join([heading, f"A failure is {problem.rule.in_words(problem.state_names)}.", *findings])


def _check_episodes(live: LiveEnvs, options: RunOptions) -> tuple[list[str], int]:
    with live.noise.borrowed():
        start = first_reset(live.first, live.activity)
    findings = [state_beside_observation(live, start.row(0) if start.batched else start)]
    with EpisodeStream(live, options, {"name": "check"}) as stream:
        Driver(stream).run(Limits(_CHECKED_STEPS * live.first.size, _CHECKED_EPISODES))
        provenance = describe_run(stream)
        findings += doubts_about(stream)
    if caution := provenance["replay_caution"]:
        findings.append(caution)
    return [*findings, *provenance["checks"], *provenance["notes"]], stream.steps


def _check_draws(live: LiveEnvs, options: RunOptions) -> tuple[list[str], int]:
    with DrawRun(live, options) as run:
        report = run.check(thorough=True)
        findings = [*report.findings, *report.warnings, *policy_notes(live)]
        if run.has_memory and isinstance(live.policy, PID) and live.problem.memory != "empty":
            findings.append("The PID's memory joins the certified state, if the method can take it.")
        else:
            findings += run.about_memory(run.empty_memory())
    return findings, live.trial_steps


def certify_log(log: OpenLog, method: Method, seed: int, delta: float | None = None) -> Certificate:
    """Apply a method to an open log. In a study, `delta` is the part of the method's own that this log gets."""
    source = log.source
    origin = Origin(method, log.rule, "env", log.provenance, log.counts.get("steps", 0), seed)
    with single_threaded():
        if isinstance(source, LoggedEpisodes):
            assert isinstance(method, Episodes)
            if method.budget or method.episodes or method.seconds:
                raise ArgumentError("All of a log's episodes are used, so leave out budget, episodes and seconds.")
            driver = method.driver(source, lambda: rng_for(seed, "method"))
            driver.run(method.limits)
            findings = driver.findings(delta or method.delta)
            return episode_certificate(
                findings, origin, stopped_by=driver.stopped_by, doubts=source.doubts, cut_at=source.cut_at
            )
        assert isinstance(method, StateMethod)
        try:
            verdict = method.run(source, rng_for(seed, "method"))
        except TooFewRowsError as needed:
            shortfall = explain_shortfall(method, source.batch, needed)
            raise ArgumentError(" ".join([shortfall, *log.provenance["notes"]])) from None
        certificate = state_certificate(verdict, survey(verdict, source), source.horizon, origin, log.counts)
    warn_of_endings(certificate)
    return certificate
