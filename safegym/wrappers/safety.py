"""The wrapper that writes the certified bound into `info`."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

from safegym.api import certify
from safegym.certificates.base import Certificate
from safegym.errors import ArgumentError
from safegym.methods.base import Method
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.rule import ENDING
from safegym.problem.sets import SafeSet
from safegym.simulators.layers import Info, time_limit_of
from safegym.simulators.makers import Env, single_env
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import live_reader
from safegym.simulators.tap import remove_taps
from safegym.utils.validation import probability
from safegym.wrappers.binding import Binding, bind, binding_of, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker


class PACSafetyWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["pac_safety"]` for the state just reached. Observations, rewards and flags pass through unchanged.

    Its fields are `bound`, `in_safe_set`, `certified`, `state_fraction`, `confidence`, `horizon`, `warning` and
    `alarm`. The warning is up where a failure seems near. The alarm rises when real failures contradict the
    certificate; it stays up until a reset with a seed.

    Args:
        env: The env, with all the wrappers that the policy acts through.
        policy: The policy that will act. None takes the env's `default_policy`.
        safe_set, unsafe, success, endings, features: As in `certify`. None takes the certificate's, or else the env's.
        measures: They must be the certificate's, and change nothing in `info`.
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
        success: ConditionLike | None = None,
        measures: Measures | None = None,
        endings: str | None = None,
        features: Callable[..., Any] | None = None,
        certificate: Certificate | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        question = {
            "safe_set": safe_set,
            "unsafe": unsafe,
            "success": success,
            "measures": measures,
            "endings": endings,
            "features": features,
        }
        env = single_env(env)
        binding = bind(env, policy, certificate, **question)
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
        self._simulator = SingleEnv(self.env, live_reader(self.env, binding.features, tapped=not self._named))
        route = binding.certificate.provenance.get("episode_route", {}) if binding.certificate else {}
        self._simulator.loses_last = route.get("loses_last", False)
        self._past = self._rule.new_past() if self._named else None
        self._tracker = Tracker(
            binding.certificate, binding.rule.safe_set, self.policy, self._level, time_limit_of(self.env)
        )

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
        if self._tracker.coverage and "reason" in certificate.provenance.get("memory", ()):
            self._tracker.coverage.warns = False  # `certify` has just given that warning
        self._question = question
        # The spec makes an env like this one, so it carries the certificate too.
        self._saved_kwargs |= dict.fromkeys(question) | {"certificate": certificate}
        self._cached_spec = None
        return certificate

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env with this `seed` and these `options`, and add the bound of its first state."""
        start = self._simulator.after_reset(self.env.reset(seed=seed, options=options))
        if INFO_KEY in start.info:
            raise ArgumentError(f"info already holds {INFO_KEY!r}: use one PACSafetyWrapper on an env, not two.")
        self._disturbed, tracker = False, self._tracker
        self.latest_state = start.state
        if self._certificate:
            check_dimension(start.state, self._certificate)
        elif not self._named:
            self._rule, self._named = self._rule.on(self._simulator.names(start)), True
            self._past = self._rule.new_past()
        if self._past:
            self._past.restart()
        tracker.restart(seed)
        tracker.check_starts(options)
        ending = self._rule.outcome_at_start(start) & ENDING
        bound, warning, covered = tracker.read(start.state, start.obs, ending, is_reset=True)
        record = tracker.record(bound, warning, not ending, tracker.note_reset(0, bool(ending), bound, covered))
        return start.obs, {**start.info, INFO_KEY: record}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with this `action`, and add the bound of the state reached."""
        if self._disturbed:
            raise gym.error.ResetNeeded("certify() used this env for sampling. Call reset before step.")
        step, tracker = self._simulator.step(action), self._tracker
        self.latest_state = step.state
        if self._past:
            self._past.add(step)
        ending = self._rule.outcome(step) & ENDING
        bound, warning, covered = tracker.read(step.state, step.obs, ending, is_reset=False)
        record = tracker.record(bound, warning, tracker.is_safe(ending), tracker.note_step(0, ending, bound, covered))
        observation, reward, terminated, truncated, info = self._simulator.returned
        return observation, reward, terminated, truncated, {**info, INFO_KEY: record}

    def close(self) -> None:
        """Close the env, and leave nothing of safegym on it."""
        remove_taps(self.env)
        super().close()


def _question_of(binding: Binding) -> dict[str, Any]:
    """The arguments of `certify` that state a certificate's failure again."""
    return binding.rule.arguments() | {"features": binding.features if callable(binding.features) else None}
