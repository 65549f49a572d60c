"""The vehicle interface that the scenarios are written against."""

from abc import ABC, abstractmethod

import numpy as np

from safegym.utils.validation import Array

TICK = 0.05  # seconds
KMH = 3.6  # km/h in one m/s


class Road(ABC):
    """Cars in one straight lane. The first obeys a pedal; a second, ahead of it, holds its speed.

    Positions (m) and speeds (m/s) have one row a car. The first car's position is its front bumper and the
    second's its rear, so their difference is the gap.
    """

    exclusive = False
    position_tolerance = speed_tolerance = 0.0

    @abstractmethod
    def place(self, positions: Array, speeds: Array) -> tuple[Array, Array]:
        """Put the cars in a state, and return the state measured."""

    @abstractmethod
    def tick(self, positions: Array, speeds: Array, pedal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Advance by `TICK` from the state last returned. A pedal above 0 is throttle, below 0 brake."""

    def close(self) -> None:  # noqa: B027 (the model holds nothing)
        """Release the road."""
