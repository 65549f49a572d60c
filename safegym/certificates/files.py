"""From a certificate's stored form to the certificate."""

from collections.abc import Mapping
from typing import Any

from safegym.certificates.base import Certificate
from safegym.certificates.bounds import bound_from_dict
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.state_certificate import StateCertificate, provenance_with_memory
from safegym.errors import ArgumentError
from safegym.problem.sets import set_from_dict
from safegym.storage.certificates import FORMAT, VERSION, fields_of, is_of_episodes
from safegym.storage.documents import read_document
from safegym.utils.files import PathLike


def certificate_from_dict(stored: Mapping[str, Any], source: object) -> Certificate:
    """The inverse of `Certificate.to_dict`, for every version. `source` is named if it is not whole."""
    try:
        fields = fields_of(stored)
        fields["_bound"] = bound_from_dict(fields.pop("bound"))
        fields["safe_set"] = set_from_dict(fields["safe_set"])
        if "filled_memory" in fields:
            provenance = provenance_with_memory(stored["provenance"])
            fields["filled_memory"] = certificate_from_dict(
                {**stored["filled_memory"], "provenance": provenance}, source
            )
        return EpisodeCertificate(**fields) if is_of_episodes(stored) else StateCertificate(**fields)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ArgumentError(f"{source} is not a whole certificate ({error!r:.200}). Certify again.") from error


def read_certificate(path: PathLike) -> Certificate:
    """The certificate in a file. No code is run."""
    return certificate_from_dict(read_document(path, FORMAT, VERSION), path)
