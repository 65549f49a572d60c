"""The result of `choose`, and its words."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.commands import command_line, study_flags
from safegym.certificates.comparison import about_a_regression
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.result import Summary
from safegym.methods.estimators.measure_bounds import MeasureBounds, side_by_side
from safegym.problem.names import listed
from safegym.stats.rounding import between, percent, percent_up
from safegym.studies.result import StudyResult
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Section, Table, as_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_ROWS = 12


class Row(Frozen):
    """One policy: its counts, bounds on its chance of a safe episode, and where it came from."""

    n_episodes: int
    n_failed: int
    low: float
    high: float
    training_step: int | None
    file: str | None
    dropped_early: bool

    @property
    def measures(self) -> dict[str, MeasureBounds]:
        """The bounds on each measure, without its `values`."""
        return {name: MeasureBounds.from_dict(stored, np.empty(0)) for name, stored in self.get("measures", {}).items()}


@dataclasses.dataclass(frozen=True, repr=False)
class Choice(StudyResult):
    """The policy that `choose` found safest. All of its statements hold together, at the certificate's confidence.

    Attributes:
        best: The winner's name.
        certificate: The winner's, which is valid although it was picked.
        table: For each name, `n_episodes`, `n_failed`, and `low` and `high` for the chance of a safe episode; also
            its `training_step`, its `file` and its `measures`, if it has them, and whether the halving `dropped_early`.
        contenders: The names that are not shown to be less safe than another.
        unusable: For each policy that could not be loaded, why.
        steps: The simulator steps of all policies.
        interrupted: Whether Ctrl-C ended it.
        candidate, margin: Those that `choose` was given.
        regression: A bound on how much more often the candidate fails than any other policy. None if it never ran.
        within_margin: Whether that is shown to be at most the margin. None if no margin was given.
        cautions: How the policies' runs differed beside the policies, as in their envs. No margin is then met.
    """

    best: str
    certificate: EpisodeCertificate
    table: Mapping[str, Row]
    contenders: Sequence[str]
    unusable: Mapping[str, str]
    steps: int
    interrupted: bool
    candidate: str | None = None
    margin: float | None = None
    regression: float | None = None
    within_margin: bool | None = None
    cautions: Sequence[str] = ()

    _format = "safegym-choice"
    _version = 2
    _picture_shows = "The bounds of each policy"
    _certificates = ("certificate",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", {name: Row(row) for name, row in self.table.items()})
        super().__post_init__()

    @property
    def requirement(self) -> str | None:
        """`"met"` if some policy meets it, `"missed"` if none can, `"unsettled"`, or None if none was given."""
        required = self.certificate.required
        if required is None or self.certificate.requirement == "met":
            return self.certificate.requirement
        return "missed" if all(row.high < required for row in self.table.values()) else "unsettled"

    def _table(self, names: Iterable[str]) -> Table:
        header = "Policy", "Failed", f"Safe episodes{episode_sentences.within(self.certificate)}", "Standing"
        return Table(header, [_table_row(self, name) for name in names])

    def _measures(self, names: Iterable[str]) -> list[str | Table]:
        return side_by_side({name: self.table[name].measures for name in names if self.table[name].measures})

    def summary(self) -> Summary:
        of_winner = self.certificate.summary()
        return Summary(
            title="Choice of a policy",
            subject=of_winner.subject,
            headline=f"Under the chosen policy, {self.best}, {of_winner.headline.lower()}",
            mood="doubt" if self.cautions and of_winner.mood == "good" else of_winner.mood,
            statements=statements(self),
            findings=[self._table(self.table), *self._measures(self.table)],
            passed=self.requirement in (None, "met") and self.within_margin is not False,
            certificate=self.certificate,
        )

    def sections(self) -> list[Section]:
        explanation = (
            "Each line spans the bounds on a policy's chance of a safe episode, and its mark is the measured share. A "
            "policy that was dropped early ran few episodes, so its line is long. That is no proof that it is less "
            "safe."
        )
        return [
            Section("The policies", [self._picture(), explanation, self._table(self.table)]),
            Section("Their measures", self._measures(self.table)),
            *self.certificate._findings_sections(),
            *self.certificate._appendix(self._command()),
        ]

    def _command(self) -> str:
        words, options = study_flags(self.certificate)
        options |= {"candidate": self.candidate, "margin": self.margin}
        if group := self.certificate.provenance["states"].get("group"):
            return command_line("choose", words, options | {"by": group[0]})
        if "--policy" in words:
            place = words.index("--policy")
            del words[place : place + 2]
        words += [f"--policy={row.file or 'POLICY'}" for row in self.table.values()]
        return command_line("choose", words, options)

    def _draw(self, target: "Axes | Callable[..., Any]") -> "Axes":
        from safegym.studies.choose.plots import plot_choice  # keeps Matplotlib out of `import safegym`

        return plot_choice(self, target)

    def _to_replay(self, failure: int | str, env: Any) -> tuple[Certificate, int | str, Any]:
        return self.certificate, failure, env

    def __str__(self) -> str:
        shown = sorted(self.table, key=lambda name: (name != self.best, -self.table[name].n_episodes))[:_PRINTED_ROWS]
        lines = self._table(name for name in self.table if name in shown).lines()
        if len(shown) < len(self.table):
            lines.append(f"... and {len(self.table) - len(shown)} more, which were dropped early.")
        measures = as_lines(self._measures(name for name in self.table if name in shown))
        return "\n".join([*lines, *statements(self), *measures, phrases.settings(self.certificate)])

    def __repr__(self) -> str:
        return f"<Choice: {self.best} of {len(self.table)} policies, {len(self.contenders)} contenders>"


def _table_row(choice: Choice, name: str) -> tuple[str, ...]:
    row = choice.table[name]
    if name == choice.best:
        standing = "chosen"
    elif name not in choice.contenders:
        standing = "shown less safe"
    elif not row.n_episodes:
        standing = "not run"
    else:
        standing = "dropped early" if row.dropped_early else "close rival"
    return name, f"{row.n_failed:,} of {row.n_episodes:,}", f"{percent(row.low)} to {percent_up(row.high)}", standing


def statements(choice: Choice) -> list[str]:
    """The sentence, and all that must stand beside it."""
    certificate = choice.certificate
    outcome = "succeed" if episode_sentences.speaks_of_success(certificate) else "have no failure"
    found = [
        f"Of {len(choice.table)} policies, {choice.best} was chosen. "
        f"With confidence {percent(certificate.confidence)}, which allows for the choosing, "
        f"{between(certificate.episode_safety)} of its episodes "
        f"{outcome}{episode_sentences.within(certificate)}. {_about_the_others(choice)}"
    ]
    found += choice.cautions
    if choice.requirement:
        if choice.requirement == "met":
            verdict = "is met."
        elif choice.requirement == "missed":
            verdict = "is MISSED by every policy."
        elif certificate.requirement == "unsettled":
            verdict = episode_sentences.why_unsettled(certificate)
        else:
            verdict = "is NOT met yet by any policy, and more episodes might settle it."
        found.append(f"The requirement of {percent(certificate.required or 0)} {verdict}")
    found += about_the_candidate(choice)
    if choice.interrupted:
        found.append("Ctrl-C ended the choosing early.")
    found += [f"{name} was left out. {reason}" for name, reason in choice.unusable.items()]
    return [*found, *episode_sentences.first_cautions(certificate)]


def about_the_candidate(choice: Choice) -> list[str]:
    """How much less safe than another the candidate may be, if one was named and ran."""
    if choice.candidate is None or choice.regression is None:
        return []
    if choice.margin is None and choice.candidate not in choice.contenders:
        return []
    if choice.within_margin is False and choice.unusable:
        return [f"{choice.candidate} is NOT shown to be within the margin, since a policy could not be loaded."]
    if choice.within_margin is False and choice.cautions:
        return [f"{choice.candidate} is NOT shown to be within the margin, since the policies did not run alike."]
    is_void = choice.within_margin is False and choice.regression <= (choice.margin or 0)
    return [about_a_regression(choice.candidate, "every other policy", choice.regression, choice.margin, is_void)]


def _about_the_others(choice: Choice) -> str:
    others = [name for name in choice.contenders if name != choice.best]
    rivals = [name for name in others if not choice.table[name].dropped_early]
    if choice.best not in choice.contenders:
        return "Another policy is shown to be safer on the episodes that both ran."
    if not others:
        return "Every other policy is shown to be less safe." if len(choice.table) > 1 else ""
    parts = [listed(rivals)] if rivals else []
    if len(others) > len(rivals):
        parts.append(f"the {len(others) - len(rivals)} that ran too few episodes")
    return f"It cannot be told from {', nor from '.join(parts)}."
