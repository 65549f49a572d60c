"""Short seeded trials on a loop, and the checks that every way of reaching a state needs."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.environment.handle import Lane
from safegym.environment.layers import flat_state
from safegym.environment.noise import SEED_LIMIT, global_generators, positions, reseed, stream_of
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.policies.acting import decide
from safegym.sampling.problem import Loop, blaming


@dataclass
class Trial:
    """A few steps of the loop with every generator seeded."""

    path: Array  # the states, from the start on
    drawn_from: set[str]  # the generators that the steps advanced
    positions: dict[str, object]  # where the generators that the trial touched ended up


def same(first: Array, second: Array, tolerance: Any = None) -> bool:
    """Whether two arrays agree up to rounding, which a solver's warm start can also cause."""
    allowed = 1e-9 if tolerance is None else tolerance
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-6, atol=allowed, equal_nan=True))


@dataclass
class Prober:
    """Runs trials, counts their steps and collects what the checks find."""

    loop: Loop
    rng: np.random.Generator
    steps: int = 0
    policy_has_memory: bool = False
    unseen_generator: bool = False  # the seed changes an episode through no generator that was found
    findings: list[str] = field(default_factory=list)
    noise_sources: set[str] = field(default_factory=set)
    paths: list[Array] = field(default_factory=list)
    observations: list[Any] = field(default_factory=list)

    def seed(self) -> int:
        """A fresh seed."""
        return int(self.rng.integers(SEED_LIMIT))

    def generators(self, lane: Lane | None) -> dict[str, Any]:
        """Every generator in play, once each. The global ones come last, since their number can vary."""
        found = (lane.generators() if lane else {}) | self.loop.outer_generators | global_generators()
        first_paths = {id(generator): path for path, generator in reversed(found.items())}
        return {path: generator for path, generator in found.items() if first_paths[id(generator)] == path}

    def seed_everything(self, lane: Lane | None, seed: int) -> None:
        """Seed each generator by its path, so that one made later does not shift the others."""
        for path, generator in self.generators(lane).items():
            reseed([generator], np.random.default_rng([seed, *path.encode()]))

    def trial(self, seed: int, state: Array | None, steps: int, lane: Lane | None = None) -> Trial:
        """Reset, at `state` if it is given, and take up to `steps` steps."""
        lane = lane or self.loop.lane
        with blaming(
            lambda: "after a plain reset" if state is None else f"in a draw from the state {show_state(state)}"
        ):
            self.seed_everything(lane, seed)
            seeded = positions(self.generators(lane))
            observation, memory = lane.reset(seed, state), None
            path, begun = [lane.state()], positions(self.generators(lane))
            for _ in range(steps):
                actions, memory = decide(self.loop.recipe.policy, self.loop.action_space, [observation], memory)
                self.steps += 1
                observation, _, terminated, truncated, _ = lane.env.step(actions[0])
                path.append(lane.state())
                if terminated or truncated or not np.isfinite(path[-1]).all():
                    break
                self.observations.append(copy.deepcopy(observation))
        ended = positions(self.generators(lane))
        drawn_from = {name for name in ended if ended[name] != begun.get(name)}
        self._check_streams_differ(lane, drawn_from)
        self.noise_sources |= drawn_from
        self.paths.append(np.array(path))
        return Trial(np.array(path), drawn_from, {name: at for name, at in ended.items() if at != seeded.get(name)})

    def _check_streams_differ(self, lane: Lane, names: set[str]) -> None:
        owners: dict[object, str] = {}
        for name, generator in self.generators(lane).items():
            if name in names and (twin := owners.setdefault(stream_of(generator), name)) != name:
                raise ArgumentError(
                    f"{twin} and {name} draw the same numbers, because they get the same seed, so their noises may "
                    "cancel. Let both use the env's np_random, or seed one with np_random.spawn(1)[0]."
                )

    def check_noise_differs(self, first: dict[str, object], second: dict[str, object]) -> None:
        """Refuse a generator that ends at one place from two seeds: something reseeds it with a constant."""
        for name in first:
            if first[name] == second.get(name):
                raise ArgumentError(
                    f"The noise from {name} repeats in every draw, because it is reseeded with a fixed value. "
                    "Seed it only from the seed given to reset, or draw from the env's np_random."
                )

    def check_policy(self, observations: Sequence[Any]) -> None:
        """Refuse a policy with memory or noise that cannot be controlled. No simulator step is spent."""

        def act(index: int, seed: int) -> tuple[Array, dict[str, object]]:
            self.seed_everything(None, seed)
            before = positions(self.generators(None))
            with blaming(lambda: f"for the observation {show_state(flat_state(observations[index]))}"):
                actions, memory = decide(self.loop.recipe.policy, self.loop.action_space, [observations[index]], None)
            self.policy_has_memory = memory is not None
            after = positions(self.generators(None))
            return flat_state(actions[0]), {name: at for name, at in after.items() if at != before.get(name)}

        seeds = [self.seed() for _ in observations]
        forward = [act(index, seed) for index, seed in enumerate(seeds)]
        for index in reversed(range(len(observations))):
            if not same(forward[index][0], act(index, seeds[index])[0]):
                raise ArgumentError(
                    f"The policy {self.loop.recipe.policy} gave two actions for one observation and one seed, so it "
                    "has hidden memory or noise that no seed reaches. Give a callable object a reset() method, or use "
                    "safegym.PID; draw noise from np.random or a generator that the policy keeps."
                )
        self.check_noise_differs(forward[0][1], forward[1][1])
        self.noise_sources |= set(forward[0][1])
