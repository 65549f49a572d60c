"""A folder of finished chunks, from which the same call resumes."""

import contextlib
import io
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from safegym.errors import ArgumentError, StorageError
from safegym.introspection.fingerprints import fingerprint
from safegym.introspection.settings import setting_difference
from safegym.runtime.options import RunOptions
from safegym.stats.seeds import checked_seed
from safegym.storage.documents import read_document, write_document
from safegym.utils.files import PARTIAL_SUFFIX, PathLike, write_atomically
from safegym.utils.validation import Array, Columns

FORMAT, VERSION = "safegym-run", 4
_MANIFEST, _LOCK, _PLAN = "run.json", "run.lock", "plan.json"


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
        self.version = VERSION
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
        if found[0] != FORMAT or found[1] not in range(1, VERSION + 1):
            raise ArgumentError(f"{file} has the format {found}, and this safegym reads up to {VERSION}. Upgrade it.")
        self.version = found[1]
        return run

    @property
    def seed(self) -> int | None:
        """The seed of the run in the folder, if there is one."""
        return self._run.get("seed")

    @property
    def run(self) -> Mapping[str, Any]:
        """What the folder records of its run. It is empty in a new folder."""
        return self._run

    def refusal(self, what: str, difference: str) -> ArgumentError:
        """The error for a call that is not the folder's."""
        return ArgumentError(
            f"run_dir {self.path} holds a run with a different {what}: {difference}. Repeat the first call to "
            "resume it, or give a new folder."
        )

    def verify(self, run: dict[str, Any]) -> None:
        """Refuse a folder whose run differs from `run` in any key but the env and the policy, which are matched."""
        for key, value in json.loads(json.dumps(run)).items():
            if self._run and key not in ("env", "policy") and self._run.get(key) != value:
                raise self.refusal(key, setting_difference(key, self._run.get(key), value))

    def older_stages(self) -> dict[str, list[tuple[int, int]]]:
        """In a folder of version 1, the sizes of the stages that were begun. A later method might plan others."""
        return self._begun_stages() if self.version == 1 else {}

    def older_calibration(self) -> tuple[int, int] | None:
        """In a folder of version 2, the sizes that its calibration began with. Today's model might choose others."""
        return self._begun_stages().get("calibration", [None])[0] if self.version == 2 else None

    def _begun_stages(self) -> dict[str, list[tuple[int, int]]]:
        stages: dict[str, set[tuple[int, int]]] = {}
        for file in self.path.glob("*.npz"):
            if found := re.fullmatch(r"(fit|calibration)-(\d+)x(\d+)-\d+", file.stem):
                stages.setdefault(found[1], set()).add((int(found[2]), int(found[3])))
        return {stage: sorted(sizes, reverse=True) for stage, sizes in stages.items()}

    def read_plan(self) -> dict[str, Any]:
        """What a run of whole episodes has decided so far."""
        if not (self.path / _PLAN).exists():
            return {}
        return read_document(self.path / _PLAN, f"{FORMAT}-plan", VERSION)

    def keep_plan(self, plan: Mapping[str, Any]) -> None:
        """Store that, before the chunks that follow from it."""
        write_document(self.path / _PLAN, f"{FORMAT}-plan", VERSION, dict(plan))

    def claim(self, run: dict[str, Any]) -> None:
        """Record `run` in a new folder, or verify it against an old one."""
        self.verify(run)
        if not self._run:
            manifest = {"format": FORMAT, "version": VERSION, "run": run}
            write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=1).encode())
            self._run = json.loads(json.dumps(run))

    def _file(self, stage: str, index: int) -> Path:
        return self.path / f"{stage}-{index:06d}.npz"

    def has_chunk(self, stage: str, index: int) -> bool:
        """Whether the file of a chunk is there."""
        return self._file(stage, index).exists()

    def read_chunk(self, stage: str, index: int) -> Columns | None:
        """What the file of a chunk holds. A missing or damaged one gives None, and is drawn again from its seed."""
        try:
            with np.load(io.BytesIO(self._file(stage, index).read_bytes()), allow_pickle=False) as stored:
                return {name: stored[name] for name in stored.files}
        except (OSError, ValueError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile):
            return None

    def verified(
        self, columns: Columns, stage: str, index: int, size: int, states: Array | None = None
    ) -> Columns | None:
        """The columns from `read_chunk` without their label, or None if they belong to another run or place."""
        label = str(columns.pop("chunk", ""))
        return columns if label == self._label(columns, stage, index, size, states) else None

    def write_chunk(self, columns: Columns, stage: str, index: int, size: int, states: Array | None = None) -> None:
        """Keep a finished chunk of `size` states or episodes. `states` are those that a method chose for it."""
        buffer = io.BytesIO()
        contents: dict[str, Any] = {**columns, "chunk": self._label(columns, stage, index, size, states)}
        np.savez(buffer, **contents)
        try:
            write_atomically(self._file(stage, index), buffer.getvalue())
        except StorageError as error:
            raise StorageError(f"{error} The chunks in {self.path} are kept, and the same call resumes.") from error

    def _label(self, columns: Columns, stage: str, index: int, size: int, states: Array | None) -> str:
        """Ties a file to its run and place, so that one copied or renamed is never counted twice."""
        place = [json.dumps(self._run, sort_keys=True), stage, index, size, sorted(columns)]
        return fingerprint(place if states is None else [*place, states])


def open_folder(options: RunOptions, cleanup: contextlib.ExitStack) -> tuple[RunFolder | None, int]:
    """A run's folder, if it has one, and its seed: the user's, else the folder's, else a fresh one."""
    if options.run_dir is None:
        return None, checked_seed(options.seed)
    folder = RunFolder(options.run_dir, cleanup)
    return folder, checked_seed(folder.seed if options.seed is None else options.seed)
