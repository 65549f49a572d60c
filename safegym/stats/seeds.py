"""Seeds, and independent random generators for each purpose."""

import hashlib
import secrets

import numpy as np

from safegym.utils.validation import integer

SEED_LIMIT = 2**31  # what every library and C simulator accepts


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for `reset`."""
    return int(rng.integers(SEED_LIMIT))


def checked_seed(seed: int | None) -> int:
    """`seed`, or fresh entropy small enough for any JSON reader to keep exactly."""
    return secrets.randbits(53) if seed is None else integer("seed", seed, 0)


def rng_for(seed: int, *labels: object) -> np.random.Generator:
    """The generator for one purpose. Different labels give independent streams, as `SeedSequence.spawn` does."""
    key = np.frombuffer(hashlib.sha256(repr(labels).encode()).digest()[:16], dtype="<u4")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key.tolist()))
