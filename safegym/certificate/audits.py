"""Checking a certificate against fresh samples."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.certificate.result import Certificate, checked_certificate, with_safe_set
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.runs import sampling_session
from safegym.helpers.documents import checksum, read_document, write_document
from safegym.helpers.files import PathLike
from safegym.helpers.validation import Array, check_sample_size, integer, show_state
from safegym.identity.matching import mismatch
from safegym.safety.sets import SafeSet
from safegym.sampling.problem import EnvLike, States
from safegym.statistics.binomial import lower_bound, percent, round_down

FORMAT, VERSION = "safegym-audit", 1
_LEVEL = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Audit:
    """The measured safety of fresh states, beside their certified bounds. `print` gives the verdict."""

    states: Array
    bounds: Array
    exits: Array
    n_draws: int
    state_fraction: float
    steps: int
    seed: int
    difference: str | None  # what the certificate was made for, if the audit ran on something else
    certificate_checksum: str

    @property
    def measured(self) -> Array:
        """The share of each state's draws that stayed safe."""
        return np.asarray(1 - self.exits / self.n_draws)

    @property
    def contradicted(self) -> Array:
        """For each state, whether it exits more often than its bound allows, at the 0.1% level."""
        return np.asarray(lower_bound(self.exits, self.n_draws, 1 - _LEVEL) > 1 - self.bounds)

    @property
    def contradicted_share(self) -> float:
        """The share of states whose bound is contradicted."""
        return float(self.contradicted.mean())

    @property
    def passed(self) -> bool:
        """False if more states are contradicted than the guarantee excepts, at the 0.1% level."""
        least_share = lower_bound(self.contradicted.sum(), len(self.states), 1 - _LEVEL)
        return bool(least_share <= 1 - self.state_fraction + _LEVEL)

    def save(self, path: PathLike) -> None:
        """Write the audit as JSON, for `safegym report --audit`."""
        write_document(path, FORMAT, VERSION, {name: np.asarray(value).tolist() for name, value in vars(self).items()})

    def __str__(self) -> str:
        lines = [
            "Audit passed: these samples do not refute the certificate."
            if self.passed
            else "Audit FAILED: the certificate does not describe this system.",
            f"The bound is contradicted on {self.contradicted.sum():,} of {len(self.states):,} fresh states "
            f"({self.contradicted_share:.2%}); the guarantee covers {percent(self.state_fraction)}.",
            f"Mean measured safety {round_down(self.measured.mean())}, mean bound {round_down(self.bounds.mean())}.",
        ]
        worst = [row for row in np.argsort(self.measured - self.bounds)[:3] if self.contradicted[row]]
        lines += [
            f"At {show_state(self.states[row])}: measured {round_down(self.measured[row])}, "
            f"bound {round_down(self.bounds[row])}."
            for row in worst
        ]
        if self.difference:
            lines.append(f"The certificate was made for {self.difference}.")
        lines.append(f"Samples: {self.n_draws:,} draws a state; {self.steps:,} simulator steps; seed {self.seed}.")
        return "\n".join(lines)


def load_audit(path: PathLike, certificate: Certificate) -> Audit:
    """Read an audit, and refuse one of another certificate."""
    data = read_document(path, FORMAT, VERSION)
    if data["certificate_checksum"] != checksum(certificate.to_dict()):
        raise ArgumentError(f"{path} is the audit of another certificate. Run safegym audit on this one.")
    data |= {name: np.array(data[name]) for name in ("states", "bounds", "exits")}
    return Audit(**data)


def audit(
    certificate: Certificate,
    env: EnvLike | Sequence[EnvLike],
    policy: object = None,
    *,
    n_states: int = 500,
    n_draws: int = 200,
    states: States | None = None,
    safe_set: SafeSet | None = None,
    **options: Any,
) -> Audit:
    """Measure the safety of fresh states, and compare it with the certificate's bound.

    The env and the policy may differ from the certificate's, to see whether it carries over; that is reported.

    Args:
        states: None takes the certificate's distribution. A function, which no file holds, must be given again.
        safe_set: Needed only to give a stored `Region` its function again.
        options: `seed`, `workers`, `executor`, `run_dir`, `progress` and `copies`, as in `certify`.
    """
    certificate = with_safe_set(checked_certificate(certificate), safe_set)
    n_states, n_draws = integer("n_states", n_states), integer("n_draws", n_draws)
    check_sample_size(n_states, n_draws, certificate.horizon, len(certificate.state_names))
    kind = certificate.provenance["states"]["kind"]
    if states is None and kind in ("function", "recorded"):
        raise ArgumentError(f"The certificate's states ({kind}) cannot be drawn again from it: pass states=.")
    with sampling_session(
        env,
        policy,
        purpose={"method": {"name": "audit", "sizes": [n_states, n_draws]}},
        safe_set=certificate.safe_set,
        states=kind if states is None else states,
        horizon=certificate.horizon,
        **options,
    ) as session:
        difference = mismatch(certificate, session.record["env"], session.record["policy"])
        if difference:
            warnings.warn(f"The certificate was made for {difference}.", SafeGymWarning, stacklevel=2)
        samples = session.sampler.draw("audit", n_states, n_draws)
    return Audit(
        samples.states,
        certificate.safety_bound(samples.states),
        samples.exits,
        n_draws,
        certificate.state_fraction,
        session.sampler.steps,
        session.seed,
        difference,
        checksum(certificate.to_dict()),
    )
