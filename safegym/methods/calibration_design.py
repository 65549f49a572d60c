"""Choosing the calibration sample (N, M and q) from the fitted model alone. Any choice is valid; some are tight."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from safegym.helpers.validation import Array
from safegym.risk_models.bounds import spread
from safegym.sampling.samples import Examples
from safegym.statistics.binomial import cdf, complement, tolerated_hits, upper_bound

LEVELS = (2e-4, 5e-4, 1e-3, 2e-3, 3.5e-3, 6e-3, 0.01, 0.02, 0.035, 0.06, 0.1, 0.17, 0.27, 0.4, 0.55, 0.7, 0.85, 0.95)
RISKY = 0.002  # a state whose estimate is above this may get more draws
_BOOSTS = (1, 3, 8)
_ALL_OR_NOTHING = 0.999
_USUAL_CORRELATION, _SLIGHT_CORRELATION = 0.25, 0.005
_INFLATIONS = np.concatenate([[0], np.geomspace(0.02, 2, 40), np.geomspace(3, 1001, 8)])
_RATE_EDGES = np.concatenate([np.geomspace(1e-5, 0.1, 13), np.linspace(0.2, 0.9, 8), [0.98]])


@dataclass(frozen=True)
class Design:
    """A calibration sample. `level` is q, `tolerated` is r, and `floor` the upper bound of a state with no exit."""

    n_states: int
    n_draws: int
    level: float
    tolerated: int
    floor: float
    boost: int = 1  # how many times `n_draws` a risky state gets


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
    error = float(np.linalg.norm(products))
    if products.sum() < 2 * error < 0.08 * apart:  # many pairs show none, and their own noise would mislead
        return _SLIGHT_CORRELATION
    together = products.sum() + error / 3  # a little more: too low a guess costs more than too high
    return float((together + _USUAL_CORRELATION) / (apart + 1)) if examples.exited.any() else 0.0


def _tails(n_draws: int, rates: Array, correlation: float) -> Array:
    """P(more than k exits) for each k from 0 (a row) and each rate (a column), by the beta-binomial law."""
    exits, size = np.arange(n_draws + 1)[:, None], 1 / np.clip(correlation, 1e-6, _ALL_OR_NOTHING) - 1
    shares = np.clip(rates, 1e-12, 1 - 1e-12)
    logs = special.betaln(exits + size * shares, n_draws - exits + size * (1 - shares))
    masses = special.softmax(logs - special.betaln(exits + 1, n_draws - exits + 1), axis=0)
    return np.asarray(np.maximum(0, 1 - masses.cumsum(axis=0)))


def _uncovered(n_draws: int, level: float, risks: Array, tails: Array) -> Array:
    """About the chance that a state's randomised upper bound is above each of `risks`, if its exits follow `tails`."""
    covered = np.interp(risks, _uppers(n_draws, level), np.arange(n_draws + 1))  # exits, with a fraction of the next
    whole = np.minimum(covered.astype(int), n_draws - 1)
    fewer, more = (np.take_along_axis(tails, exits, axis=0) for exits in (whole, whole + 1))
    return np.asarray(fewer + (covered - whole) * (more - fewer))


@functools.lru_cache(maxsize=1024)
def _uppers(n_draws: int, level: float) -> Array:
    return upper_bound(np.arange(n_draws + 1), n_draws, level)


def _expected_risk(design: Design, rates: Array, weights: Array, tails: Callable[[int], Array]) -> float:
    """The mean certified risk to expect, if the exits in a number of draws follow `tails` of that number."""
    risks = np.minimum(1, rates + design.floor + _INFLATIONS[:, None] * spread(rates))
    uncovered = _uncovered(design.n_draws, design.level, risks, tails(design.n_draws))
    if design.boost > 1:
        more = design.boost * design.n_draws
        uncovered = np.where(rates > RISKY, _uncovered(more, design.level, risks, tails(more)), uncovered)
    suffices = cdf(design.tolerated, design.n_states, np.clip(uncovered @ weights, 0, 1))
    return float(np.diff(suffices, prepend=0) @ (risks @ weights))


def best_design(
    sizes: list[tuple[int, int]],
    rates: Array,
    weights: Array,
    correlation: float,
    state_fraction: float,
    confidence: float,
    boosted: bool = False,
) -> Design:
    """Of the affordable `sizes`, the design with the least expected risk, given the model's `rates` at some states.

    With `boosted`, risky states may get more draws, which are paid for with fewer states.
    """
    rates, weights = (rates[weights > 0], weights[weights > 0]) if len(rates) else (np.zeros(1), np.ones(1))
    groups = np.unique(np.searchsorted(_RATE_EDGES, rates), return_inverse=True)[1]
    mass = np.bincount(groups, weights)
    means, shares = np.clip(np.bincount(groups, weights * rates) / mass, 0, 1), mass / mass.sum()
    risky = float(shares[means > RISKY].sum())
    # The worst case gets a little weight, since the correlation is only an estimate.
    cases = [
        (weight, functools.cache(functools.partial(_tails, rates=means, correlation=alike)))
        for weight, alike in ((0.997, correlation), (0.003, _ALL_OR_NOTHING))
    ]
    risks: dict[Design, float] = {}
    for (n_states, n_draws), boost in itertools.product(sizes, _BOOSTS if boosted and 0 < risky < 1 else (1,)):
        fewer = int(n_states / (1 + (boost - 1) * risky))
        for plain in filter(None, (design_for(fewer, n_draws, q, state_fraction, confidence) for q in LEVELS)):
            design = replace(plain, boost=boost)
            risks[design] = sum(weight * _expected_risk(design, means, shares, tails) for weight, tails in cases)
    return min(risks, key=risks.__getitem__)
