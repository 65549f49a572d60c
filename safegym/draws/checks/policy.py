"""Checks of the policy alone. They spend no simulator step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safegym.draws.checks.trials import check_noise_differs
from safegym.errors import ArgumentError
from safegym.introspection.generators import positions
from safegym.policies.foreign import BatchFunctionPolicy
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import flat_state
from safegym.stats.seeds import draw_seed
from safegym.utils.arrays import same
from safegym.utils.validation import Array


@dataclass(frozen=True)
class PolicyFindings:
    """How a policy acts."""

    observations: Sequence[Any]  # those that it was tried on
    noise_sources: frozenset[str]
    changes_itself: bool  # its own attributes change as it acts


def check_policy(live: LiveEnvs, rng: np.random.Generator, observations: Sequence[Any]) -> PolicyFindings:
    """Refuse a policy whose memory or noise cannot be controlled."""
    policy, noise = live.policy, live.noise
    generators = noise.generators()

    def act(index: int, seed: int) -> tuple[Array, dict[str, object]]:
        noise.seed_all(None, seed)
        before = positions(generators)
        actions, _ = live.act([observations[index]], None)
        moved = {name: at for name, at in positions(generators).items() if at != before.get(name)}
        return flat_state(actions[0]), moved

    fingerprint, seeds = policy.fingerprint(), [draw_seed(rng) for _ in observations]
    actions, moved = zip(*(act(index, seed) for index, seed in enumerate(seeds)), strict=True)
    repeats = all(same(actions[index], act(index, seeds[index])[0]) for index in reversed(range(len(seeds))))
    changes_itself = policy.fingerprint() != fingerprint
    if not repeats:
        raise ArgumentError(
            f"The policy {policy} gave two actions for one observation and one seed, so it has hidden memory, drifts "
            "as it acts, or has noise that no seed reaches. Give a callable object a reset() method, or use "
            "safegym.PID; freeze what anneals; draw noise from np.random or a generator that the policy keeps."
        )
    check_noise_differs(moved[0], moved[1])
    if isinstance(policy, BatchFunctionPolicy):
        _check_batches(live, observations, None if any(moved) else actions)
    return PolicyFindings(observations, frozenset().union(*moved), changes_itself)


def _check_batches(live: LiveEnvs, observations: Sequence[Any], alone: Sequence[Array] | None) -> None:
    """Refuse a batched function whose rows affect each other. `alone` has its actions, if it has no noise."""

    def rows(batch: Sequence[Any]) -> Array:
        return np.array([flat_state(action) for action in live.act(batch, None)[0]])

    if alone is not None:
        fault = None if same(rows(observations), np.array(alone), 1e-4) else "depend on the other rows"
    else:
        apart = np.vstack([rows(observations[:1]) for _ in range(40)])
        varies = np.unique(apart, axis=0, return_counts=True)[1].max() <= 32
        fault = "share their noise" if varies and len(np.unique(rows([observations[0]] * 400), axis=0)) == 1 else None
    if fault:
        raise ArgumentError(f"In a batch, the actions of {live.policy} {fault}. Mend that, or leave out batched.")
