"""Training a small ReLU network with Adam.

scikit-learn's networks take several times as long at this size, and swallow Ctrl-C.
"""

import itertools
import math

import numpy as np
from scipy import special

from safegym.utils.validation import Array

_BATCH = 256


def _layers(flat: Array, sizes: list[int]) -> list[tuple[Array, Array]]:
    """Views of one flat array as weights and biases, so that an update is a few large operations."""
    layers, used = [], 0
    for inputs, outputs in itertools.pairwise(sizes):
        block = flat[used : used + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
        layers.append((block[:-1], block[-1]))
        used += block.size
    return layers


def train(
    inputs: Array,
    targets: Array,
    rng: np.random.Generator,
    *,
    classify: bool,
    updates: int,
    hidden: tuple[int, ...] = (48, 48),
    decay: float = 0.005,
    blur: float = 0.0,
    step_size: float = 0.03,
) -> tuple[tuple[Array, Array], ...]:
    """The weights and biases of each layer.

    Args:
        inputs, targets: One standardised example a row.
        classify: Whether the outputs are log-odds of the targets, as against their means.
        decay: How much of each weight is lost in an update, as a share of the step size.
        blur: The deviation of noise that is added to the inputs, which smooths a fit to few examples.
        step_size: Adam's, at its greatest.
    """
    inputs, targets = inputs.astype(np.float32), targets.astype(np.float32).reshape(len(inputs), -1)
    sizes = [inputs.shape[1], *hidden, targets.shape[1]]
    values = np.zeros(sum((a + 1) * b for a, b in itertools.pairwise(sizes)), dtype=np.float32)
    gradient, mean, square = (np.zeros_like(values) for _ in range(3))
    layers, slopes = _layers(values, sizes), _layers(gradient, sizes)
    for weights, bias in layers:
        reach = math.sqrt(6 / sum(weights.shape))
        weights[:], bias[:] = rng.uniform(-reach, reach, weights.shape), rng.uniform(-reach, reach, bias.shape)
    noise = blur * rng.standard_normal((16 * _BATCH, inputs.shape[1]), dtype=np.float32) if blur else None
    ones = np.ones(_BATCH, dtype=np.float32)
    zeros = [np.zeros((_BATCH, size), dtype=np.float32) for size in hidden]  # thrice as quick to compare with as 0
    for update in range(1, updates + 1):
        rows = rng.integers(len(inputs), size=_BATCH)
        activations = [inputs.take(rows, axis=0)]
        if noise is not None:
            activations[0] += noise[update * 61 % (15 * _BATCH) :][:_BATCH]
        for (weights, bias), zero in itertools.zip_longest(layers, zeros):
            output = activations[-1] @ weights
            output += bias
            activations.append(output if zero is None else np.maximum(output, zero, out=output))
        error = (special.expit(output) if classify else output) - targets.take(rows, axis=0)
        for index in reversed(range(len(layers))):
            np.matmul(activations[index].T, error, out=slopes[index][0])
            np.matmul(ones, error, out=slopes[index][1])
            if index:
                error = error @ layers[index][0].T
                error *= activations[index] > 0
        gradient += 1e-12  # a dead unit's moments would else become denormal, and slow
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = step_size * min(update / 30, 1) * (0.51 + 0.5 * math.cos(math.pi * update / updates))
        values *= 1 - rate * decay
        values -= rate * mean / (np.sqrt(square) + 1e-6)
    return tuple((weights.astype(float), bias.astype(float)) for weights, bias in layers)
