"""Batched envs as simulators. They differ in how they reset a slot, and in where its last observation goes."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from safegym.errors import ArgumentError
from safegym.problem.names import Names
from safegym.problem.problem import Features
from safegym.problem.rule import FailureRule
from safegym.problem.steps import NoEnv, Step
from safegym.simulators.adapters import adapter_for
from safegym.simulators.autoreset import AutoresetWatch, LastObservationTap
from safegym.simulators.base import LAST_OBSERVATION_KEYS
from safegym.simulators.batched_info import stacked_info, with_costs, with_final_info
from safegym.simulators.layers import (
    base_of,
    env_attribute,
    keeps_books,
    layers,
    silenced,
    system_wrappers,
    time_limit_of,
)
from safegym.simulators.makers import is_batched
from safegym.simulators.old_gym import OptionalSeeds, modern_space, seeded_reset, with_info
from safegym.simulators.states import flat_state, names_of, rows_of_numbers
from safegym.simulators.tap import Tap
from safegym.utils.arrays import first_leaf, in_library_of, mapped, objects, rows_of, to_numpy, with_rows
from safegym.utils.classes import is_a, package_of
from safegym.utils.validation import Array

_NO_STATES = np.empty(0)
_REMEDY = "Report what the condition needs in info, or pass a single env"
_ALREADY_RESET = NoEnv(f"this batched env has already reset a slot when its last step is judged. {_REMEDY}")
_NO_ENV_OF_A_SLOT = NoEnv(f"the slots of this batched env have no envs of their own in this process. {_REMEDY}")


def sub_envs(env: Any) -> list[Any]:
    """The single envs in a batched one, if they are in this process."""
    found = vars(base_of(env)).get("envs")
    return list(found) if isinstance(found, list) and all(isinstance(one, gym.Env) for one in found) else []


def first_sub_env(env: Any) -> Any:
    """The env whose attributes count: in a batch, that of its first slot if that is at hand, and else `env` itself."""
    return next(iter(sub_envs(env)), env)


def declared_time_limit(env: Any) -> int | None:
    """The time limit that an env of any kind declares, if any."""
    base = base_of(env)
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


def _stated_mode(env: Any) -> AutoresetMode | None:
    if is_a(env, "stable_baselines3", "VecEnv"):
        return AutoresetMode.SAME_STEP
    # Up to Gymnasium 1.3, a vector env writes its mode into its sub-envs' metadata, which a whole class shares.
    # So an attribute comes first, and the metadata that all envs inherit declares nothing.
    metadata = getattr(env, "metadata", None) or {}
    mode = getattr(base_of(env), "autoreset_mode", None)
    if mode is None and metadata is not gym.Env.metadata:
        mode = metadata.get("autoreset_mode")
    return None if mode is None else AutoresetMode(mode)


def _declared_mode(env: Any) -> AutoresetMode | None:
    """How an env resets its slots, if it does. None leaves that to its first ending."""
    usual = None if isinstance(base_of(env), gym.vector.VectorEnv) else AutoresetMode.SAME_STEP
    return _stated_mode(env) or usual


class BatchedEnv:
    """An env that steps all of its slots at once.

    Attributes:
        in_waves: Whether it is not trusted to reset its slots, so that all wait for the slowest and are reset at once.
        hides_steps: Whether a wrapper was seen to take several steps of a slot's env for one of its own.
        loses_last: Whether the observation that comes with an ending is known to be the next episode's first.
        skips_first: Whether each slot's first episode after a reset is passed over.
        returned: What the env last returned, as it was.
        started: The slots that began an episode in the latest step or reset, as the `live` rows of a step.
    """

    def __init__(self, env: Any, features: Features) -> None:
        self.env = env
        self.base = base_of(env)
        self.size = int(env_attribute(env, "num_envs"))
        self.features = features
        self.action_space = self._space_of_one("action_space")
        self.observation_space = self._space_of_one("observation_space")
        self.mode = _declared_mode(env)
        self._reads_info = self._calls_functions = True
        self.in_waves = False
        self.loses_last = False
        self.skips_first = False
        self.hides_steps = False
        self.autoresets = AutoresetWatch(self.size)
        self.declares_its_mode = _stated_mode(env) is not None
        self.base_tap = LastObservationTap()
        self.slot_tap: Tap | None = None
        self.last_action: Any = None
        self._seeds = OptionalSeeds()
        self._sub_envs = objects(sub_envs(env))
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
        elif self.mode == AutoresetMode.DISABLED and not self.in_waves and (self._ended | wanted).any():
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
            keywords: dict[str, Any] = {} if options is None else {"options": dict(options)}
            reset: Callable[[Any], Any] = functools.partial(seeded_reset, self.env, **keywords)
            self.returned = reset(seed) if isinstance(seed, list) else self._seeds.reset(reset, seed)
        self.autoresets.after_reset(mask)
        observation, info = with_info(self.returned)
        self.observation = observation
        self._must_reset = False
        self._ended = np.zeros(self.size, dtype=bool) if mask is None else self._ended & ~mask
        self._skipping = self.skips_first and mask is None
        self.started = None if self._skipping else self._first_steps(to_numpy(observation), info, mask)

    def _first_steps(self, observations: Any, info: Any, live: Array | None, states: Array | None = None) -> Step:
        never = np.zeros(self.size, dtype=bool)
        own_info = stacked_info(info) if callable(self.features) else {}
        step = Step(
            observations, None, None, never, never, own_info, _NO_STATES, True, self._envs_of_slots(), live=live
        )
        step.state = self._states(step) if states is None else states
        return step

    def _envs_of_slots(self) -> Any:
        """What a function gets as `step.env`."""
        if self.mode == AutoresetMode.SAME_STEP and not self.in_waves:
            return _ALREADY_RESET
        if len(self._sub_envs):
            return self._sub_envs
        return self.env if self.size == 1 else _NO_ENV_OF_A_SLOT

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
        self.last_action = action
        if self.slot_tap:
            self.slot_tap.steps = 0
        if type(action) is type(self.observation) is np.ndarray:
            self.returned = self.env.step(action)
        else:
            model = first_leaf(self.observation)
            self.returned = self.env.step(mapped(lambda part: in_library_of(model, part), action))
            action = to_numpy(action)
        returned = self.returned if self._is_plain(self.returned) else self._five_values(self.returned)
        self.observation, rewards, terminated, truncated, info = returned
        observations = to_numpy(self.observation)
        step = Step(observations, action, rewards, terminated, truncated, {}, _NO_STATES, True, self._envs_of_slots())
        self.autoresets.after_step(terminated, truncated)
        if self.slot_tap and self.slot_tap.steps > 1:
            self.hides_steps = True
        if self._reads_info:
            step.info = stacked_info(info)
        was_ended, ended = self._ended, terminated | truncated
        if self.mode is None and ended.any():
            kept = _last_observations(info, ended) is not None
            self.mode = AutoresetMode.SAME_STEP if kept or len(self.returned) == 4 else AutoresetMode.NEXT_STEP
        self.started = None
        if self.mode == AutoresetMode.SAME_STEP and not self.in_waves:
            if ended.any():
                self.started = self._first_steps(observations, info, ended)
                self._put_back_the_last(step, info, ended)
            step.state = self._states(step)
            return step
        step.state = self._states(step)
        step.lost = self.loses_last and ended
        self._ended = ended
        if self.mode == AutoresetMode.NEXT_STEP and not self.in_waves and was_ended.any():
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

    def _flags(self, name: str, values: Any) -> Array:
        flags = to_numpy(values)
        if isinstance(flags, Mapping) or np.size(flags) != self.size or np.asarray(flags).dtype == object:
            raise ArgumentError(
                f"step returned {name}={values!r:.100} for {self.size:,} slots, and an episode has one ending. For "
                f"several agents, wrap the env so that {name} has one flag for each slot."
            )
        return np.array(flags, dtype=bool).reshape(self.size)

    def _five_values(self, result: Any) -> tuple[Any, Array, Array, Array, Any]:
        """What a step gave in the form of Gymnasium's vector envs. The rewards of several agents are summed."""
        observations, rewards, *ends, info = result
        rewards = rows_of_numbers(to_numpy(rewards)) if isinstance(rewards, Mapping) else np.array(to_numpy(rewards))
        rewards = rewards.reshape(self.size, -1).sum(axis=1)
        if len(ends) == 3:
            info = with_costs(info, np.array(to_numpy(ends.pop(0))).reshape(self.size, -1).sum(axis=1))
        if len(ends) == 2:
            return observations, rewards, self._flags("terminated", ends[0]), self._flags("truncated", ends[1]), info
        if len(ends) != 1:
            raise ArgumentError(
                f"step returned {len(result)} values. Return observations, rewards, terminated, truncated and info."
            )
        done = self._flags("done", ends[0])
        truncated = np.zeros(self.size, dtype=bool)
        if not isinstance(info, Mapping):
            truncated[done] = [bool(info[slot].get("TimeLimit.truncated")) for slot in np.flatnonzero(done)]
        elif keys := [key for key in ("TimeLimit.truncated", "time_outs", "truncation") if key in info]:
            truncated = done & self._flags(keys[0], info[keys[0]])
        return observations, rewards, done & ~truncated, truncated, info

    def _put_back_the_last(self, step: Step, info: Any, ended: Array) -> None:
        """After a reset in the same step, give the rows that ended their own observation and info."""
        if step.info.get("final_info") is not None:
            step.info = with_final_info(step.info, stacked_info(step.info["final_info"]), ended)
        last = None if self.loses_last else _last_observations(info, ended)
        if last is None or self._skipped_the_wrappers(last, step.obs, ended):
            step.lost = ended
        elif isinstance(last, list):
            step.obs = mapped(np.array, step.obs)
            for slot, observation in zip(np.flatnonzero(ended), last, strict=True):
                mapped(lambda rows, row, slot=slot: rows.__setitem__(slot, row), step.obs, to_numpy(observation))
        else:
            step.obs = with_rows(step.obs, to_numpy(last), ended)

    def _skipped_the_wrappers(self, last: Any, observations: Any, ended: Array) -> bool:
        """Whether wrappers changed the observations, and left the last ones in `info` as the base env gave them."""
        tap = self.base_tap
        if tap.info is None or _same(tap.observations, observations):
            return False
        return _same(_last_observations(tap.info, ended), last)

    def names(self, start: Step) -> Names:
        """A name for each coordinate of the state, which is the observation unless the user gave features."""
        first = start.row(0)
        if callable(self.features):
            return names_of(self.features(first.obs, first.info), [], whole=True)
        inner = next(iter(sub_envs(self.env)), self.base)
        adapter = adapter_for(base_of(inner))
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


def _same(first: Any, second: Any) -> bool:
    return first is not None and np.array_equal(flat_state(first), flat_state(second), equal_nan=True)


def _last_observations(info: Any, ended: Array) -> Any:
    """A whole batch that has them in the rows that ended, or a list with one for each such row, or None."""
    slots = np.flatnonzero(ended)
    for key in LAST_OBSERVATION_KEYS:
        if not isinstance(info, Mapping):
            if all(key in (info[slot] or ()) for slot in slots):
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
        batched = BatchedEnv(undo.enter_context(silenced(env)), features)
        if system_wrappers(env):
            method = "step_wait" if is_a(batched.base, "stable_baselines3", "VecEnv") else "step"
            undo.enter_context(batched.base_tap.installed(batched.base, method))
        if sub_envs(env) and system_wrappers(first_sub_env(env)):
            batched.slot_tap = Tap(first_sub_env(env), None)
            undo.enter_context(batched.slot_tap.installed())
        yield batched
