"""Runs the code of the README and the manual, and follows their links."""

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


@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(program(page))
    printed = " ".join(python("page.py", cwd=tmp_path).split())
    assert printed
    if page.name == "README.md":
        assert " ".join(re.findall(r"^> (.*)", page.read_text(), re.MULTILINE)) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_scripts_and_flags_that_a_page_names_exist(page):
    sources = "".join(path.read_text() for path in (ROOT / "scripts").glob("*.py")) + '"--method"'
    for words in (words for language, code in blocks(page) if language == "sh" for words in commands(code)):
        for script in (word for word in words if word.startswith("scripts/")):
            assert (ROOT / script).is_file()
            assert all(f'"{word}"' in sources for word in words if word.startswith("--"))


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
