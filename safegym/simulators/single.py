"""One plain env, as sampling and the wrappers step it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.generators import find_generators, restoring
from safegym.problem.names import Names
from safegym.problem.problem import Features
from safegym.problem.starts import MOST_REDRAWS, no_start_error
from safegym.problem.steps import Step
from safegym.simulators.adapters import Adapter
from safegym.simulators.base import LAST_OBSERVATION_KEYS
from safegym.simulators.layers import (
    base_of,
    five_values,
    is_plain_time_limit,
    keeps_books,
    layers,
    silenced,
    system_wrappers,
)
from safegym.simulators.makers import Env
from safegym.simulators.noise import EpisodeSeeder
from safegym.simulators.old_gym import OptionalSeeds, with_info
from safegym.simulators.states import StateReader, flat_state
from safegym.simulators.tap import Tap
from safegym.stats.seeds import draw_seed, rng_for
from safegym.utils.arrays import to_numpy
from safegym.utils.classes import is_a, package_of
from safegym.utils.validation import Array


class SingleEnv:
    """An env that is reset and stepped through all of its wrappers, and that says which state it reached.

    Attributes:
        returned: The five values of the latest step, as they came.
        seeder: How `begin` seeds an episode. None passes the seed to `reset`.
        may_start_at: If there is one, `begin` resets again until this holds for the state.
        loses_last: Whether the observation that comes with an ending is known to be the next episode's first.
        hides_steps: Whether a wrapper was seen to take several steps of the env for one of its own.
        unwrapped_fields: The fields of a step that the wrappers must pass on unchanged.
    """

    size = 1

    def __init__(self, env: Env, reader: StateReader) -> None:
        self.env = env
        self.base = base_of(env)
        self.reader = reader
        self.tap: Any = reader.tap  # None only for an env in use that no wrapper changes
        self.action_space = env.action_space
        self.observation_space = env.observation_space
        self.observation: Any = None
        self.returned: Any = None
        self.seeder: EpisodeSeeder | None = None
        self.may_start_at: Callable[[Array], Array] | None = None
        self.loses_last = False
        self.hides_steps = False
        self._seeds = OptionalSeeds()
        self._is_varied = is_a(self.base, "safegym", "Vary")
        self.unwrapped_fields: tuple[str, ...] = ()

    def begin(self, seed: int, start: Array | None = None) -> Step:
        """Begin the episode of one seed, at `start` if one is given."""
        step = self.reset(self.seeder.prepare(seed) if self.seeder else seed, start)
        if self.may_start_at is None or start is not None:
            return step
        # Seeds in a row would let two episodes share a start.
        later_seeds = rng_for(seed, "another start")
        for _ in range(MOST_REDRAWS):
            if self.may_start_at(step.state[None])[0]:
                return step
            seed = draw_seed(later_seeds)
            step = self.reset(self.seeder.prepare(seed) if self.seeder else seed)
        raise no_start_error()

    def reset(self, seed: int | None, state: Array | None = None) -> Step:
        """Reset with this seed, at `state` if one is given."""

        def reset_with(argument: int | None) -> Any:
            keywords: dict[str, Any] = {}
            if argument is not None:
                keywords["seed"] = argument
            elif seed is not None:  # the env refuses seeds, but may still draw from Gymnasium's generator
                self.base.np_random = np.random.default_rng(seed)
            if state is not None and self.tap and self.tap.adapter:
                self.tap.state_to_set = state
            elif state is not None:
                keywords["options"] = {"state": self._as_option(state)}
            return self.env.reset(**keywords)

        result = self._seeds.reset(reset_with, seed)
        if self.tap:
            self.tap.state_to_set = None
        return self.after_reset(result)

    def after_reset(self, result: Any) -> Step:
        """What `reset` returned, as a step. Under the old API that is an observation alone."""
        self.observation, info = with_info(result)
        if isinstance(result, tuple | None) and not isinstance(self.observation_space, gym.spaces.Tuple):
            if result is None or len(result) != 2:
                raise ArgumentError(f"reset returned {result!r:.100}. Return an observation and an info.")
            self.observation, info = result
        state = self.reader.read(self.observation, info)
        step = Step(self.observation, None, None, False, False, info, state, False, self.env)
        if self._is_varied:
            self._look_into_vary(step)
        return step

    def _look_into_vary(self, step: Step) -> None:
        """Give a step the observation that the env gave, before `Vary` added sensor noise to it."""
        self.hides_steps |= self.base.hides_steps
        if self.base.has_sensor_noise and self.shows_what_vary_gives:
            step.true_obs = self.base.true_observation
            if self.reader.features != "env":
                step.state = self.reader.read(step.true_obs, step.info)

    @property
    def shows_what_vary_gives(self) -> bool:
        """Whether the latest observation is that of the `Vary` at the base, and no wrapper has changed it."""
        return self.observation is self.base.noisy_observation or _same(self.observation, self.base.noisy_observation)

    def names(self, start: Step) -> Names:
        """A name for each coordinate of the state, given the latest reset."""
        return self.reader.names(start.obs, start.info)

    def step(self, action: Any) -> Step:
        """Take one step."""
        tap = self.tap
        if tap is None:
            result = self.env.step(action)
        else:  # it watches for a reset inside the step
            tap.before_reset = None
            tap.read_state = self.reader.settable_state
            tap.steps = 0
            result = self.env.step(action)
            tap.read_state = None
            if tap.steps > 1:
                self.hides_steps = True
        self.returned = five_values(result)
        observation, reward, terminated, truncated, info = self.returned
        if self.unwrapped_fields:
            self._check_passed_on(reward, terminated)
        self.observation = observation
        if type(reward) is not float:
            reward = to_numpy(reward)
            if isinstance(reward, tuple | list):  # one for each agent or objective
                reward = np.array(reward)
        state = self.reader.read(observation, info)
        step = Step(observation, action, reward, terminated, truncated, info, state, False, self.env)
        if self._is_varied:
            self._look_into_vary(step)
        if terminated or truncated:
            step.terminated = bool(terminated)
            step.truncated = bool(truncated)
            self._undo_autoreset(step)
        return step

    def _undo_autoreset(self, step: Step) -> None:
        """Give a last step its own observation and state, if the env or a wrapper has already reset."""
        tap, reader = self.tap, self.reader
        was_reset = tap is not None and tap.before_reset is not None
        kept = [step.info[key] for key in LAST_OBSERVATION_KEYS if step.info.get(key) is not None]
        if not (was_reset or kept or self.loses_last):
            return
        inner = None  # the base env's own last observation
        if tap and was_reset and tap.last is tap.reset_gave:  # a wrapper reset it, after its step had returned
            inner = tap.before_reset[0]
        if kept and not system_wrappers(self.env):
            inner = step.obs = kept[0]
        elif kept and np.shape(flat_state(kept[0])) == np.shape(flat_state(step.obs)) and not was_reset:
            step.obs = kept[0]
            step.lost = self._base_kept_it(kept[0])
        elif kept and inner is not None:
            step.obs = kept[0]
        elif inner is not None and _same(step.obs, inner):
            pass
        elif inner is not None and tap and _same(step.obs, tap.reset_gave[0]):
            step.obs = inner
        elif not (tap and was_reset and tap.last is not tap.reset_gave) or _same(tap.last[0], tap.reset_gave[0]):
            step.lost = True
        if reader.features != "env":
            step.state = reader.read(step.obs, step.info)
        elif not reader.needs_tap:
            before = tap.state_before_reset if tap and was_reset else None
            step.lost |= before is None and not kept
            step.state = step.state if before is None else before
        elif inner is not None:
            step.state = reader.state_of(inner)

    def _base_kept_it(self, kept: Any) -> bool:
        """Whether a last observation comes from beneath wrappers that change observations, and so skipped them."""
        tap = self.tap
        if tap is None or not any(tap.last[-1].get(key) is kept for key in LAST_OBSERVATION_KEYS):
            return False
        return not _same(tap.last[0], self.observation)

    def _check_passed_on(self, reward: Any, terminated: bool) -> None:
        assert self.tap is not None
        if len(self.tap.last) == 2:  # a wrapper has reset the env, or has not stepped it yet
            return
        own_reward, own_terminated = self.tap.last[1:3]
        if terminated != own_terminated or ("reward" in self.unwrapped_fields and np.any(reward != own_reward)):
            raise ArgumentError(
                f"A wrapper turned the reward {own_reward} and terminated={own_terminated} into {reward} and "
                f"{terminated}, so the known failure condition of this env does not apply. State your own, as unsafe=."
            )

    def _as_option(self, state: Array) -> Any:
        space = self.base.observation_space
        if self.reader.needs_tap and isinstance(space, gym.spaces.Discrete):
            return int(state[0])
        if self.reader.needs_tap and isinstance(space, gym.spaces.Box):
            return state.reshape(space.shape).copy()
        return state.copy()

    def restart_clock(self) -> None:
        """Give a draw from the middle of an episode the whole time limit, unless a user's wrapper could tell."""
        for layer in layers(self.env):
            if is_plain_time_limit(layer):
                layer._elapsed_steps = 0
            elif not _ignores_the_clock(layer):
                return


def _same(first: Any, second: Any) -> bool:
    return np.array_equal(flat_state(first), flat_state(second), equal_nan=True)


def _ignores_the_clock(layer: object) -> bool:
    known = keeps_books(layer) or package_of(type(layer)) in ("gymnasium", "safegym")
    return known and not isinstance(layer, gym.wrappers.TimeAwareObservation | gym.wrappers.Autoreset)


@contextlib.contextmanager
def open_single(env: Env, adapter: Adapter | None, features: Features) -> Iterator[SingleEnv]:
    """Tap the base env and silence the bookkeeping wrappers. Afterwards the env and its generators are as they were."""
    base = base_of(env)
    own_generator = {name: getattr(base, name, None) for name in ("_np_random", "_np_random_seed")}
    tap = Tap(env, adapter)
    try:
        with restoring(find_generators(env, "env").values()), tap.installed(), silenced(env) as stepped:
            yield SingleEnv(stepped, StateReader(stepped, adapter, features, tap))
    finally:
        vars(base).update(own_generator)
