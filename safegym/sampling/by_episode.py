"""Reaching a state by running an episode, and coming back to it by snapshot or by replay."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safegym.environment.copying import copies_of, copy_env
from safegym.environment.handle import Lane
from safegym.environment.noise import SEED_LIMIT, global_generators, reseed
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.policies.acting import decide
from safegym.policies.base import Memory, rows_of
from safegym.sampling.chunks import Chunk, Draws, Simulator
from safegym.sampling.problem import DEFAULT_EPISODE_STEPS
from safegym.sampling.samples import Batch, Columns

_START_ATTEMPTS = 1000
UNREACHABLE = (
    "Make reset(seed=...) fix all that happens in an episode, or let the env take options={'state': x} "
    "(or use safegym.register_adapter) and certify with states='uniform'."
)


@dataclass
class Episode:
    """One run of the policy, and the moment of it that was chosen."""

    lane: Lane
    seed: int
    outside: list[Any] = field(default_factory=list)  # generators that others may draw from between steps
    states: list[Array] = field(default_factory=list)
    actions: list[Any] = field(default_factory=list)
    ending: str = "time"  # or "exit", "success", or "early" where the env ended it inside the safe set
    moment: int = 0
    observation: Any = None
    memory: Memory = None
    snapshots: Iterator[Lane] | None = None


class EpisodeSimulator(Simulator):
    """One state from each independent episode: its first, or a uniform pick of those where the policy acted."""

    def begin(self, lane: Lane, seed: int) -> tuple[Episode, Any]:
        """Start the episode that `seed` fixes."""
        reseed(self._outside_generators(lane), np.random.default_rng([seed, 1]))
        observation = lane.reset(seed)
        return Episode(lane, seed, self._outside_generators(lane), [lane.state()]), observation

    def _outside_generators(self, lane: Lane) -> list[Any]:
        found = lane.generators() | global_generators() if self.route.outside_noise else {}
        return [generator for generator in found.values() if generator is not lane.tap.env._np_random]

    def advance(self, episode: Episode, action: Any, draws: Draws) -> tuple[Any, Any, bool, bool]:
        """Take a step whose noise the episode's seed fixes."""
        draws.origin = episode.states[-1]
        draws.spend()
        episode.actions.append(copy.copy(action))
        if episode.outside:
            reseed(episode.outside, np.random.default_rng([episode.seed, 2, len(episode.actions)]))
        observation, reward, terminated, truncated, _ = episode.lane.env.step(action)
        episode.states.append(episode.lane.state())
        return observation, reward, terminated, truncated

    def replay(self, episode: Episode, steps: int, draws: Draws) -> Episode:
        """Play the first steps of an episode again, and refuse an env that does not repeat them."""
        again, _ = self.begin(episode.lane, episode.seed)
        for action in episode.actions[:steps]:
            self.advance(again, copy.copy(action), draws)
        if not np.allclose(again.states[-1], episode.states[steps], rtol=1e-6, atol=1e-9, equal_nan=True):
            raise ArgumentError(
                f"{self.recipe.identity['id']} cannot be brought back to a state: the same seed and {steps} actions "
                f"led to {show_state(episode.states[steps])} and then to {show_state(again.states[-1])}. It keeps "
                f"something from earlier episodes, or has noise that no seed reaches. {UNREACHABLE}"
            )
        return again

    def _begin_safely(self, lane: Lane, rng: np.random.Generator) -> tuple[Episode, Any]:
        for _ in range(_START_ATTEMPTS):
            episode, observation = self.begin(lane, int(rng.integers(SEED_LIMIT)))
            if self.recipe.safe_set.holds_one(episode.states[0]):
                return episode, observation
        raise ArgumentError(
            f"None of {_START_ATTEMPTS} episodes began inside {self.recipe.safe_set}; one began at "
            f"{show_state(episode.states[0])}. Widen the safe set."
        )

    def _ending(self, episode: Episode, reward: Any, terminated: bool, truncated: bool) -> str | None:
        safe_set = self.recipe.safe_set
        if not safe_set.holds_one(episode.states[-1]) or (terminated and safe_set.fails(reward)):
            return "exit"
        if terminated:
            return "success" if safe_set.succeeds(reward) else "early"
        if truncated:
            return "time" if self.loop.time_limit else "early"
        return "time" if len(episode.actions) >= (self.loop.time_limit or DEFAULT_EPISODE_STEPS) else None

    def _run_episodes(self, count: int, rng: np.random.Generator, draws: Draws, choose: bool) -> list[Episode]:
        begun = [self._begin_safely(lane, rng) for lane in self.loop.lanes(count)]
        episodes, observations = [episode for episode, _ in begun], [observation for _, observation in begun]
        running, memory = episodes, None
        while running:
            for slot, episode in enumerate(running if choose else ()):
                # Replacing the choice with probability 1/n leaves each of the n moments equally likely.
                if rng.random() * len(episode.states) < 1:
                    episode.moment, episode.memory = len(episode.actions), rows_of(memory, [slot])
                    episode.observation = copy.deepcopy(observations[slot])
                    episode.snapshots = copies_of(copy_env(episode.lane)) if self.route.kind == "snapshot" else None
            if self.recipe.states == "initial":
                break
            actions, memory = decide(self.recipe.policy, self.loop.action_space, observations, memory)
            going_on, observations = [], []
            for slot, episode in enumerate(running):
                observation, *outcome = self.advance(episode, actions[slot], draws)
                if ending := self._ending(episode, *outcome):
                    episode.ending = ending
                else:
                    going_on.append(slot)
                    observations.append(observation)
            running, memory = [running[slot] for slot in going_on], rows_of(memory, going_on)
        return episodes

    def return_to(self, episode: Episode, rng: np.random.Generator, draws: Draws) -> Lane:
        """A lane at the episode's chosen moment, with fresh noise ahead of it."""
        if episode.snapshots is not None:
            lane = next(episode.snapshots)  # copies share their generators, which never go back
        else:
            lane = self.replay(episode, episode.moment, draws).lane
            fresh = lane.generators() | (global_generators() if self.route.outside_noise else {})
            reseed(fresh.values(), rng.spawn(1)[0])
        lane.restart_clock()
        return lane

    def _groups(self, chunk: Chunk) -> list[range]:
        starts = range(0, chunk.n_states, self.route.copies)
        return [range(first, min(first + self.route.copies, chunk.n_states)) for first in starts]

    def _new_draws(self, chunk: Chunk, rng: np.random.Generator) -> Draws:
        for lane in self.loop.lanes(min(self.route.copies, chunk.n_states)):
            reseed(lane.generators().values(), rng.spawn(1)[0])
        return self.new_draws(chunk, self.loop.dimension)

    def sample(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Batch:
        draws, states = self._new_draws(chunk, noise_rng), []
        with self.blame(draws):
            for group in self._groups(chunk):
                episodes = self._run_episodes(len(group), states_rng, draws, choose=True)
                states += [episode.states[episode.moment] for episode in episodes]
                # A policy's memory is absent at an episode's first moment, so those are batched apart.
                for fresh in (True, False):
                    part = [
                        (i, episode)
                        for i, episode in zip(group, episodes, strict=True)
                        if (episode.memory is None) == fresh
                    ]
                    for draw in range(chunk.n_draws if part else 0):
                        running = [
                            (self.return_to(episode, noise_rng, draws), i * chunk.n_draws + draw, states[i])
                            for i, episode in part
                        ]
                        observations = [copy.deepcopy(episode.observation) for _, episode in part]
                        memories: list[Any] = [episode.memory for _, episode in part]
                        self.run_horizon(running, observations, None if fresh else np.concatenate(memories), draws)
        return draws.batch(np.array(states))

    def examples(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Columns:
        if self.recipe.states == "initial":
            return super().examples(chunk, states_rng, noise_rng)
        draws, episodes = self._new_draws(chunk, noise_rng), []
        with self.blame(draws):
            for group in self._groups(chunk):
                episodes += self._run_episodes(len(group), states_rng, draws, choose=False)
        windows = [self._windows(episode) for episode in episodes]
        return {
            **{name: np.concatenate([window[name] for window in windows]) for name in windows[0]},
            "lengths": np.array([len(episode.actions) for episode in episodes]),
            "steps": np.array([draws.steps]),
        }

    def _windows(self, episode: Episode) -> Columns:
        """Every moment of an episode with what followed it. A model may learn from them all."""
        path, horizon = np.array(episode.states), self.recipe.horizon
        length = len(path) - 1
        with np.errstate(invalid="ignore", over="ignore"):
            clearances = self.recipe.safe_set.clearances(path[1:])
        lowest = clearances.copy()
        for ahead in range(1, min(horizon, length)):
            lowest[:-ahead] = np.minimum(lowest[:-ahead], clearances[ahead:])
        steps_left = length - np.arange(length)
        exited = steps_left <= {"exit": horizon, "early": horizon - 1}.get(episode.ending, 0)
        seen = steps_left >= (min(horizon, length) if episode.ending == "time" else 0)
        return {
            "states": path[:-1][seen],
            "exited": exited[seen],
            "clearances": lowest[seen],
            "weights": np.full(seen.sum(), 1 / length),
        }
