"""The certified bound in the `info` of a batched env."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from safegym.certificates.base import Certificate, checked_certificate
from safegym.errors import ArgumentError
from safegym.problem.conditions import ConditionLike, Unsafe
from safegym.problem.measures import Measures
from safegym.problem.sets import SafeSet
from safegym.simulators.batched import declared_time_limit, sub_envs
from safegym.simulators.layers import Info, base_of, env_attribute, system_wrappers
from safegym.simulators.makers import Env, is_batched
from safegym.simulators.old_gym import with_info
from safegym.utils.validation import probability
from safegym.wrappers.binding import bind, check_dimension
from safegym.wrappers.tracker import INFO_KEY, Tracker
from safegym.wrappers.vector_sources import Moves, ObservedSlots, TappedSlots


class VectorPACSafetyWrapper(VectorWrapper):
    """`PACSafetyWrapper` for a batched env: each field of `info["pac_safety"]` is an array.

    In every autoreset mode the bound is that of the observation returned. The slots share one monitor. Where `info`
    is a list, as in SB3, each of its entries gets the fields of its slot.

    Args:
        env: A batched env of any kind that `certify` takes, with no wrapper that the certificate lacks.
        policy, certificate, safe_set, unsafe, success, measures, endings, features, monitor_level: As in
            `PACSafetyWrapper`.
    """

    def __init__(
        self,
        env: Any,
        policy: object = None,
        *,
        certificate: Certificate,
        safe_set: SafeSet | None = None,
        unsafe: Unsafe | None = None,
        success: ConditionLike | None = None,
        measures: Measures | None = None,
        endings: str | None = None,
        features: Callable[..., Any] | None = None,
        monitor_level: float = 1e-3,
    ) -> None:
        if not is_batched(env):
            raise ArgumentError(f"env={env!r:.100} is not a batched env. For a single one, use PACSafetyWrapper.")
        self._hold(env)
        record, base = checked_certificate(certificate).provenance, base_of(env)
        question = {
            "safe_set": safe_set,
            "unsafe": unsafe,
            "success": success,
            "measures": measures,
            "endings": endings,
            "features": features,
        }
        with contextlib.ExitStack() as cleanup:
            singles = [] if record.get("route") == "batched" else _singles_like(env, cleanup)
            for judged in singles or [env]:
                binding = bind(judged, policy, certificate, **question)
            self._source: TappedSlots | ObservedSlots
            if singles and isinstance(base, SyncVectorEnv):
                self._source = TappedSlots(env, binding.rule, binding.features)
            else:
                loses_last = record.get("episode_route", {}).get("loses_last", False)
                single = next(iter(singles), None)
                self._source = ObservedSlots(env, binding.rule, binding.features, single, loses_last)
            time_limit = declared_time_limit(judged)
        assert binding.certificate is not None
        self.certificate = binding.certificate
        self.safe_set = binding.rule.safe_set
        level, size = probability("monitor_level", monitor_level), int(env_attribute(env, "num_envs"))
        self._tracker = Tracker(self.certificate, self.safe_set, binding.policy, level, time_limit, size)
        self._bounds = np.zeros(size)
        self._warnings, self._inside, self._applies = np.zeros((3, size), dtype=bool)

    def _hold(self, env: Any) -> None:
        """Gymnasium's own constructor takes only its own vector envs."""
        if isinstance(env, gym.vector.VectorEnv):
            super().__init__(env)
            return
        super().__init__(gym.vector.VectorEnv())
        self.env = env

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env" or isinstance(self.env, gym.vector.VectorEnv):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.env, name)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> Any:
        """Reset the slots with this `seed` and these `options`, and add the bounds of their states."""
        returned, starts = self._source.reset(seed, options)
        check_dimension(starts.states, self.certificate)
        self._tracker.restart(seed)
        self._tracker.check_starts(options)
        self._note(Moves(), starts)
        observations, info = with_info(returned)
        return returned if observations is returned else (observations, self._with_record(info))

    def step(self, actions: Any) -> Any:
        """Step the slots with these `actions`, and add the bounds of the states returned."""
        returned, steps, starts = self._source.step(actions)
        if 0 in starts.slots:  # one slot's autoresets look at the policy as often as a single env's resets do
            self._tracker.restart(None)
        self._note(steps, starts)
        return *returned[:-1], self._with_record(returned[-1])

    def close(self, **keywords: Any) -> None:
        """Close the env with these `keywords`, and leave nothing of safegym on it."""
        source = vars(self).get("_source")  # Gymnasium 1.2 also closes a wrapper whose constructor raised
        if isinstance(source, TappedSlots):
            source.close()
        self.env.close(**keywords)

    def _note(self, steps: Moves, starts: Moves) -> None:
        """Pass each slot's step and then its reset to the tracker, and keep what the later one shows."""
        tracker = self._tracker
        for moves in (steps, starts):
            if len(moves.slots) == 0:
                continue
            bounds, warnings, covered = tracker.read_batch(
                moves.slots, moves.states, moves.observation_of, moves.endings, is_reset=moves is starts
            )
            self._warnings[moves.slots] = warnings
            self._bounds[moves.slots] = bounds
            note: Any = tracker.note_step if moves is steps else tracker.note_reset
            endings = moves.endings.tolist()
            self._applies[moves.slots] = list(
                map(note, moves.slots.tolist(), endings, bounds.tolist(), covered.tolist())
            )
            self._inside[moves.slots] = list(map(tracker.is_safe, endings))

    def _with_record(self, info: Any) -> Any:
        size = len(self._bounds)
        record = self._tracker.record(self._bounds, self._warnings, self._inside, self._applies)
        fields = {name: np.full(size, value) for name, value in record.items()}
        if not isinstance(info, Mapping):
            return [
                {**own, INFO_KEY: {name: fields[name][slot].item() for name in fields}} for slot, own in enumerate(info)
            ]
        masks = {f"_{name}": np.ones(size, dtype=bool) for name in fields}
        return {**info, INFO_KEY: fields | masks, f"_{INFO_KEY}": np.ones(size, dtype=bool)}


def _singles_like(env: Any, cleanup: contextlib.ExitStack) -> list[Env]:
    """The envs of the slots, or one like them, to compare with a certificate that was made on a single env."""
    base = base_of(env)
    for wrapper in system_wrappers(env):
        raise ArgumentError(
            f"The vector wrapper {type(wrapper).__name__} is no part of this certificate. Certify the batched env "
            "itself, or apply that wrapper outside this one."
        )
    if singles := sub_envs(env):
        return singles
    if isinstance(base, AsyncVectorEnv):
        return [cleanup.enter_context(base.env_fns[0]())]
    spec = getattr(base, "spec", None)
    if not isinstance(spec, gym.envs.registration.EnvSpec):
        return []
    ours = ("num_envs", "vectorization_mode", "max_episode_steps")
    arguments = {key: value for key, value in spec.kwargs.items() if key not in ours}
    steps = spec.kwargs.get("max_episode_steps", spec.max_episode_steps)
    return [cleanup.enter_context(gym.make(dataclasses.replace(spec, kwargs=arguments, max_episode_steps=steps)))]
