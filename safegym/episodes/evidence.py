"""What the episodes of one route have shown of their own independence, and the words for it."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from safegym.episodes import independence
from safegym.episodes.chunks import ChunkResult
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import ReplayResult
from safegym.errors import ArgumentError
from safegym.introspection.carried import CarriedState, shown
from safegym.policies.sb3.zoo import gap_to_the_record
from safegym.problem.info_keys import KEY_REMEDY, looks_misspelt
from safegym.problem.rule import episode_failed, episode_unknown
from safegym.utils.validation import Array

_COMPARED_RETURNS = 1000
# A key of `info` that has not been there after this many episodes or steps is taken to be misspelt.
_EPISODES_FOR_A_KEY = 100
_STEPS_FOR_A_KEY = 20_000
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
        hides_steps: Whether a wrapper takes several steps of the env for one of its own.
        policy_carries: Whether the policy acted otherwise in a replay, and was seen to keep values.
    """

    def __init__(self, slots: int, fixed_noise: list[str]) -> None:
        self.fixed_noise = fixed_noise
        self.repeats = independence.Repeats(slots)
        self.carried_state = CarriedState()
        self.replayed: ReplayResult | None = None
        self.policy_carries = False
        self.n_episodes = 0
        self.n_failed = 0
        self.hides_steps = False
        self._steps = 0
        self._unseen_keys: set[str] | None = None
        self._lacked_key: str | None = None
        self._pattern: independence.Pattern | None = None
        self._failed = [np.empty(0, dtype=bool)]
        self._returns: list[float] = []  # NaN where the env did not end the episode

    def add_outcomes(self, records: EpisodeRecords) -> None:
        """Keep which of some more episodes failed, and the first returns."""
        self.n_episodes += len(records)
        endings = records.endings[: records.whole]  # those that finished after a cut are the short ones
        self._failed.append(episode_failed(endings[~episode_unknown(endings)]))
        self.n_failed += int(self._failed[-1].sum())
        if records.trace and len(self._returns) < _COMPARED_RETURNS:
            self._returns += np.where(records.trace.flags.any(axis=1), records.returns, np.nan).tolist()

    def add_what_was_noticed(self, result: ChunkResult) -> None:
        """Keep what a chunk found beside its episodes."""
        self._steps += result.steps
        self.hides_steps |= result.hides_steps
        self.carried_state = result.carried or self.carried_state
        self._lacked_key = result.lacked_key or self._lacked_key
        if self._unseen_keys is None:
            self._unseen_keys = set(result.unseen_keys)
        self._unseen_keys &= set(result.unseen_keys)

    def refuse_unseen_keys(self, is_last: bool) -> None:
        """Refuse a condition on a key that `info` never had, since it could never hold."""
        if not (self._unseen_keys and self._lacked_key):
            return
        path = min(self._unseen_keys)
        has_waited = self.n_episodes >= _EPISODES_FOR_A_KEY or self._steps >= _STEPS_FOR_A_KEY
        if is_last or has_waited or looks_misspelt(path, self._lacked_key):
            raise ArgumentError(
                f"No step of {self.n_episodes:,} episodes had {path}: {self._lacked_key}. {KEY_REMEDY}."
            )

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
        """How an episode was seen to depend on earlier ones. A replay that merely differs may have met a rare fault."""
        if self.replayed is None or self.replayed.env_step is None or not self.carried:
            return None
        return f"{self.replayed.departure} The env carries {shown(self.carried)} through a reset."

    def refuse_repeats(self) -> None:
        """Refuse envs or slots that repeat each other's episodes, or their own."""
        if fault := self.repeats.fault():
            raise ArgumentError(
                f"{fault}, so its episodes repeat and are not independent. Give each env or slot a seed of its own, "
                "and let every reset draw a new start; or use one env, with no copies, workers or earlier run_dir."
            )

    def refuse_slots_of_one_game(self) -> None:
        """Refuse a batched env whose neighbouring slots share their fate."""
        if alike := self.repeats.shared_by_neighbours():
            raise ArgumentError(
                f"Neighbouring slots of the env agree in their episodes' {alike} far more than chance explains, as "
                "the agents of one game do. Those are not independent episodes. Pass an env whose one step moves all "
                "agents of a game, with one terminated and one truncated."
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
        has_a_cause = self._dependence or (self.replays_differ and self.replayed and self.replayed.repeats_itself)
        if self._pattern and not independent and (has_a_cause or self._pattern.chance < independence.REFUSED):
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
