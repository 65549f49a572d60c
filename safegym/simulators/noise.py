"""The one owner of noise and seeds: it finds, seeds and restores every generator that a draw can use."""

import contextlib
import hashlib
import random
import secrets
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.helpers.fingerprints import behaviour_parts, fingerprint
from safegym.helpers.objects import Parts, is_a, is_generator, parts, walk
from safegym.helpers.validation import integer

SEED_LIMIT = 2**31  # what every library and C simulator accepts

# Threads that seeded and restored the global generators in turn could be handed the same noise twice.
_GLOBALS_LOCK = threading.RLock()


def _noise_parts(value: Any) -> Parts:
    if is_a(value, "stable_baselines3", "BaseAlgorithm"):
        return [*behaviour_parts(value), ("action_space", value.action_space)]
    if isinstance(value, gym.Space):
        generator = value.np_random  # made on first use, which would be too late to seed it
        if type(value) in (gym.spaces.Box, gym.spaces.Discrete):
            return [("_np_random", generator)]
    if isinstance(value, gym.envs.registration.EnvSpec):
        return ()
    if isinstance(value, gym.Env) and type(value).__module__.startswith("gymnasium.envs."):
        return [(name, part) for name, part in parts(value) if not isinstance(part, dict | list)]
    return parts(value)


def find_generators(root: object, name: str) -> dict[str, Any]:
    """Every generator in the attributes, closures and globals that `root` reaches, by path."""
    return {path: value for path, value in walk(root, name, _noise_parts) if is_generator(value)}


def _global_generators() -> dict[str, Any]:
    """The generators behind `np.random`, `random` and, if it is imported, `torch`."""
    found = {"np.random": np.random.random.__self__, "random": random.random.__self__}  # type: ignore[attr-defined]
    if hasattr(sys.modules.get("torch"), "default_generator"):
        found["torch"] = sys.modules["torch"].default_generator
        cuda = getattr(sys.modules["torch"], "cuda", None)
        if cuda is not None and cuda.is_initialized():
            found |= {f"torch.cuda.{index}": generator for index, generator in enumerate(cuda.default_generators)}
    return found


def _bits(generator: Any) -> Any:
    return getattr(generator, "bit_generator", generator)


def _reseed(generators: Iterable[Any], rng: np.random.Generator) -> None:
    """Give each generator a fresh stream in place, so that every holder of it sees the change."""
    for generator in generators:
        seed = int(rng.integers(2**63))
        if isinstance(generator, np.random.Generator | np.random.BitGenerator):
            bits = _bits(generator)
            bits.state = type(bits)(seed).state
        elif isinstance(generator, np.random.RandomState):
            generator.seed([seed >> 32, seed & 0xFFFFFFFF])
        elif isinstance(generator, random.Random):
            generator.seed(seed)
        else:
            generator.manual_seed(seed)


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator | np.random.BitGenerator):
        return _bits(generator).state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator | np.random.BitGenerator):
        _bits(generator).state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def positions(generators: dict[str, Any]) -> dict[str, object]:
    """For each generator, a value that changes when it is drawn from or seeded."""
    return {path: position(generator) for path, generator in generators.items()}


def position(generator: Any) -> object:
    """A value that changes when a generator is drawn from or seeded."""
    state = _state(generator)
    if isinstance(generator, random.Random):
        return hash(state[1])
    if isinstance(state, dict) and "inc" in state["state"]:  # PCG64, which is asked at every draw
        return state["state"]["state"], state["has_uint32"]
    return fingerprint(state)


def stream_of(generator: Any) -> object:
    """A value that two generators share if they got one seed a few draws ago."""
    state = _state(generator)
    if isinstance(state, tuple):  # a Mersenne Twister, whose table changes only every 624 draws
        return tuple(state[1][:624])
    if isinstance(state, dict):
        words = state["state"]
        return fingerprint(words.get("inc", words.get("key", words)))
    return generator.initial_seed()


@contextlib.contextmanager
def restoring(generators: Iterable[Any]) -> Iterator[None]:
    """Put `generators` back as they were when the block ends."""
    states = [(generator, _state(generator)) for generator in generators]
    try:
        yield
    finally:
        for generator, state in states:
            _restore(generator, state)


@contextlib.contextmanager
def borrowed_globals() -> Iterator[None]:
    """Have the global generators alone for a block, and leave them as they were."""
    with _GLOBALS_LOCK, restoring(_global_generators().values()):
        yield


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
        found = find_generators(env, "env") | self.held | _global_generators()
        first_paths = {id(generator): path for path, generator in reversed(found.items())}
        return {path: generator for path, generator in found.items() if first_paths[id(generator)] == path}

    def seed_outside(self, rng: np.random.Generator) -> None:
        """Seed the held generators, then the global ones, to which importing torch adds one."""
        _reseed([*self.held.values(), *_global_generators().values()], rng)

    def seed_env(self, env: object, rng: np.random.Generator, *, and_globals: bool = False) -> None:
        """Seed the generators that an env and its wrappers hold now."""
        _reseed((find_generators(env, "env") | (_global_generators() if and_globals else {})).values(), rng)

    def seed_all(self, env: object, seed: int) -> None:
        """Seed each generator by its path, so that one made later does not shift the others."""
        for path, generator in self.generators(env).items():
            _reseed([generator], np.random.default_rng([seed, *path.encode()]))

    def step_seeder(self, env: Any, seed: int) -> Callable[..., None]:
        """A function that seeds, from `seed` and its arguments, all that a step may draw from but `np_random`.

        Others may draw from those between two steps, so an episode can be replayed only if each step seeds them.
        """
        found = (find_generators(env, "env") | _global_generators()).values()
        others = [generator for generator in found if generator is not env.unwrapped._np_random]
        return lambda *labels: _reseed(others, np.random.default_rng([seed, *labels]))


class EpisodeSeeder:
    """Gives each episode of one env a seed, by putting generators in. The env is then reset with no seed.

    Args:
        passes_seed: Give the seed to `reset` as well, for an env that makes its generator anew from that argument.
    """

    def __init__(self, env: Any, noise: Noise, passes_seed: bool) -> None:
        self._base = env.unwrapped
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
            _put_in(generator, int.from_bytes(hashlib.blake2b(path, digest_size=32, key=key).digest()))
        return seed if self._passes_seed else None


def _put_in(generator: Any, entropy: int) -> None:
    """`_reseed` from 256 random bits, several times as fast for the commonest generators."""
    bits = _bits(generator)
    if type(bits) is np.random.PCG64:
        words: Any = {"state": entropy >> 128, "inc": entropy % 2**128 | 1}
        bits.state = {"bit_generator": "PCG64", "state": words, "has_uint32": 0, "uinteger": 0}
    elif isinstance(generator, np.random.RandomState | random.Random):
        generator.seed(entropy % 2**32)
    elif isinstance(bits, np.random.BitGenerator):
        bits.state = type(bits)(entropy).state
    else:
        generator.manual_seed(entropy % 2**63)


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for `reset`."""
    return int(rng.integers(SEED_LIMIT))


def checked_seed(seed: int | None) -> int:
    """`seed`, or fresh entropy small enough for any JSON reader to keep exactly."""
    return secrets.randbits(53) if seed is None else integer("seed", seed, 0)


def stream(seed: int, *labels: object) -> np.random.Generator:
    """The generator for one purpose. Different labels give independent streams, as `SeedSequence.spawn` does."""
    key = np.frombuffer(hashlib.sha256(repr(labels).encode()).digest()[:16], dtype="<u4")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key.tolist()))
