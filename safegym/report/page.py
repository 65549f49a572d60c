"""Any result as one HTML page that needs no other file."""

import datetime
import importlib
import io
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates import phrases
from safegym.certificates.audits import Audit
from safegym.certificates.page import GOOD, POOR
from safegym.certificates.result import RESULT_FILE, Result, Summary
from safegym.problem.names import listed
from safegym.problem.provenance import shown_names
from safegym.utils import markup
from safegym.utils.markup import Markup, tag
from safegym.utils.sections import Block, Bullets, Code, Facts, Picture, Table

Frames = Sequence[tuple[int, Any]]  # some steps of a failure, each with its picture

_COLOURS = (
    f"Green means at least {GOOD:.0%} with no doubt, red surely below {POOR:.0%} or a missed requirement, and "
    "amber anything else. Your own threshold may differ."
)


def _html_of(block: Block, saved_as: str | None) -> Markup:
    match block:
        case Table(header, rows):
            return tag("div", markup.table(header, rows), class_="wide")
        case Facts(named):
            cells = {name: markup.bullets(value) if isinstance(value, list) else value for name, value in named.items()}
            return markup.facts(cells)
        case Bullets(items):
            return markup.bullets(items)
        case Code(text):
            return tag("pre", text.replace(RESULT_FILE, shlex.quote(saved_as or RESULT_FILE)))
        case Picture(draw, description):
            return markup.image(markup.png_of(draw()), description)
    return tag("p", block)


def _strip_of(frames: Frames) -> list[Markup]:
    figures = []
    for step, picture in frames:
        png = io.BytesIO()
        picture.save(png, format="png")
        figures.append(tag("figure", markup.image(png.getvalue(), f"Step {step}"), tag("figcaption", f"Step {step}")))
    return [tag("div", *figures, class_="frames")] if figures else []


def _opening(summary: Summary, audit: Audit | None) -> list[Markup]:
    """The verdict, what a failure is, and all that a reader must know beside them."""
    certificate = summary.certificate
    date = certificate.provenance.get("date")
    when = f"Sampled on {date}." if date else f"This page was written on {datetime.date.today().isoformat()}."
    parts = []
    facts = {
        "System": f"It is about {summary.subject}. {when}",
        "Failure": phrases.failure(certificate),
        "State": listed(shown_names(certificate.provenance)),
    }
    mood = summary.mood
    if audit is not None and audit.refuted and not audit.is_safer:
        parts.append(tag("p", "The audit below refutes this certificate. Do not rely on it.", class_="verdict bad"))
        mood = "bad"
    elif audit is not None and not audit.agrees and not audit.is_safer:
        parts.append(tag("p", "The audit below measured a rate outside this certificate's.", class_="verdict doubt"))
        if mood == "good":
            mood = "doubt"
    return [
        *parts,
        markup.verdict(f"{summary.headline}.", summary.statements, mood),
        markup.bullets(summary.cautions),
        markup.facts(facts),
        tag("p", _COLOURS, class_="aside"),
    ]


def _audit(audit: Audit | None) -> list[Markup]:
    if audit is None:
        return [tag("p", "None was given. The command `safegym audit` tests the bound against fresh samples.")]
    verdict, *findings = str(audit).splitlines()
    if audit.refuted and not audit.is_safer:
        mood = "bad"
    else:
        mood = "good" if audit.passed and audit.agrees else "doubt"
    return [tag("p", verdict, class_=f"verdict {mood}"), markup.bullets(findings)]


def report_page(result: Result, audit: Audit | None = None, frames: Frames = (), saved_as: str | None = None) -> str:
    """The page, with its pictures and style inside it. `saved_as` is the result's own file."""
    summary = result.summary()
    findings: dict[str, list[Markup]] = {}
    appendix: dict[str, list[Markup]] = {}
    for section in result.sections():
        part = appendix if section.is_appendix else findings
        part[section.heading] = [_html_of(block, saved_as) for block in section.blocks]
    findings["One failure, step by step"] = _strip_of(frames)
    if summary.certificate is result:  # only a certificate itself is audited
        findings["Audit"] = _audit(audit)
    return _document(summary.title, summary.subject, _opening(summary, audit), findings | appendix)


_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _document(title: str, subject: str, opening: Sequence[Markup], sections: Mapping[str, Sequence[Markup]]) -> str:
    """The whole page, with its style inside it."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _CONTENT_POLICY}),
        tag("title", f"{title}: {subject}"),
        tag("style", Markup((importlib.resources.files("safegym.report") / "page.css").read_text())),
    )
    parts = (tag("section", tag("h2", heading), *content) for heading, content in sections.items() if content)
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("h1", title), *opening, *parts), lang="en")
