"""Choosing a risk model on the fitting data. The guarantee does not depend on the choice; its tightness does."""

from collections.abc import Iterator

import numpy as np

from safegym.draws.samples import Examples
from safegym.models import learners
from safegym.models.bounds import RiskModel, finite_scores, spread
from safegym.models.link import fit_link
from safegym.models.scorers import NoScorer, Scorer
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array

_MANY_FACES = 20
_UPDATES, _QUICK_UPDATES, _EXAMPLES_AN_UPDATE = 6000, 600, 7
_LEAST_INTEREST = 0.4  # as a share of the mean, so that no region goes unseen
_HELD_OUT = 0.15
_NETWORK = "network model of exits"
_NETWORK_LEAD = 0.9  # where losses are close, it makes fewer gross errors than a model that assumes the noise's shape
_LEAST_EXAMPLES = 40
_LEAST_EXITS_FOR_CLASSIFIERS = 8


def _candidates(
    train: Examples, safe_set: SafeSet, rng: np.random.Generator, quick: bool
) -> Iterator[tuple[str, Scorer]]:
    """Each scorer that these examples allow, with its name."""
    updates = _QUICK_UPDATES if quick else max(_UPDATES, len(train.states) // _EXAMPLES_AN_UPDATE)
    if train.clearances.shape[1] and np.isfinite(train.clearances).all(axis=1).sum() >= _LEAST_EXAMPLES / 2:
        polynomial = learners.polynomial_margin(train, safe_set, quick)
        if train.clearances.shape[1] < _MANY_FACES:
            yield "polynomial model of the margin", polynomial
        else:
            yield "polynomial model of every face", learners.with_hazards(polynomial, train, safe_set)
    if train.margins is not None and (margins := learners.least_margins(train)) is not None:
        scorer = learners.network_ranks(train.states, margins, rng, updates=updates)
        yield "network model of the condition's margin", scorer
    if min(train.exited.sum(), (~train.exited).sum()) >= _LEAST_EXITS_FOR_CLASSIFIERS:
        yield _NETWORK, learners.network_exits(train, rng, updates)


def _held_out_loss(scores: Array, exited: Array, split: int) -> float:
    """How badly the scores before `split` foretell the exits after it."""
    rates = np.interp(scores[split:], *fit_link(scores[:split], exited[:split], cautious=False)).clip(1e-6, 1 - 1e-6)
    return float(-np.log(np.where(exited[split:], rates, 1 - rates)).mean())


def fit_risk_model(
    examples: Examples, safe_set: SafeSet, rng: np.random.Generator, *, quick: bool = False
) -> tuple[RiskModel, str]:
    """The model that best predicts held-out exits, and its name. `quick` trains for less long."""
    best: tuple[str, Scorer, Array] = "constant", NoScorer(), np.zeros(len(examples.states))
    # The end is held out, not a random part, because neighbouring examples may share an episode.
    split, least_loss = int(len(examples.states) * (1 - _HELD_OUT)), np.inf
    if len(examples.states) >= _LEAST_EXAMPLES and examples.exited.any() and examples.states.shape[1]:
        with learners.quietly():
            for name, scorer in _candidates(examples.rows(slice(split)), safe_set, rng, quick):
                scores = finite_scores(scorer, examples.states, safe_set)
                loss = _held_out_loss(scores, examples.exited, split) * (_NETWORK_LEAD if name == _NETWORK else 1)
                if loss < least_loss:
                    best, least_loss = (name, scorer, scores), loss
    name, scorer, scores = best
    return RiskModel(scorer, *fit_link(scores, examples.exited, cautious=True)), name


def doubt_about(examples: Examples, states: Array, safe_set: SafeSet, rng: np.random.Generator) -> Array:
    """How unsure a quick model of the examples is of each state's outcome."""
    doubts = spread(fit_risk_model(examples, safe_set, rng, quick=True)[0].estimates(states, safe_set))
    return np.asarray(doubts + _LEAST_INTEREST * doubts.mean())
