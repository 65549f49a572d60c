"""What an env carries through a reset, such as a count of its episodes or its place in a list of scenarios.

Copies of such an env stay young, where the one env of a plain loop grows old. A number that grows can be put where
that env would have it, to see whether it matters. Nothing else that is carried can be tried in that way.
"""

import contextlib
import sys
import types
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.helpers.objects import is_a, is_generator, package_of
from safegym.simulators.layers import is_plain_time_limit, keeps_books, layers
from safegym.simulators.single import SingleEnv

_DEPTH = 3
_MOST_PARTS = 64
_AGES_TRIED = 24
_SEED = 0
_OURS = ("env", "spec", "reset", "step", "_np_random_seed", "_saved_kwargs", "metadata")


@dataclass
class Inventory:
    """What an env and its wrappers hold at one moment, by path."""

    numbers: dict[str, Any] = field(default_factory=dict)
    holders: dict[str, tuple[Any, Any]] = field(default_factory=dict)  # where each number is kept
    sizes: dict[str, int] = field(default_factory=dict)
    others: dict[str, object] = field(default_factory=dict)
    iterators: list[str] = field(default_factory=list)

    @staticmethod
    def of(env: Any) -> "Inventory":
        """The inventory now."""
        found = Inventory()
        for depth, layer in enumerate(reversed(layers(env))):
            if not keeps_books(layer) and not is_plain_time_limit(layer):
                for name in [name for name in vars(layer) if name not in _OURS]:
                    found._add(f"{depth}:{name}", vars(layer), name, _DEPTH)
        return found

    def _add(self, path: str, holder: Any, key: Any, depth: int) -> None:
        value = holder[key]
        if isinstance(value, int | float | np.number) and not isinstance(value, bool):
            self.numbers[path] = value
            self.holders[path] = holder, key
        elif isinstance(value, bool | str | np.ndarray):
            self.others[path] = np.asarray(value).tobytes() if np.size(value) <= _MOST_PARTS else None
        elif isinstance(value, dict | list | set | deque):
            self.sizes[path] = len(value)
            if depth and len(value) <= _MOST_PARTS and isinstance(value, dict | list):
                for inner in list(value) if isinstance(value, dict) else range(len(value)):
                    self._add(f"{path}.{inner}", value, inner, depth - 1)
        elif isinstance(value, Iterator) and not hasattr(value, "write"):
            self.iterators.append(path)
        elif depth and _is_plain_object(value):
            for name in list(vars(value))[:_MOST_PARTS]:
                self._add(f"{path}.{name}", vars(value), name, depth - 1)

    def put(self, numbers: Mapping[str, Any]) -> None:
        """Give some of the env's numbers these values."""
        for path, value in numbers.items():
            if path in self.holders:
                holder, key = self.holders[path]
                holder[key] = type(self.numbers[path])(value)


def _is_plain_object(value: object) -> bool:
    foreign = package_of(type(value)) in sys.stdlib_module_names and not isinstance(value, types.SimpleNamespace)
    constant = isinstance(value, gym.Space | type) or is_generator(value) or is_a(value, "safegym", "Policy")
    return isinstance(getattr(value, "__dict__", None), dict) and not (foreign or constant)


def shown(path: str) -> str:
    """An attribute as a reader of a page should see it, without the underscores that mark it as private."""
    return ".".join(part.lstrip("_") for part in path.partition(":")[2].split("."))


def after_reset(simulator: SingleEnv) -> Inventory:
    """The inventory after a reset whose noise is always the same."""
    simulator.begin(_SEED)
    simulator.episodes_run -= 1
    return Inventory.of(simulator.env)


@dataclass(frozen=True)
class Carried:
    """What was seen to survive a reset.

    Attributes:
        growth: For each number that is carried, how much it grew with an episode.
        untried: The containers that grew or shrank, and the iterators.
    """

    growth: Mapping[str, float] = field(default_factory=dict)
    untried: tuple[str, ...] = ()

    @staticmethod
    def since(young: Inventory, simulator: SingleEnv, episodes: int) -> "Carried":
        """What an env has kept of the episodes that it has run since `young` was taken."""
        old = after_reset(simulator)
        resized = [path for path, size in old.sizes.items() if young.sizes.get(path, size) != size]
        changed = [path for path, value in old.numbers.items() if young.numbers.get(path, value) != value]
        growth = {}
        if changed:
            # A number that a reset draws from noise out of reach changes too, but not by equal steps.
            second, third = after_reset(simulator), after_reset(simulator)
            for path in set(changed) & set(second.numbers) & set(third.numbers):
                steps = np.diff([float(one.numbers[path]) for one in (old, second, third)])
                if np.isclose(steps[0], steps[1], rtol=0.05, atol=0):
                    growth[path] = (float(old.numbers[path]) - float(young.numbers[path])) / max(episodes, 1)
            third.put({path: old.numbers[path] for path in growth})
        return Carried(dict(sorted(growth.items())), (*resized, *old.iterators))

    @contextlib.contextmanager
    def aged(self, simulator: SingleEnv, episodes: float) -> Iterator[None]:
        """Put the numbers where they would be after that many more episodes, and afterwards put them back."""
        young = Inventory.of(simulator.env) if self.growth else Inventory()
        kept = {path: young.numbers[path] for path in self.growth if path in young.numbers}
        young.put({path: value + episodes * self.growth[path] for path, value in kept.items()})
        try:
            yield
        finally:
            if kept:
                Inventory.of(simulator.env).put(kept)

    def changes_a_reset(self, simulator: SingleEnv, episodes: float) -> bool:
        """Whether the numbers change what a reset does, at some age up to that many episodes. No step is taken."""

        def effect_at(age: float) -> dict[str, object]:
            with self.aged(simulator, age):
                before, after = Inventory.of(simulator.env), after_reset(simulator)
            steps = {path: np.sign(after.numbers[path] - before.numbers[path]) for path in self.growth}
            return after.numbers | after.sizes | after.others | steps

        young, again = effect_at(0), effect_at(0)
        steady = [path for path in young if young[path] == again.get(path)]
        effects = map(effect_at, np.linspace(0, episodes, _AGES_TRIED + 1)[1:])
        return any(effect.get(path) != young[path] for effect in effects for path in steady)
