"""What an estimator is, and what it is given."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from safegym.episodes.plan import Limits
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.source import EpisodeSource
from safegym.problem.rule import ENDING, FailureRule, episode_failed, episode_unknown
from safegym.utils.sections import Section, Table
from safegym.utils.validation import Array


@dataclass(frozen=True)
class Settings:
    """What is fixed for all estimators before the first episode.

    Attributes:
        horizon: That of the short-term risk estimate. None leaves it to the length of the episodes.
        state_names: The coordinates, as a reader knows them.
        confidence, lead, false_warnings, lower_bound_only: The arguments of `Episodes` with those names.
        rng: For fitting models.
    """

    rule: FailureRule
    state_names: Sequence[str]
    horizon: int | None
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    lead: int | None = None
    false_warnings: float = 0.1
    confidence: float = 0.99
    lower_bound_only: bool = False

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.state_names)

    @staticmethod
    def of(source: EpisodeSource, **more: Any) -> "Settings":
        """The settings for the episodes of a source."""
        return Settings(source.rule, source.state_names, source.horizon, **more)


@dataclass(frozen=True)
class Outcomes:
    """The length and the outcome of every episode so far, and how their number was chosen.

    Attributes:
        lengths, steps: Each episode's steps up to its first failure, and in all. They differ only with measures.
        codes: How and why each ended; see `safegym.problem.rule`.
        fitting_count: How many of the first episodes models may be fitted on. None until that many are there.
        fixed_count: The number of episodes that was decided on before any was seen, if one was.
        planned_limits: Those at which the run was to end, if a budget is among them.
        is_complete: Whether no other number of episodes will ever be looked at.
        discarded: How many earlier episodes were dropped where chance played a part, and how many of those failed.
    """

    lengths: Array = field(default_factory=lambda: np.empty(0, dtype=np.int32))
    codes: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    fitting_count: int | None = None
    fixed_count: int | None = None
    is_complete: bool = False
    discarded: tuple[int, int] = (0, 0)
    steps: Array = field(default_factory=lambda: np.empty(0, dtype=np.int32))
    planned_limits: Limits | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def endings(self) -> Array:
        """How each episode ended."""
        return np.asarray(self.codes & ENDING)

    @functools.cached_property
    def failed(self) -> Array:
        """Whether each episode is known to have failed."""
        return np.asarray(episode_failed(self.endings))

    @functools.cached_property
    def unknown(self) -> Array:
        """Whether each episode was cut off, or lost what would tell whether it failed."""
        return np.asarray(episode_unknown(self.endings))


@dataclass(frozen=True)
class Wording:
    """What sentences about findings need to know of their certificate.

    Attributes:
        within: The words that must follow a share of episodes, if safegym itself ended some of them.
        state_names: The coordinates as a reader knows them.
        has_steps: False for a log that has one row for each episode.
        only_success: Whether the only way to fail is not to succeed.
        has_a_forecast: False where all of δ went to the lower bound, or nothing says what a failure is.
    """

    within: str
    state_names: Sequence[str]
    has_steps: bool
    only_success: bool
    has_a_forecast: bool


Findings = Mapping[str, Any]


@dataclass(frozen=True)
class Estimator:
    """Takes the records of episodes, and gives findings. It never sees where they come from.

    It is immutable, so that Ctrl-C never finds it half changed.

    Attributes:
        name: The key of its main finding. A certificate that lacks that key does not show this estimator.
        delta_share: Its weight in the split of δ = 1 - confidence. With 0 its findings carry no guarantee.
    """

    name: ClassVar[str]
    delta_share: ClassVar[float] = 0.0

    settings: Settings

    @classmethod
    def applies_to(cls, settings: Settings) -> bool:
        """Whether a run with these settings uses it."""
        return True

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        """The estimator with some more episodes. `outcomes` already ends with them."""
        return self

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        """What the episodes show, as plain data that JSON can hold. Any bound may be wrong with probability `delta`."""
        return {}

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        """Its part of a printed certificate. `findings` has those of all estimators."""
        return []

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        """Its part of a certificate's page."""
        return []
