"""Signs that a safe set is in other units than the state that it is applied to."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from safegym.problem.names import listed
from safegym.problem.steps import Step
from safegym.simulators.batched import BatchedEnv
from safegym.simulators.layers import env_attribute, system_wrappers
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state, numbers_of
from safegym.utils.arrays import same
from safegym.utils.classes import package_of
from safegym.utils.validation import MAX_DIMENSION, Array, show_state

_FAR = 30  # times the largest value seen, or 1


def state_beside_observation(live: LiveEnvs, step: Step) -> str:
    """A state with its names, and what the policy sees at it."""
    named = listed([f"{name} = {value:.4g}" for name, value in zip(live.problem.state_names, step.state, strict=True)])
    seen = flat_state(step.obs)
    observation = show_state(seen) if len(seen) <= MAX_DIMENSION else f"{len(seen):,} numbers"
    return f"After a reset the state is: {named}. The policy observes {observation}."


def unit_warnings(live: LiveEnvs, seed: int, seen: Sequence[Array]) -> list[str]:
    """What to tell the user before sampling. `seen` holds the states of the trials."""
    problem, safe_set = live.problem, live.problem.rule.safe_set
    if safe_set.bounds is None or safe_set == env_attribute(live.first.env, "safe_set"):
        return []
    if isinstance(live.first, BatchedEnv):
        wrappers = [] if callable(problem.features) else live.first.wrapper_names()
        warning = f"In a batched env the safe set is about the observation, which {listed(wrappers)} may change."
        return [f"{warning} Check its units."] if wrappers else []
    single, found = live.single, []
    with live.noise.borrowed():
        step = single.reset(seed)
    inner, outer = numbers_of(single.tap.last[0]), numbers_of(step.obs)
    # Our own sensor noise keeps the units, and a wrapper with get_state() has said what the state is.
    wrappers = [type(layer).__name__ for layer in system_wrappers(single.env) if package_of(type(layer)) != "safegym"]
    declared = single.reader.owner not in (None, single.base) or callable(problem.features)
    if wrappers and not declared and not (same(inner, outer) and _spaces_agree(live)):
        found.append(
            f"The safe set is about the state beneath the wrappers ({listed(wrappers)}), and they change the "
            f"observation. {state_beside_observation(live, step)} If the set is in the policy's units, pass "
            "features=lambda obs, info: obs."
        )
    if not problem.sets_states:
        found += _far_faces(live, np.vstack([step.state, *seen]), same(inner, step.state, 1e-6))
    return found


def _spaces_agree(live: LiveEnvs) -> bool:
    """A wrapper that scales leaves an observation of 0 as it is, but not the space."""
    return bool(live.single.env.observation_space == live.single.base.observation_space)


def _far_faces(live: LiveEnvs, seen: Array, is_observation: bool) -> list[str]:
    bounds, space = live.problem.rule.safe_set.bounds, live.single.base.observation_space
    assert bounds is not None
    seen = np.nan_to_num(seen, posinf=0, neginf=0)
    reach = _FAR * np.maximum(1, np.abs(seen).max(axis=0))
    least, most = -reach, reach
    if is_observation and isinstance(space, gym.spaces.Box):
        low, high = (np.clip(edge.ravel().astype(float), -1e30, 1e30) for edge in (space.low, space.high))
        least, most = np.maximum(least, low - 2 * (high - low)), np.minimum(most, high + 2 * (high - low))
    far = [
        f"{name} is bounded at {face:.4g} and was seen from {values.min():.4g} to {values.max():.4g}"
        for faces in bounds
        for name, face, values, lowest, highest in zip(
            live.problem.state_names, faces, seen.T, least, most, strict=True
        )
        if np.isfinite(face) and not lowest <= face <= highest
    ]
    if not far:
        return []
    return [
        f"A face of the safe set lies far beyond every state seen: {'; '.join(far[:3])}. Check that the set is in the "
        "units of the state; an env may normalise it. For a side with no limit, use None or infinity."
    ]
