"""The wrapper that writes the certified bound into `info`."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

from safegym.api import certify
from safegym.certificates.base import Certificate
from safegym.errors import ArgumentError
from safegym.helpers.validation import probability
from safegym.methods.base import Method
from safegym.problem.conditions import Unsafe
from safegym.problem.sets import SafeSet
from safegym.problem.steps import Step
from safegym.simulators.layers import Info, five_values, time_limit_of
from safegym.simulators.makers import Env, checked_env
from safegym.simulators.states import live_reader
from safegym.wrappers.binding import Binding, bind, binding_of, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker


class PACSafetyWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["pac_safety"]` for the state just reached. Observations, rewards and flags pass through unchanged.

    Its fields are `bound`, `in_safe_set`, `certified`, `state_fraction`, `confidence`, `horizon` and `alarm`. The
    alarm rises when real failures contradict the certificate; it stays up until a reset with a seed.

    Args:
        env: The env, with all the wrappers that the policy acts through.
        policy: The policy that will act. None takes the env's `default_policy`.
        safe_set, unsafe, endings, features: As in `certify`. None takes the certificate's, or else the env's.
        certificate: One made earlier. It is refused if it is for another env, policy or failure.
        monitor_level: The greatest chance that the alarm ever rises while the certificate is true.
    """

    def __init__(
        self,
        env: Env,
        policy: object = None,
        *,
        safe_set: SafeSet | None = None,
        unsafe: Unsafe | None = None,
        endings: str | None = None,
        features: Callable[..., Any] | None = None,
        certificate: Certificate | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        question = {"safe_set": safe_set, "unsafe": unsafe, "endings": endings, "features": features}
        binding = bind(checked_env(env, "an env that is already made"), policy, certificate, **question)
        self.policy, self._level = binding.policy, probability("monitor_level", monitor_level)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            policy=self.policy,
            **question,
            certificate=certificate,
            monitor_level=self._level,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self._adopt(binding)
        self._question = _question_of(binding) if certificate else question
        self._disturbed = False

    def _adopt(self, binding: Binding) -> None:
        self._certificate, self._rule, self._named = binding.certificate, binding.rule, bool(binding.certificate)
        self._reader = live_reader(self.env, binding.features, tapped=not self._named)
        self._tracker = Tracker(binding.certificate, self.policy, self._level, time_limit_of(self.env))

    @property
    def certificate(self) -> Certificate | None:
        """The certificate last given or made, whether it certified or refused."""
        return self._certificate

    @property
    def safe_set(self) -> SafeSet | None:
        """The safe set, if there is one."""
        return self._rule.safe_set if self._rule.has_safe_set else None

    def certify(self, method: Method | None = None, **options: Any) -> Certificate:
        """Sample through the wrapped env and keep the result. That ends any episode under way, so reset afterwards.

        Args:
            method, options: As in `safegym.certify`.
        """
        self._disturbed = True
        question = self._question | {name: options[name] for name in self._question if name in options}
        certificate = certify(self.env, self.policy, method=method, **question | options)
        self._adopt(binding_of(certificate, self.policy))
        self._question = question
        # The spec makes an env like this one, so it carries the certificate too.
        self._saved_kwargs |= dict.fromkeys(question) | {"certificate": certificate}
        self._cached_spec = None
        return certificate

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env with this `seed` and these `options`, and add the bound of its first state."""
        observation, info = self.env.reset(seed=seed, options=options)
        if INFO_KEY in info:
            raise ArgumentError(f"info already holds {INFO_KEY!r}: use one PACSafetyWrapper on an env, not two.")
        self._disturbed, tracker = False, self._tracker
        self.latest_state = state = self._reader.read(observation, info)
        if self._certificate:
            check_dimension(state, self._certificate)
        elif not self._named:
            self._rule, self._named = self._rule.on(self._reader.names(observation, info)), True
        tracker.restart(seed)
        tracker.check_starts(options)
        failed = bool(self._rule.fails_at_start(Step(observation, None, None, False, False, info, state)))
        certificate = tracker.current()
        bound = certificate._bound.value(state, self._rule.safe_set) if certificate and not failed else 0.0
        return observation, {**info, INFO_KEY: tracker.record(bound, not failed, tracker.note_reset(0, failed, bound))}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with this `action`, and add the bound of the state reached."""
        if self._disturbed:
            raise gym.error.ResetNeeded("certify() used this env for sampling. Call reset before step.")
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        self.latest_state = state = self._reader.read(observation, info)
        ending = self._rule.ending(Step(observation, action, reward, terminated, truncated, info, state))
        tracker = self._tracker
        inside, certificate = not tracker.is_failure(ending), tracker.current()
        bound = certificate._bound.value(state, self._rule.safe_set) if certificate and inside else 0.0
        record = tracker.record(bound, inside, tracker.note_step(0, ending, bound))
        return observation, reward, terminated, truncated, {**info, INFO_KEY: record}


def _question_of(binding: Binding) -> dict[str, Any]:
    """The arguments of `certify` that state a certificate's failure again."""
    rule = binding.rule
    return {
        "safe_set": rule.safe_set if rule.has_safe_set else None,
        "unsafe": rule.unsafe and rule.unsafe.source,
        "endings": rule.endings,
        "features": binding.features if callable(binding.features) else None,
    }
