"""The benchmarks' noise laws. Each is symmetric on its support."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Uniform:
    """Uniform on [low, high]."""

    low: float
    high: float

    def draw(self, rng: np.random.Generator, size: int | None) -> Any:
        return rng.uniform(self.low, self.high, size)

    def density(self, value: float) -> float:
        """The density on the support, up to a constant factor."""
        return 1.0


@dataclass(frozen=True)
class TruncatedNormal(Uniform):
    """Normal about 0, conditioned on [low, high]."""

    deviation: float

    def draw(self, rng: np.random.Generator, size: int | None) -> Any:
        ends = special.ndtr(self.low / self.deviation), special.ndtr(self.high / self.deviation)
        return self.deviation * special.ndtri(rng.uniform(*ends, size))

    def density(self, value: float) -> float:
        return float(np.exp(-0.5 * (value / self.deviation) ** 2))


@dataclass(frozen=True)
class SymmetricBeta(Uniform):
    """Beta(shape, shape), stretched to [low, high]."""

    shape: float

    def draw(self, rng: np.random.Generator, size: int | None) -> Any:
        return self.low + (self.high - self.low) * rng.beta(self.shape, self.shape, size)

    def density(self, value: float) -> float:
        return float(((value - self.low) * (self.high - value)) ** (self.shape - 1))
