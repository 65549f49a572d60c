"""Reading a log for a rule, and saying how it is read."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from safegym.errors import ArgumentError, SafeGymError
from safegym.logs.boundaries import Ordered, has_episodes, in_order
from safegym.logs.columns import Layout, Needs
from safegym.logs.endings import JudgedEpisodes, judge_episodes
from safegym.logs.episodes import LoggedEpisodes
from safegym.logs.formats.files import open_path
from safegym.logs.formats.objects import object_table
from safegym.logs.formats.tables import Table, damaged
from safegym.logs.log import ENDS, FLAGS, Log, names_of_a_log, whole_episode_columns
from safegym.logs.measuring import is_stored
from safegym.logs.reading import read_log
from safegym.logs.rows import Rows, read_rows
from safegym.problem import rule as codes
from safegym.problem.conditions import Condition
from safegym.problem.names import listed
from safegym.problem.rule import FailureRule, conditions_of, episode_failed, episode_unknown
from safegym.problem.sets import NamedRanges, NotTerminated, set_from_dict
from safegym.problem.syntax import words_in


def words_of(expressions: Iterable[Condition | None]) -> set[str]:
    """All that some texts may name among the columns of a log."""
    return {word for expression in expressions if expression and expression.tree for word in words_in(expression.tree)}


def needs_of(rule: FailureRule, whole_episodes: bool | None, selecting: Collection[str] = ()) -> Needs:
    """What a rule, and the words that select episodes, need of a table."""
    names = words_of(rule.expressions) | set(selecting)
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


def read_table(given: Any, layout: Layout, needs: Needs) -> tuple[Table, Log]:
    """The table at a path or in memory, and the log that it holds."""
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


def _same_question(given: FailureRule, own: FailureRule) -> bool:
    """Whether what the user says of a failure, if anything, is what a file from `collect` was judged by."""
    same_unsafe = not given.unsafe or [one.meaning for one in given.unsafe] == [one.meaning for one in own.unsafe]
    same_success = not given.success or (own.success and given.success.meaning == own.success.meaning)
    return bool(same_unsafe and same_success and given.endings in (None, own.endings))


def rule_for(log: Log, given: FailureRule, source: str) -> tuple[Log, FailureRule, FailureRule]:
    """The log, the rule that its result is about, and the rule to apply to its rows.

    A file from `collect` has been judged already, which counts unless the user now asks something else.
    """
    header = log.header
    if "safe_set" in header:
        own = FailureRule.from_record(set_from_dict(header["safe_set"]), header, given.functions)
        safe_set = given.safe_set.on(log.names) if given.has_safe_set else own.safe_set
        if safe_set == own.safe_set and _same_question(given, own):
            judged = safe_set if safe_set.can_evaluate else given.safe_set.on(log.names)
            measures = tuple(
                measure.on(names_of_a_log(log)) for measure in given.measures if not is_stored(log, measure)
            )
            evaluated = {measure.name: measure for measure in measures}
            measures = tuple(evaluated.get(measure.name, measure) for measure in given.measures) or own.measures
            endings = own.endings or ("safe" if own.conditions or not own.is_stated else None)
            applied = FailureRule(judged, (), endings, measures=measures)
            return log, dataclasses.replace(own, safe_set=safe_set, measures=measures), applied
        if header.get("kind") != "episodes" and (
            header["horizon"] > 1 or isinstance(safe_set, NotTerminated) or own.unsafe or given.unsafe
        ):
            raise ArgumentError(
                f"These draws were judged by another safe set or condition than {given.in_words(log.names)}. Leave "
                "those out, or collect again."
            )
        judged_then = "exited", "outcome", *whole_episode_columns(header)
        roles = {role: values for role, values in log.roles.items() if role not in judged_then}
        log = dataclasses.replace(log, roles=roles)
    if not given.is_stated and "cost" in log.roles:
        given = dataclasses.replace(given, unsafe=conditions_of("cost > 0"))
    if not (given.is_stated or given.measures):
        raise ArgumentError(
            f"Nothing says what a failure in {source} is. Its state is {listed(log.names)}. Give a safe_set "
            "(--safe-set name=low:high), unsafe= (--unsafe) or success= (--success)."
        )
    rule = given.on(names_of_a_log(log))
    _check_has_the_flags(log, rule, source)
    return log, rule, rule


def _check_has_the_flags(log: Log, rule: FailureRule, source: str) -> None:
    words = words_of(rule.expressions)
    flags = words & {"terminated", "truncated"}
    if isinstance(rule.safe_set, NotTerminated) or rule.endings == "unsafe":
        flags = set() if "exited" in log.roles else {"terminated"}
    for flag in flags - set(log.roles):
        tells_them_apart = flag == "terminated" or "terminated" in log.roles or log.time_limit
        if "done" not in log.roles or not tells_them_apart:
            raise ArgumentError(
                f"{source} has no column `{flag}` or `exited`, which this kind of failure needs. Add one."
            )
    reads_the_past = any("past" in expression.sources for expression in rule.expressions if expression.tree)
    if log.rows == "episode" and reads_the_past:
        raise ArgumentError(f"A row of {source} is a whole episode, so a condition cannot follow its steps.")


def without_shifted_successors(log: Log, table: Table, notes: list[str]) -> Log:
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


def in_episodes(log: Log, source: str, whole_episodes: bool | None) -> Ordered | None:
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


def judged_episodes(rows: Rows, rule: FailureRule, source: str, independent: bool) -> JudgedEpisodes:
    """How each episode ended."""
    ordered = rows.ordered
    if "terminals" in ordered.log.columns and "terminated" not in ordered.log.roles:
        reads_them = any("terminated" in condition.sources for condition in rule.conditions if condition.tree)
        if reads_them or isinstance(rule.safe_set, NotTerminated) or rule.endings == "unsafe":
            raise ArgumentError(
                f"In {source}, episodes go on after their `terminals`, so those are no terminations. Name that column "
                "itself, as in success='terminals'."
            )
    return judge_episodes(rows, rule, independent)


def how_it_was_read(judged: JudgedEpisodes) -> str:
    """What a row was taken for, and how episodes were told apart."""
    apart = "" if judged.rows.meaning == "episode" else f" Episodes are told apart {judged.rows.ordered.told_by}."
    return f"Each row was read as {judged.rows.in_words()}.{apart}"


def describe_log(given: Any, layout: Layout, rule: FailureRule, independent: bool) -> str:
    """How a log is read: each column's role, its episodes, and how they ended. Nothing is certified."""
    table, log = read_table(given, layout, needs_of(rule, None))
    notes, is_stated = list(log.notes), rule.is_stated or "safe_set" in log.header
    log = without_shifted_successors(log, table, notes)
    log, _, applied = rule_for(log, rule if is_stated else FailureRule.of(None, "False"), table.source)
    lines = [f"{table.source} has {len(log.states):,} rows. Its columns:", *(f"  {line}" for line in log.described)]
    ordered = in_episodes(log, table.source, None)
    if ordered is None:
        return "\n".join([*lines, "Each row is a transition that was drawn apart from the others.", *notes])
    judged = judged_episodes(read_rows(ordered, table.source, independent), applied, table.source, independent)
    endings, steps = judged.endings, judged.rows.steps
    lengths = "" if judged.rows.meaning == "episode" else f", of {steps.min():,} to {steps.max():,} steps"
    counts = {
        "failed": episode_failed(endings),
        "terminated with no failure" if is_stated else "terminated": endings == codes.FINISHED,
        "ran to their end or their time limit": endings == codes.TRUNCATED,
        "are unknown": episode_unknown(endings),
    }
    lines += [how_it_was_read(judged), f"There are {len(endings):,} episodes{lengths}. How they ended:"]
    lines += [f"  {found.sum():,} {how}" for how, found in counts.items() if found.any()]
    doubts = LoggedEpisodes(judged, applied, None, np.random.default_rng(0)).doubts
    unjudged = [] if is_stated else ["Nothing says what a failure is, so none was looked for; --unsafe would."]
    return "\n".join([*lines, *judged.unknown_reasons, *doubts, *notes, *judged.notes, *unjudged])
