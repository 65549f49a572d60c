"""The failed episodes and the sample of states that a certificate keeps, to show and to run again."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.problem.rule import episode_failed
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Block, Section, Table
from safegym.utils.validation import Array

_KEPT = 200
_KEPT_OF_A_RARE_KIND = 5
_STATES_FROM_A_BATCH = 50
_SHOWN = 5


class Failure(Frozen):
    """A failed episode: its `seed` if it has one, the `step` that failed, and its `kinds` and `parameters` if any."""

    seed: int | None
    step: int


@dataclass(frozen=True)
class FailedEpisodes(Estimator):
    """Keeps the first failures, with room for a few of each kind.

    Attributes:
        last_states: Those of the kept failures, just before they failed.
    """

    name = "failures"

    failures: tuple[Failure, ...] = ()
    last_states: tuple[Array, ...] = ()
    sample_states: tuple[Array, ...] = ()

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        kept = self._rows_to_keep(records)
        ends = np.cumsum(records.lengths)[kept[records.lengths[kept] > 0]]
        stride = max(1, len(records.states) // _STATES_FROM_A_BATCH)
        room = _KEPT - len(self.sample_states)
        return dataclasses.replace(
            self,
            failures=(*self.failures, *(self._failure(records, row) for row in kept)),
            last_states=(*self.last_states, *records.states[ends - 1]),
            sample_states=(*self.sample_states, *records.states[::stride][:room].copy()),
        )

    def _rows_to_keep(self, records: EpisodeRecords) -> Array:
        kinds = self.settings.rule.kinds
        failing = np.flatnonzero(episode_failed(records.endings))
        reserved = min(_KEPT_OF_A_RARE_KIND, _KEPT // 2 // max(len(kinds), 1))
        room = _KEPT - reserved * len(kinds) - len(self.failures)
        kept = [failing[: max(0, room)]]
        for name, bit in kinds.items():
            wanted = reserved - sum(name in failure["kinds"] for failure in self.failures)
            kept.append(failing[records.outcomes[failing] & bit != 0][: max(0, wanted)])
        return np.unique(np.concatenate(kept))

    def _failure(self, records: EpisodeRecords, row: int) -> Failure:
        """What is kept of one episode. A label such as `parameters.mass` becomes a part of `parameters`."""
        found: dict[str, Any] = {"seed": None, "step": int(records.lengths[row])}
        for label, column in records.labels.items():
            group, _, name = label.partition(".")
            if name:
                found.setdefault(group, {})[name] = column[row].tolist()
            else:
                found[label] = column[row].tolist()
        if kinds := self.settings.rule.kinds:
            found["kinds"] = [name for name, bit in kinds.items() if records.outcomes[row] & bit]
        return Failure(found)

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        return {"failures": self.failures, "counterexamples": self.last_states, "sample_states": self.sample_states}

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        failures = findings["failures"][:_SHOWN]
        if not failures:
            return [Section("Failed episodes", ["No episode failed."])]
        blocks: list[Block] = []
        columns: dict[str, Sequence[object]] = {}
        if failures[0].seed is None:
            columns["Episode"] = [failure.get("episode") for failure in failures]
        else:
            columns["Failure"] = range(len(failures))
            columns["Seed"] = [failure.seed for failure in failures]
            blocks.append(
                "Saved with `--out FILE`, one runs again under `safegym replay FILE ENV --policy POLICY --failure N`."
            )
        columns["Failed at step"] = [failure.step for failure in failures]
        if findings["kinds"]:
            columns["Kind"] = [", ".join(failure["kinds"]) or "other" for failure in failures]
        for name in failures[0].get("parameters", ()):
            columns[name] = [f"{failure['parameters'][name]:.4g}" for failure in failures]
        rows = [[str(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
        return [Section("Failed episodes", [*blocks, Table(list(columns), rows)])]
