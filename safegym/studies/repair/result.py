"""The result of `repair`, and its words."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.commands import command_line, study_flags, vary_flags
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.result import Summary
from safegym.errors import ArgumentError
from safegym.methods.estimators.measure_bounds import side_by_side
from safegym.models.action_filter import ActionFilter
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.policies.identity import policy_difference
from safegym.stats.rounding import between, percent, percent_up
from safegym.studies.repair.policies import FilteredPolicy, PolicyWrapper
from safegym.studies.result import StudyResult
from safegym.studies.systems import system_of
from safegym.utils.sections import Section, Table, as_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOSTLY_FAILS = 0.9
_MOSTLY_FILTERED = 0.5


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Repair(StudyResult):
    """A policy before and after `repair`. Both certificates and `improved` hold together, at their confidence.

    Attributes:
        before: A certificate of the original policy. It has the measure `"return"`.
        certificate: A certificate of `policy`, from fresh episodes. It is `before` unless the policy was improved.
        intervention: The share of the certificate's steps at which the filter changed the action.
        shortfall: Why the original is given back, in words.
        filter: The filter's networks as plain data, or None.
        points, overridden: The states of up to 3,000 steps, and whether the action was changed at each.
        steps: The simulator steps of the search and the test.
        interrupted: Whether Ctrl-C ended it.
    """

    before: EpisodeCertificate
    certificate: EpisodeCertificate
    intervention: float = 0.0
    shortfall: str = ""
    filter: Mapping[str, Any] | None = None
    observation_ndim: int
    points: Sequence[Sequence[float]] = ()
    overridden: Sequence[bool] = ()
    return_loss: float
    steps: int
    interrupted: bool
    _original: Policy | None = dataclasses.field(default=None, compare=False)

    _format = "safegym-repair"
    _version = 1
    _picture_shows = "The failures and the returns before and after, and where the filter acts"
    _certificates = ("before", "certificate")

    @property
    def improved(self) -> bool:
        """Whether the repaired policy is shown to fail less often, and was measured to keep the task."""
        return self.filter is not None

    @functools.cached_property
    def policy(self) -> Any:
        """The repaired policy, or else the original. It is callable, and has `predict` and `reset`."""
        if self._original is None:
            raise ArgumentError("A file holds the filter, and not the policy behind it. Use its apply(policy).")
        return self._around(self._original)

    def _around(self, original: Policy) -> Policy:
        if self.filter is not None:
            return FilteredPolicy(original, self.observation_ndim, ActionFilter.from_dict(self.filter))
        return PolicyWrapper(original, self.observation_ndim) if original.is_users_code else original

    def apply(self, policy: object) -> Any:
        """Put the filter in front of the policy that was repaired. Any other policy is refused.

        Args:
            policy: The original, in any form that `repair` takes.

        Returns:
            The same as `policy` of the result that was saved.
        """
        if isinstance(policy, str | os.PathLike) and os.path.isdir(policy):
            _, policy = system_of(None, policy)
        original = as_policy(policy)
        if difference := policy_difference(self.before.provenance, original):
            raise ArgumentError(f"The repair was made for {difference}. Pass that policy, or repair this one.")
        return self._around(original)

    def _table(self) -> Table:
        def row(name: str, certificate: EpisodeCertificate) -> tuple[str, ...]:
            low, high = certificate.episode_safety
            mean_return = certificate.details.get("mean_return")
            return (
                name,
                f"{certificate.n_failed:,} of {certificate.n_episodes:,}",
                f"{percent(low)} to {percent_up(high)}",
                "unknown" if mean_return is None else f"{mean_return:.4g}",
            )

        header = "Policy", "Failed", f"Safe episodes{episode_sentences.within(self.before)}", "Mean return (measured)"
        return Table(header, [row(name, certificate) for name, certificate in self._by_name().items()])

    def _by_name(self) -> dict[str, EpisodeCertificate]:
        return {"original": self.before, "repaired": self.certificate} if self.improved else {"original": self.before}

    def _measures(self) -> list[str | Table]:
        return side_by_side({name: certificate.measures for name, certificate in self._by_name().items()})

    def _own_measures(self) -> list[str | Table]:
        return self._measures() if len(self.before.measures) > 1 else []  # the table has the return

    def summary(self) -> Summary:
        own = self.certificate.summary()
        is_required = self.certificate.requirement is not None
        return Summary(
            title="Repair of a policy",
            subject=phrases.subject(self.before),
            headline=f"The policy is {'repaired' if self.improved else 'not repaired'}, and {own.headline.lower()}",
            mood=own.mood,
            statements=statements(self),
            cautions=[*episode_sentences.about_endings(self.certificate), *phrases.notes(self.certificate)],
            findings=[self._table(), *self._own_measures()],
            passed=self.certificate.certified if is_required else self.improved,
            certificate=self.certificate,
        )

    def sections(self) -> list[Section]:
        explanation = "The lines span the bounds on the chance of a failure. The returns are measured."
        if self.improved:
            explanation += " The states are a sample of the repaired policy's steps."
        words, options = study_flags(self.before)
        words = [word for word in words if not word.startswith("--measure=return[::0.1]: total(reward)")]
        words += vary_flags(self.before.provenance.get("ranges", {}))
        return [
            Section("Before and after", [self._table(), self._picture(), explanation]),
            Section("Their measures", self._measures()),
            *self.certificate._appendix(command_line("repair", words, options | {"return_loss": self.return_loss})),
        ]

    def _draw(self, target: "Axes | Callable[..., Any]") -> "Axes":
        from safegym.studies.repair.plots import plot_repair  # keeps Matplotlib out of `import safegym`

        return plot_repair(self, target)

    def _to_replay(self, failure: int | str, env: Any) -> tuple[Certificate, int | str, Any]:
        return self.certificate, failure, env

    def __str__(self) -> str:
        summary = self.summary()
        lines = [
            *as_lines([self._table()]),
            *summary.statements,
            f"It is about {summary.subject}. {phrases.failure(self.before)}",
            *as_lines(self._own_measures()),
            *summary.cautions,
            phrases.settings(self.before),
            f"Samples: {self.steps:,} simulator steps; seed {self.before.seed}.",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        outcome = "improved" if self.improved else "not improved"
        return f"<Repair: {outcome}; {between(self.certificate.episode_safety)} of episodes are safe>"


def statements(found: Repair) -> list[str]:
    """The verdict, and all that must stand beside it."""
    certificate = found.certificate
    if found.improved:
        verdict = [
            f"With confidence {percent(certificate.confidence)}, the repaired policy fails less often than the "
            f"original. Its filter changed the action at {found.intervention:.1%} of the steps.",
            f"It gave up no more than {100 * found.return_loss:g}% of the mean return. That is measured and not "
            "guaranteed.",
        ]
        if found.intervention > _MOSTLY_FILTERED:
            verdict.append(
                "The filter acts at most steps, so this is largely another controller, and may act abruptly."
            )
    elif found.interrupted:
        verdict = ["The original is given back, since Ctrl-C came first. With a run_dir, the same call goes on."]
    else:
        verdict = [f"The original is given back. {found.shortfall}"]
        if certificate.n_failed >= _MOSTLY_FAILS * certificate.n_episodes:
            verdict.append("The policy is almost never safe, so a filter has little safe behaviour to learn from.")
    return [*verdict, *episode_sentences.statements(certificate)]
