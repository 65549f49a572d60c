"""The record of some episodes, which live runs and logs share, and where a method gets them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping

import numpy as np

from safegym.helpers.validation import Array
from safegym.problem.rule import ENDING, GOES_ON, UNKNOWN
from safegym.problem.sets import SafeSet
from safegym.sampling.problem import DEFAULT_BUDGET

# The name of each label in a run folder's chunk.
_STORED_LABELS = {"seed": "seeds", "start": "starts", "slot": "slots"}


@dataclasses.dataclass(frozen=True)
class Trace:
    """What it takes to run some episodes again, or to write them to a file.

    Attributes:
        actions, rewards: For each moment, the numbers of the action taken there, and the reward that followed.
        last_states, flags: For each episode, the state that it ended in, and its last `terminated` and `truncated`.
    """

    actions: Array
    rewards: Array
    last_states: Array
    flags: Array


@dataclasses.dataclass(frozen=True)
class EpisodeRecords:
    """Episodes in order of index, each up to its first failure. A moment is a state at which the policy acted.

    Attributes:
        states: The state at each moment, episode after episode. Those of a batched env may be in single precision,
            and in a whole chunk they are `TapedRows`, of which `part` gives an array.
        margins: For each moment, how far the step taken there was from failing. NaN where that is not known.
        lengths, outcomes, returns: For each episode, its moments, how and why it ended, and its summed reward.
        labels: For each episode, columns that tell how to find it again, such as its `seed`.
    """

    states: Array
    margins: Array
    lengths: Array
    outcomes: Array
    returns: Array
    labels: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    trace: Trace | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def endings(self) -> Array:
        """How each episode ended. `GOES_ON` means that it was cut off."""
        return np.asarray(self.outcomes & ENDING)

    @property
    def whole(self) -> int:
        """How many episodes come before the first that was cut off."""
        return int(np.argmax(np.append(self.endings, GOES_ON) == GOES_ON))

    def part(self, first: int, last: int | None = None) -> "EpisodeRecords":
        """The episodes from `first` up to `last`."""
        episodes = slice(first, last)
        moments = slice(self.lengths[:first].sum(), self.lengths[:last].sum())
        trace = self.trace and Trace(
            self.trace.actions[moments],
            self.trace.rewards[moments],
            self.trace.last_states[episodes],
            self.trace.flags[episodes],
        )
        return EpisodeRecords(
            self.states[moments],
            self.margins[moments],
            self.lengths[episodes],
            self.outcomes[episodes],
            self.returns[episodes],
            {name: column[episodes] for name, column in self.labels.items()},
            trace,
        )

    def with_labels(self, **labels: Array) -> "EpisodeRecords":
        """The records with more labels."""
        return dataclasses.replace(self, labels={**self.labels, **labels})

    def to_columns(self) -> dict[str, Array]:
        """The records as a chunk of a run folder holds them."""
        columns = {"states": self.states, "margins": self.margins, "lengths": self.lengths}
        columns |= {"endings": self.outcomes, "returns": self.returns}
        columns |= {_STORED_LABELS.get(name, f"label {name}"): column for name, column in self.labels.items()}
        return columns | (vars(self.trace) if self.trace else {})

    @staticmethod
    def from_columns(columns: Mapping[str, Array]) -> "EpisodeRecords":
        """The inverse of `to_columns`. A chunk of format version 2 has no returns and no trace."""
        lengths = columns["lengths"]
        names = _STORED_LABELS | {key.removeprefix("label "): key for key in columns if key.startswith("label ")}
        labels = {name: columns[key] for name, key in names.items() if len(columns.get(key, ())) == len(lengths) > 0}
        trace = None
        if "actions" in columns:
            trace = Trace(columns["actions"], columns["rewards"], columns["last_states"], columns["flags"])
        returns = columns.get("returns", np.full(len(lengths), np.nan))
        outcomes = columns["endings"].astype(np.int64)
        return EpisodeRecords(columns["states"], columns["margins"], lengths, outcomes, returns, labels, trace)


@dataclasses.dataclass(frozen=True)
class Limits:
    """Where a run of episodes stops: at the first of these, or with none at the default budget.

    Attributes:
        may_stop_early: Whether the method may stop before any of them, as it does for a requirement.
        may_widen: Whether wider limits may follow, as in a study. No forecast is fitted until one asks for it.
    """

    budget: int | None = None
    episodes: int | None = None
    seconds: float | None = None
    may_stop_early: bool = False
    may_widen: bool = False

    @property
    def steps(self) -> int | None:
        """The budget that is in force."""
        return self.budget or (None if self.episodes or self.seconds else DEFAULT_BUDGET)

    @property
    def fixed_count(self) -> int | None:
        """The number of episodes, if that is decided before any is seen."""
        return None if self.budget or self.seconds or self.may_stop_early else self.episodes


class EpisodeSource(ABC):
    """Where a method gets whole episodes, as an unbroken run in order of index.

    Attributes:
        kinds: Each named kind of failure, and its bit in an outcome.
        horizon: None leaves it to the length of the episodes.
        stopped_by: `"limit"`, `"interrupt"`, `"clock"` or `"requirement"`.
        is_complete: Whether these are all the episodes that there will ever be, as in a log.
    """

    safe_set: SafeSet
    dimension: int
    horizon: int | None
    kinds: Mapping[str, int] = {}
    stopped_by = "limit"
    is_complete = False

    @abstractmethod
    def episodes(self, limits: Limits) -> Generator[EpisodeRecords, None, None]:
        """Some episodes at a time, until the first of the limits."""

    @abstractmethod
    def fitting_count(self, lengths: Array, share: float) -> int | None:
        """How many of the first episodes hold `share` of the run, if those with these `lengths` are enough."""

    def why_none_is_known(self, endings: Array) -> str:
        """The refusal, where no episode's outcome is known."""
        if np.any(endings == UNKNOWN):
            return (
                "The env resets itself inside step, so the last observation of each episode is lost, and the failure "
                "condition needs it. Put it in info['final_obs'], or state the failure by reward, terminated or info."
            )
        return (
            "No episode was over within the limit. Raise the budget or the seconds, or give the env a time limit "
            "(max_episode_steps). A batched env needs enough for one whole episode of each slot."
        )

    def fixed_count(self, limits: Limits) -> int | None:
        """The number of episodes that was decided on before any of this source's was seen, if one was."""
        return limits.fixed_count
