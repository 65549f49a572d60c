"""Whether a certificate or a run folder is about a given policy, and whether it still is."""

import itertools
import platform
from collections.abc import Collection, Mapping
from typing import Any

from safegym.policies.base import Policy

_MOST_GUESSES = 256


def _ignored_attributes(recorded: Mapping[str, Any], policy: Policy) -> Collection[str] | None:
    """The attributes of torch layers without which the policy has the recorded fingerprint. None if there are none.

    A record that does not list them is from format version 1, and the smallest sets of them are tried.
    """
    if "ignored" in recorded:
        choices: Any = [recorded["ignored"]]
    else:
        names = sorted(policy.layer_attributes())
        subsets = (itertools.combinations(names, size) for size in range(len(names) + 1))
        choices = itertools.islice(itertools.chain.from_iterable(subsets), _MOST_GUESSES)
    return next((ignored for ignored in choices if policy.fingerprint(ignored) in _known_as(recorded)), None)


def _known_as(recorded: Mapping[str, Any]) -> tuple[str, ...]:
    return recorded["fingerprint"], recorded.get("afterwards", "")


def policy_difference(record: Mapping[str, Any], policy: Policy | None) -> str | None:
    """The policy that a certificate's provenance or a run's record is about, if it is not this one."""
    recorded = record["policy"]
    if policy is None:
        return f"the policy {recorded['name']}, and none was given to compare"
    if _ignored_attributes(recorded, policy) is not None:
        return None
    python = record.get("versions", {}).get("python", platform.python_version()).rpartition(".")[0]
    same_python = python == platform.python_version().rpartition(".")[0]
    caveat = "" if same_python else f" (a function's code only compares equal under Python {python})"
    return (
        f"another policy: {recorded['name']}, whose code, weights, statistics or mode differ from those "
        f"of {policy.name}{caveat}"
    )


class PolicyWatch:
    """Tells, cheaply enough for every step, whether a policy has changed since it was certified."""

    def __init__(self, policy: Policy | None, provenance: Mapping[str, Any]) -> None:
        recorded = provenance["policy"]
        self._policy = policy if recorded else None
        self._revision = self._policy.revision() if self._policy else None
        self.sees_training = self._revision is not None  # else only a thorough look finds a change
        self._changed = False
        if self._policy:
            ignored = _ignored_attributes(recorded, self._policy)
            self._fingerprints = _known_as(recorded)
            self._ignored = ignored or recorded.get("ignored", ())
            if (ignored is None or "afterwards" in recorded) and not self.sees_training:
                self._policy = None  # it changes in use, by a count of its calls or the like

    def changed(self, thoroughly: bool = False) -> bool:
        """Once true, it stays true. `thoroughly` also finds edits that torch does not count, as through `.data`."""
        if self._policy is not None and not self._changed and (thoroughly or self.sees_training):
            revision = self._policy.revision()
            if thoroughly or revision != self._revision:
                self._revision = revision
                self._changed = self._policy.fingerprint(self._ignored) not in self._fingerprints
        return self._changed
