"""Signs, in the episodes themselves, that they are not independent and alike."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.stats.independence import agreement_chance, cluster_chance, cycle_chance, drift_chance, is_far_above
from safegym.utils.validation import Array

DOUBTED = 1e-3 / 4  # a run whose episodes are independent falls below this once in a thousand, in any of the tests
REFUSED = 1e-7

_MOST_COMPARED = 20_000
_LEAST_ENDINGS = 5
_LEAST_IN_STEP = 8  # slots that all run one episode and then all another do so by chance once in 4⁸ runs at most
_SHARED_FATE = 3e-6  # it is tested for a few figures, after each of a few chunks


@dataclass(frozen=True)
class Pattern:
    """A pattern in the order of failures: the chance of seeing it without a cause, and what it is in words."""

    chance: float
    text: str


def pattern_in(failed: Array, lags: Iterable[int] = (1,)) -> Pattern | None:
    """The plainest pattern in which episodes failed, if chance does not explain it.

    Args:
        lags: The distances in the order at which two episodes may have followed each other in one env.
    """
    if len(failed) < 2:
        return None
    if (chance := drift_chance(failed)) < DOUBTED:
        early, late = (half.mean() for half in np.array_split(failed, 2))
        return Pattern(chance, f"Failures drift: {early:.1%} of the first half failed, and {late:.1%} of the second.")
    chance = min(cluster_chance(failed, np.maximum(np.arange(len(failed)) - lag, -1)) for lag in set(lags))
    if chance < DOUBTED:
        return Pattern(chance, "Failures cluster: one makes the next episode likelier to fail.")
    chance, period = cycle_chance(failed)
    return Pattern(chance, f"Failures cycle: they come again after {period:,} episodes.") if chance < DOUBTED else None


def _keys(rows: Array) -> Array:
    """One number for each row, which equal rows share."""
    weights = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    return np.asarray((np.nan_to_num(rows, posinf=1e30, neginf=-1e30) * weights).sum(axis=1))


def _equal_pairs(keys: Array) -> int:
    counts = np.unique(keys, return_counts=True)[1]
    return int((counts * (counts - 1) // 2).sum())


class Repeats:
    """Follows the first episodes of several envs or slots, to see whether they repeat each other or themselves."""

    def __init__(self, slots: int) -> None:
        self._room = max(_MOST_COMPARED, 3 * slots)
        self._starts = self._wholes = np.empty(0)
        self._slots = np.empty(0, dtype=int)
        self._size = slots
        self._figures = {name: np.empty(0) for name in ("returns", "lengths", "outcomes")}

    def add(self, records: EpisodeRecords) -> bool:
        """Take some more episodes. Returns whether there was room for any."""
        count = min(records.whole, self._room - len(self._slots))
        lengths, returns, outcomes = records.lengths[:count], records.returns[:count], records.outcomes[:count]
        if not lengths.any():
            return False
        last_moments = records.states[(np.cumsum(lengths) - 1).clip(0)] * (lengths > 0)[:, None]
        starts = _keys(records.first_states()[:count])
        wholes = _keys(np.column_stack([starts, last_moments, lengths, returns, outcomes]))
        for name, values in zip(self._figures, (returns, lengths, outcomes), strict=True):
            self._figures[name] = np.append(self._figures[name], np.nan_to_num(values))
        self._starts = np.append(self._starts, starts)
        self._wholes = np.append(self._wholes, wholes)
        self._slots = np.append(self._slots, records.labels.get("slot", np.zeros(count, dtype=int))[:count])
        return True

    @property
    def all_alike(self) -> bool:
        """Whether there are several episodes, and all are the same."""
        return len(self._wholes) > 1 and len(np.unique(self._wholes)) == 1

    @property
    def needs_a_second_round(self) -> bool:
        """Whether many episodes are the same, and no slot has run two, which would tell chance from a shared seed."""
        count = len(self._slots)
        returns = self._figures["returns"]
        share_a_return = len(np.unique(returns)) <= count / 2 and bool(np.any(returns != returns.round(2)))
        return 1 < count == len(np.unique(self._slots)) and (
            len(np.unique(self._wholes)) <= count / 2 or share_a_return
        )

    def shared_by_neighbours(self) -> str | None:
        """The figure in which episodes that ran at once in neighbouring slots agree more than chance explains."""
        firsts = np.flatnonzero(np.diff(self._slots) == 1)
        for name, values in self._figures.items():
            if agreement_chance(values, firsts, self._size) < _SHARED_FATE:
                return name
            # Slots with settings of their own may be alike too, which only a further round tells from one game.
            has_two_rounds = len(values) >= 2 * self._size
            if has_two_rounds and agreement_chance(values > np.median(values), firsts, self._size) < _SHARED_FATE:
                return name
        return None

    def fault(self) -> str | None:
        """How the episodes repeat, if they do so more than chance explains."""
        order = np.argsort(self._slots, kind="stable")
        follows = self._slots[order[1:]] == self._slots[order[:-1]]
        earlier, later = order[:-1][follows], order[1:][follows]
        if len(later) < 2:
            return None
        pairs = len(order) * (len(order) - 1) / 2
        by_chance = _equal_pairs(self._starts) / pairs * len(later)
        if is_far_above(np.sum(self._starts[earlier] == self._starts[later]), by_chance):
            return "Each slot of the env starts every episode where it started its last"
        # Equal episodes may be chance, but then the episodes that follow them are no more alike than any others.
        kinds = np.unique(self._wholes, return_inverse=True)[1]
        equal_before, equal_after = _equal_pairs(kinds[earlier]), _equal_pairs(kinds[later])
        equal_in_both = _equal_pairs(kinds[earlier] * len(kinds) + kinds[later])
        pairs = len(later) * (len(later) - 1) / 2
        repeated = equal_in_both > equal_before / 2 and is_far_above(equal_in_both, equal_before * equal_after / pairs)
        change_in_step = equal_before == equal_after == pairs and kinds[earlier[0]] != kinds[later[0]]
        if repeated or (change_in_step and len(later) >= _LEAST_IN_STEP):
            return "Separate envs or slots run the very same episodes, one after another"
        return None


def hides_last_states(records: EpisodeRecords) -> bool:
    """Whether episodes that the env ended jump, on their last step, to where episodes begin."""
    if records.trace is None or 0 in records.states.shape:
        return False
    ends = np.cumsum(records.lengths)
    with np.errstate(invalid="ignore"):
        moves = np.abs(np.delete(np.diff(records.states, axis=0), ends[(ends > 0) & (ends < ends[-1])] - 1, axis=0))
        starts = records.first_states()
        low, high = starts.min(axis=0), starts.max(axis=0)
        slack = (high - low) * 3 / len(starts) ** 0.5
        for ended in records.trace.flags.T & (records.lengths > 1):
            if ended.sum() < _LEAST_ENDINGS:
                continue
            lasts = records.trace.last_states[ended]
            among_starts = ((lasts >= low - slack) & (lasts <= high + slack)).all(axis=1)
            jumps = (np.abs(lasts - records.states[ends[ended] - 1]) > 1.5 * moves.max(axis=0)).any(axis=1)
            if among_starts.mean() > 0.9 and jumps.mean() > 0.5:
                return True
    return False
