"""`Shield`: a fallback policy takes over where the certified bound is low."""

import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.matching import system_difference
from safegym.certificates.question import features_of, with_functions
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.policies import as_policy
from safegym.policies.actions import decide, policy_input
from safegym.policies.base import Memory
from safegym.problem.sets import SafeSet
from safegym.simulators.layers import Info, five_values, layers, time_limit_of
from safegym.simulators.makers import Env, single_env
from safegym.simulators.states import live_reader
from safegym.simulators.tap import remove_taps
from safegym.storage.documents import checksum
from safegym.utils.validation import probability
from safegym.wrappers.binding import check_dimension
from safegym.wrappers.safety import PACSafetyWrapper

_DEFAULT_BELOW = 0.9


def _check_has_a_warning(certificate: Certificate, below: float | None) -> None:
    if below is not None:
        raise ArgumentError(f"on_warning=True takes the place of below={below}: give one of them.")
    if certificate.warning is None:
        reason = getattr(certificate, "no_warning", None) or "This certificate has no warning; Episodes makes one."
        raise ArgumentError(f"on_warning=True has nothing to act on. {reason} Certify again, or use below=.")


class Shield(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Where the state's bound is low, or the warning is up, the fallback policy acts in place of the action passed in.

    `info["shield"]["active"]` says whether the fallback took that step. The shielded env is another system, which the
    certificate does not vouch for: certify it like any wrapped env.

    Args:
        env: The env that the certificate was made for.
        certificate: It only decides when to hand over.
        fallback: A policy of any kind. Its memory starts empty each time that it takes over.
        below: The bound under which it takes over, between 0 and 1. None means 0.9.
        on_warning: It takes over where the certificate's warning is up, in place of `below`.
        safe_set, features: Needed only to give a stored certificate its functions again.
    """

    setting_names = ("trigger", "fallback_fingerprint")
    connection_arguments = ("certificate", "fallback", "safe_set", "features", "reader", "memory", "seen", "takes_over")

    def __init__(
        self,
        env: Env,
        certificate: Certificate,
        fallback: object,
        *,
        below: float | None = None,
        on_warning: bool = False,
        safe_set: SafeSet | None = None,
        features: Callable[..., Any] | None = None,
    ) -> None:
        env = single_env(env)
        if any(isinstance(layer, PACSafetyWrapper) for layer in layers(env)):
            raise ArgumentError(
                "A PACSafetyWrapper beneath a Shield would vouch for the shielded env, which is another system. "
                "Shield the plain env, certify that, and put the wrapper outside."
            )
        self.certificate = with_functions(checked_certificate(certificate), safe_set, None, features)
        if not certificate._has_a_bound:
            raise ArgumentError(
                "This certificate is a refusal, whose bound is 0 everywhere. Shield with one that certified."
            )
        if difference := system_difference(certificate.provenance, env, time_limit_of(env)):
            raise ArgumentError(f"The certificate was made for {difference}. Shield that env, or certify this one.")
        given = as_policy(fallback)
        self.below = probability("below", _DEFAULT_BELOW if below is None else below)
        if on_warning:
            _check_has_a_warning(certificate, below)
        elif certificate.bands and (highest := max(band.bound for band in certificate.bands)) < self.below:
            warnings.warn(
                f"below={self.below} is above every band's bound, of which the highest is {highest:.4f}. So the "
                "fallback always acts, and your policy never does. Choose it from the report's table of warnings.",
                SafeGymWarning,
                stacklevel=2,
            )
        when: dict[str, Any] = {"on_warning": True} if on_warning else {"below": self.below}
        gym.utils.RecordConstructorArgs.__init__(
            self, certificate=self.certificate, fallback=given, **when, _disable_deepcopy=True
        )
        self._on_warning = bool(on_warning)
        gym.Wrapper.__init__(self, env)
        self.trigger = checksum([self.certificate._bound.to_dict(), self.certificate.safe_set.to_dict()])[:16]
        self.fallback_fingerprint = given.fingerprint()
        self._fallback = given.bound_to(env.observation_space, env.action_space)
        self._reader = live_reader(env, features_of(self.certificate))
        self._memory: Memory = None
        self._takes_over = False
        self._seen = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env with this `seed` and these `options`."""
        observation, info = self.env.reset(seed=seed, options=options)
        check_dimension(self._reader.read(observation, info), self.certificate)
        self._memory = None
        return observation, self._look(observation, info, active=False)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with this `action`, or with the fallback's."""
        active = self._takes_over
        if active:
            actions, self._memory = decide(self._fallback, self.env.action_space, [self._seen], self._memory)
            action = actions[0]
        else:
            self._memory = None
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        return observation, reward, terminated, truncated, self._look(observation, info, active)

    def close(self) -> None:
        """Close the env, and leave nothing of safegym on it."""
        remove_taps(self.env)
        super().close()

    def _look(self, observation: Any, info: Info, active: bool) -> Info:
        state, safe_set = self._reader.read(observation, info), self.certificate.safe_set
        bound: Any = self.certificate._bound
        if not safe_set.holds_one(state):
            self._takes_over = True
        elif self._on_warning:
            self._takes_over = bound.score(state, safe_set) < bound.threshold
        else:
            self._takes_over = bound.value(state, safe_set) < self.below
        self._seen = policy_input(self._fallback, self.env, observation)
        return {**info, "shield": {"active": active}}
