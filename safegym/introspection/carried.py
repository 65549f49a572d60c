"""What an env carries through a reset, such as a count of its episodes or its place in a list of scenarios.

The rule is one: an attribute is carried if it differs after two resets with the same seed. Copies of such an env stay
young where the one env of a plain loop grows old, and a new one starts again from the beginning.
"""

import math
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safegym.introspection.fingerprints import fingerprint
from safegym.introspection.objects import Parts, is_generator, parts
from safegym.utils.arrays import is_tensor, to_numpy
from safegym.utils.classes import is_a, package_of
from safegym.utils.validation import Array

_DEPTH = 3
_MOST_PARTS = 64  # a larger container is compared as a whole
_FURTHER_RESETS = 2
_NOT_STATE = ("env", "spec", "reset", "step", "_np_random_seed", "_saved_kwargs", "metadata")


class Reading(NamedTuple):
    """An attribute at one time.

    Attributes:
        digest: None for an iterator, whose position cannot be read.
        amount: A number that grows evenly if the attribute counts something.
        place: Where it is kept, as a dict and a key, if it is a plain number.
    """

    digest: str | None
    amount: float = math.nan
    place: tuple[dict[Any, Any], Any] | None = None


Snapshot = dict[str, Reading]


def snapshot(layers: Sequence[Any]) -> Snapshot:
    """What some objects hold now, by paths such as `0:config.level`."""
    found: Snapshot = {}
    for index, layer in enumerate(layers):
        for name in list(vars(layer)):
            if name not in _NOT_STATE:
                found.update(_readings_at(f"{index}:{name}", vars(layer), name, _DEPTH))
    return found


def _readings_at(path: str, holder: dict[Any, Any], key: Any, depth: int) -> Iterator[tuple[str, Reading]]:
    value = holder[key]
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, Enum):
        yield path, Reading(repr(float(value)), float(value), (holder, key))
    else:
        yield from _readings(path, value, depth)


def _readings(path: str, value: Any, depth: int) -> Iterator[tuple[str, Reading]]:
    if (numbers := _as_numbers(value)) is not None:
        with np.errstate(all="ignore"):
            yield path, Reading(fingerprint(numbers), float(numbers.sum()))
    elif isinstance(value, str | bytes | Enum | np.ndarray):
        yield path, Reading(fingerprint(value))
    elif isinstance(value, dict | list | tuple | deque | set):
        if depth and len(value) <= _MOST_PARTS and not isinstance(value, set):
            yield path, Reading(str(len(value)), len(value))
            entries = value if isinstance(value, dict) else dict(enumerate(value))
            for key in list(entries):
                if entries is value:
                    yield from _readings_at(f"{path}.{key}", entries, key, depth - 1)
                else:
                    yield from _readings(f"{path}.{key}", entries[key], depth - 1)
        else:
            yield path, Reading(fingerprint(value, _contents), len(value))
    elif isinstance(value, Iterator) and not hasattr(value, "write"):
        yield path, Reading(None)
    elif depth and _is_plain_object(value):
        for name in list(vars(value)):
            yield from _readings_at(f"{path}.{name}", vars(value), name, depth - 1)


def _contents(value: Any) -> Parts:
    return parts(value) if isinstance(value, dict | list | tuple | deque | set) else ()


def _as_numbers(value: Any) -> Array | None:
    if isinstance(value, list | tuple | deque):
        if not all(isinstance(item, int | float | np.number) for item in value):
            return None
    elif not (isinstance(value, int | float | np.generic | np.ndarray) or is_tensor(value)):
        return None
    try:
        numbers = np.asarray(to_numpy(value))
    except TypeError:  # such as a JAX key, which hides its numbers
        return None
    return numbers if numbers.dtype.kind in "fiub" else None


def _is_plain_object(value: object) -> bool:
    is_foreign = package_of(type(value)) in sys.stdlib_module_names and not isinstance(value, types.SimpleNamespace)
    is_constant = isinstance(value, gym.Space | type) or is_generator(value) or is_a(value, "safegym", "Policy")
    return isinstance(getattr(value, "__dict__", None), dict) and not (is_foreign or is_constant)


@dataclass(frozen=True)
class CarriedValues:
    """What an env carried at one time: its plain numbers by path, and a digest of the rest.

    The digest is empty if some of the rest cannot be read.
    """

    numbers: dict[str, float]
    digest: str

    @staticmethod
    def of(state: Snapshot, paths: Sequence[str]) -> "CarriedValues":
        """The values of some attributes in a snapshot."""
        present = {path: state[path] for path in paths if path in state}
        numbers = {path: reading.amount for path, reading in present.items() if reading.place}
        digests = [reading.digest for reading in present.values() if not reading.place]
        return CarriedValues(numbers, "" if None in digests else fingerprint(digests))

    def restore_numbers(self, state: Snapshot) -> None:
        """Give these numbers to the objects that a snapshot was just taken of."""
        for path, value in self.numbers.items():
            if path in state and (place := state[path].place):
                holder, key = place
                holder[key] = type(holder[key])(value) if value.is_integer() else value


def hand_over(paths: Sequence[str], old_layers: Sequence[Any], new_layers: Sequence[Any]) -> None:
    """Give new objects the values that old ones hold at some paths of their snapshots."""
    for path in paths:
        index, _, keys = path.partition(":")
        old = vars(old_layers[int(index)])
        new = vars(new_layers[int(index)])
        while (key := _first_key(old, keys)) is not None:
            keys = keys[len(str(key)) + 1 :]
            old_inner = _entries(old[key])
            new_inner = _entries(new.get(key))
            if not keys or old_inner is None or new_inner is None:
                new[key] = old[key]
                break
            old = old_inner
            new = new_inner


def _first_key(entries: dict[Any, Any], keys: str) -> Any:
    return next((key for key in entries if f"{keys}.".startswith(f"{key}.")), None)


def _entries(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, dict):
        return value
    return vars(value) if _is_plain_object(value) else None


def shown(paths: Sequence[str]) -> str:
    """A few attributes as a reader should see them, without the underscores that mark them as private."""
    names = [".".join(part.lstrip("_") for part in path.partition(":")[2].split(".")) for path in paths]
    return ", ".join(names[:3])


@dataclass(frozen=True)
class CarriedState:
    """The attributes that differ after two identical resets.

    Attributes:
        changed: The paths of all of them.
        irregular: Those that jump about from one such reset to the next, as noise that no seed reaches would.
    """

    changed: tuple[str, ...] = ()
    irregular: tuple[str, ...] = ()

    @staticmethod
    def since(before: Snapshot, after_a_reset: Callable[[], Snapshot]) -> "CarriedState":
        """Compare an env with an earlier snapshot. `after_a_reset` resets it, always alike, and gives another."""
        later = [after_a_reset(), after_a_reset()]  # a cycle may have come round at one of them, but not at both
        changed = [
            path
            for path, reading in later[0].items()
            if reading.digest is None
            or any(state.get(path, reading).digest != reading.digest for state in (before, later[1]))
        ]
        if changed:
            later += [after_a_reset() for _ in range(_FURTHER_RESETS)]
        irregular = [path for path in changed if not _is_regular([state.get(path) for state in later])]
        return CarriedState(tuple(changed), tuple(irregular))

    def paths(self, env_has_noise: bool) -> list[str]:
        """Those that are carried. In an env with noise that no seed reaches, the irregular ones are taken for that."""
        return [path for path in self.changed if not (env_has_noise and path in self.irregular)]


def _is_regular(readings: Sequence[Reading | None]) -> bool:
    """Whether an attribute stayed as it was, or grew by about equal steps."""
    present = [reading for reading in readings if reading]
    if len(present) < len(readings):
        return False
    if len({reading.digest for reading in present}) == 1:
        return True
    steps = np.diff([reading.amount for reading in present])
    return bool(np.allclose(steps, steps[0], rtol=0.1, atol=0))
