"""Whether a certificate or a run folder is about a given policy, and whether it still is.

A policy is known by its fingerprint. A user's function may also read what no fingerprint sees, such as a file, so some
of its actions are recorded too. One that changes as it acts, as a warm-started solver does, has no lasting fingerprint.
It is known by the settings that stayed as they were, and by those actions.
"""

import itertools
import platform
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from safegym.introspection.fingerprints import behaviour_parts
from safegym.introspection.generators import positions
from safegym.introspection.objects import walk
from safegym.introspection.settings import same_setting, setting_difference
from safegym.policies.actions import same_actions
from safegym.policies.base import Policy
from safegym.simulators.noise import Noise
from safegym.simulators.states import flat_state
from safegym.utils.validation import Array, show_state

_MOST_GUESSES = 256
_MOST_EXAMPLES = 12
_LARGEST_EXAMPLE = 512  # numbers in an observation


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
    for ignored in choices:
        if policy.fingerprint(ignored) in _known_as(recorded):
            return ignored  # type: ignore[no-any-return]
    return None


def _known_as(recorded: Mapping[str, Any]) -> tuple[str, ...]:
    return recorded["fingerprint"], recorded.get("afterwards", "")


def _first_actions(policy: Policy, observations: Sequence[Array]) -> Array | None:
    """The policy's action at each observation, with its memory empty. None if it draws random numbers or raises."""
    noise = Noise(policy=policy)
    with noise.borrowed():
        before = positions(noise.generators())
        try:
            actions = np.array([flat_state(policy.act_on_list([one.copy()], None)[0][0]) for one in observations])
        except Exception:  # it needs its env beside it, so its fingerprint must do
            return None
        is_noisy = positions(noise.generators()) != before
    return None if is_noisy else actions


def _example_actions(policy: Policy, observations: Sequence[Any]) -> dict[str, Any] | None:
    """Some observations with the policy's actions, if it repeats those in any order."""
    plain = [one for one in observations if type(one) is np.ndarray and one.dtype.kind in "fiub"]
    usable = [one for one in plain if one.size <= _LARGEST_EXAMPLE and np.isfinite(one).all()]
    chosen = usable[:: max(1, len(usable) // _MOST_EXAMPLES)][:_MOST_EXAMPLES]
    if not chosen:
        return None
    actions = _first_actions(policy, chosen)
    if actions is None or not np.isfinite(actions).all():
        return None
    backwards = _first_actions(policy, chosen[::-1])
    if backwards is None or not same_actions(actions, backwards[::-1]).all():
        return None
    return {
        "observations": [one.tolist() for one in chosen],
        "dtype": chosen[0].dtype.name,
        "actions": actions.tolist(),
    }


def _steady_settings(recorded: Mapping[str, Any], policy: Policy) -> dict[str, Any]:
    """The recorded settings, less those that have changed and the objects that are parts of those."""
    values = policy.settings()
    now = policy.recorded_settings()
    changed = [name for name in now if not same_setting(recorded.get(name), now[name])]
    workspace = walk([values[name] for name in changed], "policy", behaviour_parts)
    in_workspace = {id(part) for _, part in workspace if hasattr(part, "__dict__") and not callable(part)}
    steady = [name for name in now if name not in changed and id(values[name]) not in in_workspace]
    return {name: now[name] for name in steady}


def record_after_use(recorded: Mapping[str, Any], policy: Policy, observations: Sequence[Any]) -> dict[str, Any]:
    """A policy's record, with what the end of a run shows of it. `observations` are some that it has acted on."""
    record = dict(recorded)
    if not policy.is_users_code:
        return record
    if examples := _example_actions(policy, observations):
        record["examples"] = examples
    afterwards = policy.fingerprint(record.get("ignored", ()))
    if afterwards != record["fingerprint"]:
        record["afterwards"] = afterwards
        record["settings"] = _steady_settings(record["settings"], policy)
    return record


def _setting_difference(recorded: Mapping[str, Any], policy: Policy) -> str | None:
    if recorded["deterministic"] != policy.deterministic and None not in (
        recorded["deterministic"],
        policy.deterministic,
    ):
        return setting_difference("deterministic", recorded["deterministic"], policy.deterministic)
    now = policy.recorded_settings()
    for name, value in recorded.get("settings", {}).items():
        if name not in now:
            return f"a {name.strip('<>')} that this one does not have"
        if not same_setting(value, now[name]):
            return setting_difference(name.strip("<>"), value, now[name])
    return None


def _action_difference(examples: Mapping[str, Any], policy: Policy) -> str | None:
    observations = [np.array(one, dtype=examples["dtype"]) for one in examples["observations"]]
    expected = np.array(examples["actions"])
    differs = np.ones(len(expected), dtype=bool)
    for _ in range(2):  # rare noise does not come twice at one observation
        actions = _first_actions(policy, observations)
        if actions is None:
            return "actions that this one does not repeat"
        differs &= ~same_actions(expected, actions)
        if not differs.any():
            return None
    assert actions is not None
    row = int(differs.argmax())
    return f"the action {show_state(expected[row])} at {show_state(observations[row])}, not {show_state(actions[row])}"


def policy_difference(record: Mapping[str, Any], policy: Policy | None) -> str | None:
    """The policy that a certificate's provenance or a run's record is about, if it is not this one."""
    recorded = record["policy"]
    if policy is None:
        return f"the policy {recorded['name']}, and none was given to compare"
    has_its_fingerprint = _ignored_attributes(recorded, policy) is not None
    difference = None if has_its_fingerprint else _setting_difference(recorded, policy)
    may_be_the_same = has_its_fingerprint or ("afterwards" in recorded and difference is None)
    if may_be_the_same and "examples" in recorded:
        difference = _action_difference(recorded["examples"], policy)
        if difference is None:
            return None
    elif has_its_fingerprint:
        return None

    python = record.get("versions", {}).get("python", platform.python_version()).rpartition(".")[0]
    same_python = python == platform.python_version().rpartition(".")[0]
    caveat = "" if same_python else f" (a function's code only compares equal under Python {python})"
    if difference:
        return f"another policy: {recorded['name']} with {difference}{caveat}"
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
