"""Runs the code of the README and the manual, and follows their links."""

import functools
import re
import shlex

import pytest

from tests.systems import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(code):
    return [shlex.split(line, comments=True) for line in code.splitlines()]


def program(page):
    """A page's Python and its `safegym` commands, in order."""
    lines = []
    for language, code in blocks(page):
        if language == "python":
            lines.append(code)
        else:
            runs = (words[1:] for words in commands(code) if words[0] == "safegym")
            lines += [f"import safegym.cli; assert safegym.cli.run({words}) == 0" for words in runs]
    return "\n".join(lines)


def without_numbers(text):
    """Figures that rest on training or on a fit differ between processors."""
    return re.sub(r"-?\d[\d,.]*", "0", text)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(program(page))
    printed = " ".join(python("page.py", cwd=tmp_path).split())
    assert printed
    for first_line in re.findall(r"^```text\n(.*)", page.read_text(), re.MULTILINE):
        shown = " ".join(first_line.split())
        if page.name == "README.md":
            assert shown in printed
        assert without_numbers(shown) in without_numbers(printed)


@functools.cache
def flags_of(script):
    return set(re.findall(r"--[\w-]+", python(script, "--help")))


def unknown_flags(words):
    """The flags of a command line that its own script does not take."""
    scripts = [word for word in words if word.startswith("scripts/")]
    assert all((ROOT / script).is_file() for script in scripts)
    return [word for script in scripts for word in words if word.startswith("--") and word not in flags_of(script)]


@pytest.mark.slow
def test_the_scripts_and_flags_that_the_pages_name_exist():
    lines = [words for page in PAGES for language, code in blocks(page) if language == "sh" for words in commands(code)]
    lines += [line.split() for page in PAGES for line in re.findall(r"`(python scripts/[^`]*)`", page.read_text())]
    assert not [flag for words in lines for flag in unknown_flags(words)]
    assert unknown_flags(["python", "scripts/reproduce_paper.py", "--backend"]) == ["--backend"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], link


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])
