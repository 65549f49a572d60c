"""What passes from sampling to the methods: transitions, and the source that draws them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safegym.helpers.validation import Array
from safegym.safety.sets import SafeSet

Columns = dict[str, Array]

DEFAULT_BUDGET = 200_000
MOST_EXAMPLES = 100_000
DRAW_CHOICES = (1, 2, 3, 5, 8, 12, 20, 30, 45, 70, 100, 140, 200, 300, 450, 700, 1000, 2000)


@dataclass(frozen=True)
class Batch:
    """Some states and independent draws from each. A draw stops at its first exit."""

    states: Array  # (states, dimension)
    successors: Array  # (states, draws, dimension): where each draw ended
    exited: Array  # (states, draws)
    steps: int
    cut_short: int = 0  # draws whose episode ended inside the safe set before the horizon; they count as exits
    lowest: Array | None = None  # (states, draws, faces): the least clearances on the way, over several steps


Reducer = Callable[[Batch], Columns]


@dataclass(frozen=True)
class Samples:
    """A stage of sampling, reduced to one row a state."""

    states: Array
    exits: Array  # how many of each state's draws left the set
    successors: Array  # where the first exit ended, or the first draw if there was none
    n_draws: int
    cut_short: int
    extra: Columns  # what the method's reducer made


@dataclass(frozen=True)
class Examples:
    """Single draws to fit a model on. They need not be independent, and carry no guarantee."""

    states: Array
    exited: Array
    clearances: Array  # the least clearances that each draw reached
    weights: Array  # how likely each state is under the certified distribution, up to a factor

    def rows(self, part: slice) -> "Examples":
        """Some of the examples."""
        return Examples(self.states[part], self.exited[part], self.clearances[part], self.weights[part])


class Source(ABC):
    """Where a method gets its samples. Stages with different names are independent."""

    safe_set: SafeSet
    dimension: int
    horizon: int
    steps: int
    deterministic = False  # a hint for sizing a sample; no guarantee rests on it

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
    def explore(self, budget: int | None, share: float, least_states: int) -> Examples:
        """Set the budget, and spend about `share` of it on examples, keeping enough for `least_states`."""

    @abstractmethod
    def designs(self, least_states: int) -> list[tuple[int, int]]:
        """The pairs (states, draws a state) that the rest of the budget can pay for."""


def summarise(batch: Batch, reduce: Reducer | None) -> Columns:
    """Reduce a batch to what every method needs and what `reduce` adds, so that its draws can be dropped."""
    return {
        "states": batch.states,
        "exits": batch.exited.sum(axis=1),
        "successors": batch.successors[np.arange(len(batch.states)), batch.exited.argmax(axis=1)],
        "steps": np.array([batch.steps]),
        "cut_short": np.array([batch.cut_short]),
        **(reduce(batch) if reduce else {}),
    }


def joined(parts: list[Columns]) -> Columns:
    """The columns of several chunks, end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def to_samples(columns: Columns, n_draws: int) -> Samples:
    """The joined summaries of a stage as `Samples`."""
    extra = dict(columns)
    states, exits, successors, cut_short = (extra.pop(name) for name in ("states", "exits", "successors", "cut_short"))
    return Samples(states, exits, successors, n_draws, int(cut_short.sum()), extra)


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
        "steps": np.array([batch.steps]),
    }


def to_examples(columns: Columns) -> Examples:
    """Joined `example_columns` as `Examples`."""
    return Examples(columns["states"], columns["exited"], columns["clearances"], columns["weights"])
