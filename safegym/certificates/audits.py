"""What fresh samples say of a certificate. An audit can refute one, and cannot prove it."""

import bisect
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.errors import ArgumentError
from safegym.stats.betting import exceeds_chance
from safegym.stats.binomial import cdf, lower_bound
from safegym.stats.rounding import between, percent, percent_up, round_down
from safegym.storage.audits import read_audit, write_audit
from safegym.storage.documents import checksum
from safegym.utils.files import PathLike
from safegym.utils.validation import Array, show_state

_LEVEL = 1e-3  # the greatest chance that an audit refutes a true certificate
_STATE_LEVELS = np.array([0.001, 0.01, 0.05, 0.2, 0.5])


_POWER = 0.8  # the chance with which an audit must refute a failure rate to be said to detect it


def _least_detected(power_at: Callable[[float], float]) -> float | None:
    """The least number from 0 to 1 at which a power that rises with it is enough, or None."""
    grid = np.linspace(0, 1, 2001)
    place = bisect.bisect_left(grid, True, key=lambda value: power_at(value) >= _POWER)
    return float(grid[place]) if place < len(grid) else None


def _fewest_hits(trials: int, rates: Any, level: float) -> Array:
    """For each rate, the least count whose p-value is at most `level`. It is `trials + 1` if there is none."""
    low = np.zeros(np.shape(rates), dtype=int)
    high = np.full(np.shape(rates), trials + 1)
    while np.any(low < high):
        middle = (low + high) // 2
        is_enough = _chance_of(middle, trials, rates) <= level
        high = np.where(is_enough, middle, high)
        low = np.where(is_enough, low, middle + 1)
    return high


def _chance_of(hits: Any, trials: int, rate: Any) -> Array:
    """`_at_least`, also for more hits than trials."""
    return np.where(hits > trials, 0.0, _at_least(np.minimum(hits, trials), trials, rate))


def _at_least(hits: Any, trials: Any, rate: Any) -> Array:
    """P(Binomial(trials, rate) >= hits)."""
    return cdf(np.asarray(trials) - hits, trials, 1 - np.asarray(rate))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Audit(ABC):
    """Measured safety beside certified bounds. `print` gives the verdict."""

    bounds: Array
    steps: int
    seed: int
    difference: str | None  # what the certificate was made for, if the audit ran on something else
    certificate_checksum: str

    @property
    @abstractmethod
    def measured(self) -> Array:
        """The measured safety of each state or band."""

    @property
    @abstractmethod
    def contradicted(self) -> Array:
        """For each state or band, whether it fails more often than its bound allows."""

    @property
    @abstractmethod
    def p_value(self) -> float:
        """The greatest chance, if the certificate is true, of samples that speak against it this strongly."""

    @property
    @abstractmethod
    def detectable_rate(self) -> float | None:
        """The least failure rate, of an episode or a draw, that these samples would refute four times in five."""

    @property
    def refuted(self) -> bool:
        """Whether the samples refute the certificate, at the 0.1% level."""
        return self.p_value <= _LEVEL

    @property
    @abstractmethod
    def agrees(self) -> bool:
        """Whether the measured rate itself is one that the certificate allows."""

    @property
    @abstractmethod
    def inconclusive(self) -> bool:
        """Whether no outcome of these samples could have refuted it."""

    @property
    def is_safer(self) -> bool:
        """Whether they refute it only by failing less often than it says. Its lower bounds then still stand."""
        return False

    @abstractmethod
    def _findings(self) -> list[str]: ...

    @property
    def contradicted_share(self) -> float:
        """The share of states or bands whose bound is contradicted."""
        return float(self.contradicted.mean())

    @property
    def passed(self) -> bool:
        """Whether the samples could have refuted the certificate, and did not."""
        return not (self.refuted or self.inconclusive)

    def save(self, path: PathLike) -> None:
        """Write the audit to `path` as JSON, for `safegym report --audit`."""
        write_audit(path, vars(self))

    def __str__(self) -> str:
        if self.is_safer:
            verdict = "Audit: this system is safer than the certificate says. Its lower bounds stand; certify it anew."
        elif self.refuted:
            verdict = "Audit FAILED: this system is worse than the certificate says, which does not describe it."
        elif self.inconclusive:
            verdict = "Audit inconclusive: no outcome could have refuted this certificate. Take more samples."
        else:
            verdict = f"Audit passed: the certificate is not refuted (p = {self.p_value:.2g}), which is no proof."
        findings = self._findings()
        if not self.refuted and (rate := self.detectable_rate) is not None:
            findings.append(
                f"These samples would have detected a failure rate of {percent_up(rate)} or more, four times in five. "
                "A smaller excess could have gone unseen."
            )
        if self.passed and not self.agrees:
            findings.append("The measured rate lies outside what the certificate states. Audit more samples.")
        made_for = [f"The certificate was made for {self.difference}."] if self.difference else []
        return "\n".join([verdict, *findings, *made_for, f"{self.steps:,} simulator steps; seed {self.seed}."])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StateAudit(Audit):
    """Fresh states, with many draws from each. The last of them had a PID's `memory`, if that has rows."""

    states: Array
    exits: Array
    n_draws: int
    state_fraction: float
    memory: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    @property
    def measured(self) -> Array:
        return np.asarray(1 - self.exits / self.n_draws)

    @property
    def contradicted(self) -> Array:
        return np.asarray(lower_bound(self.exits, self.n_draws, 1 - _LEVEL) > 1 - self.bounds)

    @property
    def _groups(self) -> list[slice]:
        """The states with an empty memory and those with a filled one, since each has its own statement."""
        first_filled = len(self.states) - len(self.memory)
        return [slice(first_filled), slice(first_filled, None)] if len(self.memory) else [slice(None)]

    @property
    def _allowed_shares(self) -> Array:
        """Under a true certificate, a state's p-value is at most a with probability at most 1 - φ + φa."""
        return np.asarray(1 - self.state_fraction + self.state_fraction * _STATE_LEVELS)

    def _p_value_of(self, exits: Array) -> float:
        is_low = _at_least(exits, self.n_draws, 1 - self.bounds)[:, None] <= _STATE_LEVELS
        tails = [
            _at_least(is_low[group].sum(axis=0), len(is_low[group]), self._allowed_shares) for group in self._groups
        ]
        return float(min(1.0, np.min(tails) * np.size(tails)))

    @property
    def p_value(self) -> float:
        return self._p_value_of(self.exits)

    @property
    def inconclusive(self) -> bool:
        return self._p_value_of(np.full(len(self.exits), self.n_draws)) > _LEVEL

    @property
    def detectable_rate(self) -> float | None:
        """It is the mean rate where every state's risk is above its bound by the same amount."""
        group = self._groups[-1]
        risks = 1 - self.bounds[group]
        level = _LEVEL / len(_STATE_LEVELS) / len(self._groups)
        fewest_states = _fewest_hits(len(risks), self._allowed_shares, level)
        fewest_exits = np.array([_fewest_hits(self.n_draws, risks, one) for one in _STATE_LEVELS])

        def power_at(excess: float) -> float:
            shares = _chance_of(fewest_exits, self.n_draws, np.minimum(risks + excess, 1)).mean(axis=1)
            return float(_chance_of(fewest_states, len(risks), shares).max())

        excess = _least_detected(power_at)
        return None if excess is None else float(np.minimum(risks + excess, 1).mean())

    @property
    def agrees(self) -> bool:
        return all(self.measured[group].mean() >= self.bounds[group].mean() for group in self._groups)

    def _where(self, row: int) -> str:
        from_the_end = row - len(self.states)
        if -from_the_end > len(self.memory):
            return show_state(self.states[row])
        return f"{show_state(self.states[row])} with the memory {show_state(self.memory[from_the_end])}"

    def _findings(self) -> list[str]:
        lines = [
            f"By itself, the bound is contradicted on {self.contradicted.sum():,} of {len(self.states):,} fresh states "
            f"({self.contradicted_share:.2%}), with {self.n_draws:,} draws each; the guarantee covers "
            f"{percent(self.state_fraction)}. The verdict also weighs smaller excesses on many states.",
            f"Mean measured safety {round_down(self.measured.mean())}, mean bound {round_down(self.bounds.mean())}.",
        ]
        if len(self.memory):
            lines.append(f"{len(self.memory):,} of the states had the PID's memory filled, and were tested apart.")
        worst = [row for row in np.argsort(self.measured - self.bounds)[:3] if self.contradicted[row]]
        return lines + [
            f"At {self._where(row)}: measured {round_down(self.measured[row])}, bound {round_down(self.bounds[row])}."
            for row in worst
        ]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class EpisodeAudit(Audit):
    """Fresh episodes, which test both the episode's interval and each band's bound.

    `hits` and `moments` have a row for each episode and a column for each band, from the safest on.
    """

    episode_safety: Array
    failed: Array
    hits: Array
    moments: Array
    most_moments: Array  # that an episode is taken to spend in each band
    n_unknown: int = 0  # of the episodes that are not marked as failed
    kinds: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # each one's count, low and high
    cut_at: int | None = None
    measures: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # each one's mean and p-value
    notes: Sequence[str] = ()

    @property
    def _parts(self) -> int:
        """Measures take half of the level, if there are any."""
        return 2 if self.measures else 1

    @property
    def _measure_p_values(self) -> dict[str, float]:
        return {name: self._parts * len(self.measures) * p_value for name, (_, p_value) in self.measures.items()}

    @property
    def measured(self) -> Array:
        return np.asarray(1 - self.hits.sum(axis=0) / np.maximum(self.moments.sum(axis=0), 1))

    @property
    def _band_p_values(self) -> Array:
        """The bands have half of the level, and the two ends of the interval and the kinds a sixth each."""
        columns = zip(self.hits.T, self.moments.T, 1 - self.bounds, self.most_moments, strict=True)
        return np.array([exceeds_chance(*column) * 2 * self._parts * len(self.bounds) for column in columns])

    @property
    def contradicted(self) -> Array:
        return np.asarray(self._band_p_values <= _LEVEL)

    def _p_value_of(self, hits: float, rate: float, tests: int = 1) -> float:
        return float(6 * self._parts * tests * _at_least(int(hits), len(self.failed), rate))

    @property
    def p_value(self) -> float:
        low, high = self.episode_safety
        surely_safe = np.sum(~self.failed) - self.n_unknown
        of_interval = [self._p_value_of(self.failed.sum(), 1 - low), self._p_value_of(surely_safe, high)]
        of_kinds = [self._p_value_of(hits, most, len(self.kinds)) for hits, _, most in self.kinds.values()]
        return float(min(1.0, *of_interval, *of_kinds, *self._band_p_values, *self._measure_p_values.values()))

    @property
    def detectable_rate(self) -> float | None:
        fewest = _fewest_hits(len(self.failed), 1 - self.episode_safety[0], _LEVEL / 6 / self._parts)
        return _least_detected(lambda rate: float(_chance_of(fewest, len(self.failed), rate)))

    @property
    def agrees(self) -> bool:
        low, high = self.episode_safety
        most_safe = 1 - self.failed.mean()
        return bool(low <= most_safe - self.n_unknown / len(self.failed) and most_safe <= high)

    def _too_many(self, hits: float, rate: float, tests: int = 1) -> bool:
        return self._p_value_of(hits, rate, tests) <= _LEVEL

    @property
    def _worse_kinds(self) -> list[str]:
        return [name for name, (hits, _, high) in self.kinds.items() if self._too_many(hits, high, len(self.kinds))]

    @property
    def _is_worse(self) -> bool:
        fails_more = self._too_many(self.failed.sum(), 1 - self.episode_safety[0])
        measures_differ = any(p_value <= _LEVEL for p_value in self._measure_p_values.values())
        return fails_more or measures_differ or bool(self.contradicted.any()) or bool(self._worse_kinds)

    @property
    def is_safer(self) -> bool:
        surely_safe = np.sum(~self.failed) - self.n_unknown
        return not self._is_worse and self._too_many(surely_safe, self.episode_safety[1])

    @property
    def inconclusive(self) -> bool:
        (low, high), known = self.episode_safety, len(self.failed) - self.n_unknown
        could_refute = self._too_many(known, 1 - low) or self._too_many(known, high)
        return not self.refuted and (not could_refute or self._too_many(self.failed.sum() + self.n_unknown, 1 - low))

    def _findings(self) -> list[str]:
        unknown = f", and {self.n_unknown:,} are unknown" if self.n_unknown else ""
        within = f" in their first {self.cut_at:,} steps" if self.cut_at else ""
        lines = [
            f"{self.failed.sum():,} of {len(self.failed):,} fresh episodes failed{unknown}; the certificate says that "
            f"{between(self.episode_safety.tolist())} have no failure{within}."
        ]
        for name, (hits, *interval) in self.kinds.items():
            verdict = ", which this contradicts" if name in self._worse_kinds else ""
            lines.append(f"{name}: {int(hits):,} episodes; the certificate says {between(interval)} of all{verdict}.")
        for name, (mean, _) in self.measures.items():
            verdict = "contradict" if self._measure_p_values[name] <= _LEVEL else "do not refute"
            measured_mean = "" if mean is None else f", whose mean is {mean:.4g},"
            lines.append(f"The values of {name}{measured_mean} {verdict} the bounds on its mean and its quantiles.")
        for bound, measured, moments, wrong in zip(
            self.bounds, self.measured, self.moments.sum(axis=0), self.contradicted, strict=True
        ):
            if moments:
                verdict = ", which contradicts it" if wrong else ""
                lines.append(
                    f"The band with the bound {round_down(bound)} measured {round_down(measured)} on "
                    f"{moments:,} time steps{verdict}."
                )
        return [*lines, *map(str, self.notes)]


def load_audit(path: PathLike, certificate: Certificate) -> Audit:
    """Read an audit, and refuse one of another certificate."""
    data = read_audit(path)
    # Under format version 2, a certificate of episodes was stored as certified even if it missed its requirement.
    contents = certificate.to_dict(), certificate.to_dict() | {"certified": certificate._has_a_bound}
    if data["certificate_checksum"] not in map(checksum, contents):
        raise ArgumentError(f"{path} is the audit of another certificate. Run safegym audit on this one.")

    return EpisodeAudit(**data) if "failed" in data else StateAudit(**data)
