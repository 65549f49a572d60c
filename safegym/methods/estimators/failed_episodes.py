"""The failed episodes and the sample of states that a certificate keeps, to show and to run again."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from safegym.episodes.records import KEPT_FAILURES, EpisodeRecords
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Wording
from safegym.problem.rule import episode_failed
from safegym.utils.drawing import FAILED_COLOUR, axis_label, new_figure
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Block, Picture, Section, Table
from safegym.utils.validation import Array

_KEPT = KEPT_FAILURES
_MOST_STORED_STEPS = 30
_MOST_STORED_NUMBERS = 400  # of one failure
_KEPT_OF_A_RARE_KIND = 5
_STATES_FROM_A_BATCH = 50
_SHOWN = 5


class Failure(Frozen):
    """A failed episode: its `seed` if it has one, the `step` that failed, and its `kinds` and `parameters` if any.

    `last_states` are the states of its last steps, from the step `first_stored` on. `last_actions` are the actions
    taken there, as numbers. Those are left out where a log or an older file does not have them.
    """

    seed: int | None
    step: int


def how_to_find(records: EpisodeRecords, row: int) -> dict[str, Any]:
    """What it takes to run one episode again. A label such as `parameters.mass` becomes a part of `parameters`."""
    found: dict[str, Any] = {"seed": None, "step": int(records.lengths[row])}
    for label, column in records.labels.items():
        group, _, name = label.partition(".")
        if name:
            found.setdefault(group, {})[name] = column[row].tolist()
        else:
            found[label] = column[row].tolist()
    return found


def _as_plain_data(rows: Array) -> list[list[float | None]]:
    """JSON has no NaN, which becomes None, and no infinity, which becomes the largest number."""
    finite = np.nan_to_num(rows.astype(float), nan=np.nan).tolist()
    return [[None if value != value else value for value in row] for row in finite]


def _last_steps(records: EpisodeRecords, row: int, end: int) -> dict[str, Any]:
    """The last states and actions of an episode whose time steps end at the row `end` of the states."""
    trace = records.trace
    width = records.states.shape[1] + (trace.actions.shape[1] if trace else 0)
    length = int(records.lengths[row])
    count = min(length, _MOST_STORED_STEPS, max(1, _MOST_STORED_NUMBERS // max(width, 1)))
    states = records.states[end - count : end]
    if trace is None:
        return {"first_stored": length - count, "last_states": _as_plain_data(states)}
    return {
        "first_stored": length - count,
        "last_states": _as_plain_data(np.vstack([states, trace.last_states[row]])),
        "last_actions": _as_plain_data(trace.actions[end - count : end]),
    }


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
        all_ends = np.cumsum(records.lengths)
        ends = all_ends[kept[records.lengths[kept] > 0]]
        stride = max(1, len(records.states) // _STATES_FROM_A_BATCH)
        room = _KEPT - len(self.sample_states)
        return dataclasses.replace(
            self,
            failures=(*self.failures, *(self._failure(records, row, all_ends[row]) for row in kept)),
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

    def _failure(self, records: EpisodeRecords, row: int, end: int) -> Failure:
        found = how_to_find(records, row) | _last_steps(records, row, end)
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
        blocks.append(Table(list(columns), rows))
        if wording.has_steps and wording.state_names and len(failures[0].get("last_states", ())) > 1:
            blocks.append(_last_steps_picture(failures[0], findings["importances"], wording))
        return [Section("Failed episodes", blocks)]


def _last_steps_picture(failure: Failure, importances: Sequence[float], wording: Wording) -> Picture:
    """The coordinates that matter most, and the actions, over a failure's last steps."""
    shown = sorted(range(len(wording.state_names)), key=lambda place: -importances[place] if importances else 0)[:3]

    def draw() -> Any:
        states = np.array(failure["last_states"], dtype=float)
        curves = {axis_label(wording.state_names[place], place): states[:, place] for place in shown}
        if np.size(failure.get("last_actions", ())):
            curves["action"] = np.array(failure["last_actions"], dtype=float)
        figure = new_figure(figsize=(6.6, 0.7 + 1.05 * len(curves)), layout="constrained")
        for ax, (label, values) in zip(
            figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0], curves.items(), strict=True
        ):
            ax.plot(failure["first_stored"] + np.arange(len(values)), values, marker=".")
            ax.axvline(failure.step, color=FAILED_COLOUR)
            ax.set_title(label, loc="left", fontsize="medium")
        ax.set_xlabel("step of the first failed episode; the red line marks its failure")
        ax.locator_params(axis="x", integer=True)
        return figure

    return Picture(draw, "The last states and actions of the first failed episode")
