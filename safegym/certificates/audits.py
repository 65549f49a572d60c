"""What fresh samples say of a certificate. An audit can refute one, and cannot prove it."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.certificates.phrases import between
from safegym.draws.samples import Source
from safegym.episodes.records import EpisodeSource, Limits
from safegym.errors import ArgumentError
from safegym.helpers.files import PathLike
from safegym.helpers.validation import Array, show_state
from safegym.methods.band_counts import hits_and_moments
from safegym.models.bounds import BandBound
from safegym.problem.rule import ENDING, episode_failed, episode_unknown
from safegym.stats.betting import exceeds_chance
from safegym.stats.binomial import cdf, lower_bound, percent, round_down
from safegym.storage.audits import read_audit, write_audit
from safegym.storage.documents import checksum

_LEVEL = 1e-3  # the greatest chance that an audit refutes a true certificate
_STATE_LEVELS = np.array([0.001, 0.01, 0.05, 0.2, 0.5])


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
    def refuted(self) -> bool:
        """Whether the samples refute the certificate, at the 0.1% level."""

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
            verdict = "Audit passed: these samples do not refute the certificate."
        made_for = [f"The certificate was made for {self.difference}."] if self.difference else []
        return "\n".join([verdict, *self._findings(), *made_for, f"{self.steps:,} simulator steps; seed {self.seed}."])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StateAudit(Audit):
    """Fresh states, with many draws from each."""

    states: Array
    exits: Array
    n_draws: int
    state_fraction: float

    @property
    def measured(self) -> Array:
        return np.asarray(1 - self.exits / self.n_draws)

    @property
    def contradicted(self) -> Array:
        return np.asarray(lower_bound(self.exits, self.n_draws, 1 - _LEVEL) > 1 - self.bounds)

    def _refutes(self, exits: Any) -> bool:
        """Under a true certificate, a state's p-value is at most a with probability at most 1 - φ + φa."""
        low = (_at_least(exits, self.n_draws, 1 - self.bounds)[:, None] <= _STATE_LEVELS).sum(axis=0)
        allowed = 1 - self.state_fraction + self.state_fraction * _STATE_LEVELS
        return bool(_at_least(low, len(self.bounds), allowed).min() <= _LEVEL / len(_STATE_LEVELS))

    @property
    def refuted(self) -> bool:
        return self._refutes(self.exits)

    @property
    def inconclusive(self) -> bool:
        return not self._refutes(np.full(len(self.exits), self.n_draws))

    def _findings(self) -> list[str]:
        lines = [
            f"By itself, the bound is contradicted on {self.contradicted.sum():,} of {len(self.states):,} fresh states "
            f"({self.contradicted_share:.2%}), with {self.n_draws:,} draws each; the guarantee covers "
            f"{percent(self.state_fraction)}. The verdict also weighs smaller excesses on many states.",
            f"Mean measured safety {round_down(self.measured.mean())}, mean bound {round_down(self.bounds.mean())}.",
        ]
        worst = [row for row in np.argsort(self.measured - self.bounds)[:3] if self.contradicted[row]]
        return lines + [
            f"At {show_state(self.states[row])}: measured {round_down(self.measured[row])}, "
            f"bound {round_down(self.bounds[row])}."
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

    @property
    def measured(self) -> Array:
        return np.asarray(1 - self.hits.sum(axis=0) / np.maximum(self.moments.sum(axis=0), 1))

    @property
    def contradicted(self) -> Array:
        columns = zip(self.hits.T, self.moments.T, 1 - self.bounds, self.most_moments, strict=True)
        return np.array([exceeds_chance(*column) <= _LEVEL / 2 / len(self.bounds) for column in columns])

    def _too_many(self, hits: float, rate: float, tests: int = 1) -> bool:
        return bool(_at_least(int(hits), len(self.failed), rate) <= _LEVEL / 6 / tests)

    @property
    def _worse_kinds(self) -> list[str]:
        return [name for name, (hits, _, high) in self.kinds.items() if self._too_many(hits, high, len(self.kinds))]

    @property
    def _is_worse(self) -> bool:
        fails_more = self._too_many(self.failed.sum(), 1 - self.episode_safety[0])
        return fails_more or bool(self.contradicted.any()) or bool(self._worse_kinds)

    @property
    def is_safer(self) -> bool:
        surely_safe = np.sum(~self.failed) - self.n_unknown
        return not self._is_worse and self._too_many(surely_safe, self.episode_safety[1])

    @property
    def refuted(self) -> bool:
        return self._is_worse or self.is_safer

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
        for bound, measured, moments, wrong in zip(
            self.bounds, self.measured, self.moments.sum(axis=0), self.contradicted, strict=True
        ):
            if moments:
                verdict = ", which contradicts it" if wrong else ""
                lines.append(
                    f"The band with the bound {round_down(bound)} measured {round_down(measured)} on "
                    f"{moments:,} moments{verdict}."
                )
        return lines


def measure_states(certificate: Certificate, sampler: Source, n_states: int, n_draws: int) -> dict[str, Any]:
    """The fields of a `StateAudit` that fresh states fill."""
    samples = sampler.draw("audit", n_states, n_draws)
    bounds = np.broadcast_to(certificate.safety_bound(samples.states), n_states)
    return {
        "states": samples.states,
        "bounds": bounds,
        "exits": samples.exits,
        "n_draws": n_draws,
        "state_fraction": certificate.state_fraction,
    }


def measure_episodes(certificate: Certificate, count: int, sampler: EpisodeSource) -> dict[str, Any]:
    """The fields of an `EpisodeAudit` that fresh episodes fill."""
    bound, parts = certificate._bound, []
    assert isinstance(bound, BandBound)
    for records in sampler.episodes(Limits(episodes=count)):
        bands = len(bound.edges) - np.searchsorted(bound.edges, bound.scores(records.states, certificate.safe_set))
        parts.append((records.outcomes, *hits_and_moments(records, bands, len(bound.bounds), certificate.horizon)))
    if sampler.stopped_by == "interrupt":
        raise KeyboardInterrupt
    outcomes, hits, moments = map(np.concatenate, zip(*parts, strict=True))
    unknown = episode_unknown(outcomes & ENDING)
    hits[unknown] = moments[unknown] = 0  # they must not refute a band
    kinds = {
        name: [int(np.sum(outcomes & sampler.kinds[name] != 0)), kind.low, kind.high]
        for name, kind in certificate.kinds.items()
    }
    usual = np.array([2 * band["most_moments"] + certificate.horizon for band in certificate.bands])
    most = np.maximum(
        np.minimum(usual, certificate.provenance["states"].get("episode_steps", np.inf)), moments.max(axis=0)
    )
    return {
        "bounds": np.array(bound.bounds[::-1]),
        "episode_safety": np.array(certificate.episode_safety),
        "failed": episode_failed(outcomes & ENDING),
        "n_unknown": int(unknown.sum()),
        "kinds": kinds,
        "hits": hits,
        "moments": moments,
        "most_moments": most,
    }


def load_audit(path: PathLike, certificate: Certificate) -> Audit:
    """Read an audit, and refuse one of another certificate."""
    data = read_audit(path)
    # Under format version 2, a certificate of episodes was stored as certified even if it missed its requirement.
    contents = certificate.to_dict(), certificate.to_dict() | {"certified": certificate._has_a_bound}
    if data["certificate_checksum"] not in map(checksum, contents):
        raise ArgumentError(f"{path} is the audit of another certificate. Run safegym audit on this one.")

    return EpisodeAudit(**data) if "failed" in data else StateAudit(**data)
