"""One episode in a plain env, step by step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.episodes.loop import Allowance, Work
from safegym.helpers.arrays import to_numpy
from safegym.helpers.heartbeat import heartbeat
from safegym.policies.actions import policy_input
from safegym.problem.past import Past
from safegym.problem.rule import GOES_ON
from safegym.simulators.parameter_trials import PARAMETERS_KEY
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state


class Path:
    """An episode as far as it has come. Making one resets the env.

    Attributes:
        states: The start, and the state after each step.
        flags: The last step's `terminated` and `truncated`, once there is an `outcome`.
    """

    def __init__(self, work: Work, index: int, slot: int, env: SingleEnv, past: Past | None) -> None:
        self._work, self._index, self._past = work, index, past
        self.slot, self.env = slot, env
        start = None if work.starts is None else work.starts[index]
        heartbeat.at(np.empty(0) if start is None else start)
        step = env.begin(int(work.seeds[index]), start)
        self.parameters = step.info.get(PARAMETERS_KEY) if isinstance(step.info, dict) else None
        self.states = [step.state]
        self.actions: list[Any] = []
        self.rewards: list[Any] = []
        self.margins: list[float] = []
        self.flags = False, False
        if past:
            past.restart()
        if work.on_step:
            work.on_step(index, step)
        self.outcome: int = work.rule.outcome_at_start(step)

    def seen(self) -> Any:
        """What the policy is given now."""
        return policy_input(self._work.policy, self.env.env, self.env.observation)

    def move(self, action: Any) -> Any:
        """Step the env, and return what it did."""
        heartbeat.at(self.states[-1])
        self.actions.append(action if type(action) is int else flat_state(action))  # a wrapper may write into it
        return self.env.call_step(action)

    def judge(self, action: Any, returned: Any) -> int:
        """Record the latest move, and return its outcome."""
        work, rule, step = self._work, self._work.rule, self.env.after_step(action, returned)
        if len(self.states) >= work.longest and not step.terminated:
            step.truncated = True
        if self._past:
            self._past.add(step)
        outcome: int = rule.outcome(step)
        if rule.margin:
            self.margins.append(rule.margin(step))
        self.rewards.append(step.reward)
        self.states.append(step.state)
        if work.on_step:
            work.on_step(self._index, step)
        if outcome:
            self.flags = bool(step.terminated), bool(step.truncated)
            self.outcome = outcome
        return outcome

    def run(self, act: Callable[[Any], Any], allowance: Allowance) -> bool:
        """Go on to the end, unless the allowance ends first. `act` gives the action for what is seen."""
        while allowance.spend(1):
            action = act(self.seen())
            if self.judge(action, self.move(action)) or (self._may_coast() and self._coast(act, allowance)):
                return True
        return False

    def _may_coast(self) -> bool:
        work, env = self._work, self.env
        is_followed = self._past or work.on_step or work.policy.needs_masks or work.rule.reads_every_step
        return not is_followed and work.rule.safe_set.bounds is None and env.is_as_it_returns()

    def _coast(self, act: Callable[[Any], Any], allowance: Allowance) -> int:
        """Move, and only keep records, up to a step that may end the episode. Judge that one.

        Making and judging every step takes half as long again as a step of CartPole itself.
        """
        env, states, actions, rewards = self.env, self.states, self.actions, self.rewards
        step_env, observation, tap, vouches = env.env.step, env.observation, env.tap, bool(env.vouched_fields)
        longest, is_watched = self._work.longest, heartbeat.shared
        with env.watching_for_resets(), heartbeat.following(states):
            while allowance.spend(1):
                action = act(observation)
                if is_watched:
                    heartbeat.at(states[-1])
                actions.append(action if type(action) is int else flat_state(action))
                returned = step_env(action)
                observation, reward, terminated, truncated, _ = returned
                if terminated or truncated or len(states) >= longest or type(observation) is not np.ndarray:
                    break
                if tap.before_reset is not None or (vouches and tap.last[2]):  # a wrapper hides an ending
                    break
                state = observation.astype(float)
                total = sum(state.tolist())
                if total != total:  # there may be a NaN
                    break
                rewards.append(reward if type(reward) is float else to_numpy(reward))
                states.append(state)
            else:
                return GOES_ON
        return self.judge(action, returned)
