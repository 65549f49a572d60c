"""Choosing a risk model on the fitting data. The guarantee does not depend on the choice; its tightness does."""

from collections.abc import Iterator

import numpy as np

from safegym.helpers.validation import Array
from safegym.risk_models import fitting
from safegym.risk_models.bounds import RiskModel, in_blocks
from safegym.risk_models.scorers import NoScorer, Scorer
from safegym.safety.sets import SafeSet
from safegym.sampling.samples import Examples
from safegym.statistics.binomial import upper_bound

_HELD_OUT = 0.25
_LEAST_EXAMPLES = 40
_LEAST_FOR_NETWORKS = 2000
_LEAST_EXITS_FOR_CLASSIFIERS = 8
_CAUTION = 0.8  # the confidence at which each stretch of the link bounds its exit rate
_ENOUGH_EXITS = 100  # among the held-out examples, for the best of them to be taken at its word


def fit_link(scores: Array, exited: Array, cautious: bool) -> tuple[list[float], list[float]]:
    """A falling map from score to exit rate, as knots and rates.

    A calibrated bound may miss a few states, and must not spend that allowance on the dangerous ones. So a
    cautious link bounds each rate from above, and carries it on past the last state where it was seen.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    values, groups, counts = np.unique(
        np.nan_to_num(scores, nan=-1e300, posinf=1e300, neginf=-1e300), return_inverse=True, return_counts=True
    )
    if len(values) == 0:
        return [0.0], [0.0]
    exits = np.bincount(groups, exited)
    edges = isotonic_regression(exits / counts, weights=counts, increasing=False).blocks
    hits, sizes = np.add.reduceat(exits, edges[:-1]), np.add.reduceat(counts, edges[:-1])
    ranked, ends = np.repeat(values, counts), np.cumsum(sizes)
    shift = 5 + 0.3 * np.sqrt(exits.sum()) if cautious else 0  # counted in examples, toward the safe side
    rates = upper_bound(hits, sizes, _CAUTION) if cautious else (hits + 0.25) / (sizes + 0.5)
    ranks = np.where(hits == sizes, ends - 1, ends - sizes / 2) + shift
    if len(sizes) > 1 and hits[-1] == 0:
        ranks[-1] = ends[-2] + min(sizes[-2] / 2, sizes[-1] / 2) + 2 * shift
        if cautious and sizes[-1] > 4 * exits.sum():
            # A flexible model has pulled the exits that it saw out of this stretch, so its near end is trusted less.
            near = upper_bound(0, exits.sum(), _CAUTION)
            ranks = np.append(ranks, ranks[-1] + exits.sum() * np.array([1, 2]))
            rates = np.concatenate([rates[:-1], [near, near, rates[-1]]])
            edges = np.append(edges, [edges[-1]] * 2)
    # A knot stays within reach of its own stretch, which matters when many states share a score.
    knots = ranked[np.minimum(ranks.astype(int), len(ranked) - 1)]
    knots = np.where(counts[edges[1:] - 1] > 2 * shift + 1, np.minimum(knots, values[edges[1:] - 1]), knots)
    # Where a scorer splits the examples cleanly, the safe stretch has few scores, and must not lose them to the shift.
    knots[:-1] = np.where(knots[:-1] < values[-1], knots[:-1], values[edges[1:-1] - 1].clip(max=values[-2:][0]))
    knots, first = np.unique(np.maximum.accumulate(knots), return_index=True)
    return knots.tolist(), np.minimum.accumulate(rates)[first].tolist()


def _candidates(
    train: Examples, safe_set: SafeSet, rng: np.random.Generator
) -> Iterator[tuple[str, Scorer, Array | None]]:
    """Scorers from the simplest on, each with scores of its training states if those must be given apart."""
    large = len(train.states) >= _LEAST_FOR_NETWORKS
    if train.clearances.shape[1] and np.isfinite(train.clearances).all(axis=1).sum() >= _LEAST_EXAMPLES / 2:
        yield "polynomial model of the margin", fitting.polynomial_margin(train, safe_set), None
        if large and train.exited.sum() >= _LEAST_EXITS_FOR_CLASSIFIERS:
            yield "network model of the margin", fitting.network_margin(train, safe_set, rng), None
    margins = fitting.least_margins(train)
    if large and train.margins is not None and margins is not None:
        yield "network model of the condition's margin", fitting.network_ranks(train.states, margins, rng), None
    if _LEAST_EXITS_FOR_CLASSIFIERS <= train.exited.sum() <= len(train.exited) - _LEAST_EXITS_FOR_CLASSIFIERS:
        if large:
            yield "network model of exits", fitting.network_exits(train, rng), None
        yield "forest model of exits", *fitting.forest_exits(train, rng)


def _losses(model: RiskModel, examples: Examples, safe_set: SafeSet) -> Array:
    rates = np.clip(model.estimates(examples.states, safe_set), 1e-6, 1 - 1e-6)
    return np.asarray(-np.log(np.where(examples.exited, rates, 1 - rates)))


def fit_risk_model(examples: Examples, safe_set: SafeSet, rng: np.random.Generator) -> tuple[RiskModel, str]:
    """The model that best predicts held-out exits, and its name."""
    count = len(examples.states)
    best: tuple[str, Scorer, Array] = "constant", NoScorer(), np.zeros(count)
    if count >= _LEAST_EXAMPLES and examples.exited.any() and examples.states.shape[1]:
        # The end is held out, not a random part, because neighbouring examples may share an episode.
        split = int(count * (1 - _HELD_OUT))
        train, held_out = examples.rows(slice(split)), examples.rows(slice(split, None))
        best_losses, doubt = None, held_out.exited.sum() < _ENOUGH_EXITS
        with fitting.quietly():
            for name, scorer, apart in _candidates(train, safe_set, rng):
                scores = in_blocks(scorer, examples.states, safe_set)
                if apart is not None:
                    scores[:split] = apart
                losses = _losses(RiskModel(scorer, *fit_link(scores[:split], train.exited, False)), held_out, safe_set)
                gains = None if best_losses is None else best_losses - losses
                # With few exits a later model must win by more than chance: the simpler ones generalise better.
                if gains is None or gains.mean() > doubt * gains.std() / np.sqrt(len(gains)):
                    best, best_losses = (name, scorer, scores), losses
    return RiskModel(best[1], *fit_link(best[2], examples.exited, True)), best[0]
