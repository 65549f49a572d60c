"""Applying a method to an open run or an open log."""

from safegym.certificates.base import Certificate
from safegym.certificates.issuer import Origin, episode_certificate, state_certificate, survey, warn_of_endings
from safegym.certificates.kinds import EpisodeCertificate
from safegym.certificates.state_runs import certify_states
from safegym.episodes.records import Limits
from safegym.errors import ArgumentError
from safegym.execution.episode_run import EpisodeRun
from safegym.execution.runs import Run
from safegym.execution.state_run import StateRun
from safegym.logs.draws import TooFewRowsError
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.sources import OpenLog
from safegym.methods.base import Method, StateMethod
from safegym.methods.episodes import Episodes, Forecast
from safegym.methods.exact import explain_shortfall
from safegym.policies.pid import PID
from safegym.sampling.chunks import single_threaded
from safegym.sampling.live import first_reset
from safegym.sampling.units import state_beside_observation
from safegym.simulators.noise import stream

_CHECKED_EPISODES = 4
_CHECKED_STEPS = 600


def certify_run(run: Run, method: Method) -> Certificate:
    """Sample an open run with a method."""
    if isinstance(method, Episodes):
        # A folder may be extended, so the limits are no part of what it is for.
        episode_run = EpisodeRun(run, {"name": "Episodes", "confidence": method.confidence})
        forecast = episode_run.sample(lambda sampler: method.run(sampler, stream(run.seed, "method")))
        return certificate_of(forecast, method, run, episode_run)
    assert isinstance(method, StateMethod)
    return certify_states(run, method)


def certificate_of(forecast: Forecast, method: Episodes, run: Run, episode_run: EpisodeRun) -> EpisodeCertificate:
    """The certificate of a run of episodes whose last checks have passed."""
    origin = Origin(method, run.problem.rule, run.problem.features, episode_run.finish(), episode_run.steps, run.seed)
    return episode_certificate(forecast, origin, episode_run.doubts(), episode_run.cut_at, episode_run.is_dependent)


def check_run(run: Run) -> str:
    """What the checks find in an open run, in words."""
    live, problem = run.live, run.problem
    if problem.whole_episodes:
        with live.noise.borrowed():
            start = first_reset(live.simulator)
        findings = [state_beside_observation(live, start.row(0) if start.batched else start)]
        episode_run = EpisodeRun(run, {"name": "check"})
        limits = Limits(_CHECKED_STEPS * live.simulator.size, _CHECKED_EPISODES)
        episode_run.sample(lambda sampler: list(sampler.episodes(limits)))
        record, steps = episode_run.finish(), episode_run.steps
        findings += [
            *episode_run.doubts(),
            *filter(None, [record["replay_caution"]]),
            *record["checks"],
            *record["notes"],
        ]
    else:
        state_run = StateRun(run)
        report = state_run.check(thorough=True)
        findings, steps = [*report.findings, *report.warnings, *run.policy_notes()], live.trial_steps
        if state_run.has_memory and isinstance(live.policy, PID) and problem.memory != "empty":
            findings.append("The PID's memory joins the certified state, if the method can take it.")
        else:
            findings += state_run.about_memory(state_run.empty_memory())
    heading = f"{problem.identity['id']} can be certified. The checks took {steps} simulator steps."
    return "\n- ".join([heading, f"A failure is {problem.rule.in_words(problem.state_names)}.", *findings])


def certify_log(log: OpenLog, method: Method, seed: int) -> Certificate:
    """Apply a method to an open log."""
    source, rng = log.source, stream(seed, "method")
    origin = Origin(method, log.rule, "env", log.record, log.counts.get("steps", 0), seed)
    with single_threaded():
        if isinstance(source, LoggedEpisodes):
            assert isinstance(method, Episodes)
            if method.budget or method.episodes or method.seconds:
                raise ArgumentError("All of a log's episodes are used, so leave out budget, episodes and seconds.")
            return episode_certificate(method.run(source, rng), origin, source.doubts, source.cut_at)
        assert isinstance(method, StateMethod)
        try:
            verdict = method.run(source, rng)
        except TooFewRowsError as needed:
            shortfall = explain_shortfall(method, source.batch, needed)
            raise ArgumentError(" ".join([shortfall, *log.record["notes"]])) from None
        certificate = state_certificate(verdict, survey(verdict, source), source.horizon, origin, log.counts)
    warn_of_endings(certificate)
    return certificate
