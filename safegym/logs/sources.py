"""From a user's log and arguments to a source of samples."""

import contextlib
import dataclasses
import functools
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from safegym.draws.memory import first_step_only
from safegym.errors import ArgumentError, SafeGymError
from safegym.introspection.fingerprints import fingerprint
from safegym.logs.boundaries import Ordered, has_episodes, in_order
from safegym.logs.columns import Layout, Needs
from safegym.logs.draws import RecordedSource
from safegym.logs.endings import JudgedEpisodes, judge_episodes
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.formats.files import open_path
from safegym.logs.formats.objects import object_table
from safegym.logs.formats.tables import Table, damaged
from safegym.logs.log import ENDS, FLAGS, Log
from safegym.logs.reading import read_log
from safegym.logs.rows import read_rows
from safegym.logs.transitions import arrange
from safegym.logs.verdicts import transition_endings
from safegym.problem import rule as codes
from safegym.problem.names import Names, listed
from safegym.problem.provenance import Provenance, StatesRecord
from safegym.problem.rule import FailureRule, conditions_of, episode_failed, episode_unknown
from safegym.problem.sets import NamedRanges, NotTerminated, set_from_dict
from safegym.problem.syntax import words_in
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


def _needs(rule: FailureRule, whole_episodes: bool | None) -> Needs:
    names = {word for condition in rule.conditions if condition.tree for word in words_in(condition.tree)}
    by_position = rule.safe_set.bounds is not None or bool(names & {"obs", "state"})
    if isinstance(rule.safe_set, NamedRanges):
        names |= set(map(str, rule.safe_set.bounded))
        by_position |= not all(isinstance(name, str) for name in rule.safe_set.bounded)
    if not rule.is_stated or isinstance(rule.safe_set, NotTerminated):
        names |= {"cost", "reward"}
    if rule.endings == "unsafe" or isinstance(rule.safe_set, NotTerminated) or names & set(ENDS):
        names |= {alias for role in (*ENDS, "exited") for alias in FLAGS[role]}
    if "episode_return" in names:
        names.add("reward")
    return Needs(None if rule.functions else names, by_position, whole_episodes)


def _read(given: Any, layout: Layout, needs: Needs) -> tuple[Table, Log]:
    with contextlib.ExitStack() as cleanup:
        if isinstance(given, str | os.PathLike):
            is_header = functools.partial(layout.is_header, used_names=set(needs.names or ()) - {"cost", "reward"})
            table = open_path(Path(given), is_header, layout.expected, cleanup)
        else:
            table = object_table(given)
        try:
            return table, read_log(table, layout, needs)
        except SafeGymError:
            raise
        except (OSError, ValueError, EOFError) as error:
            raise damaged(table.source, error) from error


def _describe(given: Any, table: Table, log: Log) -> dict[str, Any]:
    if isinstance(given, str | os.PathLike) and Path(given).is_file():
        with open(given, "rb") as file:
            return {"file": Path(given).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    name = Path(given).name if isinstance(given, str | os.PathLike) else table.source
    return {"file": name, "fingerprint": fingerprint(log.states)}


def _same_question(given: FailureRule, own: FailureRule) -> bool:
    """Whether what the user says of a failure, if anything, is what a file from `collect` was judged by."""
    same_unsafe = not given.unsafe or [one.meaning for one in given.unsafe] == [one.meaning for one in own.unsafe]
    same_success = not given.success or (own.success and given.success.meaning == own.success.meaning)
    return bool(same_unsafe and same_success and given.endings in (None, own.endings))


def _rule_for(log: Log, given: FailureRule, source: str) -> tuple[Log, FailureRule, FailureRule]:
    """The log, the rule that its result is about, and the rule to apply to its rows.

    A file from `collect` has been judged already, which counts unless the user now asks something else.
    """
    header = log.header
    if "safe_set" in header:
        own = FailureRule.from_record(set_from_dict(header["safe_set"]), header, given.functions)
        safe_set = given.safe_set.on(log.names) if given.has_safe_set else own.safe_set
        if safe_set == own.safe_set and _same_question(given, own):
            judged = safe_set if safe_set.can_evaluate else given.safe_set.on(log.names)
            applied = FailureRule(judged, (), own.endings or ("safe" if own.conditions else None))
            return log, dataclasses.replace(own, safe_set=safe_set), applied
        if header.get("kind") != "episodes" and (
            header["horizon"] > 1 or isinstance(safe_set, NotTerminated) or own.unsafe or given.unsafe
        ):
            raise ArgumentError(
                f"These draws were judged by another safe set or condition than {given.in_words(log.names)}. Leave "
                "those out, or collect again."
            )
        roles = {role: values for role, values in log.roles.items() if role not in ("exited", "outcome")}
        log = dataclasses.replace(log, roles=roles)
    if not given.is_stated and "cost" in log.roles:
        given = dataclasses.replace(given, unsafe=conditions_of("cost > 0"))
    if not given.is_stated:
        raise ArgumentError(
            f"Nothing says what a failure in {source} is. Its state is {listed(log.names)}. Give a safe_set "
            "(--safe-set name=low:high), unsafe= (--unsafe) or success= (--success)."
        )
    rule = given.on(Names(tuple(log.names), tuple(log.columns), log.single_precision, of_a_log=True))
    _check_has_the_flags(log, rule, source)
    return log, rule, rule


def _check_has_the_flags(log: Log, rule: FailureRule, source: str) -> None:
    words = {word for condition in rule.conditions if condition.tree for word in words_in(condition.tree)}
    flags = words & {"terminated", "truncated"}
    if isinstance(rule.safe_set, NotTerminated) or rule.endings == "unsafe":
        flags = set() if "exited" in log.roles else {"terminated"}
    for flag in flags - set(log.roles):
        tells_them_apart = flag == "terminated" or "terminated" in log.roles or log.time_limit
        if "done" not in log.roles or not tells_them_apart:
            raise ArgumentError(
                f"{source} has no column `{flag}` or `exited`, which this kind of failure needs. Add one."
            )
    reads_the_past = any("past" in condition.sources for condition in rule.conditions if condition.tree)
    if log.rows == "episode" and reads_the_past:
        raise ArgumentError(f"A row of {source} is a whole episode, so a condition cannot follow its steps.")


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
    """Judged episodes as labelled transitions, and how each ended. One whose ending is unknown exits."""
    log, lengths = judged.log, judged.lengths
    rows = np.repeat(judged.firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    endings = np.zeros(len(rows), dtype=np.int8)
    last = np.where(judged.endings == codes.UNKNOWN, codes.FAILED, judged.endings)
    endings[np.cumsum(lengths)[lengths > 0] - 1] = last[lengths > 0]
    roles = {"episode": np.repeat(np.arange(len(lengths)), lengths)}
    return Log(log.names, log.states[rows], judged.successors(rows), roles, {}, log.header), endings


def _as_episodes(log: Log, source: str, whole_episodes: bool | None) -> Ordered | None:
    """The log in order, if it holds episodes that are to be read as such."""
    if log.successors is None or whole_episodes:
        if not has_episodes(log) or (
            "group" in log.roles and "episode" not in log.roles and log.successors is not None
        ):
            raise ArgumentError(
                f"Nothing tells the episodes of {source} apart. Add a column `episode` (or name it, with "
                "episode_column= or --episode-column), or flags such as `terminated` and `truncated`. If each row is "
                "a whole episode, pass rows='episode' (--rows)."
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


def _judged(ordered: Ordered, rule: FailureRule, source: str, independent: bool) -> JudgedEpisodes:
    if "terminals" in ordered.log.columns and "terminated" not in ordered.log.roles:
        reads_them = any("terminated" in condition.sources for condition in rule.conditions if condition.tree)
        if reads_them or isinstance(rule.safe_set, NotTerminated) or rule.endings == "unsafe":
            raise ArgumentError(
                f"In {source}, episodes go on after their `terminals`, so those are no terminations. Name that column "
                "itself, as in success='terminals'."
            )
    return judge_episodes(read_rows(ordered, source, independent), rule, independent)


def _has_no_start(judged: JudgedEpisodes) -> bool:
    """Whether each episode's first step is logged without the state that it was taken at."""
    return judged.rows.meaning in (None, "after") and not judged.rows.resets.any()


def _answers(judged: JudgedEpisodes) -> str:
    apart = "" if judged.rows.meaning == "episode" else f" Episodes are told apart {judged.rows.ordered.told_by}."
    return f"Each row was read as {judged.rows.in_words()}.{apart}"


def describe_log(given: Any, layout: Layout, rule: FailureRule, independent: bool) -> str:
    """How a log is read: each column's role, its episodes, and how they ended. Nothing is certified."""
    table, log = _read(given, layout, _needs(rule, None))
    notes, is_stated = list(log.notes), rule.is_stated or "safe_set" in log.header
    log = _without_shifted_successors(log, table, notes)
    log, _, applied = _rule_for(log, rule if is_stated else FailureRule.of(None, "False"), table.source)
    lines = [f"{table.source} has {len(log.states):,} rows. Its columns:", *(f"  {line}" for line in log.described)]
    ordered = _as_episodes(log, table.source, None)
    if ordered is None:
        return "\n".join([*lines, "Each row is a transition that was drawn apart from the others.", *notes])
    judged = _judged(ordered, applied, table.source, independent)
    endings, steps = judged.endings, judged.rows.steps
    lengths = "" if judged.rows.meaning == "episode" else f", of {steps.min():,} to {steps.max():,} steps"
    counts = {
        "failed": episode_failed(endings),
        "terminated with no failure" if is_stated else "terminated": endings == codes.FINISHED,
        "ran to their end or their time limit": endings == codes.TRUNCATED,
        "are unknown": episode_unknown(endings),
    }
    lines += [_answers(judged), f"There are {len(endings):,} episodes{lengths}. How they ended:"]
    lines += [f"  {found.sum():,} {how}" for how, found in counts.items() if found.any()]
    doubts = LoggedEpisodes(judged, applied, None, np.random.default_rng(0)).doubts
    unjudged = [] if is_stated else ["Nothing says what a failure is, so none was looked for; --unsafe would."]
    return "\n".join([*lines, *judged.unknown_reasons, *doubts, *notes, *judged.notes, *unjudged])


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
    table, log = _read(given, layout, _needs(rule, whole_episodes))
    notes, source = list(log.notes), table.source
    said_more = rule.conditions or rule.endings or horizon or layout.episode_column or layout.rows or layout.time_limit
    is_an_old_call = whole_episodes is None and rule.has_safe_set and not isinstance(rule.safe_set, NamedRanges)
    if is_an_old_call and log.has_old_layout and not said_more:
        whole_episodes = False if len(np.unique(log.roles.get("episode", []))) >= _LEAST_FOR_CALIBRATED else None
    said = {"row_meaning" if name == "rows" else name: value for name, value in vars(layout).items()}
    states = cast(StatesRecord, {"kind": "recorded", **_describe(given, table, log), "rows": len(log.states), **said})
    states["independent"] = independent
    log, rule, applied = _rule_for(_without_shifted_successors(log, table, notes), rule, source)
    record = Provenance(env=None, policy=None, states=states, state_names=log.names, checks=[], notes=notes)
    record |= rule.describe()
    if features := log.header.get("features", None if rule.has_safe_set else "observation"):
        record["features"] = features
    if log.header.get("memory") == "empty":
        record["memory"] = {"kind": "empty"}
        notes.append(first_step_only(None))
    ordered = _as_episodes(log, source, whole_episodes)
    counts: dict[str, int] = {}
    if ordered:
        judged = _judged(ordered, applied, source, independent)
        notes += [*([] if log.header else [_answers(judged)]), *judged.notes]
        record["unknown_reasons"] = judged.unknown_reasons
        states |= {"has_no_steps": True} if judged.rows.meaning == "episode" else {}
        if whole_episodes is not False:
            steps = None if horizon is None else integer("horizon", horizon, 1, MAX_HORIZON)
            states["horizon_given"] = horizon is not None
            return OpenLog(LoggedEpisodes(judged, rule, steps, rng_for(seed, "rows")), rule, record, counts)
        rule.check_needs_no_past()
        if judged.rows.meaning == "episode":
            raise ArgumentError(f"A row of {source} is a whole episode, so it has no transitions. Use Episodes.")
        notes += judged.unknown_reasons
        log, endings = _as_transitions(judged)
        dropped = max(0, int(judged.rows.steps.sum()) - len(endings) - len(judged.firsts) * _has_no_start(judged))
        counts = {
            "episodes": len(judged.firsts),
            "failed_episodes": int(episode_failed(judged.endings).sum()),
            "rows": states["rows"],
            "dropped_rows": dropped,
        }
        if len(endings) == 0:
            raise ArgumentError(
                f"Every episode of {source} is unsafe from its start. Check the safe set's units and columns."
            )
    else:
        assert log.successors is not None
        if not log.episode_name_is_sure:  # the rows do not follow each other, so a `run` is a batch of independent ones
            log.roles.pop("episode", None)
        endings = transition_endings(log, applied)
    if horizon not in (None, log.header.get("horizon", 1)):
        raise ArgumentError(f"horizon={horizon} needs Episodes, and a log of episodes. Leave it out.")
    batch = arrange(log, endings, rule, independent, rng_for(seed, "rows"), notes)
    states["by_episode"] = "episodes" in batch.counts
    steps = integer("horizon", log.header.get("horizon", 1))
    return OpenLog(
        RecordedSource(batch, rule.safe_set, steps, rng_for(seed, "anchors"), notes),
        rule,
        record,
        {**batch.counts, **counts},
    )
