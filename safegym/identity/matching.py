"""Whether a certificate is about a given env and policy, and whether it still is."""

import platform
from collections.abc import Mapping
from typing import Any

from safegym.certificate.result import Certificate
from safegym.identity.envs import env_difference
from safegym.policies.base import Policy


def mismatch(certificate: Certificate, env: Mapping[str, Any], policy: Mapping[str, Any] | None) -> str | None:
    """What the certificate was made for, if that differs from these descriptions. Recorded data fits any."""
    record = certificate.provenance
    if record["env"] is None:
        return None
    if difference := env_difference(record["env"], env):
        return difference
    if policy is None:
        return f"the policy {record['policy']['name']}, and none was given to compare"
    if policy["fingerprint"] != record["policy"]["fingerprint"]:
        python = record["versions"]["python"].rpartition(".")[0]
        same_python = python == platform.python_version().rpartition(".")[0]
        caveat = "" if same_python else f" (a function's code only compares equal under Python {python})"
        return (
            f"another policy: {record['policy']['name']}, whose code, weights, statistics or mode differ from those "
            f"of {policy['name']}{caveat}"
        )
    return None


class PolicyWatch:
    """Tells, cheaply enough for every step, whether a policy has changed since it was certified."""

    def __init__(self, policy: Policy | None, certificate: Certificate) -> None:
        recorded = certificate.provenance["policy"]
        self._policy = policy if recorded else None
        self._fingerprint = recorded["fingerprint"] if recorded else None
        self._revision = self._policy.revision() if self._policy else None
        self.sees_training = self._revision is not None  # else only a thorough look finds a change
        if self._policy and not self.sees_training and self._policy.fingerprint() != self._fingerprint:
            self._policy = None  # sampling alone changed it, as it would a counter of calls
        self._changed = False

    def changed(self, thoroughly: bool = False) -> bool:
        """Once true, it stays true. `thoroughly` also finds edits that torch does not count, as through `.data`."""
        if self._policy is not None and not self._changed and (thoroughly or self.sees_training):
            revision = self._policy.revision()
            if thoroughly or revision != self._revision:
                self._revision, self._changed = revision, self._policy.fingerprint() != self._fingerprint
        return self._changed
