"""The parts of a summary or a page, as plain values. `report` turns them into HTML or Markdown."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Table:
    """Rows of text under a header."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self, indent: str = "") -> list[str]:
        """The table as plain text, in aligned columns."""
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


@dataclass(frozen=True)
class Facts:
    """Named values. One that is a list is shown as bullets."""

    named: Mapping[str, object]


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """A command."""

    text: str


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure that is drawn only when it is shown, and what it shows in words."""

    draw: Callable[[], Any]
    description: str


Block = str | Table | Facts | Bullets | Code | Picture  # text is a paragraph


@dataclass(frozen=True)
class Section:
    """A part of a page. One with no blocks is left out.

    Attributes:
        is_appendix: Whether it stands at the end, after the pictures of a failure and the audit.
    """

    heading: str
    blocks: Sequence[Block]
    is_appendix: bool = False


def as_lines(blocks: Iterable[str | Table]) -> list[str]:
    """Sentences and tables as plain text."""
    lines = []
    for block in blocks:
        lines += block.lines(indent="  ") if isinstance(block, Table) else [block]
    return lines
