"""The parts of the page that belong to a certificate of states."""

from matplotlib.figure import Figure

from safegym.certificates import state_sentences as text
from safegym.certificates.kinds import StateCertificate
from safegym.report.markup import Markup, image, png_of, table, tag
from safegym.report.plot import plot_bound
from safegym.stats.binomial import percent, round_down


def _steps(certificate: StateCertificate) -> str:
    return "one step" if certificate.horizon == 1 else f"{certificate.horizon} steps"


def safety(certificate: StateCertificate) -> tuple[float, float, bool]:
    """The least and the most safety that the page's colour goes by, and whether there is a doubt."""
    least = min(min(part.mean_bound, 1 - part.mean_exit_share) for part in certificate.parts) * certificate.certified
    if certificate.n_failed:
        least = min(least, 1 - certificate.n_failed / certificate.n_episodes)
    record = certificate.provenance
    first_step_only = record.get("memory", {}).get("kind") == "empty"
    has_odd_endings = any(map(text.about_endings, certificate.parts))
    return least, least, bool(first_step_only or has_odd_endings or record.get("functions_remember"))


def headline(certificate: StateCertificate, poor: float) -> str:
    """The one figure that a reviewer takes away."""
    if not certificate.certified:
        return "Not certified"
    failed = f"; {certificate.n_failed:,} of {certificate.n_episodes:,} episodes failed" if certificate.n_failed else ""
    mean_bound = min(part.mean_bound for part in certificate.parts)
    when = " from an episode's start" if certificate.provenance.get("memory", {}).get("kind") == "empty" else ""
    return f"Mean bound {round_down(mean_bound)} for {_steps(certificate)}{when}{failed}"


def statements(certificate: StateCertificate) -> list[str]:
    """What stands with the headline."""
    exits = [text.exits(certificate)] if certificate.certified else []
    return [
        text.guarantee(certificate),
        *exits,
        *text.about_the_filled_memory(certificate),
        *text.episodes_seen(certificate),
    ]


cautions = text.cautions


def limits(certificate: StateCertificate) -> list[str]:
    """What this kind of certificate does not say."""
    return [
        f"It covers {percent(certificate.state_fraction)} of the {text.distribution(certificate)}. It does not say "
        "which states are the rest. There the bound may be wrong, and a policy may spend its time there.",
        f"It is about {_steps(certificate)}. Bounds cannot be multiplied along a trajectory to cover a whole episode.",
    ]


def _map(certificate: StateCertificate) -> Markup:
    if not certificate.safe_set.can_evaluate:
        return tag("p", "The map needs the safe set's function. Run `safegym report --safe-set MODULE:NAME`.")
    if not certificate.state_names:
        return tag("p", "There is no state to draw the bound over.")
    return image(png_of(plot_bound(certificate, Figure).figure), "The bound over the safe set")


def _least_safe(certificate: StateCertificate) -> Markup:
    if len(certificate.least_safe_states):
        return table(["State", "Bound"], text.least_safe(certificate))
    return tag("p", "All states have the same bound." if certificate.certified else "A refusal gives no state a bound.")


def sections(certificate: StateCertificate) -> dict[str, list[Markup]]:
    """The findings, by their headings."""
    found = {"Safety map": [_map(certificate)], "Least safe states": [_least_safe(certificate)]}
    if filled := certificate.filled_memory:
        found["Least safe states, each followed by the PID's memory"] = [_least_safe(filled)]
    return found
