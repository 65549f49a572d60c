"""Short seeded trials, which the checks are made of."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.generators import positions, stream_of
from safegym.problem.steps import Step
from safegym.simulators.identity import Change
from safegym.simulators.live import LiveEnvs
from safegym.simulators.single import SingleEnv
from safegym.utils.validation import Array


@dataclass(frozen=True)
class Trial:
    """A few steps under the policy, with every generator seeded."""

    seed: int
    steps: list[Step]  # the reset, then each step
    observations: list[Any]  # what the policy saw after a step
    drawn_from: frozenset[str]  # the generators that the steps advanced
    positions: dict[str, object]  # where the generators that the trial touched ended up
    changed: frozenset[Change]  # the env's attributes that were not as they had been given

    @property
    def path(self) -> Array:
        """The states, from the start on."""
        return np.array([step.state for step in self.steps])


def is_over(step: Step) -> bool:
    """Whether the env cannot be stepped on."""
    return bool(step.terminated or step.truncated or np.isnan(step.state).any())


def trial_step(live: LiveEnvs, single: SingleEnv, action: Any) -> Step:
    """Take a step that counts toward the cost of the checks."""
    live.trial_steps += 1
    return single.step(copy.copy(action))


def go_on(live: LiveEnvs, single: SingleEnv, step: Step, count: int) -> tuple[list[Step], list[Any]]:
    """Run the policy from the single's latest step, for at most `count` more. Returns them, and what it saw."""
    steps: list[Step] = []
    observations, memory = [copy.deepcopy(live.seen(single, step))], None
    while len(steps) < count:
        live.activity.at(step.state)
        actions, memory = live.act([copy.deepcopy(observations[-1])], memory)
        step = trial_step(live, single, actions[0])
        live.problem.rule.ending(step)  # a condition that cannot be evaluated is refused here, before sampling
        step.obs = copy.deepcopy(step.obs)
        steps.append(step)
        if is_over(step):
            break
        observations.append(copy.deepcopy(live.seen(single, step)))
    return steps, observations[1:]


def run_trial(live: LiveEnvs, seed: int, state: Array | None, count: int, single: SingleEnv | None = None) -> Trial:
    """Reset, at `state` if it is given, and take up to `count` steps."""
    single = single or live.single
    live.noise.seed_all(single.env, seed)
    seeded = positions(live.noise.generators(single.env))
    live.activity.at(np.empty(0) if state is None else state)
    start = single.reset(seed, state)
    start.obs = copy.deepcopy(start.obs)
    begun, changed = positions(live.noise.generators(single.env)), live.changed_attributes()
    steps, observations = go_on(live, single, start, count)
    generators = live.noise.generators(single.env)
    ended = positions(generators)
    drawn_from = frozenset(name for name in ended if ended[name] != begun.get(name))
    _check_streams_differ({name: generator for name, generator in generators.items() if name in drawn_from})
    touched = {name: at for name, at in ended.items() if at != seeded.get(name)}
    return Trial(
        seed, [start, *steps], observations, drawn_from, touched, frozenset(changed | live.changed_attributes())
    )


def _check_streams_differ(generators: dict[str, Any]) -> None:
    owners: dict[object, str] = {}
    for name, generator in generators.items():
        twin = owners.setdefault(stream_of(generator), name)
        if twin != name:
            raise ArgumentError(
                f"{twin} and {name} draw the same numbers, because they get the same seed, so their noises may "
                "cancel. Let both use the env's np_random, or seed one with np_random.spawn(1)[0]."
            )


def repeating_generators(first: dict[str, object], second: dict[str, object]) -> list[str]:
    """The generators that end at one place from two seeds: something reseeds them with a constant."""
    return [name for name in first if first[name] == second.get(name)]


def check_noise_differs(first: dict[str, object], second: dict[str, object]) -> None:
    """Refuse any of the `repeating_generators`."""
    for name in repeating_generators(first, second):
        raise ArgumentError(
            f"The noise from {name} repeats in every draw, because it is reseeded with a fixed value. "
            "Seed it only from the seed given to reset, or draw from the env's np_random."
        )
