"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from safegym.errors import StorageError

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"


def _partial(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")


def _cannot_write(path: PathLike, reason: object) -> StorageError:
    return StorageError(f"Cannot write {path}: {reason}. Choose a file in a writable folder with free space.")


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise _cannot_write(path, "it is a folder or a device")
    return target


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path` with `content`, or leave it as it was."""
    target = _target(path)
    partial = _partial(target)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_writable(path: PathLike, apart_from: Iterable[PathLike | None] = ()) -> None:
    """Fail now, before any work is spent, if `path` could not be written later or is one of the inputs."""
    if any(other and os.path.realpath(other) == os.path.realpath(path) for other in apart_from):
        raise StorageError(f"Writing {path} would destroy an input of this command. Choose another name.")
    try:
        partial = _partial(_target(path))
        partial.touch()
        partial.unlink()
    except StorageError:
        raise
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error
