"""Where the driver gets episodes: from a stream or from a log."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence

import numpy as np

from safegym.episodes.plan import Limits, RunPlan
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.routes import EpisodeRoute
from safegym.problem.rule import UNKNOWN, FailureRule
from safegym.utils.validation import Array


@dataclasses.dataclass(frozen=True)
class Restart:
    """The episodes so far are dropped, and the run starts again.

    Attributes:
        route: The one that it takes from now on.
        reason: Why, as a sentence.
        by_chance: Whether noise that no seed reaches played a part, so that a second run is a second chance.
        new_env: Whether the env must be made again.
    """

    route: EpisodeRoute
    reason: str
    by_chance: bool = False
    new_env: bool = False


class EpisodeSource(ABC):
    """Yields whole episodes, as an unbroken run in order of index.

    Attributes:
        state_names: The coordinates, as a reader knows them.
        horizon: That of the short-term risk estimate. None leaves it to the length of the episodes.
        is_complete: Whether these are all the episodes that there will ever be, as in a log.
        stopped_by: `"interrupt"` or `"clock"`, if one of those ended the latest `take`.
    """

    rule: FailureRule
    state_names: Sequence[str]
    horizon: int | None
    plan: RunPlan
    is_complete = False
    stopped_by: str | None = None

    @abstractmethod
    def take(self, limits: Limits) -> Generator[EpisodeRecords | Restart, None, None]:
        """Some episodes at a time, until the first of the limits. Asked again with wider ones, it goes on."""

    def finish(self, interrupted: bool) -> Restart | None:
        """Run the checks at the end of a run. They may raise, or start the run again."""
        return None

    def save_plan(self) -> None:  # noqa: B027 (only a run folder keeps it)
        """Keep `plan` after a change."""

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
