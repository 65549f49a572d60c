"""Logged episodes as a source for `Episodes`."""

from collections.abc import Generator

import numpy as np

from safegym.episodes.independence import pattern_in
from safegym.episodes.plan import Limits, RunPlan
from safegym.episodes.records import EpisodeRecords, Measured
from safegym.episodes.source import EpisodeSource
from safegym.logs.endings import JudgedEpisodes
from safegym.logs.groups import about_groups
from safegym.logs.measuring import lengths_of, returns_of
from safegym.problem.rule import GOES_ON, FailureRule, episode_failed, episode_unknown
from safegym.utils.validation import Array

_BATCH_NUMBERS = 1 << 20


class LoggedEpisodes(EpisodeSource):
    """Hands out all of a log's episodes in a random order, since the log may be sorted by outcome.

    Attributes:
        doubts, cut_at: As in the certificate.
    """

    is_complete = True

    def __init__(
        self, judged: JudgedEpisodes, rule: FailureRule, horizon: int | None, rng: np.random.Generator
    ) -> None:
        self._judged = judged
        self.rule = rule
        self.horizon = horizon
        self.state_names = judged.log.names
        self.cut_at: int | None = judged.log.header.get("cut_at")
        self.doubts: list[str] = [
            *judged.log.header.get("doubts", ()),
            *_about_their_order(judged),
            *about_groups(judged),
        ]
        # Sorted by their content first, so that one seed gives one result in any format and order of rows.
        starts = judged.log.states[judged.firsts, :8].astype(np.float32)
        self._order = rng.permutation(np.lexsort([judged.endings, judged.lengths, *starts.T]))
        self.plan = RunPlan()
        self.plan.adopt(Limits(episodes=len(self._order) + judged.log.unfinished))  # a log's size is fixed beforehand

    def why_none_is_known(self, endings: Array) -> str:
        return " ".join(["No episode's outcome is known.", *self._judged.unknown_reasons])

    def take(self, limits: Limits) -> Generator[EpisodeRecords, None, None]:
        judged = self._judged
        log = judged.log
        firsts = judged.firsts
        rows = np.arange(len(firsts))
        labels = {"episode": log.roles["episode"][firsts] if "episode" in log.roles else rows, "row": rows}
        labels["length"] = lengths_of(judged.rows)
        if "seed" in log.roles and log.header:
            labels["seed"] = log.roles["seed"][firsts].astype(int)
        returns = returns_of(judged.rows)
        numbers = np.cumsum(judged.lengths[self._order] + 1) * (len(self.state_names) + 4)
        for episodes in np.split(self._order, np.flatnonzero(np.diff(numbers // _BATCH_NUMBERS)) + 1):
            own_labels = {name: column[episodes] for name, column in labels.items()}
            yield self._records(episodes, returns[episodes], own_labels)
        if count := log.unfinished:
            yield EpisodeRecords(
                states=log.states[:0],
                margins=np.empty(0),
                lengths=np.zeros(count, dtype=int),
                outcomes=np.full(count, GOES_ON),
                returns=np.full(count, np.nan),
                labels={"episode": np.full(count, -1), "row": np.full(count, len(rows))},
                starts=np.empty((count, 0)),  # only a log with a row for each episode has unfinished ones
                measured=judged.measured and Measured.blank(count, len(self.rule.measures)),
            )

    def _records(self, episodes: Array, returns: Array, labels: dict[str, Array]) -> EpisodeRecords:
        judged = self._judged
        firsts = judged.firsts[episodes]
        lengths = judged.lengths[episodes]
        rows = np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        states = judged.log.states[rows]
        margins = judged.margins[rows].astype(float)
        starts = judged.log.states[firsts]
        if judged.rows.meaning == "episode":  # its columns tell how it ended, and foretell nothing
            states = np.zeros_like(states)
            margins = margins * np.nan
            starts = starts[:, :0]
        measured = judged.measured and judged.measured.rows(episodes)
        outcomes = judged.outcomes[episodes]
        return EpisodeRecords(states, margins, lengths, outcomes, returns, labels, starts=starts, measured=measured)


def _about_their_order(judged: JudgedEpisodes) -> list[str]:
    endings = judged.endings[judged.rows.ordered.chronology()]
    pattern = pattern_in(episode_failed(endings[~episode_unknown(endings)]))
    if pattern is None or judged.log.header.get("doubts"):
        return []
    return [
        f"{pattern.text} The statements assume that episodes are independent and alike, so do not rely on them, "
        "unless the log was only sorted. Keep the episodes of one policy in one unchanged system."
    ]
