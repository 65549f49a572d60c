"""A folder of finished chunks, from which the same call resumes."""

import contextlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from safegym.errors import ArgumentError, StorageError
from safegym.helpers.files import PARTIAL_SUFFIX, PathLike, write_atomically
from safegym.helpers.objects import fingerprint
from safegym.sampling.chunks import Chunk
from safegym.sampling.samples import Columns

FORMAT, VERSION = "safegym-run", 1
_MANIFEST, _LOCK = "run.json", "run.lock"


class RunFolder:
    """Holds the folder's lock until `cleanup` ends. The system frees the lock of a killed process."""

    def __init__(self, path: PathLike, cleanup: contextlib.ExitStack) -> None:
        self.path = Path(path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            names = [file.name for file in self.path.iterdir() if file.suffix != PARTIAL_SUFFIX and file.name != _LOCK]
            if names and _MANIFEST not in names:
                raise ArgumentError(
                    f"run_dir {path} holds other files, such as {names[0]}. Give a new or empty folder."
                )
            cleanup.enter_context(filelock.FileLock(self.path / _LOCK, timeout=0))
        except filelock.Timeout as error:
            raise ArgumentError(
                f"Another process is using run_dir {path}. Wait for it, or give another folder."
            ) from error
        except OSError as error:
            raise StorageError(f"Cannot use run_dir {path}: {error.strerror}. Give a writable folder.") from error
        self._run = self._read_manifest()
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    def _read_manifest(self) -> dict[str, Any]:
        file = self.path / _MANIFEST
        if not file.exists():
            return {}
        try:
            manifest = json.loads(file.read_bytes())
            found, run = (manifest["format"], manifest["version"]), dict(manifest["run"])
        except (ValueError, KeyError, TypeError) as error:
            raise ArgumentError(f"{file} is damaged ({error!r:.100}). Restore it, or give a new run_dir.") from error
        if found != (FORMAT, VERSION):
            raise ArgumentError(f"{file} has the format {found}, and this safegym reads version {VERSION}. Upgrade it.")
        return run

    @property
    def seed(self) -> int | None:
        """The seed of the run in the folder, if there is one."""
        return self._run.get("seed")

    def verify(self, run: dict[str, Any]) -> None:
        """Refuse a folder whose run differs from `run` in any of its keys."""
        for key, value in json.loads(json.dumps(run)).items():
            if self._run and self._run.get(key) != value:
                raise ArgumentError(
                    f"run_dir {self.path} holds a run with a different {key}: {self._run.get(key)!s:.300}, not "
                    f"{value!s:.300}. Repeat the first call to resume it, or give a new folder."
                )

    def claim(self, run: dict[str, Any]) -> None:
        """Record `run` in a new folder, or verify it against an old one."""
        self.verify(run)
        if not self._run:
            manifest = {"format": FORMAT, "version": VERSION, "run": run}
            write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=1).encode())
            self._run = json.loads(json.dumps(run))

    def _file(self, chunk: Chunk) -> Path:
        return self.path / f"{chunk.stage}-{chunk.index:06d}.npz"

    def load(self, chunk: Chunk) -> Columns | None:
        """A finished chunk. A missing or damaged one gives None, and is drawn again from the same seed."""
        try:
            with np.load(io.BytesIO(self._file(chunk).read_bytes()), allow_pickle=False) as stored:
                columns = {name: stored[name] for name in stored.files}
        except (OSError, ValueError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile):
            return None
        return columns if str(columns.pop("chunk", "")) == self._label(chunk, columns) else None

    def store(self, chunk: Chunk, columns: Columns) -> None:
        """Keep a finished chunk."""
        buffer = io.BytesIO()
        contents: dict[str, Any] = {**columns, "chunk": self._label(chunk, columns)}
        np.savez(buffer, **contents)
        try:
            write_atomically(self._file(chunk), buffer.getvalue())
        except StorageError as error:
            raise StorageError(f"{error} The chunks in {self.path} are kept, and the same call resumes.") from error

    def _label(self, chunk: Chunk, columns: Columns) -> str:
        """Ties a file to its run and place, so that one copied or renamed is never counted twice."""
        return fingerprint(
            [json.dumps(self._run, sort_keys=True), chunk.stage, chunk.index, chunk.n_states, sorted(columns)]
        )
