"""The parts of a self-contained HTML page. Only `tag` makes markup, and it escapes all text."""

import base64
import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class Markup(str):
    """Text that is HTML already."""


def _escaped(text: object, name: str) -> str:
    """Text as HTML. What a sentence has in backquotes is shown as code."""
    escaped = html.escape(str(text))
    if name == "pre":
        return escaped
    return re.sub(r"`([^`]+)`", r"\1" if name == "title" else r"<code>\1</code>", escaped).replace("`", "")


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """An element. An attribute's name may end in an underscore, as `class_` must."""
    opening = name + "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    inner = "".join(child if isinstance(child, Markup) else _escaped(child, name) for child in children)
    return Markup(f"<{opening}>{inner}</{name}>\n" if children else f"<{opening}>\n")


def paragraphs(lines: Iterable[str]) -> list[Markup]:
    """A paragraph for each line."""
    return [tag("p", line) for line in lines]


def bullets(items: Sequence[str]) -> Markup:
    """A list, or nothing if it is empty."""
    return tag("ul", *(tag("li", item) for item in items)) if items else Markup()


def facts(named: Mapping[str, object]) -> Markup:
    """A table with a heading for each row."""
    return tag("table", *(tag("tr", tag("th", key, scope="row"), tag("td", value)) for key, value in named.items()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A table with a heading for each column."""
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", name, scope="col") for name in header)), *body)


def png_of(figure: Any, dots_an_inch: int = 150) -> bytes:
    """A Matplotlib figure as a PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dots_an_inch, metadata={"Software": None})
    return buffer.getvalue()


def image(png: bytes, description: str) -> Markup:
    """A picture that the page holds itself."""
    return tag("img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=description)


def verdict(headline: str, lines: Iterable[str], mood: str) -> Markup:
    """The box that a reader sees first. `mood` is `"good"`, `"doubt"` or `"bad"`."""
    return tag("div", tag("strong", headline), *paragraphs(lines), class_=f"verdict {mood}")
