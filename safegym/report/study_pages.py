"""A choice or an envelope as one HTML page."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from safegym.certificates import phrases
from safegym.report import commands, episode_page, markup, page
from safegym.report.markup import Markup, facts, image, paragraphs, png_of, table, tag
from safegym.report.study_plots import plot_result
from safegym.studies import choice as choices
from safegym.studies import envelope as envelopes
from safegym.studies.choice import Choice
from safegym.studies.envelope import Envelope
from safegym.studies.result import Result


def _picture(result: Result, description: str) -> Markup:
    return image(png_of(plot_result(result, Figure).figure), description)


def choice_page(choice: Choice, frames: Sequence[Markup] = ()) -> str:
    """The policies side by side, and then the winner's own findings."""
    certificate = choice.certificate
    headline = f"Chosen: {choice.best}. {episode_page.headline(certificate, page.POOR)}"
    first = [
        tag("p", f"For {phrases.subject(certificate)}. {page.dated(certificate)}"),
        markup.verdict(headline, choices.statements(choice), page.mood_of(certificate)),
        facts({"Failure": phrases.failure(certificate)}),
    ]
    explanation = (
        "Each line spans the bounds on a policy's chance of a safe episode, and its mark is the measured share. A "
        "policy that was dropped early ran few episodes, so its line is long. That is no proof that it is less safe."
    )
    rows = [choices.table_row(choice, name) for name in choice.table]
    side_by_side = [_picture(choice, "The bounds of each policy"), tag("p", explanation)]
    sections = {"The policies": [*side_by_side, table(choices.table_header(choice), rows)]}
    sections |= episode_page.sections(certificate) | {
        "One failure, step by step": list(frames),
        "What it does not say": page.limits(certificate),
        "To repeat the run": page.repetition(certificate, commands.choose_command(choice)),
    }
    return markup.page("Choice of a policy", choice.best, first, sections)


def _parameters(found: Envelope) -> Markup:
    def span(ranges: object, name: str) -> str:
        return "{:.6g} to {:.6g}".format(*ranges[name]) if isinstance(ranges, dict) else "none"

    rows = [
        (name, span(found.ranges, name), span(found.searched, name), f"{found.nominal[name]:.6g}", f"{effect:.0%}")
        for name, effect in found.effects.items()
    ]
    return table(["Parameter", "Certified", "Searched", "Nominal", "Share of the effect on failure"], rows)


def _nearest_failure(found: Envelope, file: str | None, frames: Sequence[Markup]) -> list[Markup]:
    if not found.failures:
        return [tag("p", "No episode of the search failed.")]
    nearest = found.failures[0]
    where = f"With {envelopes.point_in_words(nearest['parameters'])}, an episode failed at step {nearest.step}."
    return [tag("p", where), *frames, tag("p", "This runs it again:"), tag("pre", commands.replay_command(found, file))]


def envelope_page(found: Envelope, file: str | None = None, frames: Sequence[Markup] = ()) -> str:
    """The box, the search that found it, and its nearest failure. `file` is where the envelope is saved."""
    certificate = found.certificate or found.at_nominal
    headline, mood = "No range is certified", "bad"
    if found.certificate:
        headline = f"On average over the box, {episode_page.headline(certificate, poor=0).lower()}"
        mood = page.mood_of(certificate)
    first = [
        tag("p", f"For {phrases.subject(certificate)}. {page.dated(certificate)}"),
        markup.verdict(headline, envelopes.statements(found), mood),
        _parameters(found),
        *paragraphs([phrases.failure(certificate)]),
    ]
    explanation = (
        "These are the episodes of the search, which gathers near the edge of safety, and those that then certified "
        "the box. Each also varies in the parameters that a panel does not show."
    )
    sections = {
        "Where it fails": [_picture(found, "The failures of the search, and the box"), tag("p", explanation)],
        "The nearest failure": _nearest_failure(found, file, frames),
        "What it does not say": page.limits(certificate),
        "To repeat the run": page.repetition(certificate, commands.envelope_command(found)),
    }
    return markup.page("Safety envelope", phrases.subject(certificate), first, sections)
