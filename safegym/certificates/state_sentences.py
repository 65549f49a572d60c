"""A certificate of states in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from safegym.certificates import phrases
from safegym.problem.sets import SetWithMemory
from safegym.stats.binomial import lower_bound, upper_bound
from safegym.stats.rounding import percent, percent_up, round_down
from safegym.utils.validation import show_state

if TYPE_CHECKING:
    from safegym.certificates.state_certificate import StateCertificate

_SHOWN = 3


def distribution(certificate: StateCertificate) -> str:
    """The states that the guarantee is about, with any condition on them."""
    text = phrases.distribution(certificate)
    if certificate.redrawn:
        text += (
            f", given that the episode starts safely ({certificate.redrawn:,} of {certificate.starts:,} resets did "
            "not, and were drawn again)"
        )
    if certificate.dropped_rows:
        text += (
            ", given that the state is inside the safe set and its episode has not failed "
            f"({certificate.dropped_rows:,} of {certificate.rows:,} rows were left out)"
        )
    if isinstance(certificate.safe_set, SetWithMemory):
        text += f", each with the PID's memory drawn uniformly from its range ({memory_range(certificate)})"
    elif "terms" in certificate.provenance.get("memory", ()):
        text += ", with the PID's memory empty as at an episode's first step"
    return text


def memory_range(certificate: StateCertificate) -> str:
    """The range of a PID's memory in words."""
    memory = certificate.provenance["memory"]
    ends = zip(memory["names"], memory["low"], memory["high"], strict=True)
    return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ends)


def about_the_filled_memory(certificate: StateCertificate) -> list[str]:
    """The statement about a PID's later steps, if there is one."""
    filled = certificate.filled_memory
    if filled is None or not certificate.certified:
        return []
    return [
        f"At later steps: {guarantee(filled)} Both statements hold together.",
        f"Mean bound with the memory filled: {round_down(filled.mean_bound)}. {exits(filled)}",
    ]


def guarantee(certificate: StateCertificate) -> str:
    """The guarantee as one sentence, or the refusal."""
    if not certificate.certified and certificate.filled_memory is not None:
        return f"With the PID's memory filled ({memory_range(certificate)}), {guarantee(certificate.filled_memory)}"
    if not certificate.certified:
        return f"{exits(certificate)} {certificate.remark}"
    horizon = certificate.horizon
    event = "the next state is safe" if horizon == 1 else f"the next {horizon} states are all safe"
    level = "the state's bound" if len(certificate.least_safe_states) else percent(certificate.mean_bound)
    return (
        f"With confidence {percent(certificate.confidence)}, for at least {percent(certificate.state_fraction)} of "
        f"{distribution(certificate)}, {event} with probability at least {level}."
    )


def exits(certificate: StateCertificate) -> str:
    """How many draws exited, and from where."""
    did = "failed" if "unsafe" in certificate.provenance else "left the safe set"
    text = f"{certificate.exits:,} of {certificate.draws:,} draws {did}"
    if certificate.exit_share is not None:
        text += f" ({certificate.exit_share:.2%} of a state's draws on average, since some states got more)"
    if certificate.certified or not certificate.state_names:
        return f"{text}."
    examples = ", ".join(list(dict.fromkeys(map(show_state, certificate.counterexamples)))[:_SHOWN])
    return f"{text}, for example from {examples}." if examples else f"{text}."


def episodes_seen(certificate: StateCertificate) -> list[str]:
    """How many of the episodes failed that the method ran or read."""
    failed, count = certificate.n_failed, certificate.n_episodes
    if not count:
        return []
    text = f"{failed:,} of {count:,} episodes failed"
    if not failed:
        return [f"{text}."]
    rates = percent(float(lower_bound(failed, count, 0.995))), percent_up(float(upper_bound(failed, count, 0.995)))
    return [
        f"{text}, which by itself puts the rate between {rates[0]} and {rates[1]} with confidence 99%. A high bound "
        "on the next steps does not make an episode safe; Episodes bounds that."
    ]


def about_endings(certificate: StateCertificate) -> list[str]:
    """The endings that were neither clearly safe nor clearly a failure, and how they were counted."""
    found = []
    if certificate.cut_short:
        found.append(
            f"{certificate.cut_short:,} draws count as exits because the episode ended inside the safe set before the "
            f"horizon of {certificate.horizon} steps did, or its last observation was lost."
        )
    if certificate.ended_inside:
        found.append(
            f"In {certificate.ended_inside:,} of {certificate.draws:,} draws the env terminated inside the safe set. "
            "On the horizon's last step that counts as safe, so if those are crashes, the bound hides them. "
            + phrases.SETTLE
        )
    elif certificate.episodes_unsettled:
        counted = f"{certificate.episodes_unsettled:,} of {certificate.n_episodes:,} episodes"
        found.append(f"{counted} terminated inside the safe set. {phrases.SETTLE}")
    return found


def _about_weak_bounds(certificate: StateCertificate) -> list[str]:
    found, safe_share = [], 1 - certificate.mean_exit_share
    if certificate.mean_bound < 0.01:
        found.append("This bound is vacuous: it is 0 or nearly 0 everywhere, so it says nothing about safety.")
    elif certificate.mean_bound < 0.5:
        found.append(
            "This bound is close to vacuous: its mean is below 0.5. The system is unsafe, or the samples too few."
        )
    elif certificate.vacuous_share >= 0.001:
        found.append(f"The bound is 0, and so vacuous, on about {certificate.vacuous_share:.1%} of states.")
    if safe_share < certificate.mean_bound:
        found.append(
            f"Only {percent(safe_share)} of the draws were safe, which is less than the mean bound. The exits may all "
            "lie in the states that the guarantee excepts."
        )
    return found


def cautions(certificate: StateCertificate) -> list[str]:
    """What a reader must know beside the guarantee."""
    found = about_endings(certificate)
    if certificate.certified:
        found += _about_weak_bounds(certificate)
    if filled := certificate.filled_memory:
        own = about_endings(filled) + (_about_weak_bounds(filled) if filled.certified else [])
        found += [f"With the memory filled: {line}" for line in own]
    if certificate.sampled_box and certificate.certified:
        found.append("The wrappers certify no state outside the box around the sampled ones; see `covers`.")
    if certificate.ended_safely:
        found.append(f"In {certificate.ended_safely:,} draws the episode ended safely before the horizon did.")
    return [*found, *phrases.notes(certificate)]


def least_safe(certificate: StateCertificate) -> list[tuple[str, str]]:
    """The least safe states found, each with its bound."""
    pairs = zip(certificate.least_safe_states, certificate.least_bounds, strict=True)
    return list({show_state(state): round_down(bound) for state, bound in pairs}.items())


def _outcome(certificate: StateCertificate) -> str:
    if not certificate.certified:
        return "Not certified"
    exit_share = max(part.mean_exit_share for part in certificate.parts)
    mostly_fails = exit_share > 0.5 or certificate.n_failed > certificate.n_episodes / 2
    return "Mostly failing, as bounded" if mostly_fails else "Certified"


def summary(certificate: StateCertificate) -> list[str]:
    """All but the line about the samples."""
    title = certificate.provenance["method"]["title"]
    lines = [f"{_outcome(certificate)} by {title}: {phrases.subject(certificate)}.", guarantee(certificate)]
    lines += episodes_seen(certificate)
    if certificate.certified:
        lines.append(f"Mean bound: {round_down(certificate.mean_bound)}. {exits(certificate)}")
    if len(certificate.least_safe_states):
        lowest = "; ".join(f"{bound} at {state}" for state, bound in least_safe(certificate)[:_SHOWN])
        lines.append(f"Least safe states: {lowest}.")
    return [*lines, *about_the_filled_memory(certificate), *cautions(certificate), phrases.failure(certificate)]


def first_step_only(certificate: StateCertificate) -> bool:
    """Whether the policy has a memory that every draw began without."""
    return certificate.provenance.get("memory", {}).get("kind") == "empty"


def _steps(certificate: StateCertificate) -> str:
    return "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"


def headline(certificate: StateCertificate) -> str:
    """The one figure that a reviewer takes away."""
    if not certificate.certified:
        return "Not certified: the sample supports no bound"
    least = round_down(min(part.mean_bound for part in certificate.parts))
    text = f"The mean bound on a state's safety is {least} for {_steps(certificate)}"
    if first_step_only(certificate):
        text += " from an episode's start"
    if certificate.n_failed:
        text += f"; {certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed"
    return text


def statements(certificate: StateCertificate) -> list[str]:
    """What stands with the headline."""
    lines = [guarantee(certificate)]
    if certificate.certified:
        lines.append(exits(certificate))
    return [*lines, *about_the_filled_memory(certificate), *episodes_seen(certificate)]


def limits(certificate: StateCertificate) -> list[str]:
    """What this kind of certificate does not say."""
    return [
        f"It covers {percent(certificate.state_fraction)} of the {distribution(certificate)}. It does not say "
        "which states are the rest. There the bound may be wrong, and a policy may spend its time there.",
        f"It is about {_steps(certificate)}. Bounds cannot be multiplied along a trajectory to cover a whole episode.",
    ]


def sample_size(certificate: StateCertificate) -> str:
    """The samples that carry the guarantee, and all the steps spent."""
    sizes = []
    for part in certificate.parts:
        more = "" if part.exit_share is None else " or more"
        sizes.append(f"{part.n_states:,} states x {part.n_draws:,}{more} draws")
    return f"{', and with the memory filled '.join(sizes)}; {certificate.steps:,} simulator steps"
