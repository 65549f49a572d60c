"""Running a wrapped env's policy, for the command line and the scripts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.policies import as_policy
from safegym.policies.actions import decide, policy_input
from safegym.simulators.adapters import adapter_for
from safegym.simulators.layers import env_attribute, layers
from safegym.simulators.states import StateTap
from safegym.wrappers.safety import PACSafetyWrapper
from safegym.wrappers.tracker import INFO_KEY


def _reset_at(env: PACSafetyWrapper, start: Array, seed: int | None) -> tuple[Any, dict[str, Any]]:
    adapter = adapter_for(env.unwrapped)
    if adapter is None:
        return env.reset(seed=seed, options={"state": start})
    innermost = layers(env)[-2]
    innermost.env = tap = StateTap(env.unwrapped, adapter, False, innermost)
    tap.state_to_set = start
    try:
        return env.reset(seed=seed)
    finally:
        innermost.env = tap.env


def roll_out(
    env: PACSafetyWrapper, steps: int, start: Array | None, seed: int | None, *, past_exit: bool = False
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield each state of one episode with its `pac_safety` record, for at most `steps` steps."""
    policy, memory = as_policy(env.policy), None
    observation, info = env.reset(seed=seed) if start is None else _reset_at(env, start, seed)
    state = env.latest_state
    tolerance = env_attribute(env, "state_tolerance")
    if start is not None and not np.allclose(state, start, atol=1e-6 if tolerance is None else tolerance):
        raise ArgumentError(f"The env began at {show_state(state)}, not {show_state(start)}. Leave the state out.")
    yield state, info[INFO_KEY]
    for _ in range(steps):
        actions, memory = decide(policy, env.action_space, [policy_input(policy, env, observation)], memory)
        observation, _, terminated, truncated, info = env.step(actions[0])
        yield env.latest_state, info[INFO_KEY]
        if (terminated and not past_exit) or truncated:
            return
