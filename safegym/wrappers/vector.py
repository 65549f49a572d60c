"""The certified bound in the `info` of a Gymnasium vector env."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from safegym.certificates.base import Certificate, checked_certificate
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, probability
from safegym.models.bounds import in_blocks
from safegym.problem.conditions import Unsafe
from safegym.problem.sets import SafeSet
from safegym.problem.steps import Step
from safegym.simulators.layers import Info, system_wrappers, time_limit_of
from safegym.simulators.makers import Env
from safegym.simulators.states import Features, StateReader, flat_state, live_reader, numbers_of, vector_states
from safegym.wrappers.binding import bind, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker

_PER_SUB_ENV = "Put a PACSafetyWrapper on each sub-env instead; the vector env gathers their info."


class EndOfEpisodeTap(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps a sub-env's latest reset and step with their states, since an autoreset hides the last of an episode."""

    def __init__(self, env: Env, features: Features) -> None:
        super().__init__(env)
        self._reader = live_reader(env, features)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.latest_reset = Step(observation, None, None, False, False, info, self._reader.read(observation, info))
        return observation, info

    def step(self, action: Any) -> Any:
        result = observation, reward, terminated, truncated, info = self.env.step(action)
        self.latest_step = Step(
            observation, action, reward, terminated, truncated, info, self._reader.read(observation, info)
        )
        return result


class VectorPACSafetyWrapper(VectorWrapper):
    """`PACSafetyWrapper` for a vector env: each field of `info["pac_safety"]` is an array.

    In every autoreset mode the bound is that of the observation returned. The sub-envs share one monitor.

    Args:
        env: A Gymnasium vector env with no vector wrapper that changes it.
        policy, certificate, safe_set, unsafe, endings, features, monitor_level: As in `PACSafetyWrapper`.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        policy: object = None,
        *,
        certificate: Certificate,
        safe_set: SafeSet | None = None,
        unsafe: Unsafe | None = None,
        endings: str | None = None,
        features: Callable[..., Any] | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        _check_stack(env)
        super().__init__(env)
        base: Any = env.unwrapped
        question = {"safe_set": safe_set, "unsafe": unsafe, "endings": endings, "features": features}
        # Gymnasium 1.2 keeps the mode in metadata that all vector envs of one class share.
        mode = getattr(base, "autoreset_mode", None) or env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode, self._taps, self._asks_for_states = AutoresetMode(mode), [], False
        with contextlib.ExitStack() as cleanup:
            singles = base.envs if isinstance(base, SyncVectorEnv) else [cleanup.enter_context(_single_like(base))]
            for single in singles:
                binding = bind(single, policy, checked_certificate(certificate), **question)
            if isinstance(base, SyncVectorEnv):
                self._taps = [EndOfEpisodeTap(single, binding.features) for single in singles]
                base.envs[:] = self._taps
            elif binding.features == "env":
                self._asks_for_states = _must_ask_for_states(singles[0], isinstance(base, AsyncVectorEnv), self._mode)
            time_limit = time_limit_of(singles[0])
        assert binding.certificate is not None
        self.certificate, self.safe_set = binding.certificate, binding.rule.safe_set
        self._rule, self._features = binding.rule, binding.features
        level = probability("monitor_level", monitor_level)
        self._tracker = Tracker(self.certificate, binding.policy, level, time_limit, self.num_envs)
        self._ended = [False] * self.num_envs
        self._shown: list[tuple[float, bool, bool]] = [(0.0, True, False)] * self.num_envs

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the sub-envs with this `seed` and these `options`, and add the bounds of their states."""
        restarted = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs))).tolist()
        observations, info = self.env.reset(seed=seed, options=options)
        returned = None if self._taps else self._as_returned(observations, info)
        starts = {copy: self._taps[copy].latest_reset if returned is None else returned[copy] for copy in restarted}
        for start in starts.values():
            check_dimension(start.state, self.certificate)
        self._tracker.restart(seed)
        self._tracker.check_starts(options)
        self._note({}, starts)
        return observations, self._with_record(info)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        """Step the sub-envs with these `actions`, and add the bounds of the states returned."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        was_reset = self._ended if self._mode == AutoresetMode.NEXT_STEP else [False] * self.num_envs
        self._ended = (terminated | truncated).tolist()
        restarted = list(self._ended) if self._mode == AutoresetMode.SAME_STEP else was_reset
        if self._taps:
            steps = {copy: tap.latest_step for copy, tap in enumerate(self._taps) if not was_reset[copy]}
            starts = {copy: tap.latest_reset for copy, tap in enumerate(self._taps) if restarted[copy]}
        else:
            returned, steps = self._as_returned(observations, info), {}
            starts = {copy: returned[copy] for copy in range(self.num_envs) if restarted[copy]}
            taken = (
                gym.vector.utils.iterate(self.action_space, actions) if self._rule.unsafe else [None] * self.num_envs
            )
            for copy, outcome in enumerate(
                zip(taken, rewards.tolist(), terminated.tolist(), truncated.tolist(), strict=True)
            ):
                if not was_reset[copy]:
                    last = self._final(info, copy) if restarted[copy] else returned[copy]
                    steps[copy] = Step(last.obs, *outcome, last.info, last.state)
        if (
            terminated[0] or truncated[0]
        ):  # one sub-env's autoresets look at the policy as often as a single env's resets do
            self._tracker.restart(None)
        self._note(steps, starts)
        return observations, rewards, terminated, truncated, self._with_record(info)

    def _as_returned(self, observations: Any, info: Info) -> list[Step]:
        """Each sub-env's observation, info and state, where the sub-envs themselves are out of reach."""
        base: Any = self.env.unwrapped
        seen = list(gym.vector.utils.iterate(self.observation_space, observations))
        needs_info = self._rule.unsafe is not None or callable(self._features)
        infos = [_own_info(info, copy) if needs_info else {} for copy in range(self.num_envs)]
        if self._asks_for_states:
            states: Any = map(flat_state, base.call("get_state"))
        elif self._features == "env" and not isinstance(base, AsyncVectorEnv):
            states = vector_states(base, observations)
        else:
            states = map(self._observed_state, seen, infos)
        return [
            Step(one, None, None, False, False, own, state) for one, own, state in zip(seen, infos, states, strict=True)
        ]

    def _observed_state(self, observation: Any, info: Info) -> Array:
        return flat_state(self._features(observation, info)) if callable(self._features) else numbers_of(observation)

    def _final(self, info: Info, copy: int) -> Step:
        observation, own = info["final_obs"][copy], _own_info(info.get("final_info", {}), copy)
        return Step(observation, None, None, False, False, own, self._observed_state(observation, own))

    def _note(self, steps: dict[int, Step], starts: dict[int, Step]) -> None:
        """Pass each sub-env's step and then its reset to the tracker, and keep what the later one shows."""
        tracker, rule, certificate = self._tracker, self._rule, self._tracker.current()
        states = np.array([step.state for step in (*steps.values(), *starts.values())])
        bounds = iter([0.0] * len(states))
        if certificate and len(states):
            with np.errstate(invalid="ignore", over="ignore"):
                bounds = iter(in_blocks(certificate._bound.values, states, rule.safe_set).tolist())
        for (copy, step), bound in zip(steps.items(), bounds, strict=False):
            ending = rule.ending(step)
            inside = not tracker.is_failure(ending)
            self._shown[copy] = bound if inside else 0.0, inside, tracker.note_step(copy, ending, bound)
        for (copy, start), bound in zip(starts.items(), bounds, strict=True):
            failed, self._ended[copy] = bool(rule.fails_at_start(start)), False
            self._shown[copy] = 0.0 if failed else bound, not failed, tracker.note_reset(copy, failed, bound)

    def _with_record(self, info: Info) -> Info:
        record = self._tracker.record(*map(np.array, zip(*self._shown, strict=True)))
        fields = {name: np.full(self.num_envs, value) for name, value in record.items()}
        masks = {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in fields}
        return {**info, INFO_KEY: fields | masks, f"_{INFO_KEY}": np.ones(self.num_envs, dtype=bool)}


def _own_info(info: Mapping[str, Any], copy: int) -> Info:
    """One sub-env's part of a vector env's info. A mask tells whether it has each key."""
    own = {}
    for key, values in info.items():
        if not key.startswith("_") and (f"_{key}" not in info or info[f"_{key}"][copy]):
            own[key] = _own_info(values, copy) if isinstance(values, Mapping) else values[copy]
    return own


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
    steps = base.spec.kwargs.get("max_episode_steps", base.spec.max_episode_steps)
    return gym.make(dataclasses.replace(base.spec, kwargs=arguments, max_episode_steps=steps))


def _must_ask_for_states(single: Env, in_processes: bool, mode: AutoresetMode) -> bool:
    """Whether the sub-envs' states come from `get_state`. It refuses sub-envs whose exits would not be seen."""
    reader: StateReader = live_reader(single, "env")
    observation, info = single.reset(seed=0)
    state, seen = reader.read(observation, info), numbers_of(observation)
    observed = not system_wrappers(single) and seen.shape == state.shape and np.allclose(seen, state, rtol=1e-6)
    if not observed and mode == AutoresetMode.SAME_STEP:
        raise ArgumentError(f"Under SAME_STEP autoreset the last state of an episode cannot be read. {_PER_SUB_ENV}")
    if not observed and in_processes and reader.owner is None:
        raise ArgumentError(f"The state of sub-envs in other processes cannot be read from outside. {_PER_SUB_ENV}")
    return in_processes and reader.owner is not None
