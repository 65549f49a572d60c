"""The result of `envelope`, and its words."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.base import Certificate
from safegym.certificates.commands import command_line, question_flags, study_flags, vary_flags
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.result import RESULT_FILE, Summary
from safegym.errors import ArgumentError
from safegym.methods.estimators.failed_episodes import Failure
from safegym.models.bands import one_band
from safegym.simulators.makers import env_source, is_env
from safegym.simulators.vary import Checked, Ranges
from safegym.stats.rounding import percent
from safegym.studies.result import StudyResult
from safegym.utils.frozen import frozen
from safegym.utils.sections import Block, Code, Section, Table
from safegym.utils.validation import integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class Envelope(StudyResult):
    """The ranges of parameters over which `envelope` certified a policy. The guarantee is an average over them.

    Attributes:
        ranges: The box that was certified, as (low, high) for each parameter; or None.
        certificate: An ordinary certificate of `Vary(env, ranges)`, or None.
        riskiest_tenth: In the tenth of the box that the search expected to be riskiest, the episodes that failed and
            all episodes. It is measured, and not guaranteed. None if the search could not rank the points.
        volume: The box's share of the ranges that were `searched`.
        nominal, at_nominal: The point that the box must hold, and the certificate of the few episodes run there.
        effects: For each parameter, its share of the measured effect on failure.
        failures: Up to 200 failed episodes of all stages, the nearest to the nominal point first, each with its
            `parameters`, `seed` and `step`.
        points, failed: The parameters of the first 6,000 episodes, and whether each failed.
        shortfalls: What kept a box from being certified, in words.
        steps: The simulator steps of all stages.
        interrupted: Whether Ctrl-C ended it.
    """

    ranges: Ranges | None
    certificate: EpisodeCertificate | None
    riskiest_tenth: tuple[int, int] | None
    volume: float
    searched: Ranges
    nominal: Mapping[str, float]
    at_nominal: EpisodeCertificate
    effects: Mapping[str, float]
    failures: Sequence[Failure]
    points: Sequence[Sequence[float]]
    failed: Sequence[bool]
    shortfalls: Sequence[str]
    steps: int
    interrupted: bool

    _format = "safegym-envelope"
    _version = 2
    _picture_shows = "The failures of the search, and the box"
    _certificates = ("certificate", "at_nominal")

    def __post_init__(self) -> None:
        object.__setattr__(self, "failures", frozen(self.failures, Failure))
        super().__post_init__()

    def summary(self) -> Summary:
        certificate = self.certificate or self.at_nominal
        headline = "No range is certified"
        if self.certificate:
            headline = f"On average over the box, {episode_sentences.headline(certificate, poor=0).lower()}"
        return Summary(
            title="Safety envelope",
            subject=phrases.subject(certificate),
            headline=headline,
            mood=certificate.summary().mood if self.certificate else "bad",
            statements=statements(self),
            findings=_what_was_found(self),
            passed=self.ranges is not None,
            certificate=certificate,
        )

    def sections(self) -> list[Section]:
        explanation = (
            "These are the episodes of the search, which gathers near the edge of safety, and those that then "
            "certified the box. Each also varies in the parameters that a panel does not show."
        )
        words, options = study_flags(self.at_nominal)
        words += [*vary_flags(self.searched), *(f"--nominal={name}={value!r}" for name, value in self.nominal.items())]
        return [
            Section("The parameters", [self._parameters()]),
            Section("Where it fails", [self._picture(), explanation]),
            Section("The nearest failure", self._nearest_failure()),
            *(self.certificate or self.at_nominal)._appendix(command_line("envelope", words, options)),
        ]

    def _parameters(self) -> Table:
        def span(ranges: Ranges | None, name: str) -> str:
            return "{:.6g} to {:.6g}".format(*ranges[name]) if ranges else "none"

        rows = [
            (name, span(self.ranges, name), span(self.searched, name), f"{self.nominal[name]:.6g}", f"{effect:.0%}")
            for name, effect in self.effects.items()
        ]
        return Table(["Parameter", "Certified", "Searched", "Nominal", "Share of the effect on failure"], rows)

    def _nearest_failure(self) -> list[Block]:
        if not self.failures:
            return ["No episode of the search failed."]
        nearest = self.failures[0]
        words, options = question_flags(self.at_nominal)
        functions = {name: options[name] for name in ("safe_set", "features") if ":" in str(options.get(name))}
        return [
            f"With {point_in_words(nearest['parameters'])}, an episode failed at step {nearest.step}.",
            "This runs it again:",
            Code(command_line("replay", [RESULT_FILE, *words], functions)),
        ]

    def _draw(self, target: "Axes | Callable[..., Any]") -> "Axes":
        from safegym.studies.envelope.plots import plot_envelope  # keeps Matplotlib out of `import safegym`

        return plot_envelope(self, target)

    def _to_replay(self, failure: int | str, env: Any) -> tuple[Certificate, int | str, Any]:
        """A certificate whose one failure is the search's, and which has no bound; and the env at its parameters."""
        if not self.failures:
            raise ArgumentError("No episode of the search failed, so there is nothing to replay.")
        chosen = self.failures[integer("failure", failure, 0, len(self.failures) - 1)]
        point = {name: (value, value) for name, value in chosen["parameters"].items()}
        certificate = dataclasses.replace(
            self.at_nominal,
            failures=[chosen],
            provenance={**self.at_nominal.provenance, "ranges": point},
            _bound=dataclasses.replace(one_band().bands, bounds=[0.0]),
        )
        source = env_source(env)
        return certificate, 0, Checked(source, point) if is_env(source) else functools.partial(Checked, source, point)

    def __str__(self) -> str:
        lines = [
            *statements(self),
            f"It is about {phrases.subject(self.at_nominal)}. {phrases.failure(self.at_nominal)}",
            *_what_was_found(self),
            phrases.settings(self.at_nominal),
            f"Samples: {self.steps:,} simulator steps; seed {self.at_nominal.seed}.",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Envelope: {phrases.ranges(self.ranges) if self.ranges else 'no box was certified'}>"


def point_in_words(point: Mapping[str, float]) -> str:
    """Some parameters with their values."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in point.items())


def statements(found: Envelope) -> list[str]:
    """The sentence, and all that must stand beside it."""
    certificate, required = found.certificate, percent(found.at_nominal.required or 0)
    if certificate is None or found.ranges is None:
        return [_why_there_is_no_box(found, required), *found.at_nominal.doubts]
    outcome = "succeed" if episode_sentences.speaks_of_success(certificate) else "have no failure"
    where = "Over the whole of the ranges," if found.ranges == found.searched else "With"
    cautions = [line for line in episode_sentences.first_cautions(certificate) if "an average over" not in line]
    return [
        f"{where} {phrases.ranges(found.ranges)}, the requirement of {required} is met: with confidence "
        f"{percent(certificate.confidence)}, at least {percent(certificate.episode_safety[0])} of episodes "
        f"{outcome}{episode_sentences.within(certificate)}. There, {certificate.n_failed:,} of "
        f"{certificate.n_episodes:,} fresh episodes failed.",
        f"That is an average over those ranges, drawn uniformly, and a corner of them may be far less safe. "
        f"{_about_the_riskiest(found)}",
        *cautions,
    ]


def _about_the_riskiest(found: Envelope) -> str:
    if found.riskiest_tenth is None:
        return "The search could not tell which part of them is riskiest."
    failed, episodes = found.riskiest_tenth
    return (
        f"In their riskiest tenth, as the search ranks them, {failed:,} of {episodes:,} episodes failed "
        f"({failed / episodes:.1%}), which is measured and not guaranteed."
    )


def _why_there_is_no_box(found: Envelope, required: str) -> str:
    at_nominal, point = found.at_nominal, point_in_words(found.nominal)
    if at_nominal.requirement == "missed":
        return (
            f"No box was certified: the nominal point ({point}) itself MISSES the requirement of {required}. There, "
            f"{episode_sentences.guarantee(at_nominal)} Ask for less, or give another nominal point."
        )
    remedy = " ".join([*found.shortfalls, "Raise the budget, or ask for less."])
    cause = "before Ctrl-C" if found.interrupted else "within the budget"
    return (
        f"No box was certified at {required} {cause}. At the nominal point ({point}), {at_nominal.n_failed:,} of "
        f"{at_nominal.n_episodes:,} episodes failed. {remedy}"
    )


def _what_was_found(found: Envelope) -> list[str]:
    """What was searched, what matters there, and the nearest failure."""
    lines = []
    if found.ranges and found.ranges != found.searched:
        size = f"holds {100 * found.volume:.3g}% of the volume of" if found.volume else "is a flat part of"
        lines.append(f"The box {size} {phrases.ranges(found.searched)}.")
    if any(found.effects.values()):
        ranked = sorted(found.effects.items(), key=lambda effect: -effect[1])
        lines.append(f"Shares of the effect on failure: {', '.join(f'{name} {share:.0%}' for name, share in ranked)}.")
    if found.failures:
        nearest = found.failures[0]
        where = point_in_words(nearest["parameters"])
        lines.append(f"The nearest failure to the nominal point was at {where}, at step {nearest.step}.")
    return lines
