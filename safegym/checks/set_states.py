"""Checks for envs whose state is set at reset."""

import contextlib
import copy
import dataclasses

import gymnasium as gym
import numpy as np

from safegym.checks.trials import Prober, same
from safegym.environment.copying import copy_env
from safegym.environment.layers import flat_state
from safegym.errors import ArgumentError, SafeGymError
from safegym.helpers.objects import package_of
from safegym.helpers.validation import Array, show_state
from safegym.sampling.by_vector import VectorSimulator, has_vector_twin
from safegym.sampling.chunks import Chunk, Route
from safegym.sampling.problem import States, blaming

_STEPS = 2
_HISTORY_TRIALS = 40
_FALSE_REFUSAL = 1e-6
_VECTOR_DRAWS = 8
MAX_STEPS = 12 * _STEPS + 2 * _HISTORY_TRIALS + 4 + 2 * _VECTOR_DRAWS


def is_vouched_for(prober: Prober) -> bool:
    """Whether the vector env's own class declares that a step depends on its state, action and seed alone."""
    loop = prober.loop
    with contextlib.suppress(Exception):
        if loop.recipe.sets_states and has_vector_twin(loop):
            kind = type(VectorSimulator(loop, Route("vector")).vector_env(1))
            return bool(vars(kind).get("pure")) and package_of(kind) == package_of(type(loop.lane.tap.env))
    return False


def check_states(prober: Prober) -> Array:
    """Check that states are drawn afresh and take effect, and check the policy on them. No step is spent."""
    loop = prober.loop
    drawn, again = (loop.recipe.draw_states(prober.rng, 256) for _ in range(2))
    if np.array_equal(drawn, again) and len(np.unique(drawn, axis=0)) > 1:
        raise ArgumentError("The states function returns the same states each time. Draw them from its rng argument.")
    if drawn.shape[1] != loop.dimension:
        raise ArgumentError(f"The states function gives {drawn.shape[1]} coordinates: give the env's {loop.dimension}.")
    # The extremes show an env that clips or wraps what it is given.
    states = np.concatenate([drawn[np.ravel([drawn.argmin(axis=0), drawn.argmax(axis=0)], order="F")][:16], drawn[:4]])
    observations = []
    for state in states:
        with blaming(lambda state=state: f"in a reset to the state {show_state(state)}"):  # type: ignore[misc]
            observations.append(copy.deepcopy(loop.lane.reset(prober.seed(), state)))
        loop.check_reached(state[None], loop.lane.state()[None])
    if loop.recipe.adapter:
        _check_adapter(prober, states)
    prober.findings.append("The state takes effect at reset.")
    prober.check_policy(observations)
    return states


def _check_adapter(prober: Prober, states: Array) -> None:
    adapter, base = prober.loop.recipe.adapter, prober.loop.lane.tap.env
    assert adapter is not None
    expected = flat_state(base.reset(seed=prober.seed())[0])
    observed = adapter.set_state(base, flat_state(adapter.get_state(base)))
    if observed is None or not same(flat_state(observed), expected, 1e-5):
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


def check_steps(prober: Prober, states: Array) -> tuple[bool, bool]:
    """Check that draws are independent. Returns whether a seed fixes them, and whether they were seen to vary."""
    # A server is never taken to repeat itself: a draw that failed there could not be made again.
    reproducible, varied = not prober.loop.exclusive, False
    for state in states[-2:]:
        seed = prober.seed()
        first = prober.trial(seed, state, _STEPS)
        for history in states[:2]:
            prober.trial(prober.seed(), history, _STEPS)
            reproducible &= same(first.path, prober.trial(seed, state, _STEPS).path)
        other = prober.trial(prober.seed(), state, _STEPS)
        prober.check_noise_differs(first.positions, other.positions)
        varied |= not same(first.path, other.path)
    if reproducible:
        prober.findings.append("A draw is fixed by its state and seed, whatever came before it.")
    else:
        _check_history(prober, states)
        prober.findings.append(
            "No seed fixes this env's noise, so runs will differ. Draws showed no dependence on earlier ones."
        )
    return reproducible, varied


def _history_error(prober: Prober, evidence: str) -> ArgumentError:
    return ArgumentError(
        f"A step of {prober.loop.recipe.identity['id']} depends on what came before the reset: {evidence}. Something "
        "hidden survives reset in the env or a wrapper. Clear it in reset, or make it part of the state."
    )


def _check_history(prober: Prober, states: Array) -> None:
    """Tell hidden state from noise that no seed reaches."""
    from scipy import stats  # slow to import, and seldom needed

    loop, state, seed = prober.loop, states[-1], prober.seed()
    try:
        twins = [copy_env(loop.lane) for _ in range(2 if loop.may_copy else 0)]
    except Exception:
        twins = []
    if twins and same(*(prober.trial(seed, state, _STEPS, twin).path for twin in twins)):
        raise _history_error(prober, "one state and seed gave different successors after different episodes")
    histories = prober.rng.permutation(np.arange(_HISTORY_TRIALS) % 2)
    successors = np.empty((_HISTORY_TRIALS, loop.dimension))
    for trial, history in enumerate(histories):
        prober.trial(prober.seed(), states[history], 1)
        successors[trial] = np.nan_to_num(prober.trial(prober.seed(), state, 1).path[-1])
    splits = {
        "on the episode before": histories == 1,
        "on how many came before": np.arange(_HISTORY_TRIALS) < _HISTORY_TRIALS / 2,
    }
    for name, split in splits.items():
        shift = np.abs(np.median(successors[split], axis=0) - np.median(successors[~split], axis=0))
        matters = shift > (0 if loop.tolerance is None else loop.tolerance)
        if matters.any():
            chance = stats.mannwhitneyu(successors[split][:, matters], successors[~split][:, matters]).pvalue.min()
            if chance * matters.sum() < _FALSE_REFUSAL:
                raise _history_error(prober, f"its successor depends {name} (p = {chance:.0e})")


def vector_agrees(prober: Prober, states: Array, varied: bool) -> bool:
    """Whether a native vector env takes states and behaves as the single env does. If not, it is not used."""
    loop = prober.loop
    try:
        if not has_vector_twin(loop):
            return False
    except Exception:
        return False
    for state in states[-2:]:
        simulator = VectorSimulator(loop, Route("vector"))
        simulator.recipe = dataclasses.replace(loop.recipe, horizon=1, states=_only(state))
        try:
            batch = simulator.sample(Chunk(0, "check", 0, 1, _VECTOR_DRAWS), prober.rng, prober.rng)
        except SafeGymError:
            return False
        prober.steps += batch.steps
        successors = batch.successors[0]
        single = next(path[1] for path in reversed(prober.paths) if same(path[0], state, loop.tolerance))
        if not prober.noise_sources and not same(successors, np.broadcast_to(single, successors.shape), 1e-6):
            return False
        # Sub-envs that share one noise would give the draws of a state a single successor.
        if varied and prober.noise_sources - _policy_sources(prober) and (successors == successors[0]).all():
            return False
    return True


def _only(state: Array) -> States:
    return lambda rng, count: state[None]


def _policy_sources(prober: Prober) -> set[str]:
    return set(prober.generators(None)) if prober.loop.recipe.policy.deterministic is False else set()
