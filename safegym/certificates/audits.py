"""What fresh samples say of a certificate. An audit can refute one, and cannot prove it."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.draws.samples import EpisodeSource, Source
from safegym.errors import ArgumentError
from safegym.helpers.files import PathLike
from safegym.helpers.validation import Array, show_state
from safegym.methods.band_counts import hits_and_moments
from safegym.models.bounds import BandBound
from safegym.problem.rule import episode_failed
from safegym.stats.betting import exceeds_chance
from safegym.stats.binomial import cdf, lower_bound, percent, percent_up, round_down
from safegym.storage.documents import checksum, read_document, write_document

FORMAT, VERSION = "safegym-audit", 2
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
        write_document(path, FORMAT, VERSION, {name: np.asarray(value).tolist() for name, value in vars(self).items()})

    def __str__(self) -> str:
        if self.refuted:
            verdict = "Audit FAILED: the certificate does not describe this system."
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

    @property
    def measured(self) -> Array:
        return np.asarray(1 - self.hits.sum(axis=0) / np.maximum(self.moments.sum(axis=0), 1))

    @property
    def contradicted(self) -> Array:
        columns = zip(self.hits.T, self.moments.T, 1 - self.bounds, self.most_moments, strict=True)
        return np.array([exceeds_chance(*column) <= _LEVEL / 2 / len(self.bounds) for column in columns])

    def _outside_interval(self, failures: int) -> bool:
        (low, high), count = self.episode_safety, len(self.failed)
        return bool(min(_at_least(failures, count, 1 - low), _at_least(count - failures, count, high)) <= _LEVEL / 4)

    @property
    def refuted(self) -> bool:
        return self._outside_interval(int(self.failed.sum())) or bool(self.contradicted.any())

    @property
    def inconclusive(self) -> bool:
        return not (self.refuted or self._outside_interval(len(self.failed)) or self._outside_interval(0))

    def _findings(self) -> list[str]:
        low, high = self.episode_safety
        lines = [
            f"{self.failed.sum():,} of {len(self.failed):,} fresh episodes failed; the certificate says that between "
            f"{percent(low)} and {percent_up(high)} have no failure."
        ]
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


def measure_episodes(certificate: Certificate, sampler: EpisodeSource, count: int) -> dict[str, Any]:
    """The fields of an `EpisodeAudit` that fresh episodes fill."""
    bound, parts = certificate._bound, []
    assert isinstance(bound, BandBound)
    for batch in sampler.episodes(None, count, None):
        bands = len(bound.edges) - np.searchsorted(bound.edges, bound.scores(batch.states, certificate.safe_set))
        parts.append(
            (episode_failed(batch.endings), *hits_and_moments(batch, bands, len(bound.bounds), certificate.horizon))
        )
    if sampler.stopped_by == "interrupt":
        raise KeyboardInterrupt
    failed, hits, moments = map(np.concatenate, zip(*parts, strict=True))
    usual = np.array([2 * band["most_moments"] + certificate.horizon for band in certificate.bands])
    most = np.maximum(
        np.minimum(usual, certificate.provenance["states"].get("episode_steps", np.inf)), moments.max(axis=0)
    )
    return {
        "bounds": np.array(bound.bounds[::-1]),
        "episode_safety": np.array(certificate.episode_safety),
        "failed": failed,
        "hits": hits,
        "moments": moments,
        "most_moments": most,
    }


def load_audit(path: PathLike, certificate: Certificate) -> Audit:
    """Read an audit, and refuse one of another certificate."""
    data = read_document(path, FORMAT, VERSION)
    if data["certificate_checksum"] != checksum(certificate.to_dict()):
        raise ArgumentError(f"{path} is the audit of another certificate. Run safegym audit on this one.")
    data = {name: np.array(value) if isinstance(value, list) else value for name, value in data.items()}
    return EpisodeAudit(**data) if "failed" in data else StateAudit(**data)
