"""Fitting a score for "a failure comes soon" on the first episodes, and cutting it into bands.

No guarantee depends on this fit: a poor one gives loose bounds, and never false ones.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.models import learners
from safegym.models.bounds import BandBound, in_blocks
from safegym.models.scorers import ExitScorer, NoScorer, Scorer
from safegym.problem.rule import episode_failed
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_KEPT_MOMENTS, _KEPT_NUMBERS = 24_000, 4 * 10**6  # of those that come shortly before a failure, and of the others
_LEAST_FAILURES, _LEAST_MOMENTS = 3, 200
_NETWORK: dict[str, Any] = {"updates": 750, "step_size": 0.015}
_NARROW_NETWORK: dict[str, Any] = {"hidden": (11, 7), "updates": 1500, "step_size": 0.03, "decay": 0.003}
_LONG_RUN = 10**6  # steps to fit on
_AS_GOOD = 1.1  # times the wide network's error
_EDGES = np.array([0.7, 1.3, 2.5, 6, 18])  # the share of moments below each edge, in shares of failing moments
_MARGIN_EDGES = np.array([0.01, 0.06])
_MOST_RANKED = 400  # coordinates


def steps_to_end(lengths: Array) -> Array:
    """For each moment of some episodes, the steps from it to its episode's end: 1 at the last."""
    return np.asarray(np.repeat(np.cumsum(lengths), lengths) - np.arange(lengths.sum()))


@dataclass(frozen=True)
class Moments:
    """Moments to fit on, thinned so that memory stays flat."""

    states: Array
    waits: Array  # the steps until the episode's failure, or infinity
    margins: Array  # the least margin within the horizon
    weights: Array  # how many moments each stands for

    @staticmethod
    def of(batch: EpisodeRecords, horizon: int) -> "Moments":
        """Every moment of some episodes."""
        left = steps_to_end(batch.lengths)
        waits = np.where(np.repeat(episode_failed(batch.endings), batch.lengths), left, np.inf)
        least = batch.margins.copy()
        for ahead in range(1, min(horizon, batch.lengths.max(initial=0)) if np.isfinite(least).any() else 0):
            least[:-ahead] = np.where(
                left[:-ahead] > ahead, np.fmin(least[:-ahead], batch.margins[ahead:]), least[:-ahead]
            )
        return Moments(batch.states, waits, least, np.ones(len(waits)))

    @staticmethod
    def thinned(parts: list["Moments"], horizon: int, rng: np.random.Generator) -> "Moments":
        """Several as one, with a weighted pick of each kind of moment where there are too many."""
        states, waits, margins, weights = (
            np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)
        )
        most = min(_KEPT_MOMENTS, _KEPT_NUMBERS // max(states.shape[1], 1))
        kept = np.ones(len(waits), dtype=bool)
        for kind, room in ((waits <= horizon, most // 2), (waits > horizon, most)):
            if kind.sum() > room:
                weight = weights[kind].sum() / room
                kept[kind] = rng.random(kind.sum()) * weight < weights[kind]
                weights[kind] = np.maximum(weights[kind], weight)
        return Moments(states[kept].astype(float, copy=False), waits[kept], margins[kept], weights[kept])


@dataclass(frozen=True)
class FittedBands:
    """Bands whose bounds are still to be found, the name of their model, and how much it needs each coordinate."""

    bands: BandBound
    model: str
    importances: list[float]
    sees_failures: bool = False  # whether it was fitted on failures, and not only on margins


def fit_bands(moments: Moments, horizon: int, safe_set: SafeSet, rng: np.random.Generator) -> FittedBands:
    """The bands of the best score that the moments allow. With nothing to learn from there is one."""
    limits = _finite_limits(moments.states)
    if limits is not None:
        moments = dataclasses.replace(moments, states=moments.states.clip(*limits))
    failing, states = moments.waits <= horizon, moments.states
    failures, known_margins = np.sum(moments.waits == 1), np.isfinite(moments.margins)
    informative = len(states) >= _LEAST_MOMENTS and states.shape[1] and np.ptp(states, axis=0).any()
    with learners.quietly():
        if informative and failures >= _LEAST_FAILURES and not failing.all():
            # Nearer and farther horizons are learned too, so that a failure is seen coming and not just arriving.
            labels = [moments.waits > horizon * factor for factor in (1, 0.5, 2)]
            if known_margins.all():
                labels += [moments.margins > edge for edge in np.quantile(moments.margins, [0.05, 0.2])]
            scorer: Scorer = _model_of_failures(moments, np.column_stack(labels), failures, safe_set, rng)
            model = "network model of failures"
            shares = _EDGES * np.average(failing, weights=moments.weights)
        elif informative and known_margins.mean() > 0.9 and np.ptp(moments.margins[known_margins]) > 0:
            scorer = learners.network_ranks(states[known_margins], moments.margins[known_margins], rng, **_NETWORK)
            model, shares = "network model of the margin", _MARGIN_EDGES
        else:
            return one_band()
        scores = BandBound(scorer, [], []).scores(states, safe_set)
        edges = _edges(scores, moments.weights, np.unique(np.minimum(shares, 0.75)))
        importances = _importances(scorer, moments, failing, safe_set, rng) if failures >= _LEAST_FAILURES else []
    if not edges:
        return one_band()
    return FittedBands(BandBound(scorer, edges, [], limits=limits), model, importances, failures >= _LEAST_FAILURES)


def _model_of_failures(
    moments: Moments, labels: Array, failures: int, safe_set: SafeSet, rng: np.random.Generator
) -> ExitScorer:
    """A network for the first column of `labels`, which says that no failure follows.

    In a long run, scoring every state would take longer than simulating it. So a narrow network is taken there, unless
    it fits clearly worse.
    """

    def trained(**options: Any) -> ExitScorer:
        options = _NETWORK | {"decay": 0.1, "blur": 0.5 / np.sqrt(failures)} | options
        return learners.first_output(learners.trained_network(moments.states, labels, rng, classify=True, **options))

    def error(scorer: ExitScorer) -> float:
        return float(
            np.logaddexp(0, np.where(labels[:, 0], -1, 1) * in_blocks(scorer, moments.states, safe_set)).mean()
        )

    wide = trained()
    if moments.weights.sum() < _LONG_RUN:
        return wide
    narrow = trained(**_NARROW_NETWORK)
    return narrow if error(narrow) <= _AS_GOOD * error(wide) else wide


def _finite_limits(states: Array) -> Array | None:
    """Where infinite coordinates are to be cut, if there are any: as far beyond the finite ones as those are spread."""
    infinite = np.isinf(states)
    if not infinite.any():
        return None
    finite = np.ma.masked_array(states, infinite)
    low, high = finite.min(axis=0).filled(0), finite.max(axis=0).filled(0)
    spread = np.where(high > low, high - low, 1)
    return np.array([low - spread, high + spread])


def one_band() -> FittedBands:
    """All states in one band."""
    return FittedBands(BandBound(NoScorer(), [], []), "one band", [])


def _edges(scores: Array, weights: Array, shares: Array) -> list[float]:
    """Edges midway between two scores, so that rounding cannot move a state that recurs across one."""
    values, places = np.unique(scores.round(9), return_inverse=True)
    below = np.cumsum(np.bincount(places, weights))[:-1] / weights.sum()
    if len(below) == 0:
        return []
    nearest = np.unique(np.abs(np.log(below[:, None] / shares)).argmin(axis=0))
    return [float(edge) for edge in (values[nearest] + values[nearest + 1]) / 2 if np.isfinite(edge)]


def _importances(
    scorer: Scorer, moments: Moments, failing: Array, safe_set: SafeSet, rng: np.random.Generator
) -> list[float]:
    """Each coordinate's share of the rise in the score's error when that coordinate is shuffled."""
    if moments.states.shape[1] > _MOST_RANKED or failing.all() or not failing.any():
        return []
    rows = np.concatenate([rng.choice(np.flatnonzero(kind), 500) for kind in (failing, ~failing)])
    states, signs = moments.states[rows], np.where(failing[rows], 1, -1)

    def error(changed: Array) -> float:
        return float(np.logaddexp(0, signs * scorer(changed, safe_set)).clip(max=5).mean())

    rises = []
    for coordinate in range(states.shape[1]):
        shuffled = states.copy()
        shuffled[:, coordinate] = rng.permutation(states[:, coordinate])
        rises.append(max(0.0, error(shuffled) - error(states)))
    return [round(rise / max(sum(rises), 1e-12), 4) for rise in rises]
