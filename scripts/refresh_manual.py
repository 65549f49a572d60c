"""Run the code of the manual's pages, and write its output and its pictures into them.

A block of `text` shows what the block of Python before it prints. One whose last line is `...` keeps its length.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
CODE_AND_OUTPUT = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)
WIDTH = 100


def wrapped(printed):
    """The lines, with sentences folded to fit a page. Tables stay as they are."""
    lines = []
    for line in printed.splitlines():
        is_table = "  " in line or line.startswith("|")
        lines += [line] if is_table else textwrap.wrap(line, WIDTH, break_on_hyphens=False)
    return lines


def refresh(page):
    """Run one page in the present folder."""
    names = {"__name__": "__main__"}

    def run(match):
        block, code, shown = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if shown is None:
            return block
        lines = wrapped(printed.getvalue())
        if shown.endswith("...\n"):
            lines = [*lines[: shown.count("\n") - 1], "..."]
        return block + "\n```text\n" + "\n".join(lines) + "\n```\n"

    page.write_text(CODE_AND_OUTPUT.sub(run, page.read_text()))
    for picture in Path().glob("*.png"):
        shutil.move(picture, ROOT / "docs/images" / picture.name)


def main():
    """Refresh the pages that are named, or else all that show output."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    pages = parser.parse_args().pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for page in [page.resolve() for page in pages if "```text" in page.read_text()]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            refresh(page)


if __name__ == "__main__":
    main()
