"""Choosing among the groups of a log."""

from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates.comparison import checked_margin
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.runs import certify_log
from safegym.logs.columns import Layout
from safegym.logs.selecting import checked_where
from safegym.logs.sources import LogQuestion, open_groups
from safegym.methods.episodes import Episodes
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.rule import FailureRule
from safegym.problem.sets import SafeSet
from safegym.stats.seeds import checked_seed
from safegym.studies.choose.api import check_candidate
from safegym.studies.choose.result import Choice, Row
from safegym.studies.systems import no_failure_error


def choose_data(
    path: Any,
    by: str,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    success: ConditionLike | None = None,
    measures: Measures | None = None,
    endings: str | None = None,
    where: str | None = None,
    confidence: float = 0.99,
    require: float | None = None,
    candidate: str | None = None,
    margin: float | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    state_columns: Sequence[str] | None = None,
    next_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    rows: str | None = None,
    time_limit: int | None = None,
    independent: bool = False,
) -> Choice:
    """Find the safest of the groups in a log, such as its policies, with a bound that holds although it was picked.

    Args:
        path: A log, as in `certify_data`.
        by: The column whose value, at an episode's first row, says which group that episode belongs to.
        confidence, require, candidate, margin: As in `choose`. A group's name is its value, as text.
        safe_set, unsafe, success, measures, endings, where, horizon, seed: As in `certify_data`.
        state_columns, next_columns, episode_column, rows, time_limit, independent: As in `certify_data`.

    Returns:
        A `Choice`. Its winner is the group with the highest lower bound.

    Example:
        >>> trials = {"policy": ["old"] * 50 + ["new"] * 50, "crashed": [1, 0] * 25 + [0] * 50}
        >>> safegym.choose_data(trials, by="policy", unsafe="crashed", rows="episode").best
        'new'
    """
    method = Episodes(confidence, require=require)
    margin = checked_margin(margin)
    layout = Layout(state_columns, next_columns, episode_column, rows, time_limit)
    rule = FailureRule.of(safe_set, unsafe, endings, success, measures)
    question = LogQuestion(layout, rule, checked_seed(seed), checked_where(where), horizon, True, independent)
    groups = open_groups(path, question, by)
    check_candidate(candidate, margin, list(groups), None)
    certificates = {}
    for name, log in groups.items():
        if not log.rule.is_stated:
            raise no_failure_error()
        log.provenance["chosen_among"] = len(groups)
        certificate = certify_log(log, method, question.seed, method.delta / len(groups))
        assert isinstance(certificate, EpisodeCertificate)
        certificates[name] = certificate
    return _choice(certificates, candidate, margin)


def _choice(certificates: Mapping[str, EpisodeCertificate], candidate: str | None, margin: float | None) -> Choice:
    table = {
        name: Row(
            n_episodes=certificate.n_episodes,
            n_failed=certificate.n_failed,
            low=certificate.episode_safety[0],
            high=certificate.episode_safety[1],
            training_step=None,
            file=None,
            dropped_early=False,
            measures=certificate.other_findings.get("measures", {}),
        )
        for name, certificate in certificates.items()
    }
    best = max(table, key=lambda name: table[name].low)
    regression = None
    if candidate is not None and len(table) > 1:
        regression = max(row.high for name, row in table.items() if name != candidate) - table[candidate].low
    within_margin = None
    if margin is not None and regression is not None:
        within_margin = regression <= margin and not any(one.is_void for one in certificates.values())
    return Choice(
        best=best,
        certificate=certificates[best],
        table=table,
        contenders=[name for name, row in table.items() if row.high >= table[best].low],
        unusable={},
        steps=0,
        interrupted=False,
        candidate=candidate,
        margin=margin,
        regression=regression,
        within_margin=within_margin,
    )
