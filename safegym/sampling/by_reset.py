"""Reaching a state by resetting the env to it."""

import numpy as np

from safegym.environment.layers import layers
from safegym.environment.noise import SEED_LIMIT, reseed
from safegym.helpers.objects import package_of
from safegym.sampling.chunks import Chunk, Simulator
from safegym.sampling.samples import Batch


class ResetSimulator(Simulator):
    """Every draw starts a new episode at its state, through all of the user's wrappers."""

    def sample(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Batch:
        states = self.recipe.draw_states(states_rng, chunk.n_states)
        starts = np.repeat(states, chunk.n_draws, axis=0)
        reached = np.empty_like(starts)
        draws = self.new_draws(chunk, states.shape[1])
        lanes = self.loop.lanes(min(self.route.copies, len(starts)))
        seeds: list[int | None] = noise_rng.integers(SEED_LIMIT, size=len(starts)).tolist()
        for lane in lanes:
            reseed(lane.generators().values(), noise_rng.spawn(1)[0])
        # Only `reset(seed=...)` reaches a generator inside foreign code, so each draw gets a seed. That costs
        # more than a step of Gymnasium's own envs, which are known to carry on from one seed.
        if all(package_of(type(layer)) in ("gymnasium", "safegym") for layer in layers(self.loop.lane.env)):
            seeds[len(lanes) :] = [None] * (len(seeds) - len(lanes))
        with self.blame(draws):
            for first in range(0, len(starts), len(lanes)):
                running, observations = [], []
                for lane, row in zip(lanes, range(first, len(starts)), strict=False):
                    draws.origin = starts[row]
                    observations.append(lane.reset(seeds[row], draws.origin))
                    reached[row] = lane.state()
                    running.append((lane, row, draws.origin))
                self.run_horizon(running, observations, None, draws)
        self.loop.check_reached(starts, reached)
        return draws.batch(states)
