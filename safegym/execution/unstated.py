"""What a failure is where nobody has said: the env's known condition, or an error that shows what there is."""

import dataclasses
from typing import Any

import numpy as np

from safegym.episodes.batched_slots import BatchedSlots
from safegym.episodes.loop import Allowance, Slots, run_episodes
from safegym.episodes.separate_slots import SeparateSlots
from safegym.episodes.tasks import work_for
from safegym.errors import ArgumentError
from safegym.helpers.heartbeat import naming_the_state_on_error
from safegym.problem.conditions import Condition
from safegym.problem.names import listed
from safegym.problem.rule import GOES_ON, TRUNCATED
from safegym.problem.steps import Step
from safegym.sampling.live import LiveProblem
from safegym.simulators.batched import BatchedEnv, sub_envs
from safegym.simulators.known_failures import COST, known_condition
from safegym.simulators.layers import layers, system_wrappers

_TRIAL_STEPS = 300


def adopt_known_condition(live: LiveProblem) -> str:
    """Give a problem with no stated failure the known one, and return whose it is."""
    problem, simulator = live.problem, live.simulator
    base = layers(next(iter(sub_envs(simulator.env)), simulator.env))[-1]
    known = known_condition(base)
    if isinstance(simulator, BatchedEnv) and simulator.wrapper_names():
        known = None  # nothing can watch that those wrappers pass the reward and the flags on
    condition = Condition.of(known or _condition_from_a_trial(live)).on(problem.names)
    vouched = tuple(sorted(condition.sources)) if known and system_wrappers(simulator.env) else ()
    rule = dataclasses.replace(problem.rule, unsafe=(condition,))
    live.problem = dataclasses.replace(problem, rule=rule, vouched_fields=vouched)
    if not live.batched:
        live.handle.vouched_fields = vouched
    return problem.identity["class"] if known else "an env that reports a cost"


def _condition_from_a_trial(live: LiveProblem) -> str:
    """The condition for an env that reports a cost. For any other, an error that shows what an episode offers."""
    simulator = live.simulator
    allowance = Allowance(_TRIAL_STEPS * simulator.size)
    info: dict[str, Any] = {}
    rewards: list[float] = []

    def note(_: object, step: Step) -> None:
        if step.action is not None:
            one = step.row(0) if step.batched else step
            info.update(one.info)
            rewards.append(float(np.sum(one.reward)))
        if "cost" in info:
            allowance.limit = 0

    work = work_for(live, np.zeros(1, dtype=int), None, on_step=note)
    with live.noise.borrowed(), naming_the_state_on_error():
        live.noise.seed_all(simulator.env, 0)
        slots: Slots
        if isinstance(simulator, BatchedEnv):
            simulator.start_over(0)
            slots = BatchedSlots(work, simulator, simulator.masks)
        else:
            slots = SeparateSlots(work, [simulator])
        episode = run_episodes(slots, allowance)
    if allowance.interrupted:
        raise KeyboardInterrupt
    live.trial_steps += allowance.steps
    if "cost" in info:
        return COST
    ended = {GOES_ON: "was still going", TRUNCATED: "was truncated"}.get(episode.endings[0], "terminated")
    flags = [key for key, value in info.items() if isinstance(value, bool | np.bool_)]
    # Only the user knows whether a flag or a termination is the goal or the failure, so none is offered as either.
    of_flags = f" Of those, {listed(flags)} may mark a failure or a success." if flags else ""
    raise ArgumentError(
        f"Nothing says what a failure of {live.problem.identity['id']} is. A trial episode {ended} after "
        f"{len(rewards)} steps, with rewards from {min(rewards, default=0):.3g} to {max(rewards, default=0):.3g}. Its "
        f"state is: {listed(live.problem.state_names)}. The keys of its info are: {listed(list(info))}.{of_flags} "
        "State a failure as unsafe= (--unsafe), in terms such as info.NAME, abs(obs[0]) > 1 or terminated; or the "
        "goal as success= (--success); or give a safe_set (--safe-set)."
    )
