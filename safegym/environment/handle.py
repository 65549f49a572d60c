"""One copy of the env, wired for sampling."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from safegym.environment.adapters import Adapter
from safegym.environment.layers import StateReader, StateTap, keeps_books, layers
from safegym.environment.making import Env
from safegym.environment.noise import find_generators, restoring
from safegym.helpers.validation import Array


class Lane:
    """An env that is reset and stepped through all of its wrappers, and whose state can be read."""

    def __init__(self, env: Env, tap: StateTap, reader: StateReader) -> None:
        self.env, self.tap, self.reader = env, tap, reader
        self.time_limits: list[Any] = [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]

    def reset(self, seed: int | None, state: Array | None = None) -> Any:
        """Start an episode, at `state` if one is given, and return the observation."""
        self.tap.state_to_set = state
        if state is None or self.tap.adapter:
            return self.env.reset(seed=seed)[0]
        return self.env.reset(seed=seed, options={"state": self._as_option(state)})[0]

    def _as_option(self, state: Array) -> Any:
        space = self.tap.env.observation_space
        if self.reader.needs_tap and isinstance(space, gym.spaces.Discrete):
            return int(state[0])
        if self.reader.needs_tap and isinstance(space, gym.spaces.Box):
            return state.reshape(space.shape).copy()
        return state.copy()

    def state(self) -> Array:
        """The state now."""
        return self.reader.read(self.tap.observed)

    def generators(self) -> dict[str, Any]:
        """The generators that the env and its wrappers hold now. A seeded reset may replace them."""
        return find_generators(self.env, "env")

    def restart_clock(self) -> None:
        """Give a draw from the middle of an episode the whole time limit, so that its horizon fits."""
        for time_limit in self.time_limits:
            time_limit._elapsed_steps = 0


@contextlib.contextmanager
def wired(env: Env, adapter: Adapter | None) -> Iterator[Lane]:
    """Take the bookkeeping wrappers out and put a tap under the rest; afterwards, undo it all."""
    *wrappers, base = layers(env)
    beneath = [wrapper.env for wrapper in wrappers]
    own_generator = {name: getattr(base, name, None) for name in ("_np_random", "_np_random_seed")}
    reader = StateReader(env, adapter)
    tap = StateTap(base, adapter, records=reader.needs_tap)
    chain = [*(wrapper for wrapper in wrappers if not keeps_books(wrapper)), tap]
    try:
        for outer, inner in itertools.pairwise(chain):
            outer.env = inner
        lane = Lane(chain[0], tap, reader)
        with restoring(lane.generators().values()):
            yield lane
    finally:
        for wrapper, inner in zip(wrappers, beneath, strict=True):
            wrapper.env = inner
        vars(base).update(own_generator)
