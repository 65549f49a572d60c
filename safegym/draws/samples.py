"""What passes from sampling to the methods for single states: draws, and their source."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array, Columns

MOST_EXAMPLES = 100_000
DRAW_CHOICES = (1, 2, 3, 5, 8, 12, 20, 30, 45, 70, 100, 140, 200, 300, 450, 700, 1000, 2000)

# What a chunk counts beside its draws, each as a column of one number.
COUNTS = (
    "steps",
    "cut_short",  # draws whose episode ended inside the safe set before the horizon; they count as exits
    "ended_inside",  # draws that terminated inside the safe set, on any step, where nobody said what that means
    "ended_safely",  # draws whose episode ended safely before the horizon
    "redrawn",  # resets that were already a failure, and were drawn again
    "starts",  # all resets that began an episode of their own, with those
    "episodes",  # whole episodes
    "failed_episodes",
    "unsettled_episodes",  # those that terminated inside the safe set
    "unfinished_episodes",  # episodes that went on past the horizon, and so were not seen whole
    "noisy",  # draws or chunks in which a generator was seen to move
    "varied",  # times that equal actions from one state had different outcomes
)


@dataclass(frozen=True)
class Batch:
    """Some states and independent draws from each. A draw stops at its first exit."""

    states: Array  # (states, dimension)
    successors: Array  # (states, draws, dimension): where each draw ended
    exited: Array  # (states, draws)
    counts: Mapping[str, int] = field(default_factory=dict)
    lowest: Array | None = None  # (states, draws, faces): the least clearances on the way, over several steps
    margins: Array | None = None  # (states, draws): the least margin of the condition on the way
    unsettled: Array | None = None  # (states, draws): in a log, whether the draw terminated inside the safe set


Reducer = Callable[[Batch], Columns]


@dataclass(frozen=True)
class Samples:
    """A stage of sampling, reduced to one row a state."""

    states: Array
    exits: Array  # how many of each state's draws left the set
    successors: Array  # where the first exit ended, or the first draw if there was none
    n_draws: Array | int  # of each state
    counts: Mapping[str, int]
    extra: Columns  # what the method's reducer made


@dataclass(frozen=True)
class Examples:
    """Single draws to fit a model on. They need not be independent, and carry no guarantee."""

    states: Array
    exited: Array
    clearances: Array  # the least clearances that each draw reached
    weights: Array  # how likely each state is under the certified distribution, up to a factor; 0 if picked
    margins: Array | None = None  # the least margin of the condition that each draw reached

    def rows(self, part: slice | Array) -> "Examples":
        """Some of the examples."""
        margins = None if self.margins is None else self.margins[part]
        return Examples(self.states[part], self.exited[part], self.clearances[part], self.weights[part], margins)


# From the examples so far and some fresh states, how much a draw from each of those would teach.
Interest = Callable[[Examples, Array], Array]


class Source(ABC):
    """Where a method gets states and their draws. Stages with different names are independent."""

    safe_set: SafeSet
    dimension: int
    horizon: int
    steps: int
    chooses_states = False  # whether it can draw from states that a method names
    deterministic = False  # a hint for sizing a sample; no guarantee rests on it
    begun_calibration: tuple[int, int] | None = None  # the states and draws of a first wave that is already paid for

    def sizes(self, n_states: int, n_draws: int, *, more_draws: bool = True) -> tuple[int, int]:
        """The sizes to use, given the least that a method needs. Recorded data offers all that it has."""
        return n_states, n_draws

    @abstractmethod
    def draw(
        self, stage: str, n_states: int, n_draws: int, reduce: Reducer | None = None, *, stop_at_exit: bool = False
    ) -> Samples:
        """Draw independent states and successors. With `stop_at_exit`, an exit may end the stage early."""

    def free_states(self, purpose: str, count: int) -> Array | None:
        """Fresh states from the certified distribution, if they cost nothing."""
        return None

    @abstractmethod
    def anchors(self, count: int) -> Array:
        """States from the certified distribution, independent of every stage."""

    @abstractmethod
    def explore(self, budget: int | None, share: float, least_states: int, interest: Interest) -> Examples:
        """Set the budget, and spend about `share` of it on examples, keeping enough for `least_states`.

        A source that can choose its states takes the later examples where `interest` is high.
        """

    def draw_within_budget(
        self, stage: str, n_states: int, n_draws: int, states: Array | None = None, *, last: bool = True
    ) -> Samples:
        """`draw`, at the given `states` if any. The last states are left out if the budget ends before them.

        In the `last` stage of a run, steps that earlier draws did not need buy later states more draws.
        """
        return self.draw(stage, n_states, n_draws)

    @abstractmethod
    def designs(self, least_states: int) -> list[tuple[int, int]]:
        """The pairs (states, draws a state) that the rest of the budget can pay for."""


def count_columns(counts: Mapping[str, int]) -> Columns:
    """Counts as columns, which can be stored and joined."""
    return {name: np.array([counts.get(name, 0)]) for name in COUNTS}


def summarise(batch: Batch, reduce: Reducer | None) -> Columns:
    """Reduce a batch to what every method needs and what `reduce` adds, so that its draws can be dropped."""
    return {
        "states": batch.states,
        "exits": batch.exited.sum(axis=1),
        "successors": batch.successors[np.arange(len(batch.states)), batch.exited.argmax(axis=1)],
        **count_columns(batch.counts),
        **(reduce(batch) if reduce else {}),
    }


def joined(parts: list[Columns]) -> Columns:
    """The columns of several chunks, end to end. A chunk from an older run folder may lack some counts."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in names}


def to_samples(columns: Columns, n_draws: int) -> Samples:
    """The joined summaries of a stage as `Samples`."""
    extra = dict(columns)
    counts = {name: int(np.sum(extra.pop(name, 0))) for name in COUNTS}
    return Samples(extra.pop("states"), extra.pop("exits"), extra.pop("successors"), n_draws, counts, extra)


def joined_samples(parts: list[Samples]) -> Samples:
    """Several stages as one, each state with its own number of draws."""
    return Samples(
        np.concatenate([part.states for part in parts]),
        np.concatenate([part.exits for part in parts]),
        np.concatenate([part.successors for part in parts]),
        np.concatenate([np.broadcast_to(part.n_draws, len(part.exits)) for part in parts]),
        {name: sum(part.counts.get(name, 0) for part in parts) for name in COUNTS},
        {},
    )


def example_columns(batch: Batch, safe_set: SafeSet) -> Columns:
    """Every draw of a batch as the fields of `Examples`."""
    count, draws, _ = batch.successors.shape
    with np.errstate(invalid="ignore", over="ignore"):
        lowest = safe_set.clearances(batch.successors) if batch.lowest is None else batch.lowest
    return {
        "states": np.repeat(batch.states, draws, axis=0),
        "exited": batch.exited.reshape(-1),
        "clearances": lowest.reshape(count * draws, lowest.shape[-1]),
        "weights": np.ones(count * draws),
        **({} if batch.margins is None else {"margins": batch.margins.reshape(-1)}),
        **count_columns(batch.counts),
    }


def to_examples(columns: Columns) -> Examples:
    """Joined `example_columns` as `Examples`."""
    states = np.nan_to_num(columns["states"], posinf=0, neginf=0)  # a model cannot learn from infinity
    return Examples(states, columns["exited"], columns["clearances"], columns["weights"], columns.get("margins"))
