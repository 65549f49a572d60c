"""The handle on one live env."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from safegym.errors import ArgumentError
from safegym.helpers.objects import package_of
from safegym.helpers.validation import Array
from safegym.problem.steps import Step
from safegym.simulators.adapters import Adapter
from safegym.simulators.layers import five_values, keeps_books, layers
from safegym.simulators.makers import Env
from safegym.simulators.noise import find_generators, restoring
from safegym.simulators.states import Features, StateReader, StateTap


class EnvHandle:
    """An env that is reset and stepped through all of its wrappers, and that says which state it reached."""

    def __init__(self, env: Env, tap: StateTap, reader: StateReader) -> None:
        self.env, self.tap, self.reader, self.base = env, tap, reader, tap.env
        self.episodes_run = 0
        self.vouched_fields: tuple[str, ...] = ()  # of a step, which the wrappers must pass on unchanged

    def reset(self, seed: int | None, state: Array | None = None) -> Step:
        """Start an episode, at `state` if one is given."""
        self.tap.state_to_set = state
        if state is None or self.tap.adapter:
            observation, info = self.env.reset(seed=seed)
        else:
            observation, info = self.env.reset(seed=seed, options={"state": self._as_option(state)})
        return Step(observation, None, None, False, False, info, self.reader.read(observation, info))

    def step(self, action: Any) -> Step:
        """Take one step."""
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        if self.vouched_fields:
            self._check_passed_on(reward, terminated)
        return Step(observation, action, reward, terminated, truncated, info, self.reader.read(observation, info))

    def _check_passed_on(self, reward: Any, terminated: bool) -> None:
        _, own_reward, own_terminated, _, _ = self.tap.last
        if terminated != own_terminated or ("reward" in self.vouched_fields and reward != own_reward):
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
            if type(layer) is gym.wrappers.TimeLimit:
                layer._elapsed_steps = 0  # type: ignore[assignment]
            elif not _ignores_the_clock(layer):
                return


def _ignores_the_clock(layer: object) -> bool:
    known = package_of(type(layer)) in ("gymnasium", "safegym")
    return known and not isinstance(layer, gym.wrappers.TimeAwareObservation | gym.wrappers.Autoreset)


@contextlib.contextmanager
def open_handle(env: Env, adapter: Adapter | None, features: Features) -> Iterator[EnvHandle]:
    """Take the bookkeeping wrappers out and put a tap under the rest; afterwards, undo it all."""
    *wrappers, base = layers(env)
    beneath = [wrapper.env for wrapper in wrappers]
    own_generator = {name: getattr(base, name, None) for name in ("_np_random", "_np_random_seed")}
    kept = [
        wrapper for wrapper in wrappers if not keeps_books(wrapper) or isinstance(wrapper, StateTap)
    ]  # a Shield reads its own tap
    above = [wrapper for wrapper in kept if not isinstance(wrapper, StateTap)]
    reader = StateReader(env, adapter, features)
    reader.tap = StateTap(base, adapter, reader.needs_tap, above[-1] if above else None)
    chain = [*kept, reader.tap]
    try:
        for outer, inner in itertools.pairwise(chain):
            outer.env = inner
        reader.env = chain[0]
        with restoring(find_generators(chain[0], "env").values()):
            yield EnvHandle(chain[0], reader.tap, reader)
    finally:
        for wrapper, inner in zip(wrappers, beneath, strict=True):
            wrapper.env = inner
        vars(base).update(own_generator)
