"""The link: a falling map from a model's score to an exit rate, as knots and rates."""

import numpy as np

from safegym.stats.binomial import upper_bound
from safegym.utils.validation import Array

_CAUTION = 0.8  # the confidence at which each stretch of the link bounds its exit rate


def fit_link(scores: Array, exited: Array, cautious: bool) -> tuple[list[float], list[float]]:
    """The link that these examples show.

    A calibrated bound may miss a few states, and must not spend that allowance on the dangerous ones. So a
    cautious link bounds each rate from above, and carries it on past the last state where it was seen.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    values, groups, counts = np.unique(scores, return_inverse=True, return_counts=True)
    if len(values) == 0:
        return [0.0], [0.0]
    exits = np.bincount(groups, exited)
    edges = isotonic_regression(exits / counts, weights=counts, increasing=False).blocks
    hits, sizes = np.add.reduceat(exits, edges[:-1]), np.add.reduceat(counts, edges[:-1])
    ranked, ends = np.repeat(values, counts), np.cumsum(sizes)
    shift = 5 + 0.3 * np.sqrt(min(exits.sum(), 1000)) if cautious else 0  # counted in examples, toward the safe side
    rates = upper_bound(hits, sizes, _CAUTION) if cautious else (hits + 0.25) / (sizes + 0.5)
    ranks = np.where(hits == sizes, ends - 1, ends - sizes / 2) + shift
    if len(sizes) > 1 and hits[-1] == 0:
        is_clean_edge = hits[-2] == sizes[-2]  # else exits thin out, and may go on a little past the last one
        ranks[-1] = ends[-2] + (0 if is_clean_edge else min(sizes[-2:]) / 2) + 2 * shift
    # A knot stays within reach of its own stretch, which matters when many states share a score.
    knots = ranked[np.minimum(ranks.astype(int), len(ranked) - 1)]
    knots = np.where(counts[edges[1:] - 1] > 2 * shift + 1, np.minimum(knots, values[edges[1:] - 1]), knots)
    # Where a scorer splits the examples cleanly, the safe stretch has few scores, and must not lose them to the shift.
    knots[:-1] = np.where(knots[:-1] < values[-1], knots[:-1], values[edges[1:-1] - 1].clip(max=values[-2:][0]))
    knots, first = np.unique(np.maximum.accumulate(knots), return_index=True)
    return knots.tolist(), np.minimum.accumulate(rates)[first].tolist()
