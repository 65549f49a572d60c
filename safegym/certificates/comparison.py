"""`compare`: which of two certified systems fails less often."""

import math
from dataclasses import dataclass
from numbers import Real

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.episode_sentences import VOID, within
from safegym.certificates.phrases import subject
from safegym.certificates.question import rule_of
from safegym.errors import ArgumentError
from safegym.methods.estimators.measure_bounds import MeasureBounds, side_by_side
from safegym.problem.names import positions_of
from safegym.problem.steps import FIELDS
from safegym.problem.syntax import words_in
from safegym.stats.binomial import complement
from safegym.stats.rounding import percent, roughly
from safegym.utils.sections import as_lines


@dataclass(frozen=True)
class Comparison:
    """Bounds on how much safer an episode of `a` is than one of `b`. `print` gives them in words.

    Attributes:
        difference: (low, high) for the chance of a safe episode of `a`, less that of `b`.
        safer: `"a"` or `"b"` if the interval shows that, and else None.
        confidence: The chance that both certificates hold, and so the interval.
        more_episodes: About how many more episodes of each would tell them apart, if they go on failing as they
            did. None if that is settled, or if they failed equally often.
        within_margin: Whether `a` is shown to fail at most `margin` more often than `b`. None if none was given.
    """

    difference: tuple[float, float]
    safer: str | None
    confidence: float
    more_episodes: int | None
    within_margin: bool | None
    _lines: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self._lines)


def _reads_the_state(certificate: Certificate) -> bool:
    """Whether a failure's meaning depends on the state's coordinates. A log's columns go by their names alone."""
    rule = rule_of(certificate)
    if rule.safe_set.bounds is not None or not all(condition.tree for condition in rule.conditions):
        return True
    words = {word for condition in rule.conditions if condition.tree for word in words_in(condition.tree)}
    if certificate.provenance["env"] is None:
        return bool(words & {"state", "obs"})
    return "state" in words or any(positions_of(word, certificate.state_names) for word in words - set(FIELDS))


def _failure_of(certificate: Certificate) -> tuple[object, ...]:
    rule, record = rule_of(certificate), certificate.provenance
    features, state = record.get("features", "env"), None
    if _reads_the_state(certificate):
        state = certificate.state_names, features["fingerprint"] if isinstance(features, dict) else None
    unsafe = {condition.meaning[1] for condition in rule.unsafe}  # how the kinds are named changes no count
    return rule.safe_set, unsafe, rule.success and rule.success.meaning, rule.terminations_fail, state


def _safe_share(certificate: EpisodeCertificate) -> float:
    return 1 - certificate.n_failed / certificate.n_episodes


def _measures_like(a: Certificate, b: Certificate) -> dict[str, MeasureBounds]:
    """The measures of `a` for which `b` has the same name, expression and tail."""
    own, other = (
        {one.name: (one.expression.meaning, one.tail) for one in rule_of(certificate, with_measures=True).measures}
        for certificate in (a, b)
    )
    return {name: bounds for name, bounds in a.measures.items() if own[name] == other.get(name)}


def _more_episodes(a: EpisodeCertificate, b: EpisodeCertificate) -> int | None:
    """The intervals narrow with the square root of the episodes, and must come to leave a clear gap."""
    riskier, safer = sorted((a, b), key=_safe_share)
    gap = _safe_share(safer) - _safe_share(riskier)
    if gap == 0:
        return None
    reach = (_safe_share(safer) - safer.episode_safety[0]) * safer.n_episodes**0.5
    reach += (riskier.episode_safety[1] - _safe_share(riskier)) * riskier.n_episodes**0.5
    return roughly(1.3 * (reach / gap) ** 2 - min(a.n_episodes, b.n_episodes))


def checked_margin(margin: object) -> float | None:
    """A margin on the failure probability, which may be None."""
    if margin is None:
        return None
    if isinstance(margin, bool) or not isinstance(margin, Real) or not 0 <= float(margin) < 1:
        raise ArgumentError(
            f"margin={margin!r} is not allowed: give a number from 0 up to 1, where 0.05 is five points."
        )
    return float(margin)


def about_a_regression(name: str, other: str, regression: float, margin: float | None, is_void: bool) -> str:
    """How much more often one policy may fail than another, and whether that is within a margin."""
    if regression > 0:
        points = math.ceil(regression * 1e4) / 100
        text = f"A regression of up to {points:.2f} points in the failure rate of {name} could have gone unseen."
    else:
        text = f"{name} is shown to fail no more often than {other}."
    if margin is None:
        return text
    if is_void:
        return f"{name} is NOT shown to be within the margin of {100 * margin:g} points, since {VOID}"
    if regression <= margin:
        return f"{name} is shown to be within the margin of {100 * margin:g} points of {other}. {text}"
    points = math.ceil(regression * 1e4) / 100
    return (
        f"{name} is NOT shown to be within the margin of {100 * margin:g} points of {other}: it may fail up to "
        f"{points:.2f} points more often."
    )


def _of_measures_alone(a: Certificate, b: Certificate, margin: float | None) -> Comparison:
    if margin is not None:
        raise ArgumentError(f"margin={margin} is about failures, and nothing says what one is. Certify with unsafe=.")
    confidence = max(0.0, complement(complement(a.confidence) + complement(b.confidence)))
    lines = [
        f"No failure was looked for. With confidence {percent(confidence)}, the bounds on both hold.",
        *as_lines(side_by_side({"a": _measures_like(a, b), "b": b.measures})),
    ]
    return Comparison((-1.0, 1.0), None, confidence, None, None, tuple(lines))


def compare(a: Certificate, b: Certificate, *, margin: float | None = None) -> Comparison:
    """Bound the difference in episode safety between two certificates from `Episodes`.

    Args:
        a, b: Certificates of the same failure condition, such as those of two checkpoints.
        margin: Test whether the failure probability of `a` is at most that of `b` plus this. 0.05 is five points.

    Returns:
        A comparison, with `difference`, `safer` and `within_margin`. `print` gives it in words.

    Example:
        >>> method = safegym.Episodes(episodes=30)
        >>> def balance(obs):
        ...     return int(obs @ (0.1, 0.3, 2, 0.5) > 0)
        >>> steady = safegym.certify("CartPole-v1", balance, method=method, seed=0)
        >>> stuck = safegym.certify("CartPole-v1", lambda obs: 0, method=method, seed=0)
        >>> safegym.compare(steady, stuck).safer
        'a'
    """
    margin = checked_margin(margin)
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
    if not a.is_about_failures:
        return _of_measures_alone(a, b, margin)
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
    is_void = a.is_void or b.is_void
    within_margin = None if margin is None else -low <= margin and not is_void
    if margin is not None:
        lines.insert(0, about_a_regression("a", "b", -low, margin, is_void))
    elif safer is None:
        lines.append(about_a_regression("a", "b", -low, None, is_void))
    starts = [
        {key: one.provenance["states"].get(key) for key in ("kind", "fingerprint", "state", "episode_steps")}
        for one in (a, b)
    ]
    if starts[0] != starts[1]:
        lines.append(
            "Their episodes differ in how they start or in their time limit, which may be the whole difference."
        )
    lines += as_lines(side_by_side({"a": _measures_like(a, b), "b": b.measures}))
    lines += [doubt for one in (a, b) for doubt in one.doubts]
    return Comparison((low, high), safer, confidence, more, within_margin, tuple(lines))
