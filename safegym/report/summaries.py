"""The first lines of any result, and those as Markdown or JUnit XML for a CI job."""

import dataclasses
import re
from collections.abc import Sequence
from xml.etree import ElementTree

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.kinds import EpisodeCertificate
from safegym.report import page
from safegym.report.commands import env_arguments
from safegym.studies import choice as choices
from safegym.studies import envelope as envelopes


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a result comes to.

    Attributes:
        passed: Whether the command that made it would exit with 0.
        certificate: One that was made on the way, which records what was asked.
    """

    name: str
    headline: str
    lines: Sequence[str]
    passed: bool
    certificate: Certificate
    table: Sequence[Sequence[str]] = ()

    @staticmethod
    def of(result: object) -> "Summary":
        """That of a certificate, a choice or an envelope."""
        if isinstance(result, choices.Choice):
            rows = [choices.table_header(result), *(choices.table_row(result, name) for name in result.table)]
            lines, passed = (
                choices.statements(result),
                result.requirement in (None, "met") and result.within_margin is not False,
            )
            return Summary(
                phrases.subject(result.certificate), f"Chosen: {result.best}", lines, passed, result.certificate, rows
            )
        if isinstance(result, envelopes.Envelope):
            headline = "A box is certified, on average" if result.ranges else "No range is certified"
            lines = str(result).splitlines()
            return Summary(phrases.subject(result.at_nominal), headline, lines, bool(result.ranges), result.at_nominal)
        assert isinstance(result, Certificate)
        parts, kinds = page.parts_of(result), list[Sequence[str]]()
        lines = [*parts.statements(result), phrases.failure(result), *parts.cautions(result)]
        if isinstance(result, EpisodeCertificate):
            lines += episode_sentences.about_the_warning(result)
            if episode_sentences.about_kinds(result):
                kinds = [("Kind", "Episodes", "Share of all episodes"), *episode_sentences.kind_rows(result)]
        lines.append(phrases.settings(result))
        headline = parts.headline(result, page.POOR)
        return Summary(phrases.subject(result), headline, lines, result.certified, result, kinds)

    @property
    def could_have_failed(self) -> bool:
        """Whether anything was required, by the user or by a method that refuses."""
        record = self.certificate.provenance
        asked = self.certificate.requirement or {"require", "candidate"} & set(record.get("origin", ()))
        return bool(asked or "safety" in record["method"]["settings"] or "alpha2" in record["method"]["settings"])

    @property
    def system(self) -> list[str]:
        """The policy's file and the env's settings, which a page has at its foot."""
        record = self.certificate.provenance
        file = record.get("origin", {}).get("agent") or record.get("origin", {}).get("policy")
        settings = env_arguments(self.certificate) if record["env"] else []
        return [f"The policy is {file}."] * bool(file) + [f"The env has {', '.join(settings)}."] * bool(settings)

    def missing(self, reason: str | None) -> "Summary":
        """The summary with one more requirement, which is missed if there is a reason."""
        return dataclasses.replace(self, lines=[reason, *self.lines], passed=False) if reason else self


def _as_text(text: str) -> str:
    """Markdown that shows a user's text as it is."""
    return re.sub(r"([\\*_\[\]<>|#&~!@$])", r"\\\1", " ".join(text.replace("`", "").split()))


def markdown(summary: Summary) -> str:
    """A few paragraphs, as for a comment on a pull request."""
    lines = [" ".join([f"For {summary.name}.", *summary.system]), *summary.lines]
    paragraphs = [f"## {_as_text(summary.headline)}", *map(_as_text, lines)]
    rows = [f"| {' | '.join(map(_as_text, row))} |" for row in summary.table]
    table = ["\n".join([rows[0], "|---" * len(summary.table[0]) + "|", *rows[1:]])] if rows else []
    return "\n\n".join([*paragraphs, *table]) + "\n"


def junit(summary: Summary) -> str:
    """One test case, which fails unless the result passed. Where nothing was required it is skipped, and not green."""

    def legal(text: str) -> str:
        return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)

    rows = ["  ".join(row) for row in summary.table]
    details = legal("\n".join([summary.headline, *summary.lines, *summary.system, *rows]))
    is_skipped = summary.passed and not summary.could_have_failed
    counts = {"tests": "1", "failures": str(int(not summary.passed)), "errors": "0", "skipped": str(int(is_skipped))}
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", counts, name="safegym")
    case = ElementTree.SubElement(suite, "testcase", classname="safegym", name=legal(summary.name))
    if not summary.passed:
        ElementTree.SubElement(case, "failure", message=legal(summary.lines[0])).text = details
    if is_skipped:
        ElementTree.SubElement(case, "skipped", message=legal(f"No --require was given. {summary.lines[0]}"))
    ElementTree.SubElement(case, "system-out").text = details
    return ElementTree.tostring(suites, encoding="unicode", xml_declaration=True) + "\n"
