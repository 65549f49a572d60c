"""Running a wrapped env's policy, for the command line and the scripts."""

from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.policies import as_policy
from safegym.policies.actions import policy_input
from safegym.policies.actor import Actor
from safegym.simulators.adapters import adapter_for
from safegym.simulators.layers import base_of, env_attribute
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import StateReader
from safegym.simulators.tap import Tap
from safegym.stats.seeds import SEED_LIMIT, checked_seed
from safegym.utils.validation import Array, show_state
from safegym.wrappers.safety import PACSafetyWrapper
from safegym.wrappers.tracker import INFO_KEY


class _NeverTerminated(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, False, truncated, info


def roll_out(
    env: PACSafetyWrapper, steps: int, start: Array | None, seed: int | None, *, past_exit: bool = False
) -> list[tuple[Array, dict[str, Any]]]:
    """Each state of one episode with its `pac_safety` record, for at most `steps` steps."""
    policy = as_policy(env.policy)
    actor = Actor(policy, env.action_space, 1)
    adapter = adapter_for(base_of(env))
    stepped = _NeverTerminated(env) if past_exit else env
    tap = Tap(env, adapter)
    with tap.installed():
        single = SingleEnv(stepped, StateReader(stepped, adapter, "observation", tap))
        step = single.reset(checked_seed(None) % SEED_LIMIT if seed is None else seed, start)
        tolerance = env_attribute(env, "state_tolerance")
        if start is not None and not np.allclose(
            env.latest_state, start, atol=1e-6 if tolerance is None else tolerance
        ):
            raise ArgumentError(
                f"The env began at {show_state(env.latest_state)}, not {show_state(start)}. Leave the state out."
            )
        records = [(env.latest_state, step.info[INFO_KEY])]
        while len(records) <= steps and not (step.terminated or step.truncated or np.isnan(step.state).any()):
            [action] = actor.for_separate_envs([policy_input(policy, env, single.observation)], [0])
            step = single.step(action)
            records.append((env.latest_state, step.info[INFO_KEY]))
    return records
