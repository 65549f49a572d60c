"""Where a run of episodes stops, and what it has decided so far."""

import dataclasses
import math
from typing import Any

from safegym.errors import ArgumentError
from safegym.problem.problem import DEFAULT_BUDGET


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


@dataclasses.dataclass
class RunPlan:
    """The decisions of a run. A run folder keeps them, before the chunks that follow from them.

    Attributes:
        route: The fields of the `EpisodeRoute`.
        rounds: For each round, the episodes and the step limit of each of its chunks.
        first_limits, limits: The fields of the `Limits` of the folder's first run, and of its latest.
        fitting_count: How many of the first episodes models are fitted on.
        dropped: Why the run started again, for each time that it did.
        dropped_steps, forgiven_steps: The steps of the episodes that were dropped, and those that no budget counts.
        replays_differ: Whether an episode went otherwise when the very env that had run it ran it again.
        discarded: How many episodes were dropped where chance played a part in that, and how many of those failed.
        shares: Each estimator's share of δ. A folder from before these were kept has None.
    """

    route: dict[str, Any] | None = None
    rounds: list[list[tuple[int, int]]] = dataclasses.field(default_factory=list)
    first_limits: dict[str, Any] | None = None
    limits: dict[str, Any] | None = None
    fitting_count: int | None = None
    dropped: list[str] = dataclasses.field(default_factory=list)
    dropped_steps: int = 0
    forgiven_steps: int = 0
    replays_differ: bool = False
    discarded: tuple[int, int] = (0, 0)
    shares: dict[str, float] | None = None

    def adopt(self, limits: Limits) -> None:
        """Take the limits of this run, and refuse narrower ones than an earlier run's."""
        stated = {"budget": limits.steps, "episodes": limits.episodes, "seconds": limits.seconds}
        if self.first_limits is None:
            self.first_limits = stated | {"may_stop_early": limits.may_stop_early}
        if self.limits and not limits.may_widen:
            for name in ("budget", "episodes"):
                earlier = self.limits[name]
                if earlier and (stated[name] or math.inf) < earlier:
                    raise ArgumentError(
                        f"run_dir holds a run with {name}={earlier:,}. Give that or more, or a new folder."
                    )
        self.limits = stated

    @property
    def fixed_count(self) -> int | None:
        """The number of episodes, if the first run decided that before it saw any. Later runs must keep to that."""
        return Limits(**self.first_limits).fixed_count if self.first_limits else None

    @property
    def planned_limits(self) -> Limits | None:
        """The first run's limits, if it was to go on until it met them. The stakes are tuned to those."""
        if self.shares is None or self.first_limits is None:
            return None
        limits = Limits(**self.first_limits)
        return limits if limits.budget and not limits.may_stop_early else None
