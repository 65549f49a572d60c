"""Where a log's episodes begin and end: putting its rows in order, and taking out those that are no steps."""

import dataclasses
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.log import ENDS, FLAGS, Log, end_flags, key_of, taken
from safegym.logs.motion import Motion, interleaving
from safegym.utils.validation import Array

_SAMPLED = 50_000


@dataclasses.dataclass(frozen=True)
class Ordered:
    """A log whose rows go episode after episode.

    Attributes:
        firsts: The first row of each episode.
        at_the_end: For each episode, whether it may have been running when the log ended.
        was_at: For each row, where it stood in the log. None if the rows were in order.
        told_by: What tells the episodes apart, in words.
        notes: What was taken out, or taken otherwise than its name says.
    """

    log: Log
    firsts: Array
    at_the_end: Array
    was_at: Array | None
    told_by: str
    notes: tuple[str, ...] = ()

    @property
    def lasts(self) -> Array:
        """The last row of each episode."""
        return np.append(self.firsts[1:] - 1, len(self.log.states) - 1)

    @property
    def follows(self) -> Array:
        """For each episode, whether the one before it is of the same env and part."""
        keys = [self.log.roles[role][self.firsts] for role in ("part", "env") if role in self.log.roles]
        return np.append(False, ~_changes(keys, len(self.firsts)))

    def motion(self) -> Motion:
        """How far an ordinary step moves. Those at an episode's ends are left out, since they may be resets."""
        log, ordinary = self.log, np.ones(min(len(self.log.states), _SAMPLED) + 2, dtype=bool)
        edges = np.concatenate([self.firsts, self.lasts, self.lasts - 1])
        ordinary[edges[edges < len(ordinary)]] = False
        rows = np.flatnonzero(ordinary[:-2])
        return Motion(log.states[rows], log.states[rows + 1] if log.successors is None else log.successors[rows])

    def without(self, dropped: Array, note: str) -> "Ordered":
        """The log without the rows of a mask. An episode that has no other goes with them."""
        kept = ~dropped
        before = np.cumsum(kept) - kept
        stays = np.add.reduceat(kept, self.firsts) > 0
        was_at = np.flatnonzero(kept) if self.was_at is None else self.was_at[kept]
        notes = (*self.notes, f"{dropped.sum():,} rows {note}, and were left out.")
        return Ordered(
            taken(self.log, kept), before[self.firsts[stays]], self.at_the_end[stays], was_at, self.told_by, notes
        )

    def chronology(self) -> Array:
        """The episodes in the order in which they were run, as far as the log shows it."""
        time = self.log.roles.get("time")
        if time is not None and len(np.unique(time[self.firsts])) > 0.9 * len(self.firsts):
            return np.argsort(time[self.firsts], kind="stable")
        if self.was_at is not None and "env" in self.log.roles:
            return np.argsort(self.was_at[self.firsts], kind="stable")
        return np.arange(len(self.firsts))


def has_episodes(log: Log) -> bool:
    """Whether labels, parts or flags could tell the log's episodes apart."""
    return log.rows == "episode" or any(role in log.roles for role in ("episode", "part", *ENDS))


def _changes(keys: list[Array], rows: int) -> Array:
    changed = np.zeros(max(rows - 1, 0), dtype=bool)
    for key in keys:
        changed |= key[1:] != key[:-1]
    return changed


def _sorting(keys: list[Array]) -> Array | None:
    """The stable order by the first key, then by the second and so on. None if that is the order already."""
    undecided: Any = True
    for key in keys:
        if np.any(undecided & (key[1:] < key[:-1])):
            return np.lexsort(keys[::-1])
        undecided = undecided & (key[1:] == key[:-1])
    return None


def _without_role(log: Log, role: str) -> Log:
    return dataclasses.replace(log, roles={name: values for name, values in log.roles.items() if name != role})


def _is_one_table_in_pieces(log: Log) -> bool:
    """Whether the parts number their episodes in one series, so that an episode may run on from one into the next."""
    labels, parts = log.roles["episode"], log.roles["part"]
    if "time" in log.roles:
        seams = np.flatnonzero((parts[1:] != parts[:-1]) & (labels[1:] == labels[:-1]))
        if np.any(log.roles["time"][seams + 1] <= log.roles["time"][seams]):
            return False
    return bool(np.all(labels[1:] >= labels[:-1]) and labels[0] != labels[-1])


def _sorted(log: Log, source: str) -> tuple[Log, Array | None, list[str]]:
    """The log by part, env, episode and time; where its rows were; and the roles that group them."""
    if "part" in log.roles and "episode" in log.roles and _is_one_table_in_pieces(log):
        log = _without_role(log, "part")
    grouping: list[str] = [role for role in ("part", "env", "outer episode", "episode") if role in log.roles]
    keys = [log.roles[role] for role in (*grouping, "time") if role in log.roles]
    order = _sorting(keys)
    if "time" in log.roles:
        keys = keys if order is None else [key[order] for key in keys]
        repeated = np.flatnonzero(~_changes(keys, len(log.states)))
        if len(repeated) and "episode" in log.roles and not end_flags(log).any():
            raise _two_rows_at_once(source, keys, repeated[0])
        if len(repeated):  # the clock restarts with each episode, so only the order of the rows tells
            order = _sorting([log.roles[role] for role in grouping])
    return log if order is None else taken(log, order), order, grouping


def _two_rows_at_once(source: str, keys: list[Array], row: int) -> ArgumentError:
    return ArgumentError(
        f"In {source}, episode {keys[-2][row]} has two rows at the time {keys[-1][row]:g}. Remove copies of rows; if "
        "several envs or runs count their episodes alike, add a column `env`."
    )


def in_order(log: Log, source: str) -> Ordered:
    """Sort the rows, find where each episode begins, and take out padding."""
    count = len(log.states)
    if log.rows == "episode":
        return Ordered(log, np.arange(count), np.zeros(count, dtype=bool), None, "by their rows")
    log, order, grouping = _sorted(log, source)
    new_group = _changes([log.roles[role] for role in grouping], count)
    firsts = np.append(0, np.flatnonzero(new_group) + 1)
    ordered = Ordered(log, firsts, np.zeros(len(firsts), dtype=bool), order, f"by {' and '.join(grouping)}")
    if "episode" not in log.roles and log.successors is None and not log.header:
        _check_not_interleaved(ordered, source)
    if not log.header:
        ordered = _split_at_flags(_without_padding(_with_flags_moved_back(ordered)), source)
    return dataclasses.replace(ordered, at_the_end=_at_the_end(ordered))


def _check_not_interleaved(ordered: Ordered, source: str) -> None:
    log = ordered.log
    rows = slice(ordered.lasts[0] + 1)
    flagged = np.flatnonzero(end_flags(log)[rows])
    gaps = np.diff(flagged)
    moves = _changes(list(log.states[flagged].T), len(flagged))
    in_step = len(gaps) > 2 and np.mean((gaps == 1) & moves) > 0.5 and gaps.max() > 10
    is_regular = len(gaps) > 2 and gaps.min() > 1 and np.mean(gaps == gaps.max()) > 0.8
    envs = None if is_regular else interleaving(log.states[rows])
    ends_together = in_step and not _goes_on_after(ordered, flagged[flagged < ordered.lasts[0]])
    if envs or ends_together:
        sign = f"rows that are {envs} apart are far more alike than neighbours" if envs else "many rows end at once"
        raise ArgumentError(
            f"In {source}, {sign}, as when several envs are interleaved. Add a column `env` or `episode`."
        )


def _with_flags_moved_back(ordered: Ordered) -> Ordered:
    """Where only the first rows of episodes have flags, each ends the episode before: the env had reset itself."""
    log = ordered.log
    flagged = np.flatnonzero(end_flags(log))
    starts = ordered.firsts[ordered.follows & (ordered.lasts > ordered.firsts)]
    if "episode" not in log.roles or len(flagged) == 0 or not np.isin(flagged, starts).all():
        return ordered
    roles = {role: np.roll(values, -1) if role in ENDS else values for role, values in log.roles.items()}
    columns = {
        name: np.roll(values, -1) if any(key_of(name) in FLAGS[role] for role in ENDS) else values
        for name, values in log.columns.items()
    }
    note = (
        "Each flag stands on the first row of the next episode, and was taken to end the one before. If the env had "
        "reset itself by then, the log lacks the state that the last step reached, and a failure there is not seen."
    )
    moved = dataclasses.replace(log, roles=roles, columns=columns)
    return dataclasses.replace(ordered, log=moved, notes=(*ordered.notes, note))


def _without_padding(ordered: Ordered) -> Ordered:
    """Take out the rows after an ending that only repeat its state, or hold nothing, until the next episode."""
    log, flags = ordered.log, end_flags(ordered.log)
    after = np.setdiff1d(np.flatnonzero(flags[:-1]) + 1, ordered.firsts)
    if len(after) == 0 or not log.states.shape[1]:
        return ordered
    states = log.states
    if log.successors is None:
        idle = np.append(False, (states[1:] == states[:-1]).all(axis=1))
    else:
        idle = (states == log.successors).all(axis=1) & np.append(
            False, (states[1:] == log.successors[:-1]).all(axis=1)
        )
        idle[1:] |= (states[1:] == states[:-1]).all(axis=1) & (log.successors[1:] == log.successors[:-1]).all(axis=1)
    empty = ~np.nan_to_num(states).any(axis=1)
    time = log.roles.get("time")
    restarts = np.zeros(len(flags), dtype=bool) if time is None else np.append(False, time[1:] <= time[:-1])
    is_whole = "episode" in log.roles or restarts.any() or ("part" in log.roles and "env" not in log.roles)
    # Unless a label or a clock shows where the next episode begins, a row at rest with no flag may be its start.
    pads = (idle | empty) & (flags | is_whole)
    if time is not None and restarts.any():
        pads &= ~restarts | (idle & np.append(False, time[1:] == time[:-1])) | (empty & np.append(restarts[1:], True))
    pads[ordered.firsts] = False
    real = np.maximum.accumulate(np.where(pads, 0, np.arange(len(pads))))
    dropped = pads & flags[real]
    return ordered.without(dropped, "only pad an episode after its end") if dropped.any() else ordered


def _goes_on_after(ordered: Ordered, rows: Array) -> bool:
    """Whether the state carries on from these rows to the next, as against starting anew."""
    log = ordered.log
    if len(rows) == 0:
        return False
    if log.successors is not None:
        return bool(np.isclose(log.successors[rows], log.states[rows + 1], rtol=1e-4).all(axis=1).mean() > 0.9)
    flags = end_flags(log)[: min(_SAMPLED, len(log.states) - 1)]
    ordinary = np.setdiff1d(np.flatnonzero(~flags), ordered.lasts)
    motion = Motion(log.states[ordinary], log.states[ordinary + 1])
    if motion.continues(log.states[rows], log.states[rows + 1]):
        return True
    # Rows that all hover at one goal are no nearer to their own successors than to others', but they make no jump.
    time_outs = np.setdiff1d(np.flatnonzero(log.roles.get("truncated", ())), ordered.lasts)
    others = np.setdiff1d(rows, time_outs)
    if len(others) < len(rows) / 2 or len(time_outs) == 0:
        return False
    resets_jump = motion.jumps(log.states[time_outs], log.states[time_outs + 1])
    return resets_jump and not motion.jumps(log.states[others], log.states[others + 1])


def _split_at_flags(ordered: Ordered, source: str) -> Ordered:
    """Begin a new episode after each flag that really ends one."""
    log, notes = ordered.log, ordered.notes
    inner = np.setdiff1d(np.flatnonzero(end_flags(log)), ordered.lasts)
    time = log.roles.get("time")
    restarts = (
        np.empty(0, dtype=int) if time is None else np.setdiff1d(np.flatnonzero(time[1:] <= time[:-1]), ordered.lasts)
    )
    if len(unflagged := np.setdiff1d(restarts, inner)):
        assert time is not None
        if "episode" in log.roles:
            raise _two_rows_at_once(source, [log.roles["episode"], time], unflagged[0] + 1)
        raise ArgumentError(
            f"In {source}, the time goes from {time[unflagged[0]]:g} to {time[unflagged[0] + 1]:g} where no flag ends "
            "an episode. Add a column `episode`, or `env` if the rows of several envs are interleaved."
        )
    if len(restarts):  # the clock shows where episodes begin, and any other flag comes early
        inner = restarts
    elif "episode" in log.roles or "part" in log.roles:
        # A flag on a row or two before the last, or one that stays up, is within its episode.
        to_the_end = np.diff(np.append(inner, -1)) == 1
        reaches_the_end = np.isin(inner + 1, ordered.lasts) & end_flags(log)[np.minimum(inner + 1, len(log.states) - 1)]
        if (to_the_end | reaches_the_end).all() or ("episode" in log.roles and not _starts_anew(ordered, inner)):
            inner = inner[:0]
    elif "terminated" in log.roles and "truncated" in log.roles:
        terminals = inner[~log.roles["truncated"][inner]]
        if np.mean(np.diff(terminals) == 1 if len(terminals) > 1 else 0) > 0.3 and _goes_on_after(ordered, terminals):
            log = dataclasses.replace(
                _without_role(log, "terminated"), columns=log.columns | {"terminals": log.roles["terminated"]}
            )
            notes += ("Episodes go on after their `terminals`, as in AntMaze, so only time-outs end them.",)
            inner = np.setdiff1d(inner, terminals)
    firsts = np.union1d(ordered.firsts, inner + 1).astype(int)
    told_by = "by flags" if len(inner) or ordered.told_by == "by " else ordered.told_by
    return Ordered(log, firsts, np.zeros(len(firsts), dtype=bool), ordered.was_at, told_by, notes)


def _starts_anew(ordered: Ordered, rows: Array) -> bool:
    """Whether a label such as `run` holds several episodes: its rows after a flag are many, and end with one too."""
    flags = end_flags(ordered.log)
    is_alone = ~flags[rows + 1] & ~np.isin(rows + 1, ordered.lasts)
    return bool(is_alone.mean() > 0.5 and len(rows) >= len(ordered.firsts) and not _goes_on_after(ordered, rows))


def _at_the_end(ordered: Ordered) -> Array:
    """The last episode of each env or file; and, where episodes take turns, all that had a row in the last turn."""
    log, firsts, lasts, order = ordered.log, ordered.firsts, ordered.lasts, ordered.was_at
    if ordered.told_by == "by part":
        return np.zeros(len(firsts), dtype=bool)
    found = np.append(~ordered.follows[1:], True)
    if order is None or "env" in log.roles or "part" in log.roles:
        return found
    within = np.ones(len(order) - 1, dtype=bool)
    within[firsts[1:] - 1] = False
    if not (np.diff(order)[within] > 0).all():  # shuffled rows show no end of the file, so the last label stands for it
        return found
    final = int(order[lasts].argmax())
    if lasts[final] == firsts[final]:
        return np.asarray(np.arange(len(firsts)) == final)
    in_the_last_turn = order[lasts] > order[lasts[final] - 1]
    if "time" in log.roles and in_the_last_turn.sum() > 1:
        in_the_last_turn &= log.roles["time"][lasts] >= log.roles["time"][lasts[final]]
    return np.asarray(in_the_last_turn)
