"""For each named kind of failure, bounds on the chance that it is an episode's first."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.problem.rule import NOT_A_NUMBER
from safegym.stats.betting import upper_rate
from safegym.stats.rounding import percent, percent_up
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Section, Table


class Kind(Frozen):
    """A kind of failure: how many episodes it ended, and bounds on the chance that it is an episode's first."""

    n_failed: int
    low: float
    high: float


@dataclass(frozen=True)
class Kinds(Estimator):
    """Counts the episodes of each kind."""

    name = "kinds"
    delta_share = 0.08

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        bits = self.settings.rule.kinds
        total = len(outcomes)
        is_undecided = outcomes.unknown | (outcomes.codes & NOT_A_NUMBER != 0)  # by a NaN or a lost observation
        kinds = {}
        for name, bit in bits.items():
            is_of_the_kind = outcomes.codes & bit != 0
            hits = int(is_of_the_kind.sum())
            most_hits = int(np.sum(is_of_the_kind | is_undecided))
            each_end = delta / (2 * len(bits))
            low = 1 - upper_rate(total - hits, total, each_end)
            kinds[name] = Kind(n_failed=hits, low=low, high=upper_rate(most_hits, total, each_end))
        return {"kinds": kinds}

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        if not findings["kinds"] or wording.only_success:
            return []
        lead = f"By the kind of their first failure{wording.within}, where a step may be of several:"
        return [lead, _table(findings["kinds"], wording)]

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        if not findings["kinds"] or wording.only_success:
            return []
        lead = "An episode counts under each kind of its first failure. These bounds hold together with the rest."
        return [Section("Kinds of failure", [lead, _table(findings["kinds"], wording)])]


def _table(kinds: Mapping[str, Kind], wording: Wording) -> Table:
    rows = [
        (name, f"{kind.n_failed:,}", f"{percent(kind.low)} to {percent_up(kind.high)}") for name, kind in kinds.items()
    ]
    return Table(("Kind", "Episodes", f"Share of all episodes{wording.within}"), rows)
