"""The result of `safe_starts`, and its words."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.commands import safe_starts_command
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.question import starts_of
from safegym.certificates.result import Summary
from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.methods.estimators.measures import MeasureValues
from safegym.models.start_set import StartSet
from safegym.problem.sets import SafeSet, set_from_dict
from safegym.problem.starts import drawn_states, drawn_until
from safegym.stats.rounding import between, percent
from safegym.studies.result import StudyResult
from safegym.utils.frozen import Frozen, frozen
from safegym.utils.sections import Section, as_lines
from safegym.utils.validation import MAX_STORED_NUMBERS, Array, integer, state_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Rim(Frozen):
    """The fresh episodes in the tenth of the set that the model takes to be riskiest, and how many of them failed."""

    n_episodes: int
    n_failed: int
    is_ranked: bool  # False where the model tells no start from another, so that it is any tenth


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class SafeStarts(StudyResult):
    """The starts from which `safe_starts` certified a policy. The guarantee is an average over them.

    Attributes:
        certificate: An ordinary certificate of episodes that start in the set. None if no set was certified.
        share: Bounds (low, high) on the set's share of all starts.
        rim: `n_episodes` and `n_failed` in the riskiest tenth of the set. It is measured, and not guaranteed.
        first_round: A certificate of the search's first episodes, which came from all starts.
        points, failed: The starts of up to 3,000 episodes, and whether each failed.
        shortfall: What kept a set from being certified, in words.
        steps: The simulator steps of all rounds.
        interrupted: Whether Ctrl-C ended it.
    """

    certificate: EpisodeCertificate | None = None
    share: tuple[float, float] = (0.0, 0.0)
    rim: Rim | None = None
    first_round: EpisodeCertificate
    points: Sequence[Sequence[float]]
    failed: Sequence[bool]
    shortfall: str = ""
    steps: int
    interrupted: bool
    _states: Any = dataclasses.field(default=None, compare=False)

    _format = "safegym-safe-starts"
    _version = 1
    _picture_shows = "The set of safe starts inside the safe set, with the starts of failed episodes"
    _certificates = ("certificate", "first_round")

    def __post_init__(self) -> None:
        object.__setattr__(self, "rim", frozen(self.rim, Rim))
        super().__post_init__()

    @functools.cached_property
    def _set(self) -> StartSet | None:
        return starts_of(self.certificate) if self.certificate else None

    @functools.cached_property
    def _all_starts(self) -> Any:
        """The distribution of starts, as `states=` gives it. None for a function that a file could not hold."""
        recorded = self.first_round.provenance["states"]
        if self._states is not None or recorded["kind"] == "function":
            return self._states
        return set_from_dict(recorded["set"]) if "set" in recorded else recorded.get("state", recorded["kind"])

    def _with_states(self, states: Any) -> "SafeStarts":
        recorded = self.first_round.provenance["states"]
        if isinstance(states, SafeSet):
            is_its_own = frozen(states.on(self.first_round.state_names).to_dict()) == recorded.get("set")
        else:
            is_its_own = fingerprint(states) == recorded.get("fingerprint")
        if not is_its_own:
            raise ArgumentError("The safe starts were not found with these states. Pass their own, or leave that out.")
        return dataclasses.replace(self, _states=states)

    def contains(self, states: ArrayLike) -> Any:
        """Whether states are in the set. It needs no simulator.

        Args:
            states: One state, or a batch with one state a row.

        Returns:
            A bool for one state, and an array of them for a batch. All are False if no set was certified.
        """
        rows, single = state_rows(states, len(self.first_round.state_names))
        inside = np.zeros(len(rows), dtype=bool)
        if self._set is not None:
            inside = self.first_round.safe_set.holds(rows)
            if isinstance(self._all_starts, SafeSet):
                self._check_has_its_states()
                inside = inside & self._all_starts.holds(rows)
            inside[inside] = self._set.holds(rows[inside])
        return bool(inside[0]) if single else inside

    def _check_has_its_states(self) -> None:
        if self._all_starts is None or not getattr(self._all_starts, "can_evaluate", True):
            raise ArgumentError(
                "A file cannot hold the function behind these starts. Use safegym.load(path, states=...)."
            )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw starts from the set, as the certificate's episodes had them.

        Args:
            rng: A NumPy generator.
            count: How many to draw.

        Returns:
            An array with one state a row.
        """
        first = self.first_round
        count = integer("count", count, 0, MAX_STORED_NUMBERS // len(first.state_names))
        if self.certificate is None:
            raise ArgumentError("No set was certified, so there is nothing to draw from.")
        if first.provenance["states"]["kind"] == "initial":
            raise ArgumentError("These starts come from the env's reset. Reset it until contains(state) is true.")
        self._check_has_its_states()
        draw = functools.partial(drawn_states, self._all_starts, first.safe_set, first.state_names, rng)
        return drawn_until(draw, self.contains, count)

    @property
    def _holds_all_starts(self) -> bool:
        return self._set is not None and self._set.most == 1 and self.share[1] == 1

    def summary(self) -> Summary:
        certificate = self.certificate or self.first_round
        headline = "No set of starts is certified"
        if self.certificate:
            which = (
                "all starts" if self._holds_all_starts else f"a set of at least {percent(self.share[0])} of the starts"
            )
            least = percent(certificate.episode_safety[0])
            headline = f"On average over {which}, at least {least} of episodes {_outcome(certificate)}"
        return Summary(
            title="Safe starts",
            subject=phrases.subject(certificate),
            headline=headline,
            mood=certificate.summary().mood if self.certificate else "bad",
            statements=statements(self),
            cautions=[*episode_sentences.about_endings(certificate), *phrases.notes(certificate)],
            findings=MeasureValues.summary(*certificate._of_estimators()[1:])
            if self.certificate and certificate.measures
            else [],
            passed=self.certificate is not None,
            certificate=certificate,
        )

    def sections(self) -> list[Section]:
        explanation = "The marks are the starts of the search, which gathers near the edge, and of the fresh episodes."
        if len(self.first_round.state_names) > 2:
            explanation += " The set is drawn on a slice, and the marks are those nearest to it."
        certificate = self.certificate or self.first_round
        measures = MeasureValues.sections(*certificate._of_estimators()[1:]) if self.certificate else []
        return [
            Section("The set", [self._picture(), explanation]),
            *measures,
            *certificate._appendix(safe_starts_command(certificate)),
        ]

    def _draw(self, target: "Axes | Callable[..., Any]") -> "Axes":
        from safegym.studies.safe_starts.plots import plot_safe_starts  # keeps Matplotlib out of `import safegym`

        return plot_safe_starts(self, target)

    def _to_replay(self, failure: int | str, env: Any) -> tuple[Certificate, int | str, Any]:
        has_its_own = self.certificate is not None and self.certificate.failures
        return self.certificate if self.certificate and has_its_own else self.first_round, failure, env

    def __str__(self) -> str:
        summary = self.summary()
        first = self.first_round
        lines = [
            *summary.statements,
            f"It is about {summary.subject}. {phrases.failure(first)}",
            *as_lines(summary.findings),
            *summary.cautions,
            phrases.settings(first),
            f"Samples: {self.steps:,} simulator steps; seed {first.seed}.",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<SafeStarts: {f'{between(self.share)} of the starts' if self.certificate else 'no set was certified'}>"


def _outcome(certificate: EpisodeCertificate) -> str:
    outcome = "succeed" if episode_sentences.speaks_of_success(certificate) else "have no failure"
    return outcome + episode_sentences.within(certificate)


def statements(found: SafeStarts) -> list[str]:
    """The guarantee, and all that must stand beside it."""
    certificate = found.certificate
    first = found.first_round
    required = percent(first.required or 0)
    starts = f"The starts are {phrases.all_states(first)}."
    from_all = f"From all of them, {first.n_failed:,} of the search's first {first.n_episodes:,} episodes failed."
    if certificate is None or found.rim is None:
        if found.interrupted:
            reason = "Ctrl-C came first. With a run_dir, the same call goes on from there."
        else:
            reason = (
                f"{found.shortfall} A larger budget, a lower requirement or a shorter horizon may help, and so may "
                "states= with a smaller set around the starts that look safest."
            )
        return [f"No set of starts was certified at {required}. {reason}", f"{starts} {from_all}", *first.doubts]
    if found._holds_all_starts:
        verdict = f"All starts together meet the requirement of {required}."
    else:
        verdict = f"A set that holds {between(found.share)} of the starts meets the requirement of {required}."
    rim = found.rim
    at_the_rim = "The search could not tell which of them are riskiest."
    if rim.is_ranked:
        at_the_rim = (
            f"At its rim, the tenth that the search takes to be riskiest, {rim.n_failed:,} of {rim.n_episodes:,} "
            f"episodes failed ({rim.n_failed / rim.n_episodes:.1%}), which is measured and not guaranteed."
        )
    cautions = [line for line in episode_sentences.first_cautions(certificate) if "average over the set" not in line]
    return [
        f"{verdict} With confidence {percent(certificate.confidence)}, at least "
        f"{percent(certificate.episode_safety[0])} "
        f"of episodes from the set {_outcome(certificate)}. There, {certificate.n_failed:,} of "
        f"{certificate.n_episodes:,} fresh episodes failed.",
        f"That is an average over the set, and one start may be far less safe. {at_the_rim}",
        f"{starts} {from_all}",
        *cautions,
    ]
