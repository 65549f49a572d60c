"""Writing the report of any result, in the form that the file's suffix asks for."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from safegym.certificates.audits import Audit
from safegym.helpers.files import PathLike, write_atomically
from safegym.report.markup import Markup, image, tag
from safegym.report.page import report_page
from safegym.report.study_pages import choice_page, envelope_page
from safegym.report.summaries import Summary, junit, markdown
from safegym.studies.choice import Choice
from safegym.studies.envelope import Envelope

_FOR_CI = {".md": markdown, ".markdown": markdown, ".xml": junit}


def _strip_of(frames: Sequence[tuple[int, Any]]) -> list[Markup]:
    figures = []
    for step, picture in frames:
        png = io.BytesIO()
        picture.save(png, format="png")
        figures.append(tag("figure", image(png.getvalue(), f"Step {step}"), tag("figcaption", f"Step {step}")))
    return [tag("div", *figures, class_="frames")] if figures else []


def write_report(
    path: PathLike,
    result: Any,
    *,
    audit: Audit | None = None,
    frames: Callable[[], Sequence[tuple[int, Any]]] = list,
    saved_as: str | None = None,
    missed: str | None = None,
) -> None:
    """Write Markdown to a `.md`, JUnit XML to an `.xml`, and else an HTML page.

    Args:
        frames: Gives the steps of a failure with their pictures. Only a page asks for them.
        saved_as: The result's own file, for the commands that a page shows.
        missed: Why the result misses a requirement that it does not know of itself.
    """
    if form := _FOR_CI.get(Path(path).suffix.lower()):
        refuted = str(audit) if audit and not audit.passed else None
        text = form(Summary.of(result).missing(missed).missing(refuted))
    elif isinstance(result, Choice):
        text = choice_page(result, _strip_of(frames()))
    elif isinstance(result, Envelope):
        text = envelope_page(result, saved_as, _strip_of(frames()))
    else:
        text = report_page(result, audit, _strip_of(frames()))
    write_atomically(path, text.encode())
