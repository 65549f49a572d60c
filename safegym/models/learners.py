"""Fitting each family of scorer. Every size is capped, so time and memory stay bounded in any dimension."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from safegym.draws.samples import Examples
from safegym.models.scorers import ExitScorer, MarginScorer, Network
from safegym.models.trainer import train
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_MOST_FEATURES, _QUICK_FEATURES = 350, 70
_MOST_DEGREE = 8
_EXAMPLES_A_FEATURE, _MOST_COMPARED = 25, 15_000
_MOST_SPARSE_TERMS, _LEAST_SPARSE_DIMENSION = 16, 4
_LEAST_UPDATES, _MOST_PASSES = 300, 150
_ROUNDING = 1e-5  # of single precision, with some room, as a share of a clearance's spread

_Solver = Callable[[Array, Array], Array]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the fitting libraries: a poor fit loses the comparison, and needs no warning."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _inputs(states: Array, mixed: int = 1, pure: int = 1) -> Network:
    """A network with no layer yet. Its features: monomials up to degree `mixed`, then powers up to `pure`."""
    factors = range(states.shape[1] + 1)
    terms = list(itertools.combinations_with_replacement(factors, mixed))
    terms += [(factor,) * power for power in range(mixed + 1, pure + 1) for factor in factors[1:]]
    monomials = np.array([term + (0,) * (pure - len(term)) for term in terms])
    scale = states.std(axis=0)
    varies = scale > 1e-12 * np.abs(states).max(axis=0)
    return Network(states.mean(axis=0), np.where(varies, scale, 1.0), np.ascontiguousarray(monomials.T), ())


def _degrees(dimension: int, most_features: float) -> list[tuple[int, int]]:
    """The pairs (mixed, pure) to try. Where few products fit, powers of single coordinates still do."""
    pairs = [(degree, degree) for degree in range(1, _MOST_DEGREE + 1)]
    pairs += [(mixed, pure) for mixed in (1, 2) for pure in (3, 5, 7) if dimension > 3]
    sizes = {pair: math.comb(dimension + pair[0], pair[0]) + dimension * (pair[1] - pair[0]) for pair in pairs}
    return sorted((pair for pair in pairs if sizes[pair] <= most_features), key=sizes.__getitem__)


def _least_squares(features: Array, targets: Array) -> Array:
    gram = features.T @ features
    norms = np.sqrt(np.diag(gram)) + 1e-300
    ridged = gram / norms / norms[:, None] + 1e-11 * np.eye(len(gram))
    return np.asarray(np.linalg.solve(ridged, features.T @ targets / norms[:, None]) / norms[:, None])


def _sparse_least_squares(features: Array, targets: Array) -> Array:
    """Each target on the few features that clearly explain it. In many dimensions most couplings are absent."""
    from sklearn.linear_model import orthogonal_mp_gram

    count, width = features.shape
    norms = np.linalg.norm(features, axis=0) + 1e-300
    gram = features.T @ features / norms / norms[:, None]
    sizes = np.linalg.norm(targets, axis=0) + 1e-300
    solution = np.zeros((width, targets.shape[1]))
    for column, moments in enumerate(targets.T @ features / norms / sizes[:, None]):
        path = orthogonal_mp_gram(gram, moments, n_nonzero_coefs=min(width, _MOST_SPARSE_TERMS), return_path=True)
        path = np.column_stack([np.zeros(width), path])
        # The penalty is about what the best of so many useless features gains by chance.
        costs = count * np.log(np.maximum(1 - moments @ path, 1e-14)) + 2 * np.log(width) * (path != 0).sum(axis=0)
        solution[:, column] = path[:, costs.argmin()] * sizes[column] / norms
    return solution


def _changes(examples: Examples, safe_set: SafeSet) -> tuple[Array, Array]:
    """The states, and how far each clearance moved. Wild successors are clipped, and lost ones left out."""
    usable = np.isfinite(examples.clearances).all(axis=1)
    before = safe_set.clearances(examples.states[usable])
    reach = 2 * np.abs(before).max(axis=0)
    return examples.states[usable], np.clip(examples.clearances[usable] - before, -reach, reach)


def _with_heads(body: Network, states: Array, changes: Array, solve: _Solver) -> MarginScorer:
    """Fit the change of each clearance, then the size of its error, on the features of `body`."""
    features = np.column_stack([body.features(states), np.ones(len(states))])
    mean = solve(features, changes)
    errors = np.abs(changes - features @ mean)
    heads = np.hstack([mean, solve(features, errors)])
    least_spread = 0.15 * errors.mean(axis=0) + 1e-9 * np.abs(changes).mean() + 1e-300
    return MarginScorer(dataclasses.replace(body, layers=((heads[:-1], heads[-1]),)), least_spread)


def polynomial_margin(examples: Examples, safe_set: SafeSet, quick: bool = False) -> MarginScorer:
    """Regress on polynomials, raising the degree while that clearly lowers the error on unseen examples."""
    states, changes = _changes(examples, safe_set)
    every = slice(None, None, 1 + len(states) // _MOST_COMPARED * (examples.exited.mean() > 0.01))
    tried, tried_changes = states[every], changes[every]
    split = len(tried) * 3 // 4
    best: tuple[Network, _Solver] = _inputs(states), _least_squares
    least_error = np.inf
    # Where exits are common and coordinates few, other models do as well, and sooner.
    wanted = examples.exited.mean() < 0.05 or states.shape[1] > 2 * _LEAST_SPARSE_DIMENSION
    sparse = bool(wanted and states.shape[1] >= _LEAST_SPARSE_DIMENSION and not quick)
    for degrees in _degrees(states.shape[1], _QUICK_FEATURES if quick else _MOST_FEATURES):
        body = _inputs(states, *degrees)
        features = body.features(tried)
        dense = [_least_squares] * (features.shape[1] * _EXAMPLES_A_FEATURE <= len(states))
        for solve in (*dense, *[_sparse_least_squares] * sparse):
            residuals = tried_changes[split:] - features[split:] @ solve(features[:split], tried_changes[:split])
            error = np.log(np.mean(residuals**2, axis=0) + 1e-18 * np.mean(changes**2) + 1e-300).mean()
            if error < least_error - 0.001:
                best, least_error = (body, solve), error
    return _with_heads(best[0], states, changes, best[1])


def with_hazards(scorer: MarginScorer, examples: Examples, safe_set: SafeSet) -> MarginScorer:
    """The scorer with all faces counted, each by how often an error is as large as its clearance."""
    some = examples.rows(np.flatnonzero(np.isfinite(examples.clearances).all(axis=1))[:5000])
    outputs, faces = scorer.network(some.states), len(scorer.least_spread)
    errors = scorer.rooms(some.states, safe_set) - some.clearances / np.maximum(outputs[:, faces:], scorer.least_spread)
    shares = np.concatenate([np.linspace(0.999, 0.05, 20), np.geomspace(0.03, 1e-4, 8)])
    knots, first = np.unique(np.quantile(errors, 1 - shares), return_index=True)
    # Past the largest error the hazard still falls, so that far faces are told apart.
    beyond = knots[-1] + np.array([0.5, 2, 1000])
    hazards = np.append(-np.log1p(-shares[first]), [1e-6, 1e-8, 0])
    return dataclasses.replace(scorer, hazards=np.array([np.append(knots, beyond), hazards]))


def trained_network(
    states: Array, targets: Array, rng: np.random.Generator, *, classify: bool, updates: int, **options: Any
) -> Network:
    """A network on the standardised state. The other arguments are those of `train`."""
    body = _inputs(states)
    updates = min(updates, max(_LEAST_UPDATES, _MOST_PASSES * len(states) // 256))
    return dataclasses.replace(
        body, layers=train(body.features(states), targets, rng, classify=classify, updates=updates, **options)
    )


def first_output(network: Network) -> ExitScorer:
    """A scorer from the first output of a network whose others only helped to train it."""
    weights, bias = network.layers[-1]
    return ExitScorer(dataclasses.replace(network, layers=(*network.layers[:-1], (weights[:, :1].copy(), bias[:1]))))


def least_margins(examples: Examples) -> Array | None:
    """How near each draw came to a face of the safe set or to the condition, where either has a margin."""
    columns = (
        examples.clearances if examples.margins is None else np.column_stack([examples.clearances, examples.margins])
    )
    return np.nan_to_num(columns.min(axis=1), nan=-1e300) if columns.shape[1] else None


def network_ranks(states: Array, margins: Array, rng: np.random.Generator, **options: Any) -> ExitScorer:
    """Regress the rank of each draw's margin, which tells the states that come near failing before any does."""
    _, places, counts = np.unique(margins, return_inverse=True, return_counts=True)
    ranks = ((np.cumsum(counts) - counts / 2) / len(margins))[places]
    return ExitScorer(trained_network(states, np.log(ranks) + 1, rng, classify=False, **options))


def _linear_faces(examples: Examples) -> Array:
    """For each face, whether the clearance reached is exactly linear in the state.

    Such are the limits on a position whose step is its speed times the time step.
    """
    if len(examples.states) < _EXAMPLES_A_FEATURE * (examples.states.shape[1] + 1):
        return np.zeros(examples.clearances.shape[1], dtype=bool)
    features = _inputs(examples.states).features(examples.states)
    errors = examples.clearances - features @ _least_squares(features, examples.clearances)
    return np.asarray(np.abs(errors).max(axis=0) < _ROUNDING * examples.clearances.std(axis=0))


def _with_edges(scorer: ExitScorer, states: Array, clearances: Array) -> ExitScorer:
    """The scorer with units added that make its score plunge where one of some linear clearances is negative."""
    inputs = dataclasses.replace(scorer.network, layers=()).features(states)
    edges = _least_squares(inputs, clearances) / clearances.std(axis=0)
    (first, first_bias), (second, second_bias), (last, last_bias) = scorer.network.layers
    layers = (
        (np.hstack([first, -edges / _ROUNDING]), np.append(first_bias, np.zeros(edges.shape[1]))),
        (linalg.block_diag(second, np.ones((edges.shape[1], 1))), np.append(second_bias, 0)),
        (np.vstack([last, [[-1]]]), last_bias),
    )
    return ExitScorer(dataclasses.replace(scorer.network, layers=layers))


def network_exits(examples: Examples, rng: np.random.Generator, updates: int) -> ExitScorer:
    """Classify exits with a small ReLU network. It needs no margin and no shape of the noise.

    Where there is a margin, the network also learns near misses and far exits, which steadies its features.
    Training would blur an edge that is known exactly, so it learns only what such edges leave open.
    """
    usable = examples.rows(np.flatnonzero(np.isfinite(examples.clearances).all(axis=1)))
    linear = _linear_faces(usable)
    left_open = examples.rows(np.flatnonzero(~(examples.clearances[:, linear] < 0).any(axis=1)))
    if not (linear.any() and left_open.exited.any()):
        return _classifier(examples, rng, updates)
    left_open = dataclasses.replace(left_open, clearances=left_open.clearances[:, ~linear])
    return _with_edges(_classifier(left_open, rng, updates), usable.states, usable.clearances[:, linear])


def _classifier(examples: Examples, rng: np.random.Generator, updates: int) -> ExitScorer:
    labels, margins = [~examples.exited], least_margins(examples)
    if margins is not None:
        shares = np.minimum(examples.exited.mean() * np.array([0.4, 0.7, 1.4, 2, 3]), 0.9)
        labels += [margins > edge for edge in np.unique(np.quantile(margins, shares, method="lower"))]
    return first_output(trained_network(examples.states, np.column_stack(labels), rng, classify=True, updates=updates))
