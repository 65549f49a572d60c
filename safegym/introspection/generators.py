"""Finding, seeding and restoring the random generators that an object can reach."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.introspection.fingerprints import behaviour_parts, fingerprint
from safegym.introspection.objects import Parts, is_generator, parts, walk
from safegym.utils.classes import is_a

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


def global_generators() -> dict[str, Any]:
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


def reseed(generators: Iterable[Any], rng: np.random.Generator) -> None:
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


def seed_from_entropy(generator: Any, entropy: int) -> None:
    """`reseed` from 256 random bits, several times as fast for the commonest generators."""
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
    with _GLOBALS_LOCK, restoring(global_generators().values()):
        yield
