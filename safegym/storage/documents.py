"""JSON files with a format name, a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from safegym.errors import ArgumentError
from safegym.utils.files import PathLike, write_atomically

_MAX_BYTES = 200 << 20


def checksum(content: object) -> str:
    """A digest of plain data that does not depend on spacing or on the order of keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hexdigest()


def write_document(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write `content` atomically, one top-level field a line."""
    fields = {"format": kind, "version": version, **content}
    fields["sha256"] = checksum(fields)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def format_of(path: PathLike) -> object:
    """The format that a file states, or None if it cannot be read. `read_document` says why."""
    try:
        return json.loads(Path(path).read_bytes())["format"] if Path(path).stat().st_size <= _MAX_BYTES else None
    except (OSError, ValueError, RecursionError, KeyError, TypeError):
        return None


def read_document(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """The content of a file from `write_document`, refused if it is cut off, edited or too new."""
    try:
        if Path(path).stat().st_size > _MAX_BYTES:
            raise ArgumentError(f"{path} is over {_MAX_BYTES >> 20} MB, so it is no {kind} file. Check the path.")
        fields = json.loads(Path(path).read_bytes())
        stated = fields.pop("sha256", None) if isinstance(fields, dict) else None
        actual = checksum(fields)
    except ArgumentError:
        raise
    except OSError as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise ArgumentError(
            f"{path} is truncated or is not JSON ({error!s:.100}). Restore it, or make it again."
        ) from error
    if not isinstance(fields, dict) or fields.pop("format", None) != kind:
        raise ArgumentError(f"{path} is not a {kind} file. Give one that safegym wrote.")
    found = fields.pop("version", None)
    if isinstance(found, int) and found > version:
        raise ArgumentError(
            f"{path} has the newer format version {found}; this safegym reads up to {version}. Upgrade it."
        )
    if stated != actual:
        raise ArgumentError(f"{path} was edited or damaged: its checksum does not match. Restore it, or make it again.")
    return fields
