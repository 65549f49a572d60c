import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg", SDL_VIDEODRIVER="dummy")

import signal
from types import SimpleNamespace

import pytest

import safegym
import safegym.cli
from safegym.draws.chunks import DrawChunk
from safegym.episodes.chunks import EpisodeChunk
from tests.systems import LOTKA

# A shell's background job ignores Ctrl-C, and the processes that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def lotka():
    """A quick certificate whose bound varies with the state."""
    return safegym.certify(LOTKA, method=safegym.SBC(degree=6, tau=0.05, coefficient_bound=1.5), seed=0)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = safegym.cli.run(list(map(str, arguments)))
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def drawn(monkeypatch):
    """The chunks of samples that this process really draws."""
    chunks = []
    for kind in (DrawChunk, EpisodeChunk):

        def run(chunk, live, original=kind.__call__):
            if chunk.stage != "drift":
                chunks.append(chunk)
            return original(chunk, live)

        monkeypatch.setattr(kind, "__call__", run)
    return chunks
