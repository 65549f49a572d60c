"""Policies made of plain arrays."""

from collections.abc import Sequence

import numpy as np

from safegym.policies.base import Memory, Policy
from safegym.utils.validation import Array, show_state


class ConstantPolicy(Policy):
    """The same action in every state."""

    batched = pure = True

    def __init__(self, action: Array) -> None:
        self.action = action
        self.name = f"constant action {show_state(action)}"

    def act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        return np.repeat(self.action.astype(float)[:, None], len(observations), axis=1).T, None

    def essence(self) -> object:
        return self.action


class NetworkPolicy(Policy):
    """A tanh network evaluated with NumPy, its output clipped to [-1, 1]."""

    batched = pure = True

    def __init__(self, name: str, layers: Sequence[tuple[Array, Array]]) -> None:
        self.name = name
        self.layers = list(layers)

    def act(self, observations: Array, memory: Memory) -> tuple[Array, Memory]:
        values = np.asarray(observations, dtype=float)
        for weights, bias in self.layers[:-1]:
            values = np.tanh(values @ weights + bias)
        weights, bias = self.layers[-1]
        return np.clip(values @ weights + bias, -1, 1), None

    def essence(self) -> object:
        return self.layers
