"""Following rollouts: the `pac_safety` record of each state, and the monitor's windows."""

import warnings
from typing import Any

from safegym.certificate.result import Certificate
from safegym.errors import SafeGymWarning
from safegym.identity.matching import PolicyWatch
from safegym.policies.base import Policy
from safegym.wrappers.monitor import Account, Monitor

INFO_KEY = "pac_safety"
_REMEMBERED_SEEDS = 4096


class Tracker:
    """Keeps a certificate and its monitor for `copies` envs that run side by side."""

    def __init__(self, certificate: Certificate | None, policy: Policy | None, level: float, copies: int = 1) -> None:
        self.certificate = certificate if certificate and certificate.certified else None
        self._watch = PolicyWatch(policy, certificate) if certificate else None
        self._monitor = Monitor(level)
        self._before_seed: dict[object, list[Account]] = {}
        self._risks = [1.0] * copies  # of each copy's open window
        self._steps_left = [0] * copies
        self._first = [True] * copies  # whether no window led up to it
        self.alarm = self._warned = False

    def current(self, thoroughly: bool = False) -> Certificate | None:
        """The certificate, unless it refused or the policy has changed since."""
        if self.certificate and self._watch and self._watch.changed(thoroughly):
            self.certificate = None
            warnings.warn(
                "The policy has changed since it was certified, so the bound is now 0. Certify it again.",
                SafeGymWarning,
                stacklevel=4,
            )
        return self.certificate

    def restart(self, seed: object) -> None:
        """Note a reset, and look closely at the policy if that is cheap or the reset has a seed."""
        self.current(thoroughly=seed is not None or not (self._watch and self._watch.sees_training))
        if seed is not None:
            self._reseed(repr(seed))

    def _reseed(self, seed: str) -> None:
        """Lower the alarm. A repeated seed repeats the noise and is no new evidence, so it rewinds the monitor."""
        for copy in range(len(self._risks)):
            self.close_window(copy, exited=False)
        self._monitor.accounts = list(self._before_seed.setdefault(seed, self._monitor.accounts))
        if len(self._before_seed) > _REMEMBERED_SEEDS:
            del self._before_seed[next(iter(self._before_seed))]
        self.alarm = False

    def close_window(self, copy: int, exited: bool) -> None:
        """Settle a copy's window. One that an episode's end cuts short counts as safe, which favours the bound."""
        if self._steps_left[copy]:
            self._steps_left[copy] = 0
            if self._monitor.observe(self._risks[copy], self._first[copy], exited):
                self._raise_alarm()

    def advance(self, copy: int, inside: bool, ended: bool, bound: float) -> None:
        """Note that a copy reached a state with this bound. Windows follow each other and never overlap."""
        if self._steps_left[copy] > 1 and inside and not ended:
            self._steps_left[copy] -= 1
            return
        follows = self._steps_left[copy] > 0
        self.close_window(copy, not inside)
        if inside and not ended and self.certificate:
            self._risks[copy], self._steps_left[copy] = 1 - bound, self.certificate.horizon
            self._first[copy] = not follows

    def _raise_alarm(self) -> None:
        self.alarm = True
        if not self._warned:
            self._warned = True
            warnings.warn(
                "Rollouts leave the safe set more often than the certificate allows. The dynamics have changed, or "
                "the policy lives in the states that the guarantee excepts. Certify again, with states='visited'.",
                SafeGymWarning,
                stacklevel=6,
            )

    def record(self, bound: Any, inside: Any) -> dict[str, Any]:
        """The value of `info["pac_safety"]`."""
        certificate = self.certificate
        return {
            "bound": bound,
            "in_safe_set": inside,
            "certified": certificate is not None,
            "state_fraction": certificate.state_fraction if certificate else 0.0,
            "confidence": certificate.confidence if certificate else 0.0,
            "alarm": self.alarm,
        }
