"""The certificate of whole episodes."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from safegym.certificates import episode_sentences, page, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.commands import repeat_command
from safegym.certificates.question import rule_of
from safegym.certificates.result import Summary
from safegym.methods.episodes import Episodes
from safegym.methods.estimators import ESTIMATORS
from safegym.methods.estimators.base import Estimator, Findings, Wording
from safegym.methods.estimators.episode_table import table_from
from safegym.methods.estimators.failed_episodes import Failure
from safegym.methods.estimators.forecast import Band
from safegym.methods.estimators.forecast_report import approach_picture
from safegym.methods.estimators.kinds import Kind
from safegym.methods.estimators.measure_bounds import MeasureBounds
from safegym.methods.estimators.measures import measure_bounds
from safegym.methods.estimators.risky_starts import RiskyStart
from safegym.methods.estimators.warning import EarlyWarning
from safegym.problem.names import listed
from safegym.problem.problem import LONGEST_EPISODE
from safegym.problem.provenance import shown_names
from safegym.stats.binomial import complement
from safegym.stats.rounding import roughly, round_down
from safegym.storage.certificates import episode_details, tells_of_dependence
from safegym.utils.frozen import Frozen, frozen
from safegym.utils.sections import Picture, Section, as_lines
from safegym.utils.validation import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EpisodeCertificate(Certificate):
    """A certificate from `Episodes`: how often a whole episode fails, in which ways, and whether that is seen coming.

    Attributes:
        n_cut_off, n_lost: The episodes that were not seen to their end, and those whose last state is not known.
        n_unsettled, n_finished: Those that terminated with no failure: where nobody said what that means, and safely.
        n_truncated_early: Those that the env truncated before its time limit, and that count as safe.
        n_not_a_number: The failures that a NaN caused.
        no_warning: Why there is no `warning`, and what would be enough.
        importances: Each coordinate's share in the short-term risk estimate.
        approach, warning_table, warned_episodes: How the bound behaved before failures. None of it is guaranteed.
        doubts: Reasons not to rely on it, such as failures that drift.
        cut_at: The steps after which safegym itself ended some episodes, for want of a time limit; or None.
        dependent: Whether episodes were seen to depend on earlier ones.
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
    n_truncated_early: int = 0
    n_not_a_number: int = 0
    kinds: Mapping[str, Kind] = dataclasses.field(default_factory=dict)
    warning: EarlyWarning | None = None
    no_warning: str | None = None
    approach: Mapping[str, Sequence[float]] | None = None
    warning_table: Sequence[Mapping[str, Any]] | None = None
    warned_episodes: Sequence[int] | None = None
    doubts: Sequence[str] = ()
    cut_at: int | None = None
    dependent: bool = False
    # The findings of estimators that have no field above. They are in `details` under their own keys.
    other_findings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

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
    def n_unknown(self) -> int:
        """The episodes whose outcome is not known. They count against each end of the interval."""
        return self.n_cut_off + self.n_lost

    @functools.cached_property
    def episodes(self) -> Mapping[str, Array]:
        stored = self.other_findings.get("episode_table")
        return Frozen(table_from(stored) if stored else {})

    @functools.cached_property
    def measures(self) -> Mapping[str, MeasureBounds]:
        return Frozen(measure_bounds(self.other_findings))

    @property
    def risky_starts(self) -> Sequence[RiskyStart]:
        return tuple(map(RiskyStart, self.other_findings.get("risky_starts", ())))

    @property
    def is_about_failures(self) -> bool:
        """False if nothing says what a failure is, so that it is about its measures alone."""
        return "measures" not in self.provenance or rule_of(self).is_stated

    @property
    def is_a_lower_bound_only(self) -> bool:
        """Whether all of δ went to the lower bound on a safe episode."""
        return bool(self.provenance["method"]["settings"].get("lower_bound_only"))

    @property
    def is_one_look(self) -> bool:
        """Whether all of δ was spent at one count of episodes, so that no more can be added."""
        settings = self.provenance["method"]["settings"]
        return self.is_a_lower_bound_only and (self.provenance["env"] is None or Episodes(**settings).is_one_look)

    @functools.cached_property
    def _has_a_bound(self) -> bool:
        return self.is_about_failures and not self.is_a_lower_bound_only

    @property
    def required(self) -> float | None:
        """The chance of a safe episode that was asked for, if any."""
        return self.provenance["method"]["settings"].get("require")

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
        if self.requirement != "unsettled" or self.is_void or self.is_one_look:
            return None
        total = self.n_episodes + self.n_unknown
        delta = complement(self.confidence) / self.provenance.get("chosen_among", 1)
        method = Episodes(1 - delta, require=self.required)  # it bets, as any run that may go on does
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

    def _why_not(self, required: float) -> str | None:
        low, high = self.episode_safety
        if self.requirement == "met":
            return None
        if low >= required:
            return f"The required {required} is not met, since {episode_sentences.VOID}"
        reason = "and so is the upper bound" if high < required else "but a run of more episodes might settle it"
        return f"The lower bound {round_down(low)} on a safe episode is below the required {required}, {reason}."

    def _of_estimators(self) -> tuple[list[type[Estimator]], Findings, Wording]:
        """The estimators that it has findings of, and the arguments of their `summary` and `sections`."""
        findings = {**vars(self), **self.other_findings}
        wording = Wording(
            within=episode_sentences.within(self),
            state_names=shown_names(self.provenance),
            has_steps=episode_sentences.has_steps(self),
            only_success=episode_sentences.speaks_of_success(self),
            has_a_forecast=self._has_a_bound,
        )
        return [kind for kind in ESTIMATORS if kind.name in findings], findings, wording

    def summary(self) -> Summary:
        estimators, findings, wording = self._of_estimators()
        was_cut_unasked = self.steps_covered and "cut_after" not in self.provenance["states"]
        is_doubted = bool(
            self.doubts or was_cut_unasked or self.n_truncated_early or self.provenance.get("replay_caution")
        )
        mood = page.mood_of(*self.episode_safety, is_doubted or not (self.certified and self.is_about_failures))
        return Summary(
            title="Safety report",
            subject=phrases.subject(self),
            headline=episode_sentences.headline(self, page.POOR),
            mood="bad" if self.requirement == "missed" else mood,
            statements=episode_sentences.statements(self),
            cautions=episode_sentences.cautions(self),
            findings=[block for kind in estimators for block in kind.summary(findings, wording)],
            passed=self.certified,
            certificate=self,
        )

    def sections(self) -> list[Section]:
        return [*self._findings_sections(), *self._appendix(repeat_command(self))]

    def _findings_sections(self) -> list[Section]:
        estimators, findings, wording = self._of_estimators()
        return [section for kind in estimators for section in kind.sections(findings, wording)]

    def _appendix(self, command: str) -> list[Section]:
        """What it does not say, and how to repeat the run or the study that made it."""
        samples = episode_sentences.sample_size(self)
        return [page.limits(episode_sentences.LIMITS), page.repetition(self, command, samples)]

    def _picture(self) -> Picture | None:
        if not self._has_a_bound:
            return None
        return approach_picture(self.approach) if self.approach else super()._picture()

    def __str__(self) -> str:
        summary = self.summary()
        lines = [
            *summary.statements,
            f"It is about {summary.subject}. {phrases.failure(self)}",
            *as_lines(summary.findings),
            *summary.cautions,
            phrases.settings(self),
            f"Samples: {episode_sentences.sample_size(self)}; seed {self.seed}.",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not self.is_about_failures:
            return f"<Certificate: {listed(list(self.measures))} in {self.n_episodes:,} episodes, {self.steps:,} steps>"
        counted = f"{self.n_failed:,} of {self.n_episodes:,} episodes failed"
        unknown = f", {self.n_unknown:,} more unknown" if self.n_unknown else ""
        return f"<Certificate: {counted}{unknown}, bounded by Episodes, horizon {self.horizon}, {self.steps:,} steps>"
