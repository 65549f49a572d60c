"""Reading a file that holds a certificate, a choice or an envelope."""

import dataclasses
from typing import Any

from safegym.certificates.base import Certificate
from safegym.certificates.files import read_certificate
from safegym.certificates.question import with_functions
from safegym.helpers.files import PathLike
from safegym.storage.documents import format_of, read_document
from safegym.storage.studies import VERSION
from safegym.studies.choice import Choice
from safegym.studies.envelope import Envelope


def read_result(path: PathLike, **functions: Any) -> Certificate | Choice | Envelope:
    """What a file holds. Its certificates get `functions` again, which are keywords of `with_functions`."""
    stated = format_of(path)
    for kind in (Choice, Envelope):
        if stated == kind._format:
            result = kind._from_dict(read_document(path, kind._format, VERSION), path)
            held: dict[str, Any] = {name: getattr(result, name) for name in kind._certificates}
            held = {
                name: certificate and with_functions(certificate, **functions) for name, certificate in held.items()
            }
            return dataclasses.replace(result, **held)
    return with_functions(read_certificate(path), **functions)
