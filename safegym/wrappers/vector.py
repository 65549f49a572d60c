"""The certified bound in the `info` of a Gymnasium vector env."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from safegym.certificate.result import Certificate, checked_certificate
from safegym.environment.adapters import adapter_for
from safegym.environment.layers import Info, StateReader, live_reader, system_wrappers, vector_states
from safegym.environment.making import Env
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, probability
from safegym.safety.sets import SafeSet
from safegym.wrappers.binding import bind, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker

_PER_SUB_ENV = "Put a PACSafetyWrapper on each sub-env instead; the vector env gathers their info."


class VectorPACSafetyWrapper(VectorWrapper):
    """`PACSafetyWrapper` for a vector env: each field of `info["pac_safety"]` is an array.

    In every autoreset mode the bound is that of the observation returned. The sub-envs share one monitor.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        policy: object = None,
        *,
        certificate: Certificate,
        safe_set: SafeSet | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        _check_stack(env)
        super().__init__(env)
        base = env.unwrapped
        singles = list(base.envs) if isinstance(base, SyncVectorEnv) else [_single_like(base)]
        for single in singles:
            bound_policy, self.safe_set, bound = bind(single, policy, safe_set, checked_certificate(certificate))
        assert bound is not None
        self.certificate = bound
        self._readers = [live_reader(single) for single in singles] if isinstance(base, SyncVectorEnv) else []
        self._asks_sub_envs = isinstance(base, AsyncVectorEnv) and _needs_asking(singles[0])
        if not isinstance(base, SyncVectorEnv):
            singles[0].close()
        self._same_step = env.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
        self._tracker = Tracker(bound, bound_policy, probability("monitor_level", monitor_level), self.num_envs)

    def _states(self, observations: Any) -> Array:
        base: Any = self.env.unwrapped
        if self._readers:
            seen = gym.vector.utils.iterate(self.observation_space, observations)
            return np.array(
                [
                    reader.read(one if tap is None else tap.observed)
                    for (reader, tap), one in zip(self._readers, seen, strict=True)
                ]
            )
        return vector_states(base, base.call("get_state") if self._asks_sub_envs else observations)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the sub-envs, and add the bounds of their states."""
        restarted = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs)))
        observations, info = self.env.reset(seed=seed, options=options)
        states = self._states(observations)
        check_dimension(states, self.safe_set, self.certificate)
        self._tracker.restart(seed)
        inside = self.safe_set.holds(states)
        bounds = self._bounds(states, inside)
        for copy in restarted.tolist():
            self._tracker.close_window(copy, exited=False)
            self._tracker.advance(copy, inside[copy], False, bounds[copy])
        return observations, self._with_record(info, bounds, inside)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        """Step the sub-envs, and add the bounds of the states returned."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        states, ended = self._states(observations), terminated | truncated
        if ended[0]:  # one sub-env's autoresets look at the policy as often as a single env's resets do
            self._tracker.restart(None)
        failed = terminated & self.safe_set.fails(rewards)
        inside = self.safe_set.holds(states) & (self._same_step | ~failed)
        bounds = self._bounds(states, inside)
        for copy, (safe, over, bound) in enumerate(zip(inside.tolist(), ended.tolist(), bounds.tolist(), strict=True)):
            if over and self._same_step:  # the state is already the next episode's first
                self._tracker.close_window(
                    copy, failed[copy] or self._ended_outside(info["final_obs"][copy], states[copy], observations, copy)
                )
            self._tracker.advance(copy, safe, over and not self._same_step, bound)
        return observations, rewards, terminated, truncated, self._with_record(info, bounds, inside)

    def _ended_outside(self, final: Any, state: Array, observations: Any, copy: int) -> bool:
        """The last state is gone after a same-step reset. It is known only where observations are states."""
        observed = isinstance(observations, np.ndarray) and observations[copy].size == state.size
        return (
            observed
            and np.allclose(observations[copy].ravel(), state, rtol=1e-6)
            and not self.safe_set.contains(np.ravel(final))
        )

    def _bounds(self, states: Array, inside: Array) -> Array:
        certificate = self._tracker.current()
        return np.asarray(certificate.safety_bound(states) * inside) if certificate else np.zeros(self.num_envs)

    def _with_record(self, info: Info, bounds: Array, inside: Array) -> Info:
        fields = {name: np.full(self.num_envs, value) for name, value in self._tracker.record(bounds, inside).items()}
        masks = {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in fields}
        return {**info, INFO_KEY: fields | masks, f"_{INFO_KEY}": np.ones(self.num_envs, dtype=bool)}


def _check_stack(env: object) -> None:
    if not isinstance(env, VectorEnv):
        raise ArgumentError(f"env={env!r:.100} is not a Gymnasium vector env. For SB3's, use safegym.sb3.VecPACSafety.")
    while isinstance(env, VectorWrapper):
        if type(env) is not gym.wrappers.vector.RecordEpisodeStatistics:
            raise ArgumentError(
                f"The vector wrapper {type(env).__name__} is no part of any certificate. Put its single-env "
                "version on the sub-envs and certify that, or apply it outside this wrapper."
            )
        env = env.env


def _single_like(base: Any) -> Env:
    if isinstance(base, AsyncVectorEnv):
        return base.env_fns[0]()
    if base.spec is None:
        raise ArgumentError(f"{type(base).__name__} has no spec to compare with the certificate. Use gym.make_vec.")
    arguments = {
        key: value
        for key, value in base.spec.kwargs.items()
        if key not in ("num_envs", "vectorization_mode", "max_episode_steps")
    }
    return gym.make(dataclasses.replace(base.spec, kwargs=arguments))


def _needs_asking(single: Env) -> bool:
    """Whether the states of sub-envs in other processes come from `get_state`, as against their observations."""
    reader = StateReader(single, adapter_for(single.unwrapped))
    if reader.owner is None:
        observation = single.reset(seed=0)[0]
        state = reader.read(observation)
        plain = isinstance(single.observation_space, gym.spaces.Box | gym.spaces.Discrete) and not system_wrappers(
            single
        )
        if not (plain and np.size(observation) == state.size and np.allclose(np.ravel(observation), state, rtol=1e-6)):
            raise ArgumentError(f"The state of sub-envs in other processes cannot be read from outside. {_PER_SUB_ENV}")
    return reader.owner is not None
