"""Whether a route gives the episodes that the plain loop would. A check that fails returns a `Restart`."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from safegym.episodes.chunks import ChunkResult, EpisodeChunk
from safegym.episodes.evidence import Evidence
from safegym.episodes.independence import hides_last_states
from safegym.episodes.records import EpisodeRecords
from safegym.episodes.replay_check import ReplayResult, ReplayTask, differs_from_the_original, first_difference
from safegym.episodes.routes import EpisodeRoute, without_twin
from safegym.episodes.schedule import Schedule
from safegym.episodes.source import Restart
from safegym.errors import ArgumentError
from safegym.introspection.carried import shown
from safegym.problem.rule import GOES_ON, episode_failed
from safegym.runtime.runners import Runner
from safegym.simulators.live import LiveEnvs
from safegym.storage.run_folder import RunFolder

_LAST_STATES_SEARCHED = 1000
_REPLAYED_SHARE = 0.022  # of the run's steps, at each of the two replays
_SHORT_REPLAYS = 96  # they miss a fault of one episode in 20 less than once in 100 runs
_SHORT_REPLAY_STEPS = 2
_LEAST_REPLAYED = 200  # steps, where no budget is set


class Picks:
    """The episodes that the next replay takes: a failed one, the longest and the latest."""

    def __init__(self) -> None:
        self._picks: dict[str, tuple[EpisodeRecords, int]] = {}  # each as its chunk, and its row there
        self.any_stored = False

    def add(self, records: EpisodeRecords, is_stored: bool) -> None:
        """Consider the episodes of a chunk. `is_stored` says that they come from a run folder."""
        whole = np.flatnonzero(records.endings != GOES_ON)
        if len(whole) == 0:
            return
        self._picks["latest"] = records, whole[-1]
        longest = whole[records.lengths[whole].argmax()]
        earlier, row = self._picks.setdefault("longest", (records, longest))
        if records.lengths[longest] > earlier.lengths[row]:
            self._picks["longest"] = records, longest
        if episode_failed(records.endings).any():
            self._picks["failed"] = records, np.flatnonzero(episode_failed(records.endings))[-1]
        self.any_stored |= is_stored

    def episodes(self) -> list[EpisodeRecords]:
        """Each of them once."""
        ordered = [self._picks[name] for name in ("failed", "longest", "latest") if name in self._picks]
        by_index = {records.labels["episode"][row]: records.part(row, row + 1) for records, row in ordered}
        return list(by_index.values())

    def chunk_of(self, episode: EpisodeRecords) -> EpisodeRecords:
        """All the episodes of the chunk that one of them is from."""
        index = episode.labels["episode"][0]
        return next(records for records, _ in self._picks.values() if index in records.labels["episode"])


def in_one_env(route: EpisodeRoute) -> EpisodeRoute:
    """The route on which all episodes follow each other in one env."""
    return route.changed(copies=1, twin=False, one_env=True)


def carries_in_words(paths: Sequence[str]) -> str:
    """Why an env gets no copies and no workers."""
    return (
        f"The env carries {shown(paths)} from one episode to the next, which copies and workers would not. If that "
        "changes no episode, independent=True (--independent) allows them."
    )


class RouteCheck:
    """Checks the episodes of one route against the plain loop.

    Args:
        first_chunk: A chunk of the route, from which others are derived.
        copies: The user's own `copies=`.

    Attributes:
        steps: Those that the checks have taken.
    """

    def __init__(self, first_chunk: EpisodeChunk, schedule: Schedule, evidence: Evidence, copies: int | None) -> None:
        self.evidence = evidence
        self.steps = 0
        self._chunk = first_chunk
        self._route = first_chunk.route
        self._schedule = schedule
        self._requested_copies = copies
        self._picks = Picks()
        self._unreplayed: list[EpisodeRecords] = []  # the chunks whose episodes still need short replays
        self._short_replays_left = _SHORT_REPLAYS

    def inspect(self, result: ChunkResult, records: EpisodeRecords, live: LiveEnvs) -> Restart | None:
        """Act on what a chunk shows by itself."""
        route = self._route
        is_early = self.evidence.n_episodes <= _LAST_STATES_SEARCHED
        self.evidence.add_outcomes(records)
        self.evidence.add_what_was_noticed(result)
        if not live.batched:
            self._picks.add(records, result.is_stored)
            if route.copies > 1 and not (route.twin or route.format_v2) and self._short_replays_left > 0:
                self._unreplayed.append(records)

        if result.no_copies:
            return Restart(route.changed(copies=1), f"The env has no equal copies. {result.no_copies}")
        if result.functions_remember and live.batched:
            raise ArgumentError(
                "A function given as unsafe, success or features changes as it is called, and the slots of a batched "
                "env would share that memory. Make it an object with reset(), or use text with total, ever or held."
            )
        if result.functions_remember:
            return Restart(route.changed(copies=1, twin=False), "One of your functions remembers earlier steps.")
        if result.never_resets:
            restarted = route.changed(in_waves=True, skips_first=False, loses_last=False)
            return Restart(restarted, "The env does not reset its slots itself, so safegym does.")
        if result.staggered:
            return Restart(route.changed(skips_first=True), "The env cuts its slots' first episodes short.")
        may_hide_last_states = is_early and not route.loses_last and live.problem.rule.reads_the_observation
        if may_hide_last_states and hides_last_states(records):
            reason = "The env resets itself inside step, so the observation that ends an episode is the next one's."
            return Restart(route.changed(loses_last=True), reason)
        return None

    def _replay_steps(self) -> int:
        """A share of the run, or a whole episode where the count of failures rests on the replay."""
        steps = max(1, int(_REPLAYED_SHARE * self._schedule.expected_steps()))
        if not self._schedule.limits.steps:
            steps = max(steps, _LEAST_REPLAYED)
        if self._route.copies > 1 or self._route.arrays or self._picks.any_stored:
            steps = max(steps, self._schedule.lengths.longest)
        return steps

    def steps_to_keep(self) -> int:
        """The steps that the replays still to come may take."""
        if self.evidence.replayed is None:
            return 3 * self._replay_steps()
        return self._replay_steps() if self.evidence.replays_agree else 0

    def replay(
        self, live: LiveEnvs, runner: Runner, steps_left: float, several_envs: bool, folder: RunFolder | None
    ) -> Restart | None:
        """Run a few episodes again, each alone, and act on what differs."""
        picks = self._picks
        if not picks.episodes():
            return None
        is_first = self.evidence.replayed is None
        step_limit = min(self._replay_steps(), steps_left // 2 if is_first and steps_left < math.inf else steps_left)
        replayed = runner.run(self._replay_task(picks.episodes(), step_limit))
        self._picks = Picks()
        self.steps += replayed.steps
        self.evidence.add_replay(replayed)
        live.observations = [row for episode in replayed.observations for row in episode] or live.observations

        if replayed.env_step is None:
            return self._check_policy(replayed, live, several_envs)
        plan = self._schedule.plan
        plan.replays_differ |= not picks.any_stored
        if folder and not plan.replays_differ and replayed.repeats_itself and not self.evidence.carried:
            difference = f"a stored episode, run again, goes otherwise from step {replayed.env_step}, as after an edit"
            raise folder.refusal("env or condition", difference)
        reason = replayed.departure
        if self._route.twin:
            return Restart(without_twin(live, self._route, self._requested_copies, []), reason)
        if several_envs and not live.exclusive:
            if self.evidence.carried:
                return Restart(in_one_env(self._route), reason)
            assert replayed.episode is not None
            recorded = picks.chunk_of(replayed.episode)
            if restart := self._tell_fault_from_noise(replayed, recorded, live, runner, steps_left - replayed.steps):
                return restart
        return self._check_policy(replayed, live, several_envs=False)

    def replay_first_steps(self, live: LiveEnvs, runner: Runner, steps_left: float) -> Restart | None:
        """Run the first steps of many episodes again, each alone.

        Copies may share a value that a reset draws. If most resets draw the same, a few whole episodes would miss that.
        """
        chunks, self._unreplayed = self._unreplayed, []
        for records in chunks:
            affordable = min(self._replay_steps(), steps_left - self.steps_to_keep()) // _SHORT_REPLAY_STEPS
            count = int(min(records.whole, self._short_replays_left, affordable))
            if count < 1 or not self.evidence.replays_agree or self.evidence.carried:
                return None
            episodes = [records.part(row, row + 1) for row in range(count)]
            replayed = runner.run(self._replay_task(episodes, math.inf, steps_each=_SHORT_REPLAY_STEPS))
            self._short_replays_left -= count
            self.steps += replayed.steps
            steps_left -= replayed.steps
            if replayed.env_step is not None:
                self.evidence.add_replay(replayed)
                return self._tell_fault_from_noise(replayed, records, live, runner, steps_left)
        return None

    def _replay_task(
        self, episodes: list[EpisodeRecords], step_limit: float, steps_each: float = math.inf
    ) -> ReplayTask:
        chunk = self._chunk
        is_first = self.evidence.replayed is None
        return ReplayTask(
            chunk.route, chunk.seed, chunk.series, chunk.stage, episodes, step_limit, chunk.policy, is_first, steps_each
        )

    def _tell_fault_from_noise(
        self, replayed: ReplayResult, recorded: EpisodeRecords, live: LiveEnvs, runner: Runner, steps_left: float
    ) -> Restart | None:
        """Run the chunk of an episode that departed once more, and see whether copies or workers are at fault.

        Where noise escapes the seed, a failed episode departs more often than a safe one. Starting again whenever one
        does would drop the runs that saw a failure and keep the others. So episodes that are never counted decide.
        """
        assert replayed.episode is not None and replayed.env_step is not None
        route = self._route
        noise_is_allowed = route.copies == 1 or bool(self._requested_copies)
        if noise_is_allowed and not replayed.repeats_itself:
            return None
        index, count, row = replayed.episode.labels["place"][0].tolist()
        first = int(replayed.episode.labels["episode"][0]) - row
        if row < route.copies:  # it began at once, so the chunk need only get as far as it departed
            steps_left = min(steps_left, min(route.copies, count) * max(replayed.env_step, 1))
        chunk = dataclasses.replace(self._chunk, index=index, first=first, count=count, step_limit=steps_left)
        again = runner.run(chunk)
        self.steps += again.steps
        if again.interrupted:
            raise KeyboardInterrupt

        differs = [
            first_difference(again.records.part(one, one + 1), recorded.part(one, one + 1), live.problem) is not None
            for one in range(min(len(again.records), len(recorded)))
        ]
        if row >= len(differs) or not differs[row]:
            # Side by side it goes one way each time, and alone another; or the budget did not reach to show otherwise.
            return Restart(in_one_env(route), replayed.departure, by_chance=any(differs))
        self.evidence.add_replay(dataclasses.replace(replayed, repeats_itself=False))
        if np.mean(differs) > 0.5 and not noise_is_allowed:  # so much noise would hide any fault of the copies
            return Restart(route.changed(copies=1), replayed.departure, by_chance=True)
        return None

    def _check_policy(self, replayed: ReplayResult, live: LiveEnvs, several_envs: bool) -> Restart | None:
        """Whether the policy, given an episode alone and in its original form, acts as it did on this route."""
        route = self._route
        acted_otherwise = replayed.policy_step is not None and (route.copies > 1 or replayed.policy_changed)
        if acted_otherwise and several_envs and not live.exclusive:
            reason = f"Given an episode alone, the policy acted otherwise at step {replayed.policy_step}."
            return Restart(route.changed(copies=1, twin=False, one_env=route.copies == 1), reason)
        if route.arrays and differs_from_the_original(live.problem.given_policy.without_arrays(), replayed):
            return Restart(route.changed(arrays=False), "The policy's network acted otherwise in NumPy than in torch.")
        return None

    def look_for_a_shared_seed(self, runner: Runner, steps_left: float) -> None:
        """Where the slots of a batch have each run one episode and many are equal, run a second that does not count."""
        if not self.evidence.repeats.needs_a_second_round:
            return
        count = self._schedule.lengths.count
        chunk = dataclasses.replace(self._chunk, index=-1, first=count, count=count, step_limit=steps_left)
        result = runner.run(chunk)
        self.steps += result.steps
        self.evidence.repeats.add(result.records)
        self.evidence.refuse_repeats()
