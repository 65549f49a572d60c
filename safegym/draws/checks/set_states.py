"""Checks for envs whose state is set at reset."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.draws.checks.trials import Trial, check_noise_differs, is_over, run_trial, trial_step
from safegym.errors import ArgumentError
from safegym.introspection.copies import copy_env
from safegym.problem.steps import Step
from safegym.simulators.adapters import MUJOCO
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import same
from safegym.utils.classes import package_of
from safegym.utils.validation import Array, show_state

_STEPS = 2
_HISTORY_TRIALS = 40
_FALSE_REFUSAL = 1e-6
_EFFECT_STATES, _EFFECT_COORDINATES = 6, 12
# An env that no seed fixes has its history tried, which takes longer than the trials of effect and drift.
MAX_EFFECT_STEPS = _EFFECT_STATES + _EFFECT_COORDINATES + 3
MAX_STEPS = 12 * _STEPS + 2 * _HISTORY_TRIALS + 4


def check_states(live: LiveEnvs, rng: np.random.Generator) -> tuple[Array, list[Any]]:
    """Check that states are drawn afresh and read back. Returns some, and what the policy sees at them."""
    problem, single = live.problem, live.single
    drawn, again = (problem.draw_states(rng, 256) for _ in range(2))
    if np.array_equal(drawn, again) and len(np.unique(drawn, axis=0)) > 1:
        raise ArgumentError("The states function returns the same states each time. Draw them from its rng argument.")
    if problem.adapter and len(flat_state(problem.adapter.get_state(single.base))) != problem.dimension:
        raise ArgumentError(
            f"get_state() gives {problem.dimension} numbers, which the adapter of {type(single.base).__name__} cannot "
            "set. To limit an action or a value in info, leave get_state() out, and pass unsafe= as well."
        )
    # The extremes show an env that clips or wraps what it is given.
    states = np.concatenate([drawn[np.ravel([drawn.argmin(axis=0), drawn.argmax(axis=0)], order="F")][:16], drawn[:4]])
    observations = []
    for state in states:
        live.activity.at(state)
        step = single.reset(draw_seed(rng), state)
        live.check_reached(state[None], step.state[None])
        observations.append(copy.deepcopy(live.seen(single, step)))
    if problem.adapter:
        _check_adapter(live, draw_seed(rng), states)
    return states, observations


def check_starts(live: LiveEnvs, rng: np.random.Generator) -> None:
    """Check that whole episodes really begin at the states that are given."""
    states, observations = check_states(live, rng)
    if not live.exclusive:
        action = live.act(observations[-1:], None)[0][0]
        check_effect(live, draw_seed(rng), states, action)


def _check_adapter(live: LiveEnvs, seed: int, states: Array) -> None:
    adapter, base = live.problem.adapter, live.single.base
    assert adapter is not None
    expected = flat_state(base.reset(seed=seed)[0])
    observed = adapter.set_state(base, flat_state(adapter.get_state(base)))
    # MuJoCo's reset leaves the contact forces at 0, where a running env and the adapter give them.
    compared = expected != 0 if adapter == MUJOCO else slice(None)
    observed = np.empty(0) if observed is None else flat_state(observed)
    if observed.shape != expected.shape or not same(observed[compared], expected[compared], 1e-5):
        raise ArgumentError(
            f"The adapter's observation is not the one that {type(base).__name__}.reset returns for the same state. "
            "Use safegym.register_adapter with a set_state that returns the env's own observation."
        )
    space = base.observation_space
    for state in states if isinstance(space, gym.spaces.Box) else ():
        if not space.contains(np.asarray(adapter.set_state(base, state.copy()), dtype=space.dtype)):
            raise ArgumentError(
                f"The state {show_state(state)} lies outside {space}, the range of {type(base).__name__}, which "
                "may clip it. Shrink the safe set to that range."
            )


def check_steps(live: LiveEnvs, rng: np.random.Generator, states: Array) -> tuple[list[Trial], bool, bool]:
    """Check that draws are independent. Returns the trials, whether a seed fixes them, and whether they vary."""
    # A server is never taken to repeat itself: a draw that failed there could not be made again.
    trials, reproducible, varied = [], not live.exclusive, False
    for state in states[-2:]:
        first = run_trial(live, draw_seed(rng), state, _STEPS)
        trials.append(first)
        for history in states[:2]:
            trials.append(run_trial(live, draw_seed(rng), history, _STEPS))
            reproducible &= same(first.path, run_trial(live, first.seed, state, _STEPS).path)
        other = run_trial(live, draw_seed(rng), state, _STEPS)
        trials.append(other)
        check_noise_differs(first.positions, other.positions)
        varied |= not same(first.path, other.path)
    if reproducible:
        check_effect(live, draw_seed(rng), states, trials[0].steps[1].action)
    else:
        _check_history(live, rng, states)
    return trials, reproducible, varied


def check_effect(live: LiveEnvs, seed: int, states: Array, action: Any) -> None:
    """Refuse a state that reads back but that the next step does not start from."""
    single, adapter = live.single, live.problem.adapter

    def step_on() -> Step:
        live.noise.seed_all(single.env, seed + 1)
        return trial_step(live, single, action)

    def successor(state: Array) -> Step:
        live.activity.at(state)
        live.noise.seed_all(single.env, seed)
        single.reset(seed, state)
        return step_on()

    def running_differs() -> bool:
        """Whether a state that the env came to by itself leads elsewhere than the same state when it is set."""
        reached = successor(distinct[0])
        if is_over(reached) or not live.problem.rule.safe_set.holds_one(reached.state):
            return False
        return not same(step_on().state, successor(reached.state).state)

    distinct = np.array(list({state.tobytes(): state for state in states[::-1]}.values()))[:_EFFECT_STATES]
    if len(distinct) < 2 or (adapter and package_of(adapter.set_state) == "safegym"):
        return
    first = successor(distinct[0]).state
    idle = None
    if all(same(first, successor(state).state) for state in distinct[1:]):
        # Some systems do forget their state at every step. Nobody writes an adapter for one.
        idle = "The state" if adapter or running_differs() else None
    elif live.problem.dimension > 1:
        for coordinate in range(min(live.problem.dimension, _EFFECT_COORDINATES)):
            moved = distinct[0].copy()
            moved[coordinate] = states[np.abs(states[:, coordinate] - moved[coordinate]).argmax(), coordinate]
            tried = moved[coordinate] != distinct[0, coordinate] and live.problem.rule.safe_set.holds_one(moved)
            if tried and same(first, successor(moved).state):
                idle = f"The coordinate {live.problem.state_names[coordinate]}" if running_differs() else None
                break
    if idle:
        raise ArgumentError(
            f"{idle} reads back after it is set, but has no effect on the next step of {live.problem.identity['id']}. "
            "What is set is a copy that step() never reads. Set the variable that it does read, or use Episodes."
        )


def _history_error(live: LiveEnvs, evidence: str) -> ArgumentError:
    return ArgumentError(
        f"A step of {live.problem.identity['id']} depends on what came before the reset: {evidence}. Something "
        "hidden survives reset in the env or a wrapper, or drifts. Clear it in reset, or make it part of the state."
    )


def _check_history(live: LiveEnvs, rng: np.random.Generator, states: Array) -> None:
    """Tell hidden state from noise that no seed reaches."""
    from scipy import stats  # slow to import, and seldom needed

    state, seed = states[-1], draw_seed(rng)
    try:
        twins = [] if live.copy_obstacle else [copy_env(live.single), copy_env(live.single)]
    except Exception:  # it cannot be copied, so the trials below must do
        twins = []
    if twins and same(*(run_trial(live, seed, state, _STEPS, twin).path for twin in twins)):
        raise _history_error(live, "one state and seed gave different successors after different episodes")
    histories = rng.permutation(np.arange(_HISTORY_TRIALS) % 2)
    successors = np.empty((_HISTORY_TRIALS, live.problem.dimension))
    for trial, history in enumerate(histories):
        run_trial(live, draw_seed(rng), states[history], 1)
        successors[trial] = np.nan_to_num(run_trial(live, draw_seed(rng), state, 1).path[-1])
    splits = {
        "on the episode before": histories == 1,
        "on how many came before": np.arange(_HISTORY_TRIALS) < _HISTORY_TRIALS / 2,
    }
    for name, split in splits.items():
        shift = np.abs(np.median(successors[split], axis=0) - np.median(successors[~split], axis=0))
        matters = shift > (0 if live.tolerance is None else live.tolerance)
        if matters.any():
            chance = stats.mannwhitneyu(successors[split][:, matters], successors[~split][:, matters]).pvalue.min()
            if chance * matters.sum() < _FALSE_REFUSAL:
                raise _history_error(live, f"its successor depends {name} (p = {chance:.0e})")
