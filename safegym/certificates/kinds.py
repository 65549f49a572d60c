"""The two kinds of certificate."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.helpers.frozen import Frozen, frozen
from safegym.helpers.validation import Array
from safegym.methods.episode_findings import Band, EarlyWarning, EpisodeFindings, Failure, Kind
from safegym.methods.episodes import Episodes
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.sets import Box, SetWithMemory
from safegym.sampling.problem import LONGEST_EPISODE
from safegym.stats.binomial import complement, roughly
from safegym.storage.certificates import episode_details, state_details, tells_of_dependence


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EpisodeCertificate(EpisodeFindings, Certificate):
    """A certificate from `Episodes`: how often a whole episode fails, in which ways, and whether that is seen coming.

    Attributes:
        doubts: Reasons not to rely on it, such as failures that drift.
        cut_at: The steps after which safegym itself ended some episodes, for want of a time limit; or None.
        dependent: Whether episodes were seen to depend on earlier ones.
    """

    doubts: Sequence[str] = ()
    cut_at: int | None = None
    dependent: bool = False

    state_fraction = 0.0
    n_draws = 1
    filled_memory = None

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
        if low >= self.required and not self.is_void:
            return "met"
        return "missed" if high < self.required else "unsettled"

    @property
    def is_void(self) -> bool:
        """Whether episodes depend on earlier ones, and the user has not declared them independent. No gate passes."""
        is_dependent = self.dependent or any(map(tells_of_dependence, self.doubts))
        return is_dependent and not self.provenance["states"].get("independent")

    @property
    def more_episodes(self) -> int | None:
        """About how many more episodes would settle an unsettled requirement, if they go on failing as they did."""
        if self.requirement != "unsettled" or self.is_void:
            return None
        total = self.n_episodes + self.n_unknown
        delta = complement(self.confidence) / self.provenance.get("chosen_among", 1)
        method = Episodes(1 - delta, require=self.required)
        needed = method.episodes_to_settle(self.n_failed / total, self.n_unknown / total, total + 1)
        return None if needed is None else roughly(needed - total)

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
        sampled_box: The least and the greatest of each coordinate in the sample, unless that was uniform.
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
    sampled_box: Sequence[Sequence[float]] | None = None
    filled_memory: "StateCertificate | None" = None

    episode_safety = requirement = warning = None
    failures = bands = ()
    kinds = Frozen()
    n_unknown = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filled_memory is not None:  # both parts are about one safe set, whose function may just have come back
            safe_set = SetWithMemory(self.safe_set, MemoryRange.from_dict(self.provenance["memory"]).box)
            provenance = provenance_with_memory(self.provenance)
            filled = dataclasses.replace(self.filled_memory, safe_set=safe_set, provenance=provenance)
            object.__setattr__(self, "filled_memory", filled)

    @property
    def parts(self) -> list["StateCertificate"]:
        """This certificate, and that of the filled memory if there is one."""
        return [self] if self.filled_memory is None else [self, self.filled_memory]

    @functools.cached_property
    def _sampled_states(self) -> Box | None:
        """The box around the sample, with room for a log's single precision."""
        if self.sampled_box is None:
            return None
        low, high = np.array(self.sampled_box)
        with np.errstate(over="ignore"):
            return Box(low - 1e-6 * np.abs(low) - 1e-12, high + 1e-6 * np.abs(high) + 1e-12)

    def _covers(self, rows: Array) -> Array:
        covered = self.safe_set.holds(rows)
        if self._sampled_states is not None:
            covered = covered & self._sampled_states.holds(rows)
        return covered

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        if self.filled_memory is not None:
            data["filled_memory"] = self.filled_memory.to_dict()
            del data["filled_memory"]["provenance"]
        return data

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


def provenance_with_memory(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """A certificate's provenance as its part for the filled memory has it."""
    return {**provenance, "state_names": [*provenance["state_names"], *provenance["memory"]["names"]]}
