"""The main job from an installed copy, outside the checkout. Dependencies come from the running environment."""

import os
import re
import shlex
import shutil
import subprocess

import pytest

from tests.systems import ROOT, python

pytestmark = pytest.mark.slow

MAIN_JOB = shlex.split(re.search(r"set -- (.*)", (ROOT / "scripts/run").read_text())[1])


@pytest.fixture
def source(tmp_path):
    """A copy of the project, as it is on disk."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "output", "tests"))
    return copy


def wheel(source):
    python("-m", "build", "--wheel", "--no-isolation", source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        subprocess.run(["git", *arguments], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, pytest.param(git_url, marks=pytest.mark.long)])
def test_an_installed_copy_runs_the_main_job(package, source, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, package(source))
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    places = python("-c", "import safegym, safegym_envs; print(safegym.__file__, safegym_envs.__file__)", **outside)
    assert places.count(str(site)) == 2
    printed = python(site / "bin/safegym", *MAIN_JOB, **outside)
    assert "Certified by SBC-III: safegym/LotkaVolterra-v0" in printed
    assert re.search(r"^   0  0\.\d{4}  \(0\.1, 0\.84\)$", printed, re.MULTILINE)
    for data in ("safegym/py.typed", "safegym/report/page.css", "safegym_envs/driving/follower.json"):
        assert (site / data).is_file()
