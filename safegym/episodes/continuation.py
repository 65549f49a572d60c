"""Whether another env can stand in for the one env of the plain loop: as a copy beside it, or as its successor."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from safegym.episodes.routes import EpisodeRoute
from safegym.episodes.seeding import prepare
from safegym.introspection.carried import CarriedState, CarriedValues, Snapshot, snapshot
from safegym.runtime.activity import NO_STATE
from safegym.simulators.batched import first_sub_env, sub_envs
from safegym.simulators.layers import stateful_layers
from safegym.simulators.live import LiveEnvs
from safegym.simulators.single import SingleEnv

_SEED = 0
_SPARE_RESETS = 50  # for those of the checks


def can_be_compared(live: LiveEnvs) -> bool:
    """Whether the env's attributes can be read, and extra resets cost little."""
    return not live.exclusive and (not live.batched or bool(sub_envs(live.first.env)))


def state_now(live: LiveEnvs) -> Snapshot:
    """What the first env and the wrappers that belong to the system hold."""
    return snapshot(stateful_layers(first_sub_env(live.first.env)))


def state_after_a_reset(live: LiveEnvs) -> Snapshot:
    """`state_now` after a reset whose noise is always the same."""
    if isinstance(live.first, SingleEnv):
        live.first.begin(_SEED)
    else:
        live.noise.seed_env(live.first.env, np.random.default_rng(_SEED))
        live.first.reset(_SEED)
    return state_now(live)


def carried_since(before: Snapshot, live: LiveEnvs) -> CarriedState:
    """What the env has carried through a reset since `state_after_a_reset` gave `before`."""
    return CarriedState.since(before, functools.partial(state_after_a_reset, live))


@dataclasses.dataclass(frozen=True)
class CatchUp:
    """The task of bringing a new env to where an earlier one left off. It takes no step.

    Resets move it through whatever follows the episodes. Then it gets the numbers that the earlier one carried, such
    as a count of its steps.

    Attributes:
        paths, values: What the earlier env carried. A folder of an older format has no values.
        episodes: How many episodes the earlier env ran.
    """

    route: EpisodeRoute
    first_seed: int
    paths: Sequence[str]
    values: CarriedValues | None
    episodes: int

    name = "catch-up"
    is_pinned = True

    def __call__(self, live: LiveEnvs) -> bool:
        """Whether the env got there."""
        with live.noise.borrowed(), live.activity.in_user_code():
            if isinstance(live.first, SingleEnv):
                prepare(live, live.first, self.route, self.first_seed)
            for resets in range(1, self.episodes + _SPARE_RESETS):
                live.activity.at(NO_STATE)
                state = state_after_a_reset(live)
                now = CarriedValues.of(state, self.paths)
                if self.values is None:
                    if resets >= self.episodes:
                        return True
                elif now.digest == self.values.digest != "" and (now == self.values or resets >= self.episodes):
                    self.values.restore_numbers(state)
                    return True
        return False
