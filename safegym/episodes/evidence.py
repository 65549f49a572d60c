"""What the episodes of one route have shown of their own independence, and the words for it."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from safegym.episodes import independence
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import ReplayResult
from safegym.errors import ArgumentError
from safegym.introspection.carried import CarriedState, shown
from safegym.policies.sb3.zoo import gap_to_the_record
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.utils.validation import Array

_COMPARED_RETURNS = 1000
_MAKE_INDEPENDENT = (
    "Draw each episode's scenario at random from the env's np_random, clear all history in reset, and freeze whatever "
    "learns, anneals or wears."
)


class Evidence:
    """It starts empty with each route.

    Attributes:
        fixed_noise: The generators that every reset seeds with the same value.
        carried_state: The env's attributes that differ after two identical resets.
        replayed: What the latest replay found.
        policy_carries: Whether the policy acted otherwise in a replay, and was seen to keep values.
    """

    def __init__(self, slots: int, fixed_noise: list[str]) -> None:
        self.fixed_noise = fixed_noise
        self.repeats = independence.Repeats(slots)
        self.carried_state = CarriedState()
        self.replayed: ReplayResult | None = None
        self.policy_carries = False
        self.n_episodes = 0
        self._pattern: independence.Pattern | None = None
        self._failed = [np.empty(0, dtype=bool)]
        self._returns: list[float] = []  # NaN where the env did not end the episode

    def add_outcomes(self, records: EpisodeRecords) -> None:
        """Keep which of some more episodes failed, and the first returns."""
        self.n_episodes += len(records)
        endings = records.endings[: records.whole]  # those that finished after a cut are the short ones
        self._failed.append(episode_failed(endings[~episode_unknown(endings)]))
        if records.trace and len(self._returns) < _COMPARED_RETURNS:
            self._returns += np.where(records.trace.flags.any(axis=1), records.returns, np.nan).tolist()

    def add_replay(self, replayed: ReplayResult) -> None:
        """Keep what a replay found. A policy that departed in an earlier one is not forgotten."""
        self.policy_carries |= replayed.policy_changed
        if self.replayed and replayed.policy_step is None:
            replayed = dataclasses.replace(replayed, policy_step=self.replayed.policy_step)
        self.replayed = replayed

    @property
    def failed(self) -> Array:
        """Whether each episode with a known outcome failed."""
        return np.concatenate(self._failed)

    @property
    def replays_agree(self) -> bool:
        """Whether episodes were replayed, and the env did as it had done."""
        return self.replayed is not None and self.replayed.env_step is None

    @property
    def replays_differ(self) -> bool:
        """Whether the env did otherwise in a replay."""
        return self.replayed is not None and self.replayed.env_step is not None

    @property
    def carried(self) -> list[str]:
        """The attributes that the env carries from one episode to the next."""
        return self.carried_state.paths(env_has_noise=not self.replays_agree)

    @property
    def _dependence(self) -> str | None:
        """How an episode was seen to depend on earlier ones, in words."""
        if self.replayed is None or self.replayed.env_step is None:
            return None
        where = self.replayed.departure
        if self.carried:
            return f"{where} The env carries {shown(self.carried)} through a reset."
        return where if self.replayed.repeats_itself else None

    def refuse_repeats(self) -> None:
        """Refuse envs or slots that repeat each other's episodes, or their own."""
        if fault := self.repeats.fault():
            raise ArgumentError(
                f"{fault}, so its episodes repeat and are not independent. Give each env or slot a seed of its own, "
                "and let every reset draw a new start; or use one env, with no copies, workers or earlier run_dir."
            )

    @property
    def is_dependent(self) -> bool:
        """Whether failures have a pattern, or a replay differed and a value was seen to be carried over."""
        env_carries = self.replays_differ and bool(self.carried)
        return self._pattern is not None or env_carries or self.policy_carries

    def refuse_patterns(self, lags: Iterable[int], independent: bool) -> None:
        """Refuse episodes that one fixed noise makes alike, or whose failures plainly drift, cluster or cycle."""
        if self.fixed_noise and self.repeats.all_alike:
            raise ArgumentError(
                f"The noise from {self.fixed_noise[0]} repeats in every episode, because it is reseeded with a fixed "
                "value. Seed it only from the seed given to reset, or draw from the env's np_random."
            )
        self._pattern = independence.pattern_in(self.failed, lags)
        if self._pattern and not independent and (self._dependence or self._pattern.chance < independence.REFUSED):
            raise ArgumentError(
                f"{self._pattern.text} So episodes depend on earlier ones, and no one rate describes them. "
                f"{_MAKE_INDEPENDENT}"
            )

    def doubts(self, origin: Mapping[str, Any]) -> list[str]:
        """Reasons not to rely on the statements. The policy's `origin` may name a record of returns to compare with."""
        found = []
        if self._dependence:
            found.append(
                f"An episode depends on those before it. {self._dependence} These are the plain loop's counts, but "
                f"the bounds assume independent episodes. {_MAKE_INDEPENDENT}"
            )
        if self.policy_carries:
            found.append(
                "An episode depends on those before it. The policy keeps values from one episode to the next, and in a "
                "replay it acted otherwise. Give it a reset() that clears them."
            )
        if self._pattern:
            found.append(
                f"{self._pattern.text} The statements assume that episodes are independent and alike, so do not rely "
                f"on them. {_MAKE_INDEPENDENT}"
            )
        whole = [value for value in self._returns if not math.isnan(value)]
        if len(whole) > 0.9 * len(self._returns) and (gap := gap_to_the_record(origin, whole)):
            found.append(gap)
        if self.fixed_noise:
            found.append(
                f"The noise from {self.fixed_noise[0]} is the same in every episode, because it is reseeded with a "
                "fixed value. The result is about that one sequence of noise, and the policy may fail on another."
            )
        return found

    def replay_caution(self, several_envs: bool) -> str | None:
        """What a replay could not confirm, where that may be harmless."""
        if self.replayed is None or self._dependence or self.policy_carries:
            return None
        if self.replays_differ:
            caution = (
                "No seed brings an episode of this env back. That is harmless if it has noise of its own. If an "
                "episode depends on earlier ones, the bounds do not hold."
            )
            if several_envs:
                caution += (
                    " Could not verify that copies of the env are independent. Pass copies=1 and no workers if unsure."
                )
            return caution
        if self.replayed.policy_step is not None:
            return (
                "The policy did not repeat its actions in a replay. That is harmless if it has noise of its own. If it "
                "remembers earlier episodes, they are not independent: give it a reset()."
            )
        return None
