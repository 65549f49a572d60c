"""Seeding all the generators that an env and a policy draw from."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safegym.introspection.generators import (
    borrowed_globals,
    find_generators,
    global_generators,
    reseed,
    restoring,
    seed_from_entropy,
)
from safegym.simulators.layers import base_of


class Noise:
    """Seeds the generators of an env, the global ones, and those of some holders outside the env.

    The order in which generators get their seeds is part of the format of run folders.

    Args:
        holders: The policy and the like, by name. They are searched once, since nothing replaces their generators.
    """

    def __init__(self, **holders: object) -> None:
        self.held: dict[str, Any] = {}
        for name, holder in holders.items():
            self.held |= find_generators(holder, name)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """Have the global and the held generators alone for a block, and leave them as they were."""
        with borrowed_globals(), restoring(self.held.values()):
            yield

    def generators(self, env: object = None) -> dict[str, Any]:
        """Every generator in play, once each. The global ones come last, since their number can vary."""
        found = find_generators(env, "env") | self.held | global_generators()
        first_paths = {id(generator): path for path, generator in reversed(found.items())}
        return {path: generator for path, generator in found.items() if first_paths[id(generator)] == path}

    def seed_outside(self, rng: np.random.Generator) -> None:
        """Seed the held generators, then the global ones, to which importing torch adds one."""
        reseed([*self.held.values(), *global_generators().values()], rng)

    def seed_env(self, env: object, rng: np.random.Generator, *, and_globals: bool = False) -> None:
        """Seed the generators that an env and its wrappers hold now."""
        reseed((find_generators(env, "env") | (global_generators() if and_globals else {})).values(), rng)

    def seed_all(self, env: object, seed: int) -> None:
        """Seed each generator by its path, so that one made later does not shift the others."""
        for path, generator in self.generators(env).items():
            reseed([generator], np.random.default_rng([seed, *path.encode()]))

    def step_seeder(self, env: Any, seed: int) -> Callable[..., None]:
        """A function that seeds, from `seed` and its arguments, all that a step may draw from but `np_random`.

        Others may draw from those between two steps, so an episode can be replayed only if each step seeds them.
        """
        found = (find_generators(env, "env") | global_generators()).values()
        others = [generator for generator in found if generator is not base_of(env)._np_random]
        return lambda *labels: reseed(others, np.random.default_rng([seed, *labels]))


class EpisodeSeeder:
    """Gives each episode of one env a seed, by putting generators in. The env is then reset with no seed.

    Args:
        passes_seed: Give the seed to `reset` as well, for an env that makes its generator anew from that argument.
    """

    def __init__(self, env: Any, noise: Noise, passes_seed: bool) -> None:
        self._base = base_of(env)
        self._passes_seed = passes_seed
        self._base.np_random = np.random.default_rng(0)  # so that a holder of the old one counts among the others
        found = noise.generators(env)
        self._others = {path.encode(): one for path, one in found.items() if one is not self._base.np_random}

    def prepare(self, seed: int) -> int | None:
        """Seed all that the episode may draw from, and return the `seed` argument for its reset."""
        self._base.np_random = np.random.default_rng(seed)
        self._base._np_random_seed = seed
        key = seed.to_bytes(8)
        for path, generator in self._others.items():
            seed_from_entropy(generator, int.from_bytes(hashlib.blake2b(path, digest_size=32, key=key).digest()))
        return seed if self._passes_seed else None
