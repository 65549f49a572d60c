"""One episode in a plain env, step by step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.episodes.loop import Allowance, Work
from safegym.helpers.arrays import to_numpy
from safegym.helpers.heartbeat import heartbeat
from safegym.policies.actions import policy_input
from safegym.problem.past import Past
from safegym.problem.steps import Step
from safegym.simulators.parameter_trials import PARAMETERS_KEY
from safegym.simulators.single import SingleEnv
from safegym.simulators.states import flat_state

_QUICKER_AS_A_LIST = 8  # numbers; a longer list would take far more memory than an array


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
        self.states: list[Any] = [step.state]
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
        step = self.env.after_step(action, returned)
        if len(self.states) >= self._work.longest and not step.terminated:
            step.truncated = True
        return self._record(step)

    def _record(self, step: Step) -> int:
        work, rule = self._work, self._work.rule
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
        return not (self._work.policy.needs_masks or self._work.on_step) and self.env.is_as_it_returns()

    def _coast(self, act: Callable[[Any], Any], allowance: Allowance) -> int:
        """What `run` does, with few calls, until the episode fails or a step is unusual. `judge` gets such a step.

        The calls that `run` makes for each step take about as long as a step of CartPole itself.
        """
        work, env, states, actions, rewards = self._work, self.env, self.states, self.actions, self.rewards
        step_env, observation, tap, vouches = env.env.step, env.observation, env.tap, bool(env.vouched_fields)
        is_judged = bool(self._past or work.rule.reads_every_step or work.rule.safe_set.bounds)
        is_watched, before = heartbeat.shared or allowance.has_deadline, len(actions)
        try:
            with env.watching_for_resets(), heartbeat.following(states):
                for _ in range(int(min(allowance.limit - allowance.steps, work.longest - len(states)))):
                    if is_watched and not self._goes_on_in_time(allowance):
                        break
                    action = act(observation)
                    actions.append(action if type(action) is int else flat_state(action))
                    returned = step_env(action)
                    observation, reward, terminated, truncated, info = returned
                    if terminated or truncated or type(observation) is not np.ndarray:
                        break
                    if tap.before_reset is not None or (vouches and tap.last[2]):  # a wrapper hides an ending
                        break
                    if type(reward) is not float:
                        reward = to_numpy(reward)
                    if is_judged:
                        state = observation.astype(float)
                        step = Step(observation, action, reward, terminated, truncated, info, state, env=env.env)
                        if self._record(step):
                            break
                        continue
                    numbers = observation.tolist()
                    total = sum(numbers)
                    if total != total:  # there may be a NaN
                        break
                    rewards.append(reward)
                    states.append(numbers if len(numbers) <= _QUICKER_AS_A_LIST else observation.copy())
        finally:
            allowance.steps += len(actions) - before
        env.observation = observation
        is_recorded = len(states) > len(actions)
        return self.outcome if is_recorded else self.judge(action, returned)

    def _goes_on_in_time(self, allowance: Allowance) -> bool:
        if heartbeat.shared:
            heartbeat.at(self.states[-1])
        return not allowance.is_late()
