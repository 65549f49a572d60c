"""The records of some episodes, which live runs and logs share."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from safegym.problem.rule import ENDING, GOES_ON
from safegym.utils.validation import Array

KEPT_FAILURES = 200
_STEPS_IN_A_PART = 1 << 18
# The name of each label in a run folder's chunk.
_STORED_LABELS = {"seed": "seeds", "start": "starts", "slot": "slots"}


@dataclasses.dataclass(frozen=True)
class Trace:
    """What it takes to run some episodes again, or to write them to a file.

    Attributes:
        actions, rewards: For each moment, the numbers of the action taken there, and the reward that followed.
        last_states, flags: For each episode, the state that it ended in, and its last `terminated` and `truncated`.
        observations, overridden: For each moment, the numbers that the policy saw, and whether a filter changed its
            action. They have no columns unless the problem asks.
    """

    actions: Array
    rewards: Array
    last_states: Array
    flags: Array
    observations: Array
    overridden: Array


@dataclasses.dataclass(frozen=True)
class Measured:
    """The measures of some episodes, which ran on past their failures. The last three have a column a measure.

    Attributes:
        steps: Each episode's, up to its own end.
        values, exposures: The values at its last step, and at its first failure if that came earlier.
        unknown: Where a value is not known, since the episode was cut off or its last observation is lost.
    """

    steps: Array
    values: Array
    exposures: Array
    unknown: Array

    @staticmethod
    def blank(count: int, n_measures: int) -> "Measured":
        """Room for episodes of which nothing is known yet."""
        shape = count, n_measures
        return Measured(np.zeros(count, dtype=int), np.full(shape, np.nan), np.zeros(shape), np.ones(shape, dtype=bool))

    def rows(self, episodes: Any) -> "Measured":
        """Those of some of the episodes."""
        return Measured(*(column[episodes] for column in vars(self).values()))


@dataclasses.dataclass(frozen=True)
class EpisodeRecords:
    """Episodes in order of index, each up to its first failure. A moment is a state at which the policy acted.

    Attributes:
        states: The state at each moment, episode after episode. Those of a batched env may be in single precision.
        margins: For each moment, how far the step taken there was from failing. NaN where that is not known.
        lengths, outcomes, returns: For each episode, its moments, how and why it ended, and its summed reward.
        starts: The state that each began at, if it is known.
        labels: For each episode, columns that tell how to find it again, such as its `seed`.
    """

    states: Array
    margins: Array
    lengths: Array
    outcomes: Array
    returns: Array
    labels: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    trace: Trace | None = None
    starts: Array | None = None
    measured: Measured | None = None

    @staticmethod
    def empty() -> "EpisodeRecords":
        """The records of no episode."""
        none = np.empty(0, dtype=int)
        return EpisodeRecords(np.empty((0, 0)), np.empty(0), lengths=none, outcomes=none, returns=none)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def endings(self) -> Array:
        """How each episode ended. `GOES_ON` means that it was cut off."""
        return np.asarray(self.outcomes & ENDING)

    @property
    def steps(self) -> Array:
        """The steps that each episode took, with those after its first failure."""
        return self.measured.steps if self.measured else self.lengths

    @property
    def whole(self) -> int:
        """How many episodes come before the first that was cut off."""
        return int(np.argmax(np.append(self.endings, GOES_ON) == GOES_ON))

    def part(self, first: int, last: int | None = None) -> "EpisodeRecords":
        """The episodes from `first` up to `last`."""
        return self._some(slice(first, last), slice(self.lengths[:first].sum(), self.lengths[:last].sum()))

    def only(self, kept: Array) -> "EpisodeRecords":
        """The episodes of a mask."""
        return self._some(kept, np.repeat(kept, self.lengths))

    def _some(self, episodes: Any, moments: Any) -> "EpisodeRecords":
        trace = self.trace and Trace(
            self.trace.actions[moments],
            self.trace.rewards[moments],
            self.trace.last_states[episodes],
            self.trace.flags[episodes],
            self.trace.observations[moments],
            self.trace.overridden[moments],
        )
        return EpisodeRecords(
            self.states[moments],
            self.margins[moments],
            self.lengths[episodes],
            self.outcomes[episodes],
            self.returns[episodes],
            {name: column[episodes] for name, column in self.labels.items()},
            trace,
            None if self.starts is None else self.starts[episodes],
            self.measured and self.measured.rows(episodes),
        )

    def parts(self, count: int) -> Iterator["EpisodeRecords"]:
        """The first `count` episodes, in parts that an estimator can work on in little memory."""
        for first, last in blocks_of(self.lengths[:count], _STEPS_IN_A_PART):
            yield self.part(first, last)

    def first_states(self) -> Array:
        """The state that each episode began at. An older run folder lacks that of one which failed there."""
        if self.starts is not None:
            return self.starts
        starts = np.full((len(self), self.states.shape[1]), np.nan)
        if self.trace:
            starts[:] = self.trace.last_states
        acted = self.lengths > 0
        starts[acted] = self.states[(np.cumsum(self.lengths) - self.lengths)[acted]]
        return starts

    def with_labels(self, **labels: Array) -> "EpisodeRecords":
        """The records with more labels."""
        return dataclasses.replace(self, labels={**self.labels, **labels})

    def to_columns(self) -> dict[str, Array]:
        """The records as a chunk of a run folder holds them."""
        columns = {"states": self.states, "margins": self.margins, "lengths": self.lengths}
        columns |= {"endings": self.outcomes, "returns": self.returns}
        columns |= {_STORED_LABELS.get(name, f"label {name}"): column for name, column in self.labels.items()}
        if self.starts is not None:
            columns["first states"] = self.starts
        if self.measured:
            columns |= {f"measured {name}": column for name, column in vars(self.measured).items()}
        return columns | (vars(self.trace) if self.trace else {})

    @staticmethod
    def from_columns(columns: Mapping[str, Array]) -> "EpisodeRecords":
        """The inverse of `to_columns`. A chunk of format version 2 has no returns and no trace."""
        lengths = columns["lengths"]
        names = _STORED_LABELS | {key.removeprefix("label "): key for key in columns if key.startswith("label ")}
        labels = {name: columns[key] for name, key in names.items() if len(columns.get(key, ())) == len(lengths) > 0}
        trace = None
        if "actions" in columns:
            none = np.empty((len(columns["actions"]), 0))
            trace = Trace(*(columns.get(field.name, none) for field in dataclasses.fields(Trace)))
        returns = columns.get("returns", np.full(len(lengths), np.nan))
        outcomes = columns["endings"].astype(np.int64)
        measured = None
        if "measured steps" in columns:
            measured = Measured(*(columns[f"measured {field.name}"] for field in dataclasses.fields(Measured)))
        starts = columns.get("first states")
        return EpisodeRecords(
            columns["states"], columns["margins"], lengths, outcomes, returns, labels, trace, starts, measured
        )


def blocks_of(lengths: Array, steps: int) -> Iterator[tuple[int, int]]:
    """The first and the last index of runs of episodes that have about this many steps each."""
    blocks = np.cumsum(lengths) // steps
    edges = [0, *(np.flatnonzero(np.diff(blocks)) + 1), len(lengths)]
    for first, last in itertools.pairwise(edges):
        if last > first:
            yield first, last
