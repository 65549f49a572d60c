"""What a certificate and the result of every study have. Reports ask them for their parts, and know no types."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from safegym.storage.documents import write_document
from safegym.utils.files import PathLike
from safegym.utils.markup import image, paragraphs, png_of, tag
from safegym.utils.sections import Picture, Section, Table, as_lines

if TYPE_CHECKING:
    from safegym.certificates.base import Certificate

Mood = Literal["good", "doubt", "bad"]

RESULT_FILE = "RESULT_FILE"  # stands in a command for the file that the result is saved in


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """What a result comes to.

    Attributes:
        title, subject: The kind of result, and the system that it is about.
        headline: The one statement that a reviewer takes away.
        statements: The guarantee, and all that must stand beside it.
        cautions: What else a reader must know.
        findings: The main findings, for forms that have no room for the sections.
        passed: Whether the command that made it would exit with 0.
        certificate: The result itself or one that was made on the way, which records what was asked.
    """

    title: str
    subject: str
    headline: str
    mood: Mood
    statements: Sequence[str]
    cautions: Sequence[str] = ()
    findings: Sequence[str | Table] = ()
    passed: bool
    certificate: "Certificate"

    def missing(self, reason: str | None) -> "Summary":
        """The summary with one more requirement, which is missed if there is a reason."""
        if not reason:
            return self
        return dataclasses.replace(self, statements=[reason, *self.statements], passed=False)


class Result(ABC):
    """A certificate, or the result of a study. `print` gives it in words, and a notebook shows it with its plot."""

    _format: ClassVar[str]
    _version: ClassVar[int]

    @abstractmethod
    def summary(self) -> Summary:
        """The verdict, and what qualifies it."""

    @abstractmethod
    def sections(self) -> list[Section]:
        """The findings, as the parts of a page."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as its file holds it."""

    @abstractmethod
    def _picture(self) -> Picture | None:
        """Its main plot, if there is something to draw."""

    @abstractmethod
    def _to_replay(self, failure: int | str, env: Any) -> tuple["Certificate", int | str, Any]:
        """The certificate that holds one of its failures, which of that certificate's it is, and the env it ran in."""

    def save(self, path: PathLike) -> None:
        """Write it as JSON, which `load` reads.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        write_document(path, self._format, self._version, self.to_dict())

    def _repr_html_(self) -> str:
        summary = self.summary()
        lines = as_lines([*summary.statements, *summary.cautions, *summary.findings])
        parts = [tag("p", tag("strong", summary.headline)), *paragraphs(lines)]
        if picture := self._picture():
            parts.append(image(png_of(picture.draw(), dots_an_inch=90), picture.description))
        return str(tag("div", *parts))
