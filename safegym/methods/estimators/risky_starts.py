"""A few rules on the start state and the parameters, each with bounds on how often its episodes fail."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Settings, Wording
from safegym.methods.estimators.episode_table import starts_and_parameters
from safegym.models.rules import Leaf, fit_leaves, is_in
from safegym.problem.measures import PARAMETER_PREFIX, START_PREFIX
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.stats.betting import upper_rate
from safegym.stats.rounding import percent, percent_up
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Section, Table
from safegym.utils.validation import Array

_MOST_FITTED_NUMBERS = 200_000


class RiskyStart(Frozen):
    """The episodes whose start meets a `condition`: their measured `share`, and bounds on how often they fail."""

    condition: str
    share: float
    n_episodes: int
    n_failed: int
    low: float
    high: float


def _shown(column: str, columns: Sequence[str]) -> str:
    """A column's name as a condition would have it."""
    name = column.removeprefix(START_PREFIX)
    plain = column.removeprefix(PARAMETER_PREFIX)
    if plain != column and START_PREFIX + plain not in columns:
        name = plain
    return name if re.fullmatch(r"[^\W\d][\w.]*(\[\d+\])?", name) else f"`{name}`"


def _condition(leaf: Leaf, columns: Sequence[str]) -> str:
    parts = []
    for place, (low, high) in leaf.items():
        name = _shown(columns[place], columns)
        if math.isinf(low):
            parts.append(f"{name} <= {high!r}")
        else:
            parts.append(f"{name} > {low!r}" if math.isinf(high) else f"{low!r} < {name} <= {high!r}")
    return " and ".join(parts)


@dataclasses.dataclass(frozen=True)
class RiskyStarts(Estimator):
    """Fits the rules on the first episodes, and counts on the rest.

    Attributes:
        unfitted: The starts that wait for the fit.
        counts: For each leaf, its later episodes that were safe, that failed and that are unknown.
    """

    name = "risky_starts"
    delta_share = 0.04

    columns: Sequence[str] = ()
    unfitted: tuple[Array, ...] = ()
    leaves: Sequence[Leaf] = ()
    counts: Any = 0

    @classmethod
    def applies_to(cls, settings: Settings) -> bool:
        return not settings.lower_bound_only

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        if len(self.leaves) == 1:
            return self
        columns = starts_and_parameters(records, self.settings.state_names)
        rows = np.column_stack([np.empty((len(records), 0)), *columns.values()])
        if self.leaves:
            return self._counting(rows, records.endings)
        earlier = len(outcomes) - len(records)
        most = _MOST_FITTED_NUMBERS // max(len(columns), 1)
        unfitted = (*self.unfitted, rows[: most - earlier]) if earlier < most else self.unfitted
        if outcomes.fitting_count is None:
            return dataclasses.replace(self, unfitted=unfitted)
        fitting = np.concatenate(unfitted)[: outcomes.fitting_count]
        usable = ~outcomes.unknown[: len(fitting)] & ~np.isnan(fitting).any(axis=1)
        leaves = fit_leaves(fitting[usable], outcomes.failed[: len(fitting)][usable])
        later = slice(max(outcomes.fitting_count - earlier, 0), None)
        fitted = dataclasses.replace(self, columns=list(columns), unfitted=(), leaves=leaves)
        return fitted._counting(rows[later], records.endings[later])

    def _counting(self, rows: Array, endings: Array) -> Self:
        outcomes = episode_failed(endings) + 2 * episode_unknown(endings)
        no_start = np.isnan(rows).any(axis=1)  # such an episode might be in any leaf
        counts = [np.bincount(outcomes[is_in(leaf, rows) & ~no_start], minlength=3) for leaf in self.leaves]
        return dataclasses.replace(self, counts=self.counts + np.array(counts) + (0, 0, no_start.sum()))

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        if len(self.leaves) < 2:
            return {"risky_starts": []}
        each_end = delta / (2 * len(self.leaves))
        rules = []
        for leaf, (safe, failed, unknown) in zip(self.leaves, self.counts.tolist(), strict=True):
            total = safe + failed + unknown
            rule = RiskyStart(
                condition=_condition(leaf, self.columns),
                share=(safe + failed) / max(int(self.counts[:, :2].sum()), 1),
                n_episodes=safe + failed,
                n_failed=failed,
                low=1 - upper_rate(safe + unknown, total, each_end),
                high=upper_rate(failed + unknown, total, each_end),
            )
            rules.append(rule)
        if max(rule.low for rule in rules) <= min(rule.high for rule in rules):
            return {"risky_starts": []}
        return {"risky_starts": sorted(rules, key=lambda rule: -rule.n_failed / max(rule.n_episodes, 1))}

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        rows = [
            (
                rule["condition"],
                f"{rule['share']:.0%}",
                f"{rule['n_failed']:,} of {rule['n_episodes']:,}",
                f"{percent(rule['low'])} to {percent_up(rule['high'])}",
            )
            for rule in findings["risky_starts"]
        ]
        if not rows:
            return []
        lead = "Failures depend on the start. These rules were found on the first episodes, and tested on the rest:"
        return [lead, Table(("Start", "Share of starts", "Failed", f"Chance of a failure{wording.within}"), rows)]

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        return [Section("Where failures start", RiskyStarts.summary(findings, wording))]
