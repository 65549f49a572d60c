"""Choosing the calibration sample (N, M and q) from the fitted model alone. Any choice is valid; some are tight."""

import functools
from dataclasses import dataclass

import numpy as np

from safegym.bounds import spread
from safegym.numerics.binomial import cdf, complement, tolerated_hits, upper_bound
from safegym.validation import Array

LEVELS = (
    0.0002,
    0.0005,
    0.001,
    0.002,
    0.0035,
    0.006,
    0.01,
    0.02,
    0.035,
    0.06,
    0.1,
    0.17,
    0.27,
    0.4,
    0.55,
    0.7,
    0.85,
    0.95,
)
_INFLATIONS = np.concatenate([[0], np.geomspace(0.02, 2, 20), np.geomspace(3, 1001, 8)])
_RATE_EDGES = np.concatenate([np.geomspace(1e-5, 0.1, 13), np.linspace(0.2, 0.9, 8), [0.98]])


@dataclass(frozen=True)
class Design:
    """A calibration sample. `level` is q, `tolerated` is r, and `floor` the upper bound of a state with no exit."""

    n_states: int
    n_draws: int
    level: float
    tolerated: int
    floor: float


@functools.lru_cache(maxsize=4096)
def design_for(n_states: int, n_draws: int, level: float, state_fraction: float, confidence: float) -> Design | None:
    """The design with these sizes, or None if they are too few for the guarantee."""
    # A state whose bound is wrong is caught with probability q only, so only q(1 - φ) of scores may be cut off.
    tolerated = tolerated_hits(n_states, level * complement(state_fraction), complement(confidence))
    return None if tolerated < 0 else Design(n_states, n_draws, level, tolerated, float(upper_bound(0, n_draws, level)))


def _expected_risk(design: Design, rates: Array, weights: Array, all_or_nothing: float) -> float:
    """The mean certified risk to expect if the model is right.

    A rate of 0.3 may mean that each state has that risk, or that 30% of them always exit. Both are weighed.
    """
    risks = np.minimum(1, rates + design.floor + _INFLATIONS[:, None] * spread(rates))
    uppers = upper_bound(np.arange(design.n_draws + 1), design.n_draws, design.level)
    covered_exits = np.searchsorted(uppers, risks, side="right") - 1
    expected = 0.0
    for chance, uncovered in (
        (1 - all_or_nothing, 1 - cdf(covered_exits, design.n_draws, rates)),
        (all_or_nothing, rates * (risks < 1)),
    ):
        suffices = cdf(design.tolerated, design.n_states, np.clip(uncovered @ weights, 0, 1))
        expected += chance * float(np.diff(suffices, prepend=0) @ (risks @ weights))
    return expected


def best_design(
    sizes: list[tuple[int, int]],
    rates: Array,
    weights: Array,
    deterministic: bool,
    state_fraction: float,
    confidence: float,
) -> Design:
    """Of the affordable `sizes`, the design with the least expected risk, given the model's `rates` at some states."""
    if len(rates) == 0:
        rates, weights = np.zeros(1), np.ones(1)
    groups = np.unique(np.searchsorted(_RATE_EDGES, rates), return_inverse=True)[1]
    mass = np.bincount(groups, weights)
    means = np.clip(np.bincount(groups, weights * rates) / mass, 0, 1)
    designs = [design_for(*size, level, state_fraction, confidence) for size in sizes for level in LEVELS]
    return min(
        (design for design in designs if design),
        key=lambda design: _expected_risk(design, means, mass / mass.sum(), 0.9 if deterministic else 0.02),
    )
