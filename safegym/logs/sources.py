"""From a user's log and arguments to a source of samples."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from safegym.draws.memory import first_step_only
from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.logs.columns import Layout
from safegym.logs.draws import RecordedSource
from safegym.logs.endings import JudgedEpisodes
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.formats.tables import Table
from safegym.logs.log import Log, taken
from safegym.logs.preparing import (
    how_it_was_read,
    in_episodes,
    judged_episodes,
    needs_of,
    read_table,
    rule_for,
    without_shifted_successors,
    words_of,
)
from safegym.logs.rows import Rows, read_rows
from safegym.logs.selecting import column_named, groups_of, meets, only, told_apart_by
from safegym.logs.transitions import arrange
from safegym.logs.verdicts import transition_endings
from safegym.problem import rule as codes
from safegym.problem.conditions import Condition
from safegym.problem.provenance import Provenance, StatesRecord
from safegym.problem.rule import FailureRule, episode_failed
from safegym.problem.sets import NamedRanges
from safegym.stats.seeds import rng_for
from safegym.utils.validation import MAX_HORIZON, integer

# With this many episodes of transitions, a call with no method has always meant `Calibrated`.
_LEAST_FOR_CALIBRATED = 284


@dataclasses.dataclass(frozen=True)
class OpenLog:
    """A source, with what a certificate records of the log behind it."""

    source: RecordedSource | LoggedEpisodes
    rule: FailureRule
    provenance: Provenance
    counts: Mapping[str, int]

    @property
    def whole_episodes(self) -> bool:
        """Whether episodes are the sample."""
        return isinstance(self.source, LoggedEpisodes)


def _describe(given: Any, table: Table, log: Log) -> dict[str, Any]:
    if isinstance(given, str | os.PathLike) and Path(given).is_file():
        with open(given, "rb") as file:
            return {"file": Path(given).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    name = Path(given).name if isinstance(given, str | os.PathLike) else table.source
    return {"file": name, "fingerprint": fingerprint(log.states)}


def _as_transitions(judged: JudgedEpisodes) -> tuple[Log, Any]:
    """Judged episodes as labelled transitions, and how each ended. One whose ending is unknown exits."""
    log, lengths = judged.log, judged.lengths
    rows = np.repeat(judged.firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    endings = np.zeros(len(rows), dtype=np.int8)
    last = np.where(judged.endings == codes.UNKNOWN, codes.FAILED, judged.endings)
    endings[np.cumsum(lengths)[lengths > 0] - 1] = last[lengths > 0]
    roles = {"episode": np.repeat(np.arange(len(lengths)), lengths)}
    return Log(log.names, log.states[rows], judged.successors(rows), roles, {}, log.header), endings


def _has_no_start(judged: JudgedEpisodes) -> bool:
    """Whether each episode's first step is logged without the state that it was taken at."""
    return judged.rows.meaning in (None, "after") and not judged.rows.resets.any()


@dataclasses.dataclass(frozen=True)
class LogQuestion:
    """What is asked of a log. The fields are the arguments of `certify_data`.

    Attributes:
        whole_episodes: Whether the method takes episodes. None leaves that to the log.
    """

    layout: Layout
    rule: FailureRule
    seed: int
    where: Condition | None = None
    horizon: int | None = None
    whole_episodes: bool | None = None
    independent: bool = False


class _ReadLog:
    """A log that has been read for a question, and put in order if it has episodes.

    Args:
        given: A path, or a log in memory.
        by: The column whose groups are to be told apart.

    Attributes:
        rule, applied: The rule that its result is about, and the rule to apply to its rows.
        rows: Its episodes for which `where` holds. None if it is a log of independent transitions.
    """

    def __init__(self, given: Any, question: LogQuestion, by: Condition | None = None) -> None:
        self.question = question
        self.whole_episodes = question.whole_episodes
        if self.whole_episodes is None and question.rule.measures:
            self.whole_episodes = True
        selecting = words_of([question.where, by])
        table, log = read_table(given, question.layout, needs_of(question.rule, self.whole_episodes, selecting))
        self.source = table.source
        self.notes = list(log.notes)
        if self._has_always_meant_transitions(log):
            self.whole_episodes = False
        said = {"row_meaning" if name == "rows" else name: value for name, value in vars(question.layout).items()}
        states = {"kind": "recorded", **_describe(given, table, log), "rows": len(log.states), **said}
        self.states = cast(StatesRecord, states | {"independent": question.independent})
        log = told_apart_by(without_shifted_successors(log, table, self.notes), selecting)
        self.log, self.rule, self.applied = rule_for(log, question.rule, self.source)
        ordered = in_episodes(self.log, self.source, self.whole_episodes)
        self.rows = None if ordered is None else read_rows(ordered, self.source, question.independent)
        if question.where:
            self._select(question.where, by)

    def _has_always_meant_transitions(self, log: Log) -> bool:
        question = self.question
        rule = question.rule
        layout = question.layout
        said_more = (
            rule.conditions
            or rule.endings
            or question.horizon
            or layout.episode_column
            or layout.rows
            or layout.time_limit
        )
        is_an_old_call = (
            self.whole_episodes is None and rule.has_safe_set and not isinstance(rule.safe_set, NamedRanges)
        )
        if not is_an_old_call or not log.has_old_layout or said_more:
            return False
        return len(np.unique(log.roles.get("episode", []))) >= _LEAST_FOR_CALIBRATED

    def _select(self, where: Condition, by: Condition | None) -> None:
        self.states["where"] = str(where)
        if self.rows is None:
            self.log = taken(self.log, meets(self.log, np.arange(len(self.log.states)), where, self.source))
            return
        ordered = self.rows.ordered
        # What is left may still pool the groups of a column that `where` names.
        grouping = words_of([where]) - words_of([*self.rule.expressions, by])
        texts = {
            name: column
            for name, column in ordered.log.columns.items()
            if name in grouping and column.dtype.kind == "U"
        }
        log = dataclasses.replace(ordered.log, labels=ordered.log.labels | texts)
        rows = dataclasses.replace(self.rows, ordered=dataclasses.replace(ordered, log=log))
        self.rows = only(rows, meets(log, ordered.firsts, where, self.source))

    def _provenance(self) -> tuple[Provenance, list[str]]:
        """What a certificate records, and the list of its notes."""
        log = self.log
        notes = list(self.notes)
        record = Provenance(
            env=None, policy=None, states=self.states.copy(), state_names=log.names, checks=[], notes=notes
        )
        record |= self.rule.describe()
        if features := log.header.get("features", None if self.rule.has_safe_set else "observation"):
            record["features"] = features
        if log.header.get("memory") == "empty":
            record["memory"] = {"kind": "empty"}
            notes.append(first_step_only(None))
        return record, notes

    def _judge(self, rows: Rows) -> tuple[JudgedEpisodes, Provenance, list[str]]:
        record, notes = self._provenance()
        judged = judged_episodes(rows, self.applied, self.source, self.question.independent)
        notes += [*([] if self.log.header else [how_it_was_read(judged)]), *judged.notes]
        record["unknown_reasons"] = judged.unknown_reasons
        if rows.meaning == "episode":
            record["states"]["has_no_steps"] = True
        return judged, record, notes

    def as_episodes(self, rows: Rows) -> OpenLog:
        """Some of its episodes, as a source for `Episodes`."""
        judged, record, _ = self._judge(rows)
        horizon = self.question.horizon
        record["states"]["horizon_given"] = horizon is not None
        steps = None if horizon is None else integer("horizon", horizon, 1, MAX_HORIZON)
        source = LoggedEpisodes(judged, self.rule, steps, rng_for(self.question.seed, "rows"))
        return OpenLog(source, self.rule, record, {})

    def as_transitions(self) -> OpenLog:
        """Its steps, as a source for the methods for single states."""
        log = self.log
        counts: dict[str, int] = {}
        if self.rows is None:
            record, notes = self._provenance()
            if not log.episode_name_is_sure:  # the rows do not follow each other, so a `run` is a batch of them
                log.roles.pop("episode", None)
            endings = transition_endings(log, self.applied)
        else:
            judged, record, notes = self._judge(self.rows)
            self.rule.check_needs_no_past()
            notes += judged.unknown_reasons
            log, endings, counts = self._steps_of(judged)
        question = self.question
        if question.horizon not in (None, log.header.get("horizon", 1)):
            raise ArgumentError(f"horizon={question.horizon} needs Episodes, and a log of episodes. Leave it out.")
        batch = arrange(log, endings, self.rule, question.independent, rng_for(question.seed, "rows"), notes)
        record["states"]["by_episode"] = "episodes" in batch.counts
        horizon = integer("horizon", log.header.get("horizon", 1))
        source = RecordedSource(batch, self.rule.safe_set, horizon, rng_for(question.seed, "anchors"), notes)
        return OpenLog(source, self.rule, record, {**batch.counts, **counts})

    def _steps_of(self, judged: JudgedEpisodes) -> tuple[Log, Any, dict[str, int]]:
        if judged.rows.meaning == "episode":
            raise ArgumentError(f"A row of {self.source} is a whole episode, so it has no transitions. Use Episodes.")
        log, endings = _as_transitions(judged)
        if len(endings) == 0:
            raise ArgumentError(
                f"Every episode of {self.source} is unsafe from its start. Check the safe set's units and columns."
            )
        dropped = int(judged.rows.steps.sum()) - len(endings) - len(judged.firsts) * _has_no_start(judged)
        counts = {
            "episodes": len(judged.firsts),
            "failed_episodes": int(episode_failed(judged.endings).sum()),
            "rows": self.states["rows"],
            "dropped_rows": max(0, dropped),
        }
        return log, endings, counts


def open_log(given: Any, question: LogQuestion) -> OpenLog:
    """Read and judge a log, which is a path or is in memory."""
    read = _ReadLog(given, question)
    if read.rows is None or read.whole_episodes is False:
        return read.as_transitions()
    return read.as_episodes(read.rows)


def open_groups(given: Any, question: LogQuestion, by: str) -> dict[str, OpenLog]:
    """The episodes of a log, for each value of a column."""
    column = column_named(by)
    read = _ReadLog(given, dataclasses.replace(question, whole_episodes=True), column)
    assert read.rows is not None
    opened = {name: read.as_episodes(rows) for name, rows in groups_of(read.rows, column).items()}
    for name, log in opened.items():
        log.provenance["states"]["group"] = [by, name]
    return opened
