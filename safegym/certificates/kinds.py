"""The two kinds of certificate."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates.base import Certificate
from safegym.helpers.frozen import Frozen, frozen
from safegym.methods.episode_findings import Band, EarlyWarning, EpisodeFindings, Failure, Kind
from safegym.sampling.problem import LONGEST_EPISODE
from safegym.storage.certificates import episode_details, state_details


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EpisodeCertificate(EpisodeFindings, Certificate):
    """A certificate from `Episodes`: how often a whole episode fails, in which ways, and whether that is seen coming.

    Attributes:
        doubts: Reasons not to rely on it, such as failures that drift.
        cut_at: The steps after which safegym itself ended some episodes, for want of a time limit; or None.
    """

    doubts: Sequence[str] = ()
    cut_at: int | None = None

    state_fraction = 0.0
    n_draws = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "bands", frozen(self.bands, Band))
        object.__setattr__(self, "failures", frozen(self.failures, Failure))
        object.__setattr__(self, "kinds", Frozen({name: frozen(kind, Kind) for name, kind in self.kinds.items()}))
        object.__setattr__(self, "warning", frozen(self.warning, EarlyWarning))

    @property
    def required(self) -> float | None:
        """The chance of a safe episode that was asked for, if any."""
        return self.provenance["method"]["settings"].get("require")  # type: ignore[no-any-return]

    @property
    def requirement(self) -> str | None:
        if self.required is None:
            return None
        low, high = self.episode_safety
        if low >= self.required:
            return "met"
        return "missed" if high < self.required else "unsettled"

    @property
    def certified(self) -> bool:
        return self.requirement in (None, "met")

    @property
    def steps_covered(self) -> int | None:
        """`cut_at`, also for a file of format version 2, which did not record it."""
        was_cut = self.longest_episode == LONGEST_EPISODE == self.provenance["states"].get("episode_steps")
        return self.cut_at or (LONGEST_EPISODE if was_cut else None)

    @property
    def details(self) -> Mapping[str, Any]:
        return Frozen(episode_details(vars(self)))

    def __repr__(self) -> str:
        counted = f"{self.n_failed:,} of {self.n_episodes:,} episodes failed"
        unknown = f", {self.n_unknown:,} more unknown" if self.n_unknown else ""
        return f"<Certificate: {counted}{unknown}, bounded by Episodes, horizon {self.horizon}, {self.steps:,} steps>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateCertificate(Certificate):
    """A certificate from a method for single states: a bound for each state, which holds on a share of them.

    Attributes:
        draws, exits: All the draws that carry the guarantee, and how many of them failed.
        exit_share: The mean share of a state's draws that failed, where states had unequal numbers of them.
        cut_short, ended_inside, ended_safely: The draws whose episode ended with no failure: before the horizon, so
            that they count as exits; by a termination that nobody explained; and safely.
        redrawn, starts: The resets that were unsafe and were drawn again, and all resets.
        dropped_rows, rows: The rows of a log that were left out, and all of its rows.
        episodes_seen, episodes_failed, episodes_unsettled: The whole episodes on the way to the states.
        remark: Why the method refused.
        method_figures: What only this method finds, such as the paper's ξ and λ.
    """

    certified: bool
    state_fraction: float
    n_draws: int
    draws: int
    exits: int
    cut_short: int
    remark: str
    method_figures: Mapping[str, Any]
    exit_share: float | None = None
    ended_inside: int | None = None
    ended_safely: int | None = None
    redrawn: int | None = None
    starts: int | None = None
    dropped_rows: int | None = None
    rows: int | None = None
    episodes_seen: int | None = None
    episodes_failed: int | None = None
    episodes_unsettled: int | None = None

    episode_safety = requirement = warning = None
    failures = bands = ()
    kinds = Frozen()
    n_unknown = 0

    @property
    def n_episodes(self) -> int:
        return self.episodes_seen or 0

    @property
    def n_failed(self) -> int:
        return self.episodes_failed or 0

    @property
    def mean_exit_share(self) -> float:
        """The share of draws that exited, with every state weighing the same."""
        return self.exits / self.draws if self.exit_share is None else self.exit_share

    @property
    def _has_a_bound(self) -> bool:
        return self.certified

    @property
    def details(self) -> Mapping[str, Any]:
        return Frozen(state_details(vars(self)))

    def __repr__(self) -> str:
        outcome = "certified" if self.certified else "not certified"
        method = self.provenance["method"]["title"]
        return f"<Certificate: {outcome} by {method}, horizon {self.horizon}, {self.steps:,} steps>"
