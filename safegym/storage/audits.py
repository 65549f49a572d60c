"""The format of an audit's file: its fields as they are. A later version has only added fields that have defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.storage.documents import read_document, write_document
from safegym.utils.files import PathLike

FORMAT, VERSION = "safegym-audit", 4


def write_audit(path: PathLike, fields: Mapping[str, Any]) -> None:
    """Write an audit's fields."""
    write_document(path, FORMAT, VERSION, {name: np.asarray(value).tolist() for name, value in fields.items()})


def read_audit(path: PathLike) -> dict[str, Any]:
    """The fields of an audit of any version."""
    stored = read_document(path, FORMAT, VERSION)
    return {name: np.array(value) if isinstance(value, list) else value for name, value in stored.items()}
