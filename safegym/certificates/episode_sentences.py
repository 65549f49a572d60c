"""A certificate of episodes in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from safegym.certificates import phrases
from safegym.certificates.question import rule_of
from safegym.problem.names import listed
from safegym.stats.rounding import between, percent, percent_up

if TYPE_CHECKING:
    from safegym.certificates.episode_certificate import EpisodeCertificate

LIMITS = [
    "A band's bound is an average over the time steps in that band. Any one state may be far less safe.",
    "It is about episodes that start and end as these did. Other starts or longer episodes may fail more often.",
]
VOID = (
    "episodes were seen to depend on earlier ones, which voids the bounds. If you know them to be independent, pass "
    "independent=True (--independent)."
)
_LOST = (
    "{:,} more episodes are unknown, since the env reset itself and lost their last observation. Keep it in "
    "info['final_obs'], or state the failure by reward, terminated or info."
)


def within(certificate: EpisodeCertificate) -> str:
    """The words that must stand beside every share of episodes, if safegym ended some of them itself."""
    steps = certificate.steps_covered
    return f" in their first {steps:,} steps" if steps else ""


def speaks_of_success(certificate: EpisodeCertificate) -> bool:
    """Whether the only way to fail is not to succeed."""
    rule = rule_of(certificate)
    return rule.success is not None and not (rule.unsafe or rule.has_safe_set or rule.terminations_fail)


def guarantee(certificate: EpisodeCertificate) -> str:
    """The counts and the interval."""
    if not certificate.is_about_failures:
        return (
            f"{certificate.n_episodes:,} episodes were measured, and no failure was looked for. With confidence "
            f"{percent(certificate.confidence)}, all bounds on {listed(list(certificate.measures))} hold."
        )
    states = certificate.provenance["states"]
    has_its_own_starts = states["kind"] in ("initial", "recorded") and "among" not in states
    starts = "" if has_its_own_starts else f", from {phrases.distribution(certificate)},"
    if speaks_of_success(certificate):
        counted = f"{certificate.n_episodes - certificate.n_failed:,} of {certificate.n_episodes:,} episodes succeeded"
        outcome = "succeed"
    else:
        counted = f"{certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed"
        outcome = "have no failure"
    unknown = f", and {certificate.n_unknown:,} more are unknown" if certificate.n_unknown else ""
    return (
        f"{counted}{unknown}. With confidence {percent(certificate.confidence)}, "
        f"{between(certificate.episode_safety)} of all episodes{starts} {outcome}{within(certificate)}."
    )


def about_the_requirement(certificate: EpisodeCertificate) -> list[str]:
    """Whether the requirement is met, if there is one."""
    if certificate.required is None:
        return []
    if certificate.requirement == "met":
        verdict = "is met."
    elif certificate.requirement == "missed":
        verdict = "is MISSED: even the upper bound is below it."
    else:
        verdict = why_unsettled(certificate)
    return [f"The requirement of {percent(certificate.required)} {verdict}"]


def why_unsettled(certificate: EpisodeCertificate) -> str:
    """The end of a sentence about a requirement that is neither met nor missed."""
    if certificate.is_void:
        return f"is NOT met, since {VOID}"
    if certificate.is_one_look:
        return "is NOT met: the lower bound is below it. All of the confidence is spent, so no episodes can be added."
    if more := certificate.more_episodes:
        return f"is NOT met yet: the lower bound is below it. About {more:,} more episodes would settle it."
    return "is NOT met yet: the lower bound is below it. At these rates, more episodes would not settle it."


def first_cautions(certificate: EpisodeCertificate) -> list[str]:
    """What changes the meaning of the interval, and so stands right after it."""
    record = certificate.provenance
    found = list(certificate.doubts)
    if caution := record.get("replay_caution"):
        found.append(caution)
    found += phrases.about_ranges(certificate, "That")
    if "among" in record["states"]:
        found.append("That is an average over the set. A start near its edge may be far less safe.")
    if "cut_after" in record["states"]:
        found.append(f"Nothing is known of the steps after the first {certificate.steps_covered:,}.")
    elif certificate.steps_covered:
        found.append(
            f"The env did not end every episode, so safegym truncated them after {certificate.steps_covered:,} steps. "
            "Nothing is known of later steps. For another limit, give the env max_episode_steps."
        )
    if certificate.n_truncated_early:
        found.append(
            f"{certificate.n_truncated_early:,} episodes were truncated early, before the time limit, and count as "
            "safe. If that means that something went wrong, add `truncated and steps < N` to the condition."
        )
    if record.get("hidden_steps") and "known_condition" not in record:
        found.append(
            "A wrapper takes several steps of the env for each action, and the condition sees only what it passes on. "
            "A failure at a step in between may have gone unseen."
        )
    if certificate.n_unknown:
        reasons = list(record.get("unknown_reasons", ()))
        if not reasons and certificate.n_lost:
            reasons.append(_LOST.format(certificate.n_lost))
        if not record.get("unknown_reasons") and certificate.n_cut_off:
            reasons.append(f"{certificate.n_cut_off:,} more episodes were cut off before their end.")
        found.append(" ".join([*reasons, "Each counts as failed for the lower bounds, and as safe for the upper one."]))
    if has_steps(certificate) and not certificate.steps_covered:
        found.append(f"The longest episode had {certificate.longest_episode:,} steps. Longer ones may fail more often.")
    return found


def has_steps(certificate: EpisodeCertificate) -> bool:
    """False for a log that has one row for each episode."""
    return not certificate.provenance["states"].get("has_no_steps")


def about_endings(certificate: EpisodeCertificate) -> list[str]:
    """The failures that may be none, and how they were counted."""
    found = []
    if unsettled := certificate.n_unsettled:
        found.append(f"{unsettled:,} episodes terminated inside the safe set, and count as failed. {phrases.SETTLE}")
    if count := certificate.n_not_a_number:
        found.append(
            f"{count:,} of the failures are a NaN, in the state or in a comparison that decided the condition."
        )
    return found


def cautions(certificate: EpisodeCertificate) -> list[str]:
    """What else a reader must know."""
    found = about_endings(certificate)
    if certificate.n_finished and certificate.is_about_failures and not speaks_of_success(certificate):
        found.append(f"{certificate.n_finished:,} episodes terminated with no failure, and count as safe.")
    if certificate.n_unsafe_starts:
        found.append(f"{certificate.n_unsafe_starts:,} of the failed episodes were unsafe from their start.")
    stop = {"interrupt": "Ctrl-C stopped the run", "requirement": "The run stopped once the requirement was settled"}
    if certificate.stopped_by in stop and certificate.is_one_look:
        found.append(f"{stop[certificate.stopped_by]}, so the episodes that were not run count as failed.")
    elif certificate.stopped_by in stop:
        found.append(f"{stop[certificate.stopped_by]}. The statements hold for any number of episodes.")
    has_a_forecast = has_steps(certificate) and certificate._has_a_bound
    if has_a_forecast and not certificate.state_names:
        found.append(
            "The observation has no usable numbers, so there is no short-term risk estimate. For one, pass "
            "features=, a function from (obs, info) to a few numbers (--features)."
        )
    elif has_a_forecast and len(certificate.bands) == 1 and certificate.n_failed:
        found.append("The first episodes showed too little to tell risky states from safe ones, so there is one band.")
    found += phrases.notes(certificate)
    if optimisations := certificate.provenance.get("shortcuts"):
        found.append(f"Optimisations that a replay verified: {'; '.join(optimisations)}.")
    return found


def headline(certificate: EpisodeCertificate, poor: float) -> str:
    """The one figure that a reviewer takes away: the lower bound, or the upper one if even that is `poor`."""
    if not certificate.is_about_failures:
        return f"This bounds {listed(list(certificate.measures))}, and says nothing of failures"
    least, most = certificate.episode_safety
    share = f"At least {percent(least)}" if most >= poor else f"At most {percent_up(most)}"
    outcome = "succeed" if speaks_of_success(certificate) else "are safe"
    starts = " from the set of safe starts" if "among" in certificate.provenance["states"] else ""
    return f"{share} of episodes{starts} {outcome}{within(certificate)}"


def statements(certificate: EpisodeCertificate) -> list[str]:
    """The guarantee, and all that changes its meaning."""
    return [guarantee(certificate), *about_the_requirement(certificate), *first_cautions(certificate)]


def sample_size(certificate: EpisodeCertificate) -> str:
    """The samples that carry the guarantee, and all the steps spent."""
    episodes = certificate.n_episodes + certificate.n_unknown
    return f"{episodes:,} episodes with {certificate.episode_steps:,} steps; {certificate.steps:,} simulator steps"
