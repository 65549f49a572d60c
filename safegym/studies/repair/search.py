"""Repairing a policy: rounds of exploring fit some filters, halving picks one, and fresh episodes test it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.episode_sentences import VOID
from safegym.episodes.seeding import SERIES
from safegym.errors import ArgumentError
from safegym.methods.episodes import Episodes
from safegym.models.action_filter import ActionFilter, Actions, fit_filter
from safegym.policies.base import Policy
from safegym.problem.measures import measures_of
from safegym.problem.problem import ProblemArguments
from safegym.runtime.threads import single_threaded
from safegym.simulators.resolving import open_problem
from safegym.stats.betting import shows_a_positive_mean
from safegym.stats.seeds import rng_for
from safegym.studies.repair.checks import actions_of, check_can_be_filtered, mean_returns, task_given_up
from safegym.studies.repair.interventions import Interventions
from safegym.studies.repair.policies import ExploringPolicy, FilteredPolicy
from safegym.studies.repair.result import Repair
from safegym.studies.study import Study
from safegym.studies.trial import PILOT, Trial
from safegym.utils.validation import MAX_EPISODES

# The shares of δ.
_CERTIFICATE_SHARE = 0.4  # each of the two
_TEST_SHARE = 0.2

# The shares of the limits. The test takes the rest.
_ROUNDS = 5
_ROUND_SHARE = 0.0625
_PICKING_SHARE = 0.25

_MOST_KEPT_NUMBERS = 10**7  # of the observations of one trial of the search
_FEWEST = 4  # episodes of each policy that is compared
_LEAST_EPISODES = 150  # in all, for a search and a test that can show anything
_RETURN = {"return": "total(reward)"}


class _Repairing:
    """The trials of one repair.

    Attributes:
        baseline: The original, on the seeds on which the filters are compared.
    """

    def __init__(
        self, study: Study, env: Any, policy: object, arguments: ProblemArguments, method: Episodes, return_loss: float
    ) -> None:
        self.study = study
        self._env = env
        self._method = method
        self._return_loss = return_loss
        measures_of(arguments["measures"])  # refuses what is no mapping
        own_measures: Any = arguments["measures"] or {}
        self._arguments = arguments | {"measures": {**_RETURN, **own_measures}, "whole_episodes": True}
        with open_problem(env, policy, self._arguments) as live:
            self.observation_ndim = check_can_be_filtered(live)
            self.original = live.problem.given_policy
            self._is_batched = live.batched
            self._dimension = live.problem.dimension
            study.spend(live.trial_steps, 0)
        self._given = policy  # None stands for the env's own
        self.baseline = self._trial("original", None, "picking-", keeps_records=True)

    def _trial(self, name: str, policy: Policy | None, series: str, **options: Any) -> Trial:
        """A trial of a policy, or with None of the original. Trials of one series meet the same seeds."""
        changes = options.pop("changes", {})
        system = self._env, policy or self._given
        # No requirement ends a trial early, since the paired test needs the episodes of both.
        method = dataclasses.replace(self._method, confidence=1 - _CERTIFICATE_SHARE * self._method.delta, require=None)
        series = f"{name}-" if self._is_batched else series
        return Trial(self.study, name, lambda: system, self._arguments | changes, method, series, **options)

    def _filtered(self, action_filter: ActionFilter) -> Policy:
        return FilteredPolicy(self.original, self.observation_ndim, action_filter)

    def _bring_to(self, trials: Sequence[Trial], count: int, *, is_last: bool = False) -> None:
        for trial in trials:
            with trial.turn():
                slots = trial.stream.live.first.size
                trial.extend(math.ceil(count / slots) * slots, is_last=is_last)

    def _most_kept(self, trial: Trial) -> int:
        """How many episodes like a trial's have their records fit in memory."""
        steps = max(float(trial.outcomes.lengths.mean()), 1) if len(trial) else 1
        return max(_FEWEST, int(_MOST_KEPT_NUMBERS / steps / max(self._dimension, 1)))

    def begin(self) -> None:
        """Run a few episodes of the original, which show what an episode costs and how large its actions are."""
        self._bring_to([self.baseline], _FEWEST)
        if not len(self.baseline) and self.study.interrupted:
            raise KeyboardInterrupt
        if not len(self.baseline):
            raise ArgumentError(self.baseline.stream.why_none_is_known(np.empty(0)))

    def why_there_is_no_room(self) -> str | None:
        """Why the limits are too small for a search, if they are."""
        cost = self.study.decided("cost of an episode", lambda: self.baseline.cost)
        if cost * _LEAST_EPISODES <= 1:
            return None
        return (
            f"The limits hold about {1 / cost:,.0f} episodes, and a repair takes at least {_LEAST_EPISODES}. Raise the "
            "budget."
        )

    def search(self) -> tuple[ActionFilter | None, str]:
        """The filter to test, or None and the reason."""
        if reason := self.why_there_is_no_room():
            return None, reason
        filters = self.explore()
        if not filters:
            return None, "No episode of the search failed after a step, so there was nothing to learn from."
        picked, given_up = self.pick(filters)
        if given_up:
            return None, f"No filter was shown to keep the task. For the best, {given_up}."
        return picked, ""

    def explore(self) -> list[ActionFilter]:
        """Run the policy with noise behind the latest filter, and fit the next to all steps so far."""
        actions = actions_of(self.baseline)
        changes = {"measures": None, "keeps_observations": True}
        pilot = self.study.decided("pilot", lambda: int(min(PILOT, _ROUND_SHARE / 2 / max(self.baseline.cost, 1e-12))))
        rounds: list[Trial] = []
        filters: list[ActionFilter] = []
        for number in range(_ROUNDS):
            latest = self._filtered(filters[-1]) if filters else self.original
            exploring = ExploringPolicy(latest, self.observation_ndim, actions)
            trial = self._trial(f"round{number}", exploring, f"round{number}-", keeps_records=True, changes=changes)
            with trial.turn():
                trial.spend_share(_ROUND_SHARE, pilot=pilot, most=self._most_kept(self.baseline))
            if self.study.interrupted:
                raise KeyboardInterrupt
            rounds.append(trial)
            if stored := self.study.decided(f"filter {number}", functools.partial(self._fit, rounds, actions)):
                filters.append(ActionFilter.from_dict(stored))
        return filters

    def _fit(self, rounds: Sequence[Trial], actions: Actions) -> dict[str, Any] | None:
        traces = [part.trace for trial in rounds for part in trial.records if part.trace and len(part.states)]
        if not traces:
            return None
        with single_threaded():
            fitted = fit_filter(
                actions,
                np.concatenate([trace.observations for trace in traces], dtype=float),
                np.concatenate([trace.actions for trace in traces], dtype=float),
                np.concatenate([trial.outcomes.lengths for trial in rounds]),
                np.concatenate([trial.failed for trial in rounds]),
                rng_for(self.study.seed, "filter", len(rounds)),
            )
        return None if fitted is None else fitted.to_dict()

    def _ranked(self, trials: Sequence[Trial]) -> list[Trial]:
        """Those that keep the task first; then the fewest failures, and then the highest return."""
        shared = min(map(len, trials))

        def rank(trial: Trial) -> tuple[bool, int, float]:
            gives_up = task_given_up(self.baseline, trial, self._return_loss) is not None
            mean_return = np.nan_to_num(mean_returns(self.baseline, trial)[1])
            return gives_up, int(trial.maybe_failed[:shared].sum()), -float(mean_return)

        return sorted(trials, key=rank)

    def pick(self, filters: Sequence[ActionFilter]) -> tuple[ActionFilter, str | None]:
        """The best filter by successive halving, and how it gives up the task if even that one does."""
        trials = [
            self._trial(f"filter{number}", self._filtered(one), "picking-", keeps_records=True)
            for number, one in enumerate(filters)
        ]
        left = trials[::-1]  # a tie goes to the later filter, which has learned from more steps
        self._bring_to(left, _FEWEST)
        rounds = max(1, math.ceil(math.log2(len(trials))))
        for number in range(rounds):
            running = [self.baseline, *left]
            added = _PICKING_SHARE / rounds / max(sum(trial.cost for trial in running), 1e-12)
            count = min(int(added) + (len(self.baseline) if number else 0), self._most_kept(self.baseline))
            self._bring_to(running, self.study.decided(f"picking {number}", functools.partial(int, count)))
            if self.study.interrupted:
                raise KeyboardInterrupt
            left = self._ranked(left)[: math.ceil(len(left) / 2)]
        return filters[trials.index(left[0])], task_given_up(self.baseline, left[0], self._return_loss)

    def _run_fresh_episodes(self, trials: Sequence[Trial]) -> None:
        """Give one or two trials the same number of episodes, each with half of what is left of the limits."""
        share_of_each = self.study.decided("share of the test", lambda: (1 - self.study.share_spent) / 2)

        def affordable() -> int:
            costs = [trial.cost if len(trial) else self.baseline.cost for trial in trials]
            share = min(len(trials) * share_of_each, 1 - self.study.share_spent + sum(t.cost * len(t) for t in trials))
            return int(min(0.98 * share / max(sum(costs), 1e-12), MAX_EPISODES))

        for stage, part in enumerate((0.3, 0.8, 1.0)):  # each stage learns better what an episode costs
            count = max(1, int(part * self.study.decided(f"test {stage}", affordable)))
            for trial in trials:
                with trial.turn():
                    slots = trial.stream.live.first.size
                    fitting_count = count if stage == 0 else None
                    trial.extend(max(count // slots, 1) * slots, is_last=part == 1, fitting_count=fitting_count)

    def certificate_of(self, trial: Trial) -> EpisodeCertificate:
        """A trial's certificate, which is held against the requirement if there is one."""
        trial.method = dataclasses.replace(trial.method, require=self._method.require)
        with trial.turn():
            return trial.certificate(self._method.confidence)

    def certificate_so_far(self) -> EpisodeCertificate:
        """That of the original's episodes in the search, for a repair that never came to its test."""
        self._bring_to([self.baseline], len(self.baseline), is_last=True)
        return self.certificate_of(self.baseline)

    def test(self, picked: ActionFilter | None) -> dict[str, Any]:
        """Certify the original and a filter on fresh episodes, and return what that shows as fields of `Repair`."""
        before = self._trial("before", None, SERIES)
        trials = [before]
        if picked:
            changes = {"keeps_observations": True}
            trials.append(self._trial("after", self._filtered(picked), SERIES, extra=[Interventions], changes=changes))
        self._run_fresh_episodes(trials)
        original = self.certificate_of(before) if not before.outcomes.unknown.all() else self.certificate_so_far()
        unchanged = {"before": original, "certificate": original}
        if picked is None:
            return unchanged
        after = trials[1]
        if shortfall := self._why_not_improved(before, after):
            return unchanged | {"shortfall": shortfall}
        repaired = self.certificate_of(after)
        if original.is_void or repaired.is_void:
            return unchanged | {"shortfall": f"No comparison holds, since {VOID}"}
        interventions = after.estimator(Interventions)
        return {
            "before": original,
            "certificate": repaired,
            "filter": picked.to_dict(),
            "intervention": interventions.n_overridden / max(interventions.n_steps, 1),
            "points": [state.tolist() for state in interventions.states],
            "overridden": interventions.overridden,
        }

    def _why_not_improved(self, before: Trial, after: Trial) -> str | None:
        count = min(len(before), len(after))
        if count == 0:
            return "The limits left no room for fresh episodes. A larger budget would."
        failed_before, failed_after = before.failed[:count], after.maybe_failed[:count]
        # Starting again must be no second chance, so the failures that it dropped count too.
        dropped = np.full(after.stream.plan.discarded[1], -1)
        differences = np.append(failed_before.astype(int) - failed_after, dropped)
        counts = (
            f"On {count:,} fresh episodes the best filter failed {failed_after.sum():,} times, and the original "
            f"{failed_before.sum():,} times."
        )
        if not shows_a_positive_mean(differences, _TEST_SHARE * self._method.delta):
            more = " A larger budget may show a gain." if failed_after.sum() < failed_before.sum() else ""
            return f"{counts} That does not show the filter to be safer.{more}"
        if given_up := task_given_up(before, after, self._return_loss):
            return f"{counts} But the filter gave up the task: {given_up}."
        return None


def run_repair(
    study: Study, env: Any, policy: object, arguments: ProblemArguments, method: Episodes, return_loss: float
) -> Repair:
    """Search for a filter, and test it. `method` has the confidence of the whole study."""
    repairing = _Repairing(study, env, policy, arguments, method, return_loss)
    repairing.begin()
    found: dict[str, Any]
    try:
        picked, shortfall = repairing.search()
        found = {"shortfall": shortfall} | repairing.test(picked)
    except KeyboardInterrupt:
        study.interrupted = True
        original = repairing.certificate_so_far()
        found = {"before": original, "certificate": original}
    return Repair(
        **found,
        return_loss=return_loss,
        observation_ndim=repairing.observation_ndim,
        steps=study.steps,
        interrupted=study.interrupted,
        _original=repairing.original,
    )
