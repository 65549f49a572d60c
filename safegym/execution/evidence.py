"""What the episodes of one route have shown of their own soundness, and the words for it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from safegym.episodes import independence
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import Findings
from safegym.errors import ArgumentError
from safegym.policies.sb3.zoo import gap_to_the_record
from safegym.problem.rule import GOES_ON, episode_failed, episode_unknown
from safegym.simulators.carried import Carried

_COMPARED_RETURNS = 1000
_MAKE_INDEPENDENT = (
    "Draw each episode's scenario at random from the env's np_random, clear all history in reset, and freeze whatever "
    "learns, anneals or wears."
)


class Picks:
    """The episodes that the next replay takes: a failed one, the longest and the latest."""

    def __init__(self) -> None:
        self._picks: dict[str, EpisodeRecords] = {}
        self.any_stored = False

    def add(self, records: EpisodeRecords, stored: bool) -> None:
        """Consider some more episodes. `stored` says that they come from a run folder."""
        whole = np.flatnonzero(records.endings != GOES_ON)
        if len(whole) == 0:
            return
        rows = {"latest": whole[-1]}
        longest = whole[records.lengths[whole].argmax()]
        if "longest" not in self._picks or records.lengths[longest] > self._picks["longest"].lengths[0]:
            rows["longest"] = longest
        if episode_failed(records.endings).any():
            rows["failed"] = np.flatnonzero(episode_failed(records.endings))[-1]
        self._picks |= {name: records.part(row, row + 1) for name, row in rows.items()}
        self.any_stored |= stored

    def episodes(self) -> list[EpisodeRecords]:
        """Each of them once."""
        ordered = (self._picks[name] for name in ("failed", "longest", "latest") if name in self._picks)
        return list({int(pick.labels["episode"][0]): pick for pick in ordered}.values())


class Evidence:
    """It starts empty with each route.

    Attributes:
        fixed_noise: The generators that every reset seeds with the same value.
        replayed: What the latest replay found.
        dependence: How an episode was seen to depend on earlier ones, in words.
        last_states_seen: How many episodes were searched for a reset hidden in their last step.
    """

    def __init__(self, slots: int, fixed_noise: list[str]) -> None:
        self.fixed_noise = fixed_noise
        self.picks = Picks()
        self.repeats = independence.Repeats(slots)
        self.carried = Carried()
        self.replayed: Findings | None = None
        self.dependence: str | None = None
        self.env_carries = False
        self.policy_carries = False
        self.last_states_seen = 0
        self._pattern: independence.Pattern | None = None
        self._failed = [np.empty(0, dtype=bool)]
        self._returns: list[float] = []  # NaN where the env did not end the episode

    def add_outcomes(self, records: EpisodeRecords) -> None:
        """Keep which of some more episodes failed, and the first returns."""
        endings = records.endings[: records.whole]  # those that finished after a cut are the short ones
        self._failed.append(episode_failed(endings[~episode_unknown(endings)]))
        if records.trace and len(self._returns) < _COMPARED_RETURNS:
            self._returns += np.where(records.trace.flags.any(axis=1), records.returns, np.nan).tolist()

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
        return self._pattern is not None or self.env_carries or self.policy_carries

    def refuse_patterns(self, lags: Iterable[int], independent: bool) -> None:
        """Refuse episodes that one fixed noise makes alike, or whose failures plainly drift, cluster or cycle."""
        if self.fixed_noise and self.repeats.all_alike:
            raise ArgumentError(
                f"The noise from {self.fixed_noise[0]} repeats in every episode, because it is reseeded with a fixed "
                "value. Seed it only from the seed given to reset, or draw from the env's np_random."
            )
        self._pattern = independence.pattern_in(np.concatenate(self._failed), lags)
        if self._pattern and not independent and (self.dependence or self._pattern.chance < independence.REFUSED):
            raise ArgumentError(
                f"{self._pattern.text} So episodes depend on earlier ones, and no one rate describes them. "
                f"{_MAKE_INDEPENDENT}"
            )

    def doubts(self, origin: Mapping[str, Any]) -> list[str]:
        """Reasons not to rely on the statements. The policy's `origin` may name a record of returns to compare with."""
        found = []
        if self.dependence:
            found.append(
                f"An episode depends on those before it. {self.dependence} These are the plain loop's counts, but "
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
        whole = [value for value in self._returns if value == value]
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
        replayed = self.replayed
        if (
            replayed is None
            or self.dependence
            or self.policy_carries
            or (replayed.env_step is None and replayed.policy_step is None)
        ):
            return None
        if replayed.env_step is None:
            return (
                "The policy did not repeat its actions in a replay. That is harmless if it has noise of its own. If it "
                "remembers earlier episodes, they are not independent: give it a reset()."
            )
        word = " That copies and workers of it run alike and apart is your word." if several_envs else ""
        return (
            "No seed brings an episode of this env back. That is harmless if it has noise of its own. If an episode "
            f"depends on earlier ones, the bounds do not hold.{word}"
        )
