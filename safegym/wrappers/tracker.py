"""Following rollouts: which moments a certificate covers, the `pac_safety` record, and the monitor's windows."""

import contextlib
import copy
import math
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.certificates.base import Certificate
from safegym.errors import SafeGymWarning
from safegym.policies.base import Policy
from safegym.policies.identity import PolicyWatch
from safegym.problem.rule import FAILED, GOES_ON, UNKNOWN, UNSETTLED
from safegym.problem.sets import SafeSet
from safegym.utils.validation import Array
from safegym.wrappers.coverage import Coverage, Reading, covered_steps
from safegym.wrappers.monitor import Account, Monitor

INFO_KEY = "pac_safety"
_REMEMBERED_SEEDS = 4096
_SETTLED_TOGETHER = 256  # only an exit can raise the alarm, so safe windows may wait, and are quicker in a batch


@dataclass(slots=True)
class _Window:
    """Some steps of one env, or its whole episode, on which the monitor bets."""

    risk: float
    first: bool  # whether no window led up to it
    last_moment: float
    exited: bool | None = None  # None while it is open


class Tracker:
    """Keeps a certificate and its monitor for `copies` envs that run side by side."""

    def __init__(
        self,
        certificate: Certificate | None,
        safe_set: SafeSet,
        policy: Policy | None,
        level: float,
        time_limit: int | None,
        copies: int = 1,
    ) -> None:
        self.certificate = certificate if certificate and certificate._has_a_bound else None
        self.coverage = Coverage(self.certificate, safe_set, policy, copies) if self.certificate else None
        self._has_a_warning = bool(certificate and certificate.warning)
        self._watch = PolicyWatch(policy, certificate.provenance) if certificate else None
        self._episode_risk = 1 - certificate.episode_safety[0] if certificate and certificate.episode_safety else None
        self._failures = (FAILED,) if self._episode_risk is None else (FAILED, UNSETTLED)
        self._unsafe = (*self._failures, UNKNOWN)
        self._limit = covered_steps(certificate, time_limit) if certificate else 0
        self._stops_at_failure = self._episode_risk is not None or self._limit < math.inf
        self._monitor = Monitor(level)
        self._before_seed: dict[object, list[Account]] = {}
        self._moments: list[float] = [0] * copies  # of each copy's episode; infinite after its failure
        self._open: list[_Window | None] = [None] * copies
        # Failures close their windows early, so bets that were settled as they closed would favour them.
        self._unsettled: deque[_Window] = deque()
        self._unsettled_exits = 0
        self.alarm = self._warned = self._warned_of_starts = False

    def quiet_copy(self) -> "Tracker":
        """A tracker to follow sampling, which must neither feed this one's monitor nor warn."""
        twin = copy.deepcopy(self, {id(self._watch): self._watch, id(self.coverage): None})
        twin.certificate = None
        twin._warned = twin._warned_of_starts = True
        return twin

    def read(self, state: Array, observation: Any, ending: int, *, is_reset: bool) -> Reading:
        """What the certificate says of the state that a single env came to, by a reset or a step with this ending."""
        if self.current() is None or self.coverage is None:
            return Reading(0.0, False, False)
        with np.errstate(invalid="ignore", over="ignore") if ending in self._unsafe else contextlib.nullcontext():
            read = self.coverage.at_reset if is_reset else self.coverage.after_step
            reading = read(state, observation)
        if ending in self._unsafe:
            return Reading(0.0, self._has_a_warning, reading.covered)
        if ending != GOES_ON:
            return reading._replace(warning=False)
        return reading

    def read_batch(self, slots: Array, states: Array, observations: Any, endings: Array, *, is_reset: bool) -> Reading:
        """`read` for some slots of a batch. `observations` gives that of a slot."""
        if self.current() is None or self.coverage is None:
            nowhere = np.zeros(len(slots), dtype=bool)
            return Reading(np.zeros(len(slots)), nowhere, nowhere)
        read = self.coverage.at_resets if is_reset else self.coverage.after_steps
        bounds, warnings, covered = read(slots, states, observations)
        unsafe = np.isin(endings, self._unsafe)
        warnings = np.where(unsafe, self._has_a_warning, warnings & (endings == GOES_ON))
        return Reading(np.where(unsafe, 0.0, bounds), warnings, covered)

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
            self.reseed(repr(seed))

    def check_starts(self, options: Mapping[str, Any] | None) -> None:
        """Warn if a reset with these options may start elsewhere than the certified episodes did."""
        if self.certificate is None or self._warned_of_starts:
            return
        states, given = self.certificate.provenance["states"], set(options or ()) - {"reset_mask"}
        if states["kind"] in ("initial", "visited"):
            elsewhere = bool(given)
        elif "state" in states and options and "state" in given:
            elsewhere = not np.allclose(options["state"], states["state"])
        else:
            elsewhere = self._episode_risk is not None and "state" not in given
        if elsewhere:
            self._warned_of_starts = True
            warnings.warn(
                "This reset may start elsewhere than the certified episodes did, and the bound is only certified for "
                "those starts. To cover others, certify with states= set to them.",
                SafeGymWarning,
                stacklevel=3,
            )

    def reseed(self, seed: str) -> None:
        """Lower the alarm. A repeated seed repeats the noise and is no new evidence, so it rewinds the monitor."""
        for slot in range(len(self._open)):
            self._close(slot, exited=False)
        self._settle()
        self._monitor.accounts = list(self._before_seed.setdefault(seed, self._monitor.accounts))
        if len(self._before_seed) > _REMEMBERED_SEEDS:
            del self._before_seed[next(iter(self._before_seed))]
        self.alarm = False

    def _close(self, copy: int, exited: bool) -> None:
        """Close a copy's window. One that an episode's end cuts short counts as safe, which favours the bound."""
        window = self._open[copy]
        if window is None:
            return
        window.exited, self._open[copy] = exited, None
        self._unsettled_exits += exited
        if self._unsettled_exits or len(self._unsettled) > _SETTLED_TOGETHER:
            self._settle()

    def _settle(self) -> None:
        """Settle the bets in the order in which their windows opened, up to the first that is still open."""
        unsettled = self._unsettled
        while unsettled and (exited := unsettled[0].exited) is not None:
            window = unsettled.popleft()
            self._unsettled_exits -= exited
            if self._monitor.observe(window.risk, window.first, exited):
                self._raise_alarm()

    def _begin(self, copy: int, risk: float, first: bool, last_moment: float) -> None:
        self._open[copy] = window = _Window(risk, first, last_moment)
        self._unsettled.append(window)

    def note_reset(self, copy: int, failed: bool, bound: float, covered: bool) -> bool:
        """Note that a copy began an episode at a state with this bound. Returns whether the bound applies."""
        self._close(copy, exited=False)
        self._moments[copy] = math.inf if failed and self._stops_at_failure else 0
        if self.certificate is None or not covered:
            return False
        if self._episode_risk is not None:
            self._begin(copy, self._episode_risk, True, self._limit)
            if failed:
                self._close(copy, exited=True)
        elif not failed:
            self._begin(copy, 1 - bound, True, self.certificate.horizon)
        return True

    def is_safe(self, ending: int) -> bool:
        """Whether a step that ended so is known not to have failed, as the certificate counts."""
        return ending not in self._unsafe

    def note_step(self, copy: int, ending: int, bound: float, covered: bool) -> bool:
        """Note that a copy stepped to a state with this bound. Returns whether the bound applies."""
        self._moments[copy] = moment = self._moments[copy] + 1
        window, failed = self._open[copy], ending in self._failures
        if window is not None and (ending != GOES_ON or moment >= window.last_moment):
            self._close(copy, failed)
        if failed and self._stops_at_failure:
            self._moments[copy] = math.inf
        if self.certificate is None or not covered:
            return False
        if moment >= self._limit:
            return moment == self._limit > 1 and ending != GOES_ON
        # Windows follow each other, and never overlap.
        if ending == GOES_ON and self._open[copy] is None and self._episode_risk is None:
            self._begin(copy, 1 - bound, window is None, moment + self.certificate.horizon)
        return True

    def _raise_alarm(self) -> None:
        self.alarm = True
        if not self._warned:
            self._warned = True
            cause = (
                ""
                if self._episode_risk is not None
                else ", or the policy lives in the states that the guarantee excepts"
            )
            warnings.warn(
                f"Rollouts fail more often than the certificate allows. The system has changed{cause}. "
                "Certify it again, with Episodes.",
                SafeGymWarning,
                stacklevel=7,
            )

    def record(self, bound: Any, warning: Any, inside: Any, applies: Any) -> dict[str, Any]:
        """The value of `info["pac_safety"]`, for one env or with arrays for many."""
        certificate = self.certificate
        return {
            "bound": bound * applies,
            "in_safe_set": inside,
            "certified": applies,
            "state_fraction": (certificate.state_fraction if certificate else 0.0) * applies,
            "confidence": (certificate.confidence if certificate else 0.0) * applies,
            "horizon": (certificate.horizon if certificate else 0) * applies,
            "alarm": self.alarm,
            "warning": warning,
        }
