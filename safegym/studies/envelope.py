"""The result of `envelope`, and its words."""

import dataclasses
from collections.abc import Mapping, Sequence

from safegym.certificates import episode_sentences, phrases
from safegym.certificates.kinds import EpisodeCertificate
from safegym.helpers.frozen import frozen
from safegym.methods.episode_findings import Failure
from safegym.simulators.vary import Ranges
from safegym.stats.binomial import percent
from safegym.storage.studies import ENVELOPE
from safegym.studies.result import Result


@dataclasses.dataclass(frozen=True, repr=False)
class Envelope(Result):
    """The ranges of parameters over which `envelope` certified a policy. The guarantee is an average over them.

    Attributes:
        ranges: The box that was certified, as (low, high) for each parameter; or None.
        certificate: An ordinary certificate of `Vary(env, ranges)`, or None.
        riskiest_tenth: In the tenth of the box that the search expected to be riskiest, the episodes that failed and
            all episodes. It is measured, and not guaranteed.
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

    _format = ENVELOPE
    _certificates = ("certificate", "at_nominal")

    def __post_init__(self) -> None:
        object.__setattr__(self, "failures", frozen(self.failures, Failure))
        super().__post_init__()

    def __str__(self) -> str:
        return "\n".join([*statements(self), *about_the_search(self)])

    def __repr__(self) -> str:
        return f"<Envelope: {phrases.ranges(self.ranges) if self.ranges else 'no box was certified'}>"


def point_in_words(point: Mapping[str, float]) -> str:
    """Some parameters with their values."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in point.items())


def statements(found: Envelope) -> list[str]:
    """The sentence, and all that must stand beside it."""
    certificate, required = found.certificate, percent(found.at_nominal.required or 0)
    if certificate is None or found.ranges is None or found.riskiest_tenth is None:
        return [_why_there_is_no_box(found, required), *found.at_nominal.doubts]
    outcome = "succeed" if episode_sentences.speaks_of_success(certificate) else "have no failure"
    where = "Over the whole of the ranges," if found.ranges == found.searched else "With"
    cautions = [line for line in episode_sentences.first_cautions(certificate) if "an average over" not in line]
    return [
        f"{where} {phrases.ranges(found.ranges)}, the requirement of {required} is met: with confidence "
        f"{percent(certificate.confidence)}, at least {percent(certificate.episode_safety[0])} of episodes "
        f"{outcome}{episode_sentences.within(certificate)}. There, {certificate.n_failed:,} of "
        f"{certificate.n_episodes:,} fresh episodes failed.",
        "That is an average over those ranges, drawn uniformly, and a corner of them may be far less safe. In their "
        "riskiest tenth, as the search ranks them, {:,} of {:,} episodes failed".format(*found.riskiest_tenth)
        + f" ({found.riskiest_tenth[0] / found.riskiest_tenth[1]:.1%}), which is measured and not guaranteed.",
        *cautions,
    ]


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


def about_the_search(found: Envelope) -> list[str]:
    """What was searched, what matters there, and the nearest failure."""
    lines = [f"It is about {phrases.subject(found.at_nominal)}. {phrases.failure(found.at_nominal)}"]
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
    return [
        *lines,
        phrases.settings(found.at_nominal),
        f"Samples: {found.steps:,} simulator steps; seed {found.at_nominal.seed}.",
    ]
