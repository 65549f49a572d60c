"""Choosing the calibration sample (N, M and q) from the fitted model alone. Any choice is valid; some are tight."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from safegym.draws.samples import Examples
from safegym.models.bounds import RiskModel, spread
from safegym.problem.sets import SafeSet
from safegym.stats.binomial import cdf, complement, tolerated_hits, upper_bound
from safegym.utils.validation import Array

LEVELS: tuple[float, ...] = (2e-4, 5e-4, 1e-3, 2e-3, 3.5e-3, 6e-3, 0.01, 0.02, 0.035, 0.045, 0.06, 0.08, 0.1, 0.13)
LEVELS += (0.17, 0.22, 0.27, 0.33, 0.4, 0.55, 0.7, 0.85, 0.95)
# In a retest, one state in 40 gets 16 times its draws again, and an upper bound at this level.
_STATES_A_RETEST, RETEST_FACTOR, RETEST_LEVEL = 40, 16, 0.8
_ALL_OR_NOTHING = 0.999
_NUDGE = 0.042  # how far a model may misplace an edge, in deviations of each coordinate, divided by their number
_PRESUMED_ERROR = 20  # a model's summed squared error on its examples, from their luck alone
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
    retested: int = 0  # how many states get a second, larger sample


@dataclass(frozen=True)
class RateGroups:
    """The states in groups: each one's share of them, the model's cautious estimate, and the exit rate to expect."""

    shares: Array
    estimates: Array
    rates: Array

    @staticmethod
    def single(rate: float) -> "RateGroups":
        """All states at one rate."""
        return RateGroups(np.ones(1), np.array([rate]), np.array([rate]))


@functools.lru_cache(maxsize=4096)
def design_for(
    n_states: int, n_draws: int, level: float, state_fraction: float, confidence: float, retest: bool = False
) -> Design | None:
    """The design that takes as many draws as these sizes, or None if they are too few for the guarantee."""
    retested = n_states // (_STATES_A_RETEST + RETEST_FACTOR) if retest else 0
    n_states -= retested * RETEST_FACTOR
    # A state whose bound is wrong is caught with this probability only, so only that share of 1 - φ may be cut off.
    caught = level * RETEST_LEVEL if retested else level
    tolerated = tolerated_hits(n_states, caught * complement(state_fraction), complement(confidence))
    if tolerated < 0:
        return None
    return Design(n_states, n_draws, level, tolerated, float(upper_bound(0, n_draws, level)), retested)


def error_correlation(model: RiskModel, examples: Examples, safe_set: SafeSet, rng: np.random.Generator) -> float:
    """How alike the model's errors are expected to be on two draws from one state.

    A rate of 0.3 may mean that each state has that risk (0), or that 30% of the states always exit (1). A model errs
    the more, the fewer exits it has learned from, and the more steeply its estimate changes. Measuring this on pairs
    of draws is so noisy that it would toss the design about from seed to seed.
    """
    if not examples.exited.any():
        return 0.0
    rates, typical = model.estimates(examples.states, safe_set), examples.weights > 0
    states, variances = examples.states[typical], rates * (1 - rates)
    nudges = _NUDGE / max(states.shape[1], 1) * states.std(axis=0) * rng.standard_normal(states.shape)
    changes = model.estimates(states + nudges, safe_set) - rates[typical]
    steepness = np.sum(changes**2) / (variances[typical].sum() + 1e-9)
    return min(1.0, float(steepness + _PRESUMED_ERROR / (variances.sum() + _PRESUMED_ERROR)))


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


def _expected_risk(design: Design, groups: RateGroups, correlation: float, tails: Callable[[int], Array]) -> float:
    """The mean certified risk to expect, if the exits in a number of draws follow `tails` of that number."""
    risks = np.minimum(1, groups.estimates + design.floor + _INFLATIONS[:, None] * spread(groups.estimates))

    def at_most(count: int, chances: Array) -> Array:
        return cdf(count, design.n_states, np.clip(chances @ groups.shares, 0, 1))

    uncovered = _uncovered(design.n_draws, design.level, risks, tails(design.n_draws))
    suffices = at_most(design.tolerated, uncovered)
    if design.retested:
        more = RETEST_FACTOR * design.n_draws
        # A state that fails its retest is near the edge, or as far past it as the model errs.
        both = special.ndtr(special.ndtri(design.level) + np.sqrt(max(correlation, 0) * design.n_draws) / 2)
        twice = np.minimum(uncovered, both * _uncovered(more, RETEST_LEVEL, risks, tails(more)))
        suffices = np.maximum(suffices, at_most(design.tolerated, twice) * at_most(design.retested, uncovered))
    return float(np.diff(suffices, prepend=0) @ (risks @ groups.shares))


def rate_groups(examples: Examples, estimates: Array, deterministic: bool) -> RateGroups:
    """The examples, grouped by the model's `estimates` at their states.

    Where there is no noise, a model bends its edge round its own examples, whose exits then understate fresh ones.
    """
    if not len(estimates):
        return RateGroups.single(0.0)
    groups = np.unique(np.searchsorted(_RATE_EDGES, estimates), return_inverse=True)[1]
    sizes, mass = np.bincount(groups), np.bincount(groups, examples.weights)
    means = np.clip(np.bincount(groups, estimates) / sizes, 0, 1)
    seen = (np.bincount(groups, examples.exited) + 0.5) / sizes
    return RateGroups(mass / mass.sum(), means, means if deterministic else np.minimum(means, seen))


def best_design(
    sizes: list[tuple[int, int]],
    groups: RateGroups,
    correlation: float,
    state_fraction: float,
    confidence: float,
    can_retest: bool = False,
    begun: tuple[int, int] | None = None,
) -> Design:
    """Of the affordable `sizes`, the design with the least expected risk. It keeps to a sample that was `begun`."""
    tails = functools.cache(functools.partial(_tails, rates=groups.rates, correlation=correlation))
    choices = itertools.product(sizes, LEVELS, (False, True) if can_retest else (False,))
    found = (design_for(*size, level, state_fraction, confidence, retest) for size, level, retest in choices)
    designs = [design for design in found if design]
    if begun:
        alike = [design for design in designs if design.n_draws == begun[1]]
        in_one_wave = [design for design in alike if design.n_states == begun[0]]
        designs = in_one_wave or [design for design in alike if not design.retested] or designs
    return min(designs, key=lambda design: _expected_risk(design, groups, correlation, tails))
