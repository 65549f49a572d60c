"""The table with a row for each episode, and the mean return."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.problem.measures import MAX_MEASURES, PARAMETER_PREFIX, START_PREFIX
from safegym.problem.rule import ENDING, GOES_ON, episode_failed, episode_unknown
from safegym.utils.arrays import packed, unpacked
from safegym.utils.sections import Section, Table
from safegym.utils.validation import Columns

MOST_ROWS = 100_000
_MOST_NUMBERS = 10**7
_NO_SEED = -1
_ORDER = ""  # the key of the column that the rows are sorted by, which no measure can have as its name


def starts_and_parameters(records: EpisodeRecords, state_names: Sequence[str]) -> Columns:
    """What was fixed before each episode's first step, by the names of the table's columns."""
    columns: Columns = {}
    for place, (name, column) in enumerate(zip(state_names, records.first_states().T, strict=False)):
        is_taken = START_PREFIX + name in columns
        columns[f"{START_PREFIX}state[{place}]" if is_taken else START_PREFIX + name] = column
    return columns | {name: column for name, column in records.labels.items() if name.startswith(PARAMETER_PREFIX)}


def table_from(stored: Mapping[str, Any]) -> Columns:
    """The columns that the finding `episode_table` holds."""
    columns = {name: unpacked(column) for name, column in stored["columns"]}
    return columns | {"kind": np.array(stored["kinds"])[columns["kind"]]}


@dataclasses.dataclass(frozen=True)
class EpisodeTable(Estimator):
    """Keeps the rows of the first episodes, and adds up the returns of all.

    Attributes:
        n_returns, total_return: Of the episodes that were seen to their end.
    """

    name = "episode_table"

    parts: tuple[Columns, ...] = ()
    n_returns: int = 0
    total_return: float = 0.0

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        returns = records.returns[(records.endings != GOES_ON) & ~np.isnan(records.returns)]
        most_rows = min(MOST_ROWS, _MOST_NUMBERS // (self.settings.dimension + MAX_MEASURES))
        room = most_rows - (len(outcomes) - len(records))
        return dataclasses.replace(
            self,
            parts=(*self.parts, self._rows(records.part(0, room))) if room > 0 else self.parts,
            n_returns=self.n_returns + len(returns),
            total_return=self.total_return + float(returns.sum()),
        )

    def _rows(self, records: EpisodeRecords) -> Columns:
        columns = {
            _ORDER: records.labels.get("row", records.labels["episode"]),
            "seed": records.labels.get("seed", np.full(len(records), _NO_SEED)),
            "length": records.labels.get("length", records.steps),
            "episode_return": np.where(records.endings == GOES_ON, np.nan, records.returns),
            "failed": episode_failed(records.endings),
            "kind": records.outcomes,
            **starts_and_parameters(records, self.settings.state_names),
        }
        if "row" in records.labels:  # a log has labels of its own
            columns = {"episode": records.labels["episode"]} | columns
        for place, measure in enumerate(self.settings.rule.measures):
            assert records.measured is not None
            columns[measure.name] = records.measured.values[:, place]
        return {name: np.array(column) for name, column in columns.items()}  # a view would keep its whole chunk

    def _kind_of(self, code: int) -> str:
        if episode_unknown(code & ENDING):
            return "unknown"
        if not episode_failed(code & ENDING):
            return ""
        return ", ".join(name for name, bit in self.settings.rule.kinds.items() if code & bit) or "failure"

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        order = np.argsort(np.concatenate([part[_ORDER] for part in self.parts]), kind="stable")
        names = [name for name in self.parts[0] if name != _ORDER]
        columns = {name: np.concatenate([part[name] for part in self.parts])[order] for name in names}
        codes, columns["kind"] = np.unique(columns["kind"], return_inverse=True)
        table = {
            "columns": [[name, packed(column)] for name, column in columns.items()],
            "kinds": [self._kind_of(code) for code in codes.tolist()],
        }
        mean_return = self.total_return / self.n_returns if self.n_returns else math.nan
        return {"episode_table": table, "mean_return": mean_return if math.isfinite(mean_return) else None}

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        if findings["mean_return"] is None:
            return []
        is_cut = findings["n_failed"] and "measures" not in findings and findings["provenance"]["env"]
        cut = " An episode's return ends at its first failure." if is_cut else ""
        return [f"The mean return was {findings['mean_return']:.5g}, which is measured and not guaranteed.{cut}"]

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        return [Section("Return", EpisodeTable.summary(findings, wording))]
