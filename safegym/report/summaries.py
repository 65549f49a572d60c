"""The first lines of any result, and those as Markdown or JUnit XML for a CI job."""

import dataclasses
import re
from collections.abc import Sequence
from xml.etree import ElementTree

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.kinds import EpisodeCertificate
from safegym.report import page
from safegym.studies import choice as choices
from safegym.studies import envelope as envelopes


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a result comes to. It has `passed` if the command that made it would exit with 0."""

    name: str
    headline: str
    lines: Sequence[str]
    passed: bool
    table: Sequence[Sequence[str]] = ()

    @staticmethod
    def of(result: object) -> "Summary":
        """That of a certificate, a choice or an envelope."""
        if isinstance(result, choices.Choice):
            rows = [choices.table_header(result), *(choices.table_row(result, name) for name in result.table)]
            lines, passed = choices.statements(result), result.requirement in (None, "met")
            return Summary(phrases.subject(result.certificate), f"Chosen: {result.best}", lines, passed, rows)
        if isinstance(result, envelopes.Envelope):
            headline = "A box is certified, on average" if result.ranges else "No range is certified"
            return Summary(phrases.subject(result.at_nominal), headline, str(result).splitlines(), bool(result.ranges))
        assert isinstance(result, Certificate)
        parts, kinds = page.parts_of(result), list[Sequence[str]]()
        lines = [*parts.statements(result), phrases.failure(result), *parts.cautions(result)]
        if isinstance(result, EpisodeCertificate):
            lines += episode_sentences.about_the_warning(result)
            if episode_sentences.about_kinds(result):
                kinds = [("Kind", "Episodes", "Share of all episodes"), *episode_sentences.kind_rows(result)]
        return Summary(phrases.subject(result), parts.headline(result, page.POOR), lines, result.certified, kinds)

    def missing(self, reason: str | None) -> "Summary":
        """The summary with one more requirement, which is missed if there is a reason."""
        return dataclasses.replace(self, lines=[reason, *self.lines], passed=False) if reason else self


def _as_text(text: str) -> str:
    """Markdown that shows a user's text as it is."""
    return re.sub(r"([\\*_\[\]<>|#&~!@$])", r"\\\1", " ".join(text.replace("`", "").split()))


def markdown(summary: Summary) -> str:
    """A few paragraphs, as for a comment on a pull request."""
    paragraphs = [f"## {_as_text(summary.headline)}", f"For {_as_text(summary.name)}.", *map(_as_text, summary.lines)]
    rows = [f"| {' | '.join(map(_as_text, row))} |" for row in summary.table]
    table = ["\n".join([rows[0], "|---" * len(summary.table[0]) + "|", *rows[1:]])] if rows else []
    return "\n\n".join([*paragraphs, *table]) + "\n"


def junit(summary: Summary) -> str:
    """One test case, which fails unless the result passed."""

    def legal(text: str) -> str:
        return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)

    details = legal("\n".join([summary.headline, *summary.lines, *("  ".join(row) for row in summary.table)]))
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        suites, "testsuite", name="safegym", tests="1", failures=str(int(not summary.passed))
    )
    case = ElementTree.SubElement(suite, "testcase", classname="safegym", name=legal(summary.name))
    if not summary.passed:
        ElementTree.SubElement(case, "failure", message=legal(summary.lines[0])).text = details
    ElementTree.SubElement(case, "system-out").text = details
    return ElementTree.tostring(suites, encoding="unicode", xml_declaration=True) + "\n"
