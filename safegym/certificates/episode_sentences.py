"""A certificate of episodes in words."""

from safegym.certificates import phrases
from safegym.certificates.kinds import EpisodeCertificate
from safegym.certificates.question import rule_of
from safegym.stats.binomial import percent, percent_up, round_down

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
    states = certificate.provenance["states"]
    starts = "" if states["kind"] in ("initial", "recorded") else f", from {phrases.distribution(certificate)},"
    if speaks_of_success(certificate):
        counted = f"{certificate.n_episodes - certificate.n_failed:,} of {certificate.n_episodes:,} episodes succeeded"
        outcome = "succeed"
    else:
        counted = f"{certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed"
        outcome = "have no failure"
    unknown = f", and {certificate.n_unknown:,} more are unknown" if certificate.n_unknown else ""
    return (
        f"{counted}{unknown}. With confidence {percent(certificate.confidence)}, "
        f"{phrases.between(certificate.episode_safety)} of all episodes{starts} {outcome}{within(certificate)}."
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
    if more := certificate.more_episodes:
        return f"is NOT met yet: the lower bound is below it. About {more:,} more episodes would settle it."
    return "is NOT met yet: the lower bound is below it. At these rates, more episodes would not settle it."


def first_cautions(certificate: EpisodeCertificate) -> list[str]:
    """What changes the meaning of the interval, and so stands right after it."""
    record, found = certificate.provenance, list(certificate.doubts)
    if record.get("replay_caution"):
        found.append(record["replay_caution"])
    found += phrases.about_ranges(certificate, "That")
    if certificate.steps_covered:
        found.append(
            f"The env did not end every episode, so safegym truncated them after {certificate.steps_covered:,} steps. "
            "Nothing is known of later steps. For another limit, give the env max_episode_steps."
        )
    if certificate.n_unknown:
        reasons = list(record.get("unknown_reasons", ()))
        if not reasons and certificate.n_lost:
            reasons.append(_LOST.format(certificate.n_lost))
        if not record.get("unknown_reasons") and certificate.n_cut_off:
            reasons.append(f"{certificate.n_cut_off:,} more episodes were cut off before their end.")
        found.append(" ".join([*reasons, "Each counts as failed for the lower bounds, and as safe for the upper one."]))
    if not _has_no_steps(certificate) and not certificate.steps_covered:
        found.append(f"The longest episode had {certificate.longest_episode:,} steps. Longer ones may fail more often.")
    return found


def kind_rows(certificate: EpisodeCertificate) -> list[tuple[str, str, str]]:
    """Each kind of failure, its count, and its share of all episodes."""
    return [
        (name, f"{kind.n_failed:,}", f"{percent(kind.low)} to {percent_up(kind.high)}")
        for name, kind in certificate.kinds.items()
    ]


def about_kinds(certificate: EpisodeCertificate) -> list[str]:
    """The failures by kind, unless there is only the lack of success."""
    if not certificate.kinds or speaks_of_success(certificate):
        return []
    lines = [f"  {name}: {count} episodes, so {share} of all" for name, count, share in kind_rows(certificate)]
    return [f"By the kind of their first failure{within(certificate)}, where a step may be of several:", *lines]


def _has_no_steps(certificate: EpisodeCertificate) -> bool:
    return bool(certificate.provenance["states"].get("has_no_steps"))


def about_the_warning(certificate: EpisodeCertificate) -> list[str]:
    """Both rates of the warning, which mean nothing apart; or why there is none."""
    warning = certificate.warning
    if _has_no_steps(certificate):
        return []
    if warning is None:
        return [certificate.no_warning] if certificate.no_warning and certificate.n_failed else []
    steps = "1 step" if warning.lead == 1 else f"{warning.lead} steps"
    return [
        f"The warning rose at least {steps} ahead in {warning.n_caught:,} of {warning.n_failed:,} failed episodes, and "
        f"falsely in {warning.n_warned:,} of {warning.n_safe:,} safe ones{within(certificate)}, "
        "which were kept apart to test it. So it catches "
        f"{phrases.between(warning.caught)} of failures, and rises in {phrases.between(warning.false_warnings)} of "
        "safe episodes."
    ]


def forecast(certificate: EpisodeCertificate) -> str:
    """What the bands say, as a lead to their table."""
    if _has_no_steps(certificate):
        return "The log has no single steps, so there is no forecast and no warning."
    steps = "at the next step" if certificate.horizon == 1 else f"within {certificate.horizon} steps"
    if len(certificate.bands) == 1:
        return (
            f"At least {percent(certificate.bands[0].bound)} of all moments are not followed by a failure {steps}."
            " That is an average over moments, and an episode has many."
        )
    return (
        f"The states fall into {len(certificate.bands)} bands. In each, the share of moments that no failure follows "
        f"{steps} is at least the band's bound. That is an average over the band, and no promise for one state."
    )


def band_rows(certificate: EpisodeCertificate) -> list[tuple[str, str, str]]:
    """Each band's bound, its share of moments and its measured safety."""
    return [
        (round_down(band.bound), f"{band.share:.1%}", "-" if band.measured is None else round_down(band.measured))
        for band in certificate.bands
    ]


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
    if certificate.n_finished and not speaks_of_success(certificate):
        found.append(f"{certificate.n_finished:,} episodes terminated with no failure, and count as safe.")
    if certificate.n_unsafe_starts:
        found.append(f"{certificate.n_unsafe_starts:,} of the failed episodes were unsafe from their start.")
    stop = {"interrupt": "Ctrl-C stopped the run", "requirement": "The run stopped once the requirement was settled"}
    if certificate.stopped_by in stop:
        found.append(f"{stop[certificate.stopped_by]}. The statements hold for any number of episodes.")
    has_steps = not _has_no_steps(certificate)
    if has_steps and not certificate.state_names:
        found.append(
            "The observation has no usable numbers, so there is no forecast. For one, pass features=, a function "
            "from (obs, info) to a few numbers (--features)."
        )
    elif has_steps and len(certificate.bands) == 1 and certificate.n_failed:
        found.append("The first episodes showed too little to tell risky states from safe ones, so there is one band.")
    found += phrases.notes(certificate)
    if shortcuts := certificate.provenance.get("shortcuts"):
        found.append(f"Shortcuts that were checked by replay: {'; '.join(shortcuts)}.")
    return found


def summary(certificate: EpisodeCertificate) -> list[str]:
    """All but the line about the samples."""
    lines = [guarantee(certificate), *about_the_requirement(certificate), *first_cautions(certificate)]
    lines.append(f"Episodes bounded that for {phrases.subject(certificate)}. {phrases.failure(certificate)}")
    lines += [*about_kinds(certificate), *about_the_warning(certificate), forecast(certificate)]
    if len(certificate.bands) > 1:
        rows = [("bound", "moments", "measured"), *band_rows(certificate)]
        lines += ["  {:<6}  {:>7}  {:>8}".format(*row) for row in rows]
    return [*lines, *cautions(certificate)]
