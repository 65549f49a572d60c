"""From a user's log and arguments to a source of samples."""

import contextlib
import dataclasses
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymError
from safegym.helpers.fingerprints import fingerprint
from safegym.helpers.validation import MAX_HORIZON, integer
from safegym.logs.arranging import arrange
from safegym.logs.draws import RecordedSource
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.formats import damaged, open_file
from safegym.logs.judging import JudgedEpisodes, judge, judge_episodes
from safegym.logs.log import Log
from safegym.logs.objects import minari_table, object_table
from safegym.logs.ordering import Ordered, has_episodes, in_order
from safegym.logs.reading import Layout, read_log
from safegym.logs.tables import Table
from safegym.problem.conditions import Condition
from safegym.problem.names import listed
from safegym.problem.rule import FAILED, UNSETTLED, FailureRule, episode_failed
from safegym.problem.sets import NamedRanges, NotTerminated, set_from_dict
from safegym.simulators.noise import stream

# With this many episodes of transitions, a call with no method has always meant `Calibrated`.
_LEAST_FOR_CALIBRATED = 284


@dataclasses.dataclass(frozen=True)
class OpenLog:
    """A source, with what a certificate records of the log behind it."""

    source: RecordedSource | LoggedEpisodes
    rule: FailureRule
    record: dict[str, Any]
    counts: Mapping[str, int]

    @property
    def whole_episodes(self) -> bool:
        """Whether episodes are the sample."""
        return isinstance(self.source, LoggedEpisodes)


def _open_table(given: Any, layout: Layout, cleanup: contextlib.ExitStack) -> Table:
    if not isinstance(given, str | os.PathLike):
        return object_table(given)
    path = Path(given)
    if not path.exists() and re.search(r"-v\d+$", path.name):
        return minari_table(path)
    return open_file(path, layout.is_header, layout.expected, cleanup)


def _describe(given: Any, table: Table, log: Log) -> dict[str, Any]:
    if isinstance(given, str | os.PathLike) and Path(given).is_file():
        with open(given, "rb") as file:
            return {"file": Path(given).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    name = Path(given).name if isinstance(given, str | os.PathLike) else table.source
    return {"file": name, "fingerprint": fingerprint(log.states)}


def _rule_for(log: Log, given: FailureRule, source: str) -> tuple[Log, FailureRule, FailureRule]:
    """The log, the rule that its result is about, and the rule to apply to its rows.

    A file from `collect` has been judged already, which counts unless the user now asks something else.
    """
    header, columns = log.header, list(log.columns)
    if "safe_set" in header:
        record = header.get("unsafe")
        own = FailureRule(
            set_from_dict(header["safe_set"]), record and Condition(record.get("text"), record), header.get("endings")
        )
        safe_set = given.safe_set.on(log.names) if given.has_safe_set else own.safe_set
        same_condition = not given.unsafe or (own.unsafe and given.unsafe.meaning == own.unsafe.meaning)
        if safe_set == own.safe_set and same_condition and given.endings in (None, own.endings):
            rule = dataclasses.replace(own, safe_set=safe_set, unsafe=given.unsafe or own.unsafe)
            judged = safe_set if safe_set.can_evaluate else given.safe_set.on(log.names)
            return log, rule, FailureRule(judged, None, own.endings or ("safe" if own.unsafe else None))
        if header.get("kind") != "episodes" and (
            header["horizon"] > 1 or isinstance(safe_set, NotTerminated) or own.unsafe or given.unsafe
        ):
            raise ArgumentError(
                f"These draws were judged by another safe set or condition than {given.in_words(log.names)}. Leave "
                "those out, or collect again."
            )
        log = dataclasses.replace(log, roles={role: values for role, values in log.roles.items() if role != "exited"})
    if not given.is_stated and "cost" in log.roles:
        given = dataclasses.replace(given, unsafe=Condition.of("cost > 0"))
    if not given.is_stated:
        raise ArgumentError(
            f"Nothing says what a failure in {source} is. Its state is {listed(log.names)}. Give a safe_set "
            "(--safe-set name=low:high), or unsafe= (--unsafe), such as unsafe='terminated'."
        )
    reads_flags = {"terminated", "truncated"} & ((given.unsafe and given.unsafe.names) or set())
    if isinstance(given.safe_set, NotTerminated) or given.endings == "unsafe":
        reads_flags = set() if "exited" in log.roles else {"terminated"}
    for flag in reads_flags - set(log.roles):
        if "done" not in log.roles or (flag == "truncated" and "terminated" not in log.roles):
            raise ArgumentError(
                f"{source} has no column `{flag}` or `exited`, which this kind of failure needs. Add one."
            )
    rule = given.on(log.names, columns)
    return log, rule, rule


def _without_shifted_successors(log: Log, table: Table, notes: list[str]) -> Log:
    """Next states that are blank at the end of every episode were made by shifting a time series, which is read so."""
    for name, rows in table.blank.items():
        if "episode" in log.roles:
            ordered = in_order(log, table.source)
            lasts = ordered.lasts if ordered.was_at is None else ordered.was_at[ordered.lasts]
            if all(np.array_equal(np.sort(lasts), blank) for blank in table.blank.values()):
                notes.append(
                    "The next state is blank in each episode's last row, so the log was read as a time series."
                )
                return dataclasses.replace(log, successors=None)
        if len(rows) and (error := table.blank_error(name)):
            raise error
    return log


def _is_chained(ordered: Ordered) -> bool:
    """Whether rows with next states follow each other, as those of episodes do and independent ones do not."""
    log = ordered.log
    assert log.successors is not None
    inner = np.delete(np.arange(min(len(log.states), 100_000)), ordered.lasts[ordered.lasts < 100_000])
    return bool(
        len(inner) and np.isclose(log.successors[inner], log.states[inner + 1], rtol=1e-4).all(axis=1).mean() > 0.9
    )


def _as_transitions(judged: JudgedEpisodes) -> tuple[Log, Any]:
    """Judged episodes as labelled transitions, and how each ended. An unseen last state after a termination exits."""
    log, lengths = judged.log, judged.lengths
    rows = np.repeat(judged.firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    endings = np.zeros(len(rows), dtype=np.int8)
    last = np.where(judged.end_unseen & (judged.endings == UNSETTLED), FAILED, judged.endings)
    endings[np.cumsum(lengths)[lengths > 0] - 1] = last[lengths > 0]
    roles = {"episode": np.repeat(np.arange(len(lengths)), lengths)}
    return Log(
        log.names, log.states[rows], judged.successor_states[judged.successors[rows]], roles, {}, log.header
    ), endings


def _as_episodes(log: Log, source: str, whole_episodes: bool | None) -> Ordered | None:
    """The log in order, if it holds episodes that are to be read as such."""
    if log.successors is None or whole_episodes:
        if not has_episodes(log) or (
            "group" in log.roles and "episode" not in log.roles and log.successors is not None
        ):
            raise ArgumentError(
                f"Nothing tells the episodes of {source} apart. Add a column `episode` (or name it, with "
                "episode_column= or --episode-column), or flags such as `terminated` and `truncated`."
            )
        return in_order(log, source)
    if "group" in log.roles or not has_episodes(log):
        return None
    if "episode" in log.roles and log.has_old_layout and whole_episodes is False:
        return None
    try:
        ordered = in_order(log, source)
    except ArgumentError:  # then these are no episodes, and the tests of independence have the last word
        return None
    return ordered if _is_chained(ordered) else None


def open_log(
    given: Any,
    layout: Layout,
    rule: FailureRule,
    *,
    horizon: int | None,
    whole_episodes: bool | None,
    independent: bool,
    seed: int,
) -> OpenLog:
    """Read and judge a log.

    Args:
        given: A path, or a log in memory.
        whole_episodes: Whether the method takes episodes. None leaves that to the log.
    """
    with contextlib.ExitStack() as cleanup:
        table = _open_table(given, layout, cleanup)
        used = (
            rule.unsafe.names
            if rule.unsafe
            else set()
            if rule.is_stated and not isinstance(rule.safe_set, NotTerminated)
            else {"cost", "reward"}
        )
        try:
            log = read_log(table, layout, used, whole_episodes)
        except SafeGymError:
            raise
        except (OSError, ValueError, EOFError) as error:
            raise damaged(table.source, error) from error
    notes, source = list(log.notes), table.source
    new_arguments = (
        rule.unsafe or rule.endings or isinstance(rule.safe_set, NamedRanges) or horizon or layout.episode_column
    )
    if whole_episodes is None and log.has_old_layout and not new_arguments and rule.has_safe_set:
        whole_episodes = False if len(np.unique(log.roles.get("episode", []))) >= _LEAST_FOR_CALIBRATED else None
    described = _describe(given, table, log) | {"rows": len(log.states), **vars(layout), "independent": independent}
    log, rule, applied = _rule_for(_without_shifted_successors(log, table, notes), rule, source)
    states = {"kind": "recorded", **described}
    record = {"env": None, "policy": None, "states": states, "state_names": log.names, "checks": [], "notes": notes}
    record |= rule.describe()
    if features := log.header.get("features", None if rule.has_safe_set else "observation"):
        record["features"] = features
    ordered = _as_episodes(log, source, whole_episodes)
    counts: dict[str, int] = {}
    if ordered:
        judged = judge_episodes(ordered, applied, source, independent)
        notes += judged.notes
        if whole_episodes is not False:
            steps = None if horizon is None else integer("horizon", horizon, 1, MAX_HORIZON)
            states["horizon_given"] = horizon is not None
            return OpenLog(LoggedEpisodes(judged, rule.safe_set, steps, stream(seed, "rows")), rule, record, counts)
        log, endings = _as_transitions(judged)
        dropped = int(
            (ordered.lasts - ordered.firsts + (judged.log.successors is not None) + judged.end_unseen).sum()
        ) - len(endings)
        counts = {
            "episodes": len(judged.firsts),
            "failed_episodes": int(episode_failed(judged.endings).sum()),
            "rows": described["rows"],
            "dropped_rows": dropped,
        }
        if len(endings) == 0:
            raise ArgumentError(
                f"Every episode of {source} is unsafe from its start. Check the safe set's units and columns."
            )
    else:
        assert log.successors is not None
        if not log.episode_name_is_sure:  # the rows do not follow each other, so a `run` is a batch of independent ones
            log.roles.pop("episode")
        rows = np.arange(len(log.states))
        endings = judge(log, applied, rows, log.successors, rows)[0]
    if horizon not in (None, log.header.get("horizon", 1)):
        raise ArgumentError(f"horizon={horizon} needs Episodes, and a log of episodes. Leave it out.")
    batch = arrange(log, endings, rule, independent, stream(seed, "rows"), notes)
    states["by_episode"] = "episodes" in batch.counts
    steps = integer("horizon", log.header.get("horizon", 1))
    return OpenLog(
        RecordedSource(batch, rule.safe_set, steps, stream(seed, "anchors"), notes),
        rule,
        record,
        {**batch.counts, **counts},
    )
