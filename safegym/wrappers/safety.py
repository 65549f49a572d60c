"""The wrapper that writes the certified bound into `info`."""

from typing import Any, SupportsFloat

import gymnasium as gym

from safegym.api import certify
from safegym.certificate.result import Certificate
from safegym.environment.layers import Info, live_reader
from safegym.environment.making import Env, checked_env
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, probability
from safegym.methods.base import Method
from safegym.safety.sets import SafeSet
from safegym.wrappers.binding import bind, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker


class PACSafetyWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["pac_safety"]` for the state just reached. All else passes through unchanged.

    Its fields are `bound`, `in_safe_set`, `certified`, `state_fraction`, `confidence` and `alarm`. The alarm
    rises when real exits contradict the bounds; it stays up until a reset with a seed.

    Args:
        env: The env, with all the wrappers that the policy acts through.
        policy: The policy that will act. None takes the env's `default_policy`.
        safe_set: None takes the env's `safe_set`, or else the certificate's.
        certificate: One made earlier. It is refused if it is for another env, policy or safe set.
        monitor_level: The greatest chance that the alarm ever rises while every bound is true.
    """

    def __init__(
        self,
        env: Env,
        policy: object = None,
        *,
        safe_set: SafeSet | None = None,
        certificate: Certificate | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        self.policy, self.safe_set, self._certificate = bind(
            checked_env(env, "an env that is already made"), policy, safe_set, certificate
        )
        self._level = probability("monitor_level", monitor_level)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            policy=self.policy,
            safe_set=safe_set,
            certificate=certificate,
            monitor_level=self._level,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self._reader, self._tap = live_reader(env)
        self._tracker = Tracker(self._certificate, self.policy, self._level)
        self._disturbed = False

    @property
    def certificate(self) -> Certificate | None:
        """The certificate last given or made, whether it certified or refused."""
        return self._certificate

    def certify(self, method: Method | None = None, **options: Any) -> Certificate:
        """Sample through the wrapped env and keep the result. `options` are those of `safegym.certify`.

        Sampling ends any episode under way, so reset afterwards.
        """
        self._disturbed = True
        certificate = certify(self.env, self.policy, method=method, **{"safe_set": self.safe_set, **options})
        self._certificate, self.safe_set = certificate, certificate.safe_set
        self._tracker = Tracker(certificate, self.policy, self._level)
        # The spec makes an env like this one, so it carries the certificate too.
        self._saved_kwargs |= {"certificate": certificate, "safe_set": certificate.safe_set}
        self._cached_spec = None
        return certificate

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env, and add the bound of its first state."""
        observation, info = self.env.reset(seed=seed, options=options)
        if INFO_KEY in info:
            raise ArgumentError(f"info already holds {INFO_KEY!r}: use one PACSafetyWrapper on an env, not two.")
        self._disturbed = False
        state = self._state(observation)
        check_dimension(state, self.safe_set, self._certificate)
        self._tracker.close_window(0, exited=False)
        self._tracker.restart(seed)
        return observation, {**info, INFO_KEY: self._record(state, self.safe_set.holds_one(state), False)}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env, and add the bound of the state reached."""
        if self._disturbed:
            raise gym.error.ResetNeeded("certify() used this env for sampling. Call reset before step.")
        observation, reward, terminated, truncated, info = self.env.step(action)
        state = self._state(observation)
        inside = self.safe_set.holds_one(state) and not (terminated and self.safe_set.fails(reward))
        return (
            observation,
            reward,
            terminated,
            truncated,
            {**info, INFO_KEY: self._record(state, inside, terminated or truncated)},
        )

    def _state(self, observation: Any) -> Array:
        return self._reader.read(observation if self._tap is None else self._tap.observed)

    def _record(self, state: Array, inside: bool, ended: bool) -> Info:
        certificate = self._tracker.current()
        bound = certificate._bound.value(state, self.safe_set) if certificate and inside else 0.0
        self._tracker.advance(0, inside, ended, bound)
        return self._tracker.record(bound, inside)
