"""The summary of any result as Markdown or JUnit XML for a CI job."""

import re
from xml.etree import ElementTree

from safegym.certificates import phrases
from safegym.certificates.commands import env_arguments
from safegym.certificates.result import Summary
from safegym.utils.sections import Table, as_lines


def _could_have_failed(summary: Summary) -> bool:
    """Whether anything was required, by the user or by a method that refuses."""
    record = summary.certificate.provenance
    was_asked = summary.certificate.requirement or {"require", "candidate"} & set(record.get("origin", ()))
    return bool(was_asked or {"safety", "alpha2"} & set(record["method"]["settings"]))


def _system(summary: Summary) -> list[str]:
    """The policy's file and the env's settings, which a page has at its foot."""
    record = summary.certificate.provenance
    origin = record.get("origin", {})
    lines = []
    if file := origin.get("agent") or origin.get("policy"):
        lines.append(f"The policy is {file}.")
    if record["env"] and (settings := env_arguments(summary.certificate)):
        lines.append(f"The env has {', '.join(settings)}.")
    return lines


def _blocks(summary: Summary) -> list[str | Table]:
    certificate = summary.certificate
    return [
        *summary.statements,
        phrases.failure(certificate),
        *summary.cautions,
        *summary.findings,
        phrases.settings(certificate),
    ]


def _as_text(text: str) -> str:
    """Markdown that shows a user's text as it is."""
    return re.sub(r"([\\*_\[\]<>|#&~!@$])", r"\\\1", " ".join(text.replace("`", "").split()))


def _markdown_table(table: Table) -> str:
    header, *rows = (f"| {' | '.join(map(_as_text, row))} |" for row in (table.header, *table.rows))
    return "\n".join([header, "|---" * len(table.header) + "|", *rows])


def markdown(summary: Summary) -> str:
    """A few paragraphs, as for a comment on a pull request."""
    paragraphs = [
        f"## {_as_text(summary.headline)}",
        _as_text(" ".join([f"For {summary.subject}.", *_system(summary)])),
    ]
    for block in _blocks(summary):
        paragraphs.append(_markdown_table(block) if isinstance(block, Table) else _as_text(block))
    return "\n\n".join(paragraphs) + "\n"


def junit(summary: Summary) -> str:
    """One test case, which fails unless the result passed. Where nothing was required it is skipped, and not green."""

    def legal(text: str) -> str:
        return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)

    details = legal("\n".join([summary.headline, *as_lines(_blocks(summary)), *_system(summary)]))
    is_skipped = summary.passed and not _could_have_failed(summary)
    counts = {"tests": "1", "failures": str(int(not summary.passed)), "errors": "0", "skipped": str(int(is_skipped))}
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", counts, name="safegym")
    case = ElementTree.SubElement(suite, "testcase", classname="safegym", name=legal(summary.subject))
    if not summary.passed:
        ElementTree.SubElement(case, "failure", message=legal(summary.statements[0])).text = details
    if is_skipped:
        ElementTree.SubElement(case, "skipped", message=legal(f"No --require was given. {summary.statements[0]}"))
    ElementTree.SubElement(case, "system-out").text = details
    return ElementTree.tostring(suites, encoding="unicode", xml_declaration=True) + "\n"
