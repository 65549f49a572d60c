"""Choosing a risk model on the fitting data. The guarantee does not depend on the choice; its tightness does."""

import numpy as np

from safegym.draws.samples import Examples
from safegym.helpers.validation import Array
from safegym.models import learners
from safegym.models.bounds import RiskModel, in_blocks, spread
from safegym.models.scorers import NoScorer, Scorer
from safegym.problem.sets import SafeSet
from safegym.stats.binomial import upper_bound

_MANY_FACES, _FEW_COORDINATES, _MOST_STRETCHES = 20, 3, 20
_CLEAR_LEAD, _FAR_BEHIND = 0.85, 1.3  # shares of the best loss so far
_UPDATES, _QUICK_UPDATES = 4000, 600
_LEAST_INTEREST = 0.4  # as a share of the mean, so that no region goes unseen
_HELD_OUT = 0.25
_LEAST_EXAMPLES = 40
_LEAST_FOR_NETWORKS = 2000
_LEAST_EXITS_FOR_CLASSIFIERS = 8
_CAUTION = 0.8  # the confidence at which each stretch of the link bounds its exit rate
_ENOUGH_EXITS = 100  # among the held-out examples, for the best of them to be taken at its word


def _merged(edges: Array, hits: Array, sizes: Array) -> Array:
    """The edges of fewer, longer stretches, whose rates are surer. Those where all or none exited stay apart."""
    angles = np.arcsin(np.sqrt(hits / sizes))  # on this scale, equal steps are equally hard to tell apart
    groups = np.where(hits == 0, -1, np.where(hits == sizes, -2, angles * _MOST_STRETCHES // (np.pi / 2)))
    return np.append(edges[:-1][np.append(True, groups[1:] != groups[:-1])], edges[-1])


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
    if exits.sum() > _MOST_STRETCHES * _ENOUGH_EXITS / 2:
        edges = _merged(edges, np.add.reduceat(exits, edges[:-1]), np.add.reduceat(counts, edges[:-1]))
    hits, sizes = np.add.reduceat(exits, edges[:-1]), np.add.reduceat(counts, edges[:-1])
    ranked, ends = np.repeat(values, counts), np.cumsum(sizes)
    shift = 5 + 0.3 * np.sqrt(min(exits.sum(), 1000)) if cautious else 0  # counted in examples, toward the safe side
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


def _losses(model: RiskModel, examples: Examples, safe_set: SafeSet) -> Array:
    rates = np.clip(model.estimates(examples.states, safe_set), 1e-6, 1 - 1e-6)
    return np.asarray(-np.log(np.where(examples.exited, rates, 1 - rates)))


class _Contest:
    """Keeps the scorer that best predicts held-out exits. The simpler ones are entered first."""

    def __init__(self, examples: Examples, safe_set: SafeSet) -> None:
        # The end is held out, not a random part, because neighbouring examples may share an episode.
        self._examples, self._safe_set, self._split = examples, safe_set, int(len(examples.states) * (1 - _HELD_OUT))
        self.train, self._held_out = examples.rows(slice(self._split)), examples.rows(slice(self._split, None))
        self.name, self.scores = "constant", np.zeros(len(examples.states))
        self.scorer: Scorer = NoScorer()
        self._losses: Array | None = None

    def enter(self, name: str, scorer: Scorer, training_scores: Array | None = None) -> float:
        """Compare a scorer with the best so far, and return its loss as a share of that one's."""
        scores = in_blocks(scorer, self._examples.states, self._safe_set)
        if training_scores is not None:
            scores[: self._split] = training_scores
        model = RiskModel(scorer, *fit_link(scores[: self._split], self.train.exited, False))
        losses, best = _losses(model, self._held_out, self._safe_set), self._losses
        # With few exits a later model must win by more than chance: the simpler ones generalise better.
        doubt = self._held_out.exited.sum() < _ENOUGH_EXITS
        if best is None or (best - losses).mean() > doubt * (best - losses).std() / np.sqrt(len(losses)):
            self.name, self.scorer, self.scores, self._losses = name, scorer, scores, losses
        return 0.0 if best is None else float(losses.mean() / best.mean())


def _enter_all(contest: _Contest, safe_set: SafeSet, rng: np.random.Generator, quick: bool, sharp: bool) -> None:
    train, updates = (
        contest.train,
        _QUICK_UPDATES if quick else _UPDATES * (1 + 2 * (len(contest.train.states) > 60_000)),
    )
    large, exits = len(train.states) >= _LEAST_FOR_NETWORKS, train.exited.sum()
    has_faces = train.clearances.shape[1] and np.isfinite(train.clearances).all(axis=1).sum() >= _LEAST_EXAMPLES / 2
    if has_faces:
        polynomial = learners.polynomial_margin(train, safe_set, quick)
        contest.enter("polynomial model of the margin", polynomial)
        if train.clearances.shape[1] >= _MANY_FACES:
            contest.enter("polynomial model of every face", learners.with_hazards(polynomial, train, safe_set))
    margins = learners.least_margins(train)
    if large and train.margins is not None and margins is not None:
        scorer = learners.network_ranks(train.states, margins, rng, updates=updates)
        contest.enter("network model of the condition's margin", scorer)
    if not _LEAST_EXITS_FOR_CLASSIFIERS <= exits <= len(train.exited) - _LEAST_EXITS_FOR_CLASSIFIERS:
        return
    # How a classifier fares against the margin tells which of the slower models can gain: most often neither.
    share = (
        contest.enter(
            "network model of exits", learners.network_exits(train, rng, updates * 3 // 2 if sharp else updates, sharp)
        )
        if large
        else 0.0
    )
    jumps = share < _CLEAR_LEAD and (train.states.shape[1] <= _FEW_COORDINATES or not has_faces)
    if not large or (not quick and (jumps or exits < _ENOUGH_EXITS)):
        contest.enter("forest model of exits", *learners.forest_exits(train, rng))
    if large and has_faces and not quick and (1 if sharp else _CLEAR_LEAD) < share < _FAR_BEHIND:
        contest.enter("network model of the margin", learners.network_margin(train, safe_set, rng, updates))


def fit_risk_model(
    examples: Examples, safe_set: SafeSet, rng: np.random.Generator, *, quick: bool = False, sharp: bool = False
) -> tuple[RiskModel, str]:
    """The model that best predicts held-out exits, and its name.

    `quick` tries fewer, and for less long. `sharp` expects an edge between the safe states and the others.
    """
    contest = _Contest(examples, safe_set)
    if len(examples.states) >= _LEAST_EXAMPLES and examples.exited.any() and examples.states.shape[1]:
        with learners.quietly():
            _enter_all(contest, safe_set, rng, quick, sharp)
    return RiskModel(contest.scorer, *fit_link(contest.scores, examples.exited, True)), contest.name


def doubt_about(examples: Examples, states: Array, safe_set: SafeSet, rng: np.random.Generator, sharp: bool) -> Array:
    """How unsure a quick model of the examples is of each state's outcome."""
    rates = fit_risk_model(examples, safe_set, rng, quick=True, sharp=sharp)[0].estimates(states, safe_set)
    doubts = spread(rates)
    return np.asarray(doubts + _LEAST_INTEREST * doubts.mean())


def is_nearly_certain(examples: Examples) -> bool:
    """Whether, where one of two draws from a state exited, the other mostly did too."""
    first = np.flatnonzero((examples.states[1:] == examples.states[:-1]).all(axis=1))
    exits = examples.exited[first].astype(int) + examples.exited[first + 1]
    return bool(np.sum(exits == 2) > np.sum(exits == 1) + _LEAST_EXITS_FOR_CLASSIFIERS)
