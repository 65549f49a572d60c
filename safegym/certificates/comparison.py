"""`compare`: which of two certified systems fails less often."""

import math
from dataclasses import dataclass

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.episode_sentences import within
from safegym.certificates.kinds import EpisodeCertificate
from safegym.certificates.phrases import subject
from safegym.certificates.question import rule_of
from safegym.errors import ArgumentError
from safegym.stats.binomial import complement, percent


@dataclass(frozen=True)
class Comparison:
    """Bounds on how much safer an episode of `a` is than one of `b`. `print` gives them in words.

    Attributes:
        difference: (low, high) for the chance of a safe episode of `a`, less that of `b`.
        safer: `"a"` or `"b"` if the interval shows that, and else None.
        confidence: The chance that both certificates hold, and so the interval.
        more_episodes: About how many more episodes of each would tell them apart, if they go on failing as they
            did. None if that is settled, or if they failed equally often.
    """

    difference: tuple[float, float]
    safer: str | None
    confidence: float
    more_episodes: int | None
    _lines: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self._lines)


def _failure_of(certificate: Certificate) -> tuple[object, ...]:
    rule, record = rule_of(certificate), certificate.provenance
    features, state = record.get("features", "env"), None
    if "state" in rule.sources:
        state = certificate.state_names, features["fingerprint"] if isinstance(features, dict) else None
    unsafe = {condition.meaning[1] for condition in rule.unsafe}  # how the kinds are named changes no count
    return rule.safe_set, unsafe, rule.success and rule.success.meaning, rule.terminations_fail, state


def _safe_share(certificate: EpisodeCertificate) -> float:
    return 1 - certificate.n_failed / certificate.n_episodes


def _more_episodes(a: EpisodeCertificate, b: EpisodeCertificate) -> int | None:
    """The intervals narrow with the square root of the episodes, and must come to leave a clear gap."""
    riskier, safer = sorted((a, b), key=_safe_share)
    gap = _safe_share(safer) - _safe_share(riskier)
    if gap == 0:
        return None
    reach = (_safe_share(safer) - safer.episode_safety[0]) * safer.n_episodes**0.5
    reach += (riskier.episode_safety[1] - _safe_share(riskier)) * riskier.n_episodes**0.5
    more = max(1.0, 1.3 * (reach / gap) ** 2 - min(a.n_episodes, b.n_episodes))
    return int(round(more, 1 - math.floor(math.log10(more))))


def compare(a: Certificate, b: Certificate) -> Comparison:
    """Bound the difference in episode safety between two certificates from `Episodes`.

    Args:
        a, b: Certificates of the same failure condition, such as those of two checkpoints.
    """
    a, b = checked_certificate(a), checked_certificate(b)
    if not (isinstance(a, EpisodeCertificate) and isinstance(b, EpisodeCertificate)):
        raise ArgumentError(
            "Only Episodes bounds the safety of an episode. Certify both with method=safegym.Episodes()."
        )
    if _failure_of(a) != _failure_of(b):
        first, second = (rule_of(one).in_words(one.state_names) for one in (a, b))
        raise ArgumentError(
            f"The certificates are of different failure conditions or states: in a it is {first}, and in b {second}. "
            "Certify both with one."
        )
    low, high = a.episode_safety[0] - b.episode_safety[1], a.episode_safety[1] - b.episode_safety[0]
    confidence = max(0.0, complement(complement(a.confidence) + complement(b.confidence)))
    safer = "a" if low > 0 else "b" if high < 0 else None
    more = None if safer else _more_episodes(a, b)
    if safer:
        verdict = f"{safer} is safer."
    elif more:
        verdict = f"We cannot tell yet which is safer. At these rates, about {more:,} more episodes of each would."
    else:
        verdict = (
            "We cannot tell yet which is safer. They failed equally often, so more episodes would only "
            "narrow the interval."
        )
    lines = [
        verdict,
        f"With confidence {percent(confidence)}, the chance of a safe episode of a, less that of b, is between "
        f"{math.floor(low * 1e4) / 100:+.2f} and {math.ceil(high * 1e4) / 100:+.2f} percentage points.",
        *(
            f"{name}: {one.n_failed:,} of {one.n_episodes:,} episodes failed{within(one)}, for {subject(one)}."
            for name, one in (("a", a), ("b", b))
        ),
    ]
    starts = [
        {key: one.provenance["states"].get(key) for key in ("kind", "fingerprint", "state", "episode_steps")}
        for one in (a, b)
    ]
    if starts[0] != starts[1]:
        lines.append(
            "Their episodes differ in how they start or in their time limit, which may be the whole difference."
        )
    lines += [doubt for one in (a, b) for doubt in one.doubts]
    return Comparison((low, high), safer, confidence, more, tuple(lines))
