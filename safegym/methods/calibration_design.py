"""Choosing the calibration sample (N, M and q) from the fitted model alone. Any choice is valid; some are tight."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from safegym.helpers.validation import Array
from safegym.risk_models.bounds import spread
from safegym.sampling.samples import Examples
from safegym.statistics.binomial import cdf, complement, tolerated_hits, upper_bound

LEVELS = (2e-4, 5e-4, 1e-3, 2e-3, 3.5e-3, 6e-3, 0.01, 0.02, 0.035, 0.06, 0.1, 0.17, 0.27, 0.4, 0.55, 0.7, 0.85, 0.95)
_ALL_OR_NOTHING = 0.999
_USUAL_CORRELATION = 0.25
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


def error_correlation(examples: Examples, rates: Array) -> float:
    """How alike the model's errors are on two draws from one state.

    A rate of 0.3 may mean that each state has that risk (0), or that 30% of the states always exit (1).
    """
    errors = examples.exited - rates
    first = np.flatnonzero((examples.states[1:] == examples.states[:-1]).all(axis=1))
    products, apart = errors[first] * errors[first + 1], (errors[first] ** 2 + errors[first + 1] ** 2).sum() / 2
    together = products.sum() + np.linalg.norm(products)  # a standard error more: too low a guess costs far more
    return float((together + _USUAL_CORRELATION) / (apart + 1)) if examples.exited.any() else 0.0


def _tails(n_draws: int, rates: Array, correlation: float) -> Array:
    """P(more than k exits) for each k from 0 (a row) and each rate (a column), by the beta-binomial law."""
    exits, size = np.arange(n_draws + 1)[:, None], 1 / np.clip(correlation, 1e-6, _ALL_OR_NOTHING) - 1
    shares = np.clip(rates, 1e-12, 1 - 1e-12)
    logs = special.betaln(exits + size * shares, n_draws - exits + size * (1 - shares))
    masses = special.softmax(logs - special.betaln(exits + 1, n_draws - exits + 1), axis=0)
    return np.asarray(np.maximum(0, 1 - masses.cumsum(axis=0)))


def _expected_risk(design: Design, rates: Array, weights: Array, tails: Array) -> float:
    """The mean certified risk to expect if exits follow `tails`."""
    risks = np.minimum(1, rates + design.floor + _INFLATIONS[:, None] * spread(rates))
    uppers = upper_bound(np.arange(design.n_draws + 1), design.n_draws, design.level)
    uncovered = np.take_along_axis(tails, np.searchsorted(uppers, risks, side="right") - 1, axis=0)
    suffices = cdf(design.tolerated, design.n_states, np.clip(uncovered @ weights, 0, 1))
    return float(np.diff(suffices, prepend=0) @ (risks @ weights))


def best_design(
    sizes: list[tuple[int, int]],
    rates: Array,
    weights: Array,
    correlation: float,
    state_fraction: float,
    confidence: float,
) -> Design:
    """Of the affordable `sizes`, the design with the least expected risk, given the model's `rates` at some states."""
    if len(rates) == 0:
        rates, weights = np.zeros(1), np.ones(1)
    groups = np.unique(np.searchsorted(_RATE_EDGES, rates), return_inverse=True)[1]
    mass = np.bincount(groups, weights)
    means = np.clip(np.bincount(groups, weights * rates) / mass, 0, 1)
    risks: dict[Design, float] = {}
    for n_states, n_draws in sizes:
        # The worst case gets a little weight, since the correlation is only an estimate.
        cases = [(0.98, _tails(n_draws, means, correlation)), (0.02, _tails(n_draws, means, _ALL_OR_NOTHING))]
        for design in filter(None, (design_for(n_states, n_draws, q, state_fraction, confidence) for q in LEVELS)):
            risks[design] = sum(p * _expected_risk(design, means, mass / mass.sum(), tails) for p, tails in cases)
    return min(risks, key=risks.__getitem__)
