"""The parts of the page that belong to a certificate of episodes."""

from safegym.certificates import episode_sentences as text
from safegym.certificates.kinds import EpisodeCertificate
from safegym.certificates.phrases import shown_names
from safegym.report.markup import Markup, image, paragraphs, png_of, table, tag
from safegym.report.plot import plot_approach
from safegym.stats.binomial import percent, percent_up, round_down

_SHOWN_FAILURES = 5
_SHOWN_COORDINATES = 8


def safety(certificate: EpisodeCertificate) -> tuple[float, float, bool]:
    """The least and the most safety that the page's colour goes by, and whether there is a doubt."""
    doubted = certificate.doubts or certificate.steps_covered or certificate.provenance.get("replay_caution")
    return *certificate.episode_safety, bool(doubted)


def headline(certificate: EpisodeCertificate, poor: float) -> str:
    """The one figure that a reviewer takes away."""
    least, most = certificate.episode_safety
    share = f"At least {percent(least)}" if most >= poor else f"At most {percent_up(most)}"
    outcome = "succeed" if text.speaks_of_success(certificate) else "are safe"
    return f"{share} of episodes {outcome}{text.within(certificate)}"


def statements(certificate: EpisodeCertificate) -> list[str]:
    """What stands with the headline."""
    return [text.guarantee(certificate), *text.about_the_requirement(certificate), *text.first_cautions(certificate)]


cautions = text.cautions


def limits(certificate: EpisodeCertificate) -> list[str]:
    """What this kind of certificate does not say."""
    return [
        "A band's bound is an average over the moments in that band. Any one state may be far less safe.",
        "It is about episodes that start and end as these did. Other starts or longer episodes may fail more often.",
    ]


def _kinds(certificate: EpisodeCertificate) -> list[Markup]:
    if not text.about_kinds(certificate):
        return []
    header = ["Kind", "Episodes", f"Share of all episodes{text.within(certificate)}"]
    explanation = "An episode counts under each kind of its first failure. These bounds hold together with the rest."
    return [tag("p", explanation), table(header, text.kind_rows(certificate))]


def _shield_threshold(certificate: EpisodeCertificate, bound: float) -> str:
    """A short number above this band's bound, and at most the next band's. A shield acts below it."""
    higher = min((band.bound for band in certificate.bands if band.bound > bound), default=1.0)
    choices = (round_down(higher, places) for places in range(2, 17))
    return next((choice for choice in choices if bound < float(choice) < 1), repr(higher))


def _warnings(certificate: EpisodeCertificate) -> list[Markup]:
    found = paragraphs(text.about_the_warning(certificate))
    if not certificate.warning_table:
        return [*found, tag("p", "All states have one bound, so it warns of nothing.")]

    def share(value: float | None) -> str:
        return "no such episode" if value is None else f"{value:.1%}"

    rows = [
        (_shield_threshold(certificate, row["at_most"]), *map(share, (row["in_time"], row["false"], row["moments"])))
        for row in certificate.warning_table
    ]
    explanation = (
        "A `Shield` may instead act where the bound is below a value, which it takes as `below`. The figures for that "
        "are measured, and not guaranteed. They come from the episodes that the model was not fitted on. Here a "
        f"warning is in time if it comes {certificate.warning_lead} to {2 * certificate.horizon} steps ahead."
    )
    if certificate.warned_episodes:
        explanation += " They rest on {:,} failed episodes and {:,} safe ones.".format(*certificate.warned_episodes)
    header = ["Act below", "Failures warned of in time", "Safe episodes with a false warning", "Moments with a warning"]
    picture = image(
        png_of(plot_approach(certificate)), "The mean bound over the last steps of failed and safe episodes"
    )
    return [*found, picture, tag("p", explanation), table(header, rows)]


def _predictors(certificate: EpisodeCertificate) -> list[Markup]:
    ranked = sorted(zip(certificate.importances, shown_names(certificate), strict=False), reverse=True)
    rows = [(name, f"{share:.0%}") for share, name in ranked[:_SHOWN_COORDINATES] if share >= 0.01]
    if not rows:
        return [tag("p", "Too few failures were seen to tell.")]
    explanation = "Each share says how much worse the forecast gets when that variable is shuffled. It shows no cause."
    return [tag("p", explanation), table(["Variable", "Share"], rows)]


def _failures(certificate: EpisodeCertificate) -> list[Markup]:
    failures = certificate.failures[:_SHOWN_FAILURES]
    if not failures:
        return [tag("p", "No episode failed.")]
    can_replay = failures[0].seed is not None
    if can_replay:
        columns = {"Failure": range(len(failures)), "Seed": [one.seed for one in failures]}
    else:
        columns = {"Episode": [one.get("episode") for one in failures]}
    columns["Failed at step"] = [one.step for one in failures]
    if certificate.kinds:
        columns["Kind"] = [", ".join(one["kinds"]) or "other" for one in failures]  # type: ignore[misc]
    for name in failures[0].get("parameters", ()):
        columns[name] = [f"{one['parameters'][name]:.4g}" for one in failures]  # type: ignore[misc]
    rows = ([str(cell) for cell in row] for row in zip(*columns.values(), strict=True))
    replay = "Saved with `--out FILE`, one runs again under `safegym replay FILE ENV --policy POLICY --failure N`."
    hint = [tag("p", replay)] if can_replay else []
    return [*hint, table(list(columns), rows)]


def sections(certificate: EpisodeCertificate) -> dict[str, list[Markup]]:
    """The findings, by their headings."""
    bands = table(["Bound", "Share of moments", "Measured safety"], text.band_rows(certificate))
    return {
        "Kinds of failure": _kinds(certificate),
        "The forecast": [tag("p", text.forecast(certificate)), bands],
        "Can a failure be seen coming?": _warnings(certificate),
        "What predicts failure": _predictors(certificate),
        "Failed episodes": _failures(certificate),
    }
