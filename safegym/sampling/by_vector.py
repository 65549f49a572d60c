"""Reaching many states at once in an env's native vector env."""

import contextlib
import dataclasses
import threading
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.environment.adapters import adapter_for
from safegym.environment.layers import system_wrappers, vector_states
from safegym.environment.noise import SEED_LIMIT, find_generators, reseed
from safegym.helpers.objects import Parts, behaviour_parts, fingerprint
from safegym.helpers.validation import Array, show_state
from safegym.policies.acting import checked_actions
from safegym.policies.base import Memory, Policy, rows_of
from safegym.sampling.chunks import Chunk, Route, Simulator
from safegym.sampling.problem import Loop, blaming
from safegym.sampling.samples import Batch


def _contents(base: Any) -> str:
    def parts(value: Any) -> Parts:
        return () if isinstance(value, Policy) else behaviour_parts(value)

    base.reset(seed=0)
    return fingerprint(
        [type(base), {name: value for name, value in sorted(vars(base).items()) if name != "spec"}], parts
    )


def has_vector_twin(loop: Loop) -> bool:
    """Whether a native vector env is registered for exactly this system: no wrapper, edit or reader of its own."""
    base = loop.lane.tap.env
    if not (base.spec and base.spec.vector_entry_point and isinstance(base.observation_space, gym.spaces.Box)):
        return False
    if system_wrappers(loop.lane.env) or loop.policy_reads_env or loop.exclusive:
        return False
    with contextlib.closing(gym.make(base.spec)) as fresh:
        return _contents(fresh.unwrapped) == _contents(base)


class VectorSimulator(Simulator):
    """Every draw of a chunk is one sub-env. A sub-env that has finished is stepped on, and ignored."""

    def __init__(self, loop: Loop, route: Route) -> None:
        super().__init__(loop, route)
        self._held = threading.local()
        # glibc returns freed blocks to the system until it has seen a large one freed. Without this, every
        # temporary array is paged in anew, which can triple the time.
        np.empty(30 << 20, dtype=np.uint8)

    def vector_env(self, size: int) -> Any:
        """This thread's vector env of `size` copies."""
        env = getattr(self._held, "env", None)
        if env is None or env.num_envs != size:
            spec = self.loop.lane.tap.env.spec
            assert spec is not None
            spec = dataclasses.replace(spec, max_episode_steps=self.loop.time_limit, additional_wrappers=())
            if env is not None:
                env.close()
            env = self._held.env = gym.make_vec(spec, size, vectorization_mode="vector_entry_point")
        return env

    def sample(self, chunk: Chunk, states_rng: np.random.Generator, noise_rng: np.random.Generator) -> Batch:
        states = self.recipe.draw_states(states_rng, chunk.n_states)
        # A coordinate at a time in memory, which is how vector envs and the bases work on them.
        starts = np.repeat(np.ascontiguousarray(states.T), chunk.n_draws, axis=1).T
        with blaming(lambda: f"in a batch of {len(states)} states that begins with {show_state(states[0])}"):
            draws = self.new_draws(chunk, states.shape[1])
            env = self.vector_env(len(starts))
            observations = self._reset(env, starts, noise_rng)
            safe_set, memory, actions = self.recipe.safe_set, None, None
            alive: Any = slice(None)
            for steps_left in reversed(range(self.recipe.horizon)):
                actions, memory = self._decide(observations, alive, actions, memory)
                observations, rewards, terminated, truncated, _ = env.step(actions)
                draws.steps += len(starts)
                reached = vector_states(env, observations)[alive]
                rewards, terminated, truncated = rewards[alive], terminated[alive], truncated[alive]
                left = ~safe_set.holds(reached) | (terminated & safe_set.fails(rewards))
                if self.recipe.horizon == 1:
                    draws.successors, draws.exited = reached, left
                    break
                if draws.lowest is not None:
                    with np.errstate(invalid="ignore", over="ignore"):
                        draws.lowest[alive] = np.minimum(draws.lowest[alive], safe_set.clearances(reached))
                going = ~(left | (terminated & safe_set.succeeds(rewards))) & (steps_left > 0)
                cut = going & (terminated | truncated)
                draws.successors[alive], draws.exited[alive] = reached, left | cut
                draws.cut_short += int(cut.sum())
                alive, memory = np.arange(len(starts))[alive][going & ~cut], rows_of(memory, going & ~cut)
                if len(alive) == 0:
                    break
        return draws.batch(states)

    def _reset(self, env: Any, starts: Array, rng: np.random.Generator) -> Any:
        seed = int(rng.integers(SEED_LIMIT))
        if not self.route.pure:
            reseed(find_generators(env, "env").values(), rng)
        adapter = adapter_for(env.unwrapped)
        observations, _ = env.reset(seed=seed, options=None if adapter else {"state": starts.copy(order="K")})
        if adapter:
            observations = adapter.set_state(env.unwrapped, starts)
        self.loop.check_reached(starts, vector_states(env, observations))
        return observations

    def _decide(self, observations: Array, alive: Any, earlier: Array | None, memory: Memory) -> tuple[Array, Memory]:
        seen = observations[alive]
        actions, memory = self.recipe.policy.act(seen, memory)
        actions = checked_actions(actions, self.loop.action_space, seen)
        if earlier is None:
            return actions, memory
        merged = earlier.astype(np.result_type(earlier, actions))
        merged[alive] = actions
        return merged, memory
