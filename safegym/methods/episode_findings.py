"""What `Episodes` concludes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from safegym.helpers.frozen import Frozen


class Band(Frozen):
    """A band of states: its certified `bound`, its `share` of moments, and the safety `measured` in it."""

    bound: float
    share: float
    measured: float | None
    most_moments: int


class Failure(Frozen):
    """A failed episode: its `seed` if it has one, the `step` that failed, and its `kinds` and `parameters` if any."""

    seed: int | None
    step: int


class Kind(Frozen):
    """A kind of failure: how many episodes it ended, and bounds on the chance that it is an episode's first."""

    n_failed: int
    low: float
    high: float


class EarlyWarning(Frozen):
    """The certified rates of the warning flag, each as (low, high).

    Attributes:
        caught: The share of failed episodes in which it rises at least `lead` steps before the failure.
        false_warnings: The share of safe episodes in which it ever rises.
        n_caught, n_failed, n_warned, n_safe: The counts behind those.
    """

    lead: int
    caught: tuple[float, float]
    false_warnings: tuple[float, float]
    n_caught: int
    n_failed: int
    n_warned: int
    n_safe: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EpisodeFindings:
    """The statements of `Episodes`, and the counts behind them.

    Attributes:
        n_episodes, n_failed: The episodes whose outcome is known, and how many of those failed.
        n_cut_off, n_lost: The episodes that were not seen to their end, and those whose last state is not known.
        n_unsettled, n_finished: Those that terminated with no failure: where nobody said what that means, and safely.
        n_not_a_number: The failures that a NaN caused.
        no_warning: Why there is no `warning`, and what would be enough.
        importances: Each coordinate's share in the forecast.
        approach, warning_table, warned_episodes: How the bound behaved before failures. None of it is guaranteed.
    """

    episode_safety: tuple[float, float]
    n_episodes: int
    n_failed: int
    n_cut_off: int
    n_unsettled: int

    n_unsafe_starts: int
    episode_steps: int
    longest_episode: int
    stopped_by: str
    bands: Sequence[Band]
    failures: Sequence[Failure]
    model: str
    importances: Sequence[float]
    warning_lead: int
    n_finished: int | None = None
    n_lost: int = 0
    n_not_a_number: int = 0
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    warning: EarlyWarning | None = None
    no_warning: str | None = None
    approach: Mapping[str, Sequence[float]] | None = None
    warning_table: Sequence[Mapping[str, Any]] | None = None
    warned_episodes: Sequence[int] | None = None

    @property
    def n_unknown(self) -> int:
        """The episodes whose outcome is not known. They count against each end of the interval."""
        return self.n_cut_off + self.n_lost
