"""Writing the report of any result, in the form that the file's suffix asks for."""

from collections.abc import Callable
from pathlib import Path

from safegym.certificates.audits import Audit
from safegym.certificates.result import Result
from safegym.report.page import Frames, report_page
from safegym.report.summaries import junit, markdown
from safegym.utils.files import PathLike, write_atomically

_FOR_CI = {".md": markdown, ".markdown": markdown, ".xml": junit}


def write_report(
    path: PathLike,
    result: Result,
    *,
    audit: Audit | None = None,
    frames: Callable[[], Frames] = list,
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
        text = form(result.summary().missing(missed).missing(refuted))
    else:
        text = report_page(result, audit, frames(), saved_as)
    write_atomically(path, text.encode())
