"""The header that `collect` adds to a file of samples. A later version has only added keys and columns."""

from typing import Any

from safegym.errors import ArgumentError

FORMAT, VERSION = "safegym-samples", 4


def checked_header(header: Any, path: object) -> dict[str, Any]:
    """Refuse a header of another format or a newer version."""
    if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise ArgumentError(f"The {FORMAT} header of {path} is damaged. Collect the samples again.")
    if header["version"] > VERSION:
        raise ArgumentError(
            f"{path} has the newer format version {header['version']}; this safegym reads up to {VERSION}. Upgrade it."
        )
    return header
