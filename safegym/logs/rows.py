"""What a log's rows hold, where its own numbers show it: resets, last states, and the dummy steps of an autoreset."""

import dataclasses

import numpy as np

from safegym.errors import ArgumentError
from safegym.logs.boundaries import Ordered
from safegym.logs.log import Log, end_flags
from safegym.utils.validation import Array, show_state

_BLOCK = 1 << 18


@dataclasses.dataclass(frozen=True)
class Rows:
    """A log in order, with the meaning of its rows.

    Attributes:
        meaning: `"transition"`, a step with the states on both sides; `"before"` or `"after"`, a step with one of
            them; `"episode"`; or None where a state may be either, which is then read as after its step.
        resets: For each episode, whether its first row holds a reset and no step.
        bare: For each episode, whether its last row holds only the state that the step before it came to.
        last_is_lost: Whether each ended episode's last row holds the next one's start.
    """

    ordered: Ordered
    meaning: str | None
    resets: Array
    bare: Array
    last_is_lost: bool = False

    @property
    def steps(self) -> Array:
        """How many steps each episode has."""
        return np.asarray(self.ordered.lasts - self.ordered.firsts + 1 - self.resets - self.bare)

    def in_words(self) -> str:
        """What a row holds."""
        return {
            "transition": "a step, with the states before and after it",
            "before": "a step, with the state before it",
            "after": "a step, with the state after it",
            "episode": "a whole episode",
            None: "a step, with a state that may be from before or after it; rows= (--rows) says which",
        }[self.meaning]


def _of_steps(log: Log) -> list[Array]:
    """The columns that only a step fills, each with one number a row."""
    columns = [log.roles[role] for role in ("reward", "action", "cost") if role in log.roles]
    columns += [values for values in log.columns.values() if values.dtype.kind == "f"]
    return [values.reshape(len(values), -1)[:, 0] for values in columns if values.size]


def _are_blank(log: Log, rows: Array, beside: Array) -> bool:
    if len(rows) == 0:
        return False
    return any(np.isnan(values[rows]).mean() > 0.9 and not np.isnan(values[beside]).all() for values in _of_steps(log))


def _have_no_reward(log: Log, rows: Array) -> bool:
    """Whether these rows all have the reward 0, which ordinary ones seldom have."""
    rewards = log.roles.get("reward")
    if rewards is None or len(rows) == 0 or np.any(rewards[rows] != 0):
        return False
    following = rewards[np.minimum(rows + 1, len(rewards) - 1)]
    return bool(np.mean(following == 0) ** len(rows) < 1e-4)


def read_rows(ordered: Ordered, source: str, independent: bool) -> Rows:
    """Find what the rows hold, and refuse a log whose episodes are not whole or not apart."""
    log, none = ordered.log, np.zeros(len(ordered.firsts), dtype=bool)
    if log.rows == "episode":
        return Rows(ordered, "episode", none, none)
    if log.successors is not None:
        ordered = _without_dummy_steps(ordered)
        _check_chained(ordered, source)
        none = np.zeros(len(ordered.firsts), dtype=bool)
        rows = Rows(ordered, "transition", none, none)
    else:
        _check_no_gaps(ordered, source)
        rows = _series(ordered)
    if not (independent or log.header):
        _check_episodes_are_apart(rows, source)
    return rows


def _after_an_ending(ordered: Ordered) -> Array:
    """The first rows of the episodes that follow a flag in their own env."""
    return np.asarray(ordered.firsts[ordered.follows & end_flags(ordered.log)[ordered.firsts - 1]])


def _without_dummy_steps(ordered: Ordered) -> Ordered:
    """Take out the step after each ending that only leads from the last state to the next start."""
    log, rows = ordered.log, _after_an_ending(ordered)
    assert log.successors is not None
    if len(rows) == 0 or not np.isclose(log.states[rows], log.successors[rows - 1], rtol=1e-6).all():
        return ordered
    rewards = log.roles.get("reward")
    if end_flags(log)[rows].any() or (rewards is not None and np.any(rewards[rows] != 0)):
        return ordered
    if not (_have_no_reward(log, rows) or ordered.motion().jumps(log.states[rows], log.successors[rows])):
        return ordered
    dropped = np.zeros(len(log.states), dtype=bool)
    dropped[rows] = True
    return ordered.without(dropped, "are the dummy steps of an autoreset")


def _series(ordered: Ordered) -> Rows:
    log, firsts, lasts = ordered.log, ordered.firsts, ordered.lasts
    several, none, flags = lasts > firsts, np.zeros(len(firsts), dtype=bool), end_flags(log)
    if log.header or _are_blank(log, firsts[several], firsts[several] + 1):
        return Rows(ordered, "after", ~none, none)
    ends = lasts[several]
    flags_come_early = flags[ends - 1].sum() > 2 * flags[ends].sum()
    if _are_blank(log, ends, ends - 1) or flags_come_early:
        return Rows(ordered, "before", none, several & (flags[lasts - 1] | ~flags[lasts] | (not flags_come_early)))
    rows, motion, states = _after_an_ending(ordered), ordered.motion(), log.states
    inner = rows[np.isin(rows, firsts[several])]
    jumps_at_the_flag = motion.jumps(states[rows - 1], states[rows])
    if motion.jumps(states[inner], states[inner + 1]) and not jumps_at_the_flag:
        # A next-step autoreset: its dummy step is logged with the state before it, which is the episode's last.
        moved = np.isin(firsts, rows)
        kept = np.flatnonzero(several | ~moved)
        shifted = dataclasses.replace(ordered, firsts=(firsts + moved)[kept], at_the_end=ordered.at_the_end[kept])
        return Rows(shifted, "before", none[kept], np.append(moved[1:], False)[kept])
    ended = lasts[several & flags[lasts]]
    is_lost = motion.jumps(states[ended - 1], states[ended]) and motion.continues(states[rows - 1], states[rows])
    if is_lost or log.rows == "before":
        return Rows(ordered, "after" if is_lost else "before", none, none, is_lost)
    resets = none
    if _have_no_reward(log, firsts[several]):
        resets = several
    elif _have_no_reward(log, inner):  # the dummy step of a next-step autoreset, with the state after it
        resets = np.isin(firsts, inner)
    return Rows(ordered, log.rows, resets, none)


def _check_episodes_are_apart(rows: Rows, source: str) -> None:
    ordered, log = rows.ordered, rows.ordered.log
    starts = ordered.firsts[1:] if ordered.told_by == "by part" else ordered.firsts[ordered.follows]
    ends = (log.states if log.successors is None else log.successors)[starts - 1]
    motion = ordered.motion()
    if rows.last_is_lost or not motion.continues(ends, log.states[starts]):
        return
    # Episodes of one day or one site all lie near each other, and then a later start is as near as the next.
    if not motion.continues(ends, log.states[starts], others=log.states[np.roll(starts, -2)]):
        return
    raise ArgumentError(
        f"In {source}, each episode continues from where the one before it ended. Either one trajectory was cut into "
        "pieces, which are not independent, or an autoreset replaced the true last state, which hides failures. Log "
        "episodes that each begin with a reset, with their own last states; for an SB3 VecEnv those are in "
        "info['terminal_observation']."
    )


def _check_no_gaps(ordered: Ordered, source: str) -> None:
    """Refuse a regular clock that skips a beat, since a failure may be in the missing rows."""
    time = ordered.log.roles.get("time")
    if time is None or time.dtype.kind not in "fiu":
        return
    rows = np.delete(np.arange(len(time) - 1), ordered.lasts[:-1])
    beats = (time[rows + 1] - time[rows]).astype(float)
    usual = float(np.median(beats)) if len(beats) else 0.0
    skips = rows[beats > 1.9 * usual]
    if usual > 0 and len(skips) and np.isclose(beats, usual, rtol=0.01).mean() > 0.7:
        raise ArgumentError(
            f"In {source}, the time jumps from {time[skips[0]]:g} to {time[skips[0] + 1]:g} within an episode, where "
            f"steps take {usual:g}. A failure may be in the missing rows. Restore them or, if none is missing, leave "
            "out the column of time."
        )


def _check_chained(ordered: Ordered, source: str) -> None:
    """Refuse episodes with rows that are missing or out of order, since a failure may be in those."""
    log = ordered.log
    assert log.successors is not None
    for first in range(0, len(log.states) - 1, _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(log.states) - 1))
        reached, following = log.successors[rows], log.states[rows + 1]
        broken = ~np.isclose(reached, following, rtol=1e-4, atol=1e-9).all(axis=1) & np.isfinite(reached).all(axis=1)
        wrong = np.setdiff1d(rows[broken], ordered.lasts)
        if len(wrong):
            raise ArgumentError(
                f"In {source}, a step ends at {show_state(log.successors[wrong[0]])}, but its episode's next row "
                f"begins at {show_state(log.states[wrong[0] + 1])}. Rows are missing, out of order, or of several "
                "envs: add them, or a column `time`, `env` or `episode`."
            )
