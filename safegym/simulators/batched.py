"""Batched envs as simulators. They differ in how they reset a slot, and in where its last observation goes."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from safegym.errors import ArgumentError
from safegym.problem.names import Names
from safegym.problem.problem import Features
from safegym.problem.rule import FailureRule
from safegym.problem.steps import Step
from safegym.simulators.adapters import adapter_for
from safegym.simulators.base import LAST_OBSERVATION_KEYS
from safegym.simulators.batched_info import stacked_info, with_final_info
from safegym.simulators.layers import env_attribute, keeps_books, layers, silenced, system_wrappers, time_limit_of
from safegym.simulators.makers import is_batched
from safegym.simulators.old_gym import modern_space, seeded_reset, with_info
from safegym.simulators.states import flat_state, names_of, rows_of_numbers
from safegym.utils.arrays import first_leaf, in_library_of, mapped, rows_of, to_numpy, with_rows
from safegym.utils.classes import is_a, package_of
from safegym.utils.validation import Array

_NO_STATES = np.empty(0)


def sub_envs(env: Any) -> list[Any]:
    """The single envs in a batched one, if they are in this process."""
    found = vars(layers(env)[-1]).get("envs")
    return list(found) if isinstance(found, list) and all(isinstance(one, gym.Env) for one in found) else []


def first_sub_env(env: Any) -> Any:
    """The env whose attributes count: in a batch, that of its first slot if that is at hand, and else `env` itself."""
    return next(iter(sub_envs(env)), env)


def declared_time_limit(env: Any) -> int | None:
    """The time limit that an env of any kind declares, if any."""
    base = layers(env)[-1]
    if not is_batched(env) or sub_envs(env):
        return time_limit_of(first_sub_env(env))
    if isinstance(base, gym.vector.AsyncVectorEnv):
        with contextlib.closing(base.env_fns[0]()) as single:
            return time_limit_of(single)
    holders = [base, getattr(base, "env_params", None), getattr(base, "spec", None)]
    holders.append(getattr(holders[-1], "config", None))
    for holder in holders:
        for name in ("max_episode_steps", "max_episode_length", "max_steps_in_episode"):
            limit = getattr(holder, name, None)
            if isinstance(limit, int | np.integer) and limit > 0:
                return int(limit)
    return None


def _declared_mode(env: Any) -> AutoresetMode | None:
    if is_a(env, "stable_baselines3", "VecEnv"):
        return AutoresetMode.SAME_STEP
    base = layers(env)[-1]
    # Up to Gymnasium 1.3, a vector env writes its mode into its sub-envs' metadata, which a whole class shares.
    # So an attribute comes first, and the metadata that all envs inherit declares nothing.
    metadata = getattr(env, "metadata", None) or {}
    mode = getattr(base, "autoreset_mode", None)
    if mode is None and metadata is not gym.Env.metadata:
        mode = metadata.get("autoreset_mode")
    if mode is None and not isinstance(base, gym.vector.VectorEnv):
        return AutoresetMode.SAME_STEP
    return None if mode is None else AutoresetMode(mode)


class BatchedEnv:
    """An env that steps all of its slots at once, and resets them itself.

    Attributes:
        loses_last: Whether the observation that comes with an ending is known to be the next episode's first.
        skips_first: Whether each slot's first episode after a reset is passed over.
        returned: What the env last returned, as it was.
        started: The slots that began an episode in the latest step or reset, as the `live` rows of a step.
    """

    def __init__(self, env: Any, features: Features) -> None:
        self.env = env
        self.base = layers(env)[-1]
        self.size = int(env_attribute(env, "num_envs"))
        self.features = features
        self.action_space = self._space_of_one("action_space")
        self.observation_space = self._space_of_one("observation_space")
        self.mode = _declared_mode(env)
        self._reads_info = self._calls_functions = True
        self.loses_last = self.skips_first = False
        self.observation: Any = None
        self.returned: Any = None
        self.started: Step | None = None
        self._ended = np.zeros(self.size, dtype=bool)
        self._seed: int | None = None
        self._must_reset = True
        self._skipping = False
        if getattr(self.base, "is_async", False):
            raise ArgumentError("This EnvPool is asynchronous, so its rows change. Make it with no batch_size.")

    def _space_of_one(self, name: str) -> Any:
        single = None if is_a(self.env, "stable_baselines3", "VecEnv") else env_attribute(self.env, f"single_{name}")
        return modern_space(getattr(self.env, name) if single is None else single)

    def serve(self, rule: FailureRule) -> None:
        """Leave out of later steps the work that this rule has no need of."""
        self._reads_info = "info" in rule.sources or callable(self.features)
        self._calls_functions = bool(rule.functions)

    def start_over(self, seed: int) -> None:
        """Let the next `begin` reset all slots, with this seed."""
        self._seed = seed
        self._must_reset = True

    def begin(self, wanted: Array, running: Array, seeds: Array | None, starts: Array | None) -> Step | None:
        """The wanted slots that have just been reset. The env's own generator gives their noise."""
        if self._must_reset:
            self.reset(self._seed)
        elif self.mode == AutoresetMode.DISABLED and (self._ended | wanted).any():
            self.reset(None, {"reset_mask": self._ended | wanted})
        elif not (running.any() or self._skipping or self._ready(wanted).any()) and wanted.any():
            self.reset(None)  # it is quicker than waiting for episodes that no longer count
        if self.started is None:
            return None
        ready, started, self.started = self._ready(wanted), self.started, None
        if not ready.any():
            return None
        self._skipping = False
        started.live = ready
        return started

    def _ready(self, wanted: Array) -> Array:
        return np.zeros(self.size, dtype=bool) if self.started is None else wanted & self.started.live_rows()

    def reset(self, seed: Any, options: Mapping[str, Any] | None = None) -> None:
        """Reset all slots, or those in the options' `reset_mask`."""
        mask = None if options is None else options.get("reset_mask")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*[Ss]eed")  # EnvPool takes its seed only when it is made
            self.returned = seeded_reset(self.env, seed, **({} if options is None else {"options": dict(options)}))
        observation, info = with_info(self.returned)
        self.observation = observation
        self._must_reset = False
        self._ended = np.zeros(self.size, dtype=bool) if mask is None else self._ended & ~mask
        self._skipping = self.skips_first and mask is None
        self.started = None if self._skipping else self._first_steps(to_numpy(observation), info, mask)

    def _first_steps(self, observations: Any, info: Any, live: Array | None, states: Array | None = None) -> Step:
        never = np.zeros(self.size, dtype=bool)
        own_info = stacked_info(info) if callable(self.features) else {}
        step = Step(observations, None, None, never, never, own_info, _NO_STATES, True, self.env, live=live)
        step.state = self._states(step) if states is None else states
        return step

    def _states(self, step: Step) -> Array:
        if not callable(self.features):
            states = rows_of_numbers(step.obs)
            return states.copy() if self._calls_functions else states  # a user's function may write into `obs`
        rows = map(step.row, range(self.size))
        step.state = np.empty((self.size, 0))
        return np.array([flat_state(self.features(row.obs, row.info)) for row in rows])

    def cost(self, running: Array) -> int:
        """Every slot is stepped, whether or not it is in an episode that counts."""
        return self.size

    def step(self, action: Any, running: Array | None = None) -> Step:
        """Step all slots. The step has each slot's own observation and info, whatever the env did after it.

        Its arrays may be the env's own, which the next step overwrites.
        """
        if type(action) is type(self.observation) is np.ndarray:
            self.returned = self.env.step(action)
        else:
            model = first_leaf(self.observation)
            self.returned = self.env.step(mapped(lambda part: in_library_of(model, part), action))
            action = to_numpy(action)
        returned = self.returned if self._is_plain(self.returned) else self._five_values(self.returned)
        self.observation, rewards, terminated, truncated, info = returned
        observations = to_numpy(self.observation)
        step = Step(observations, action, rewards, terminated, truncated, {}, _NO_STATES, True, self.env)
        if self._reads_info:
            step.info = stacked_info(info)
        was_ended, ended = self._ended, terminated | truncated
        if self.mode is None and ended.any():
            kept = isinstance(info, Mapping) and any(key in info for key in LAST_OBSERVATION_KEYS)
            self.mode = AutoresetMode.SAME_STEP if kept or len(self.returned) == 4 else AutoresetMode.NEXT_STEP
        self.started = None
        if self.mode == AutoresetMode.SAME_STEP:
            if ended.any():
                self.started = self._first_steps(observations, info, ended)
                self._put_back_the_last(step, info, ended)
            step.state = self._states(step)
            return step
        step.state = self._states(step)
        step.lost = self.loses_last and ended
        self._ended = ended
        if was_ended.any() and self.mode == AutoresetMode.NEXT_STEP:
            step.live = ~was_ended
            self._ended = ended & step.live
            self.started = self._first_steps(observations, info, was_ended, step.state)
        return step

    def _is_plain(self, result: Any) -> bool:
        """Whether a step gave what Gymnasium's vector envs give."""
        if len(result) != 5:
            return False
        _, rewards, terminated, truncated, _ = result
        return (
            type(rewards) is type(terminated) is type(truncated) is np.ndarray
            and rewards.shape == terminated.shape == truncated.shape == (self.size,)
            and terminated.dtype.kind == truncated.dtype.kind == "b"
        )

    def _five_values(self, result: Any) -> tuple[Any, Array, Array, Array, Any]:
        def flags(values: Any) -> Array:
            return np.array(to_numpy(values), dtype=bool).reshape(self.size)

        observations, rewards, *ends, info = result
        rewards = np.array(to_numpy(rewards)).reshape(self.size)
        if len(ends) == 2:
            return observations, rewards, flags(ends[0]), flags(ends[1]), info
        done, truncated = flags(ends[0]), np.zeros(self.size, dtype=bool)
        if isinstance(info, Mapping):
            found = [info[key] for key in ("TimeLimit.truncated", "time_outs", "truncation") if key in info]
            truncated = done & flags(found[0]) if found else truncated
        else:
            truncated[done] = [bool(info[slot].get("TimeLimit.truncated")) for slot in np.flatnonzero(done)]
        return observations, rewards, done & ~truncated, truncated, info

    def _put_back_the_last(self, step: Step, info: Any, ended: Array) -> None:
        """After a reset in the same step, give the rows that ended their own observation and info."""
        if self._reads_info and isinstance(info, Mapping) and "final_info" in info:
            step.info = with_final_info(step.info, stacked_info(info["final_info"]), ended)
        last = None if self.loses_last or self._changes_only_the_returned() else _last_observations(info, ended)
        if last is None:
            step.lost = ended
        elif isinstance(last, list):
            step.obs = mapped(np.array, step.obs)
            for slot, observation in zip(np.flatnonzero(ended), last, strict=True):
                mapped(lambda rows, row, slot=slot: rows.__setitem__(slot, row), step.obs, to_numpy(observation))
        else:
            step.obs = with_rows(step.obs, to_numpy(last), ended)

    def _changes_only_the_returned(self) -> bool:
        """Whether a vector wrapper changes observations with Gymnasium's own `step`, which passes over the last."""
        return any(type(layer).step is gym.vector.VectorObservationWrapper.step for layer in layers(self.env))

    def names(self, start: Step) -> Names:
        """A name for each coordinate of the state, which is the observation unless the user gave features."""
        first = start.row(0)
        if callable(self.features):
            return names_of(self.features(first.obs, first.info), [], whole=True)
        inner = next(iter(sub_envs(self.env)), self.base)
        adapter = adapter_for(layers(inner)[-1])
        declared = env_attribute(inner, "state_names") or (adapter.state_names if adapter else ())
        changed = system_wrappers(self.env) or system_wrappers(inner)
        return names_of(first.obs, [] if changed else list(map(str, declared)))

    def wrapper_names(self) -> list[str]:
        """The classes of the wrappers around the batch and around its slots."""
        inner = [wrapper for single in sub_envs(self.env)[:1] for wrapper in system_wrappers(single)]
        found = [*system_wrappers(self.env), *inner]
        return [type(layer).__name__ for layer in found if package_of(type(layer)) != "safegym"]

    def masks(self) -> Array | None:
        """The actions that each slot allows now, if the env says."""
        if is_a(self.env, "stable_baselines3", "VecEnv"):
            return np.array(self.env.env_method("action_masks")) if self.env.has_attr("action_masks") else None
        singles = sub_envs(self.env)
        if singles and singles[0].has_wrapper_attr("action_masks"):
            return np.array(self.base.call("action_masks"))
        return None


def _last_observations(info: Any, ended: Array) -> Any:
    """A whole batch that has them in the rows that ended, or a list with one for each such row, or None."""
    slots = np.flatnonzero(ended)
    for key in LAST_OBSERVATION_KEYS:
        if not isinstance(info, Mapping):
            if all(key in info[slot] for slot in slots):
                return [info[slot][key] for slot in slots]
        elif info.get(key) is not None:
            kept = info[key]
            return list(rows_of(kept, slots)) if getattr(kept, "dtype", None) == np.dtype(object) else kept
    return None


@contextlib.contextmanager
def open_batched(env: Any, features: Features) -> Iterator[BatchedEnv]:
    """Silence the bookkeeping wrappers of a batched env and of its slots, for a block."""
    with contextlib.ExitStack() as undo:
        for single in sub_envs(env):
            if any(map(keeps_books, layers(single))):
                undo.enter_context(silenced(single))
        yield BatchedEnv(undo.enter_context(silenced(env)), features)
