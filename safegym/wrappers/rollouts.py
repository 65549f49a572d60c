"""Running a wrapped env's policy, for the command line and the scripts."""

from typing import Any

import gymnasium as gym
import numpy as np

from safegym.episodes.loop import Allowance, Work, run_episodes
from safegym.episodes.separate_slots import SeparateSlots
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array, show_state
from safegym.policies import as_policy
from safegym.problem.rule import FailureRule
from safegym.problem.steps import Step
from safegym.simulators.adapters import adapter_for
from safegym.simulators.layers import env_attribute
from safegym.simulators.noise import SEED_LIMIT, checked_seed
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import StateReader
from safegym.simulators.tap import Tap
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
    moments: list[tuple[Array, dict[str, Any]]] = []
    tolerance = env_attribute(env, "state_tolerance")

    def note(index: int, step: Step) -> None:
        state = env.latest_state
        if (
            not moments
            and start is not None
            and not np.allclose(state, start, atol=1e-6 if tolerance is None else tolerance)
        ):
            raise ArgumentError(f"The env began at {show_state(state)}, not {show_state(start)}. Leave the state out.")
        moments.append((state, step.info[INFO_KEY]))

    stepped, adapter = _NeverTerminated(env) if past_exit else env, adapter_for(env.unwrapped)
    tap = Tap(env, adapter)
    seeds = np.array([checked_seed(None) % SEED_LIMIT if seed is None else seed])
    # The wrapper does the judging, so the loop's own rule lets every step go on.
    rule, starts = FailureRule.of(None), None if start is None else start[None]
    work = Work(as_policy(env.policy), rule, seeds, starts, longest=steps + 1, on_step=note)
    allowance = Allowance(steps)
    with tap.installed():
        run_episodes(
            SeparateSlots(work, [SingleEnv(stepped, StateReader(stepped, adapter, "observation", tap))]), allowance
        )
    if allowance.interrupted:
        raise KeyboardInterrupt
    return moments
