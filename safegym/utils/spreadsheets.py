"""Writing users' text into a CSV file so that it stays text."""

import csv
import io
import re
from collections.abc import Mapping

from safegym.utils.files import PathLike, write_atomically
from safegym.utils.validation import Array


def as_text(text: str) -> str:
    """A cell that no spreadsheet runs as a formula, even if it splits the line at another separator."""
    plain = re.sub(r"([,;|])(?=[\s\"']*[=+\-@])", r"\1_", " ".join(text.split()))
    return f"'{plain}" if plain.startswith(("=", "+", "-", "@")) else plain


def write_table(path: PathLike, columns: Mapping[str, Array]) -> None:
    """Write equally long columns. A NaN is left blank."""
    cells = []
    for column in columns.values():
        if column.dtype.kind == "U":
            cells.append(list(map(as_text, column.tolist())))
        else:
            cells.append(["" if value != value else value for value in column.tolist()])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(map(as_text, columns)), *zip(*cells, strict=True)])
    write_atomically(path, text.getvalue().encode())
