"""Reading a file that holds any result."""

import functools
from typing import Any

from safegym.certificates.files import read_certificate
from safegym.certificates.question import with_functions
from safegym.certificates.result import Result
from safegym.storage.documents import format_of, read_document
from safegym.studies.choose.result import Choice
from safegym.studies.envelope.result import Envelope
from safegym.studies.repair.result import Repair
from safegym.studies.result import StudyResult
from safegym.studies.safe_starts.result import SafeStarts
from safegym.utils.files import PathLike

# The result of a new study is one more entry here.
STUDY_RESULTS: list[type[StudyResult]] = [Choice, Envelope, SafeStarts, Repair]


def read_result(path: PathLike, **functions: Any) -> Result:
    """What a file holds. Its certificates get `functions` again, which are keywords of `with_functions`."""
    stated = format_of(path)
    for kind in STUDY_RESULTS:
        if stated == kind._format:
            result = kind._from_dict(read_document(path, kind._format, kind._version), path)
            return result._with_certificates(functools.partial(with_functions, **functions))
    return with_functions(read_certificate(path), **functions)
