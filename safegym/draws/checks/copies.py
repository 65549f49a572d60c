"""Whether other envs may stand in for the one that was given: its copies, its siblings and its vector twin.

Each function returns why not, or None if they may. The reason goes into the certificate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import numpy as np

from safegym.draws.by_vector import reset_to, vector_step
from safegym.draws.checks.trials import Trial, go_on, is_over, run_trial, trial_step
from safegym.introspection.copies import copy_env
from safegym.introspection.generators import restoring
from safegym.problem.steps import Step
from safegym.simulators.layers import system_wrappers
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state
from safegym.simulators.twin import why_another_system
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import same
from safegym.utils.validation import Array

_STEPS, _VECTOR_STATES, _VECTOR_DRAWS = 2, 8, 8
MAX_STEPS = 3 * _STEPS
MAX_VECTOR_STEPS = 2 * _STEPS * _VECTOR_STATES + _VECTOR_DRAWS

P = ParamSpec("P")


def _error_is_a_reason(check: Callable[P, str | None]) -> Callable[P, str | None]:
    """A stand-in that raises is not used. The given env has already passed the same calls."""

    @functools.wraps(check)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> str | None:
        try:
            return check(*arguments, **keywords)
        except Exception as error:
            return f"trying that raised {type(error).__name__} ({str(error).partition(' at 0x')[0]:.160})"

    return checked


def _numbers(steps: Sequence[Step]) -> Array:
    rows = [[*step.state.ravel(), *flat_state(step.obs), *np.ravel([step.reward, step.terminated])] for step in steps]
    return np.concatenate(rows)


@_error_is_a_reason
def why_not_copies(live: LiveEnvs, rng: np.random.Generator) -> str | None:
    """A copy made in mid-episode must go on exactly as the original does, and apart from it."""
    if live.copy_obstacle:
        return live.copy_obstacle
    single = live.single
    step = go_on(live, single, single.reset(draw_seed(rng)), _STEPS)[0][-1]
    if is_over(step):
        step = single.reset(draw_seed(rng))
    twin, twins_step = copy_env(single), copy_env(step)
    # The original goes first and is then reset, so a copy that shares anything with it starts elsewhere.
    with restoring(live.noise.generators(single.env).values()):
        expected = _numbers(go_on(live, single, step, _STEPS)[0])
        single.reset(draw_seed(rng))
    faithful = same(_numbers(go_on(live, twin, twins_step, _STEPS)[0]), expected)
    return None if faithful else "a copy did not go on as the original did"


@_error_is_a_reason
def why_not_siblings(live: LiveEnvs, rng: np.random.Generator) -> str | None:
    """Two envs from the user's function must run side by side, and not drive one simulator."""
    if live.second_env_obstacle:
        return live.second_env_obstacle
    first, second = live.singles(2)
    seed, outcomes = draw_seed(rng), []
    for disturbed in (False, True):
        live.noise.seed_all(first.env, seed)
        step = first.reset(seed)
        steps: list[Any] = []
        while len(steps) < _STEPS and not is_over(step):
            action = live.act([live.seen(first, step)], None)[0][0]
            if disturbed:
                with restoring(live.noise.generators(first.env).values()):
                    second.reset(draw_seed(rng))
                    trial_step(live, second, action)
            step = trial_step(live, first, action)
            steps.append(_numbers([step]))
        outcomes.append(np.concatenate(steps))
    return None if same(*outcomes) else "with a second env beside it, one seed gave the first another episode"


@_error_is_a_reason
def why_not_the_same_system(live: LiveEnvs) -> str | None:
    """The vector env must be registered for exactly this system, and show all that the problem reads."""
    problem = live.problem
    if system_wrappers(live.single.env):
        return "it lacks the env's wrappers"
    if "info" in problem.rule.sources or callable(problem.features) or live.policy.needs_masks:
        return "its info, its masks and your functions need a single env"
    if reason := live.second_env_obstacle or why_another_system(live.single.env):
        return reason
    live.vector_env(1)
    return None


def _twin_repeats(live: LiveEnvs, twin: Any, trial: Trial) -> bool:
    for expected in trial.steps[1:]:
        live.trial_steps += 1
        if not same(_numbers([vector_step(live, twin, np.array([expected.action]))]), _numbers([expected]), 1e-6):
            return False
    return True


@_error_is_a_reason
def why_not_vector(live: LiveEnvs, rng: np.random.Generator, states: Array) -> str | None:
    """From one state, seed and actions, the vector env must do just what the single env does, noise and all."""
    for state in states[np.linspace(0, len(states) - 1, _VECTOR_STATES).astype(int)]:
        trial = run_trial(live, draw_seed(rng), state, _STEPS)
        reset_to(live, live.vector_env(1), state[None], trial.seed)
        if not _twin_repeats(live, live.vector_env(1), trial):
            return "from the same state, seed and actions it went elsewhere than the single env"
    twins = live.vector_env(_VECTOR_DRAWS)
    reset_to(live, twins, np.tile(state, (_VECTOR_DRAWS, 1)), draw_seed(rng))
    live.trial_steps += _VECTOR_DRAWS
    reached = vector_step(live, twins, np.array([trial.steps[1].action] * _VECTOR_DRAWS)).state
    noisy = any(path.startswith("env") for path in trial.drawn_from)
    if noisy and len(np.unique(reached, axis=0)) == 1:
        return "its sub-envs may share their noise"
    if not noisy and not same(reached, np.tile(trial.path[1], (_VECTOR_DRAWS, 1)), 1e-6):
        return "its sub-envs differ where the single env has no noise"
    return None
