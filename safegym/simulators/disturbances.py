"""Noise on an observation or an action."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safegym.errors import ArgumentError
from safegym.utils.validation import Array, floats


def checked_scale(scale: ArrayLike, space: gym.Space[Any], name: str = "scale") -> Array:
    """The size of noise on a space: a probability if it is Discrete, and else a deviation."""
    values = floats(name, scale)
    if isinstance(space, gym.spaces.Discrete):
        if values.ndim or not 0 <= values <= 1:
            raise ArgumentError(f"{name}={scale!r} is not allowed: on {space}, give a probability from 0 to 1.")
    elif not (isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        raise ArgumentError(
            f"Noise needs a Discrete space or a Box of floats, not {space}. "
            "Use Gymnasium's AddWhiteNoise for images, and TransformObservation or TransformAction otherwise."
        )
    elif values.shape not in ((), space.shape) or not (np.isfinite(values) & (values >= 0)).all():
        raise ArgumentError(
            f"{name}={scale!r} is not allowed: give a deviation of 0 or more, or an array of shape {space.shape}."
        )
    return values


def disturbed(value: Any, scale: Array, space: Any, rng: np.random.Generator) -> Any:
    """A value with noise of that size, within its space."""
    if isinstance(space, gym.spaces.Discrete):
        return int(space.start + rng.integers(space.n)) if rng.random() < scale.item() else value
    return (value + scale * rng.standard_normal(space.shape)).clip(space.low, space.high).astype(space.dtype)
