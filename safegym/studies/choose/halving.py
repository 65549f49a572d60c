"""Choosing the safest of many policies: successive halving on shared seeds, with a share of δ for each policy."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.episodes.seeding import SERIES
from safegym.errors import ArgumentError, SafeGymError, SafeGymWarning, warn
from safegym.methods.episodes import Episodes
from safegym.policies.sb3.files import checkpoint_steps
from safegym.policies.sb3.model import MISSING_STATISTICS, SB3Policy
from safegym.problem.problem import Problem, ProblemArguments
from safegym.problem.provenance import Provenance
from safegym.simulators.live import LiveEnvs
from safegym.stats.betting import shows_a_positive_mean, upper_mean_difference
from safegym.stats.binomial import complement
from safegym.studies.choose.result import Choice, Row
from safegym.studies.study import Study
from safegym.studies.systems import SystemMaker, file_of
from safegym.studies.trial import Trial
from safegym.utils.validation import MAX_EPISODES

_HALVING = 0.6  # of the limits; the rest goes to the winner
_COMPARISONS = 0.2  # of δ; the rest is shared among the policies' intervals
_MARGIN_TEST = 0.95  # of the limits may be spent by the end of the test of a margin
_PILOT = 4  # episodes, to learn what one costs


def policy_confidence(confidence: float, n_policies: int) -> float:
    """The confidence of one policy's statements, at which those of all hold together."""
    return 1 - (1 - _COMPARISONS) * complement(confidence) / n_policies


def ranked(trials: Mapping[str, Trial], names: Sequence[str]) -> list[str]:
    """The safest first, on the episodes that all of them ran. Ties go by the condition's margin, then by return."""
    tried = [name for name in names if len(trials[name])]
    shared = min((len(trials[name]) for name in tried), default=0)

    def mean(name: str, column: str) -> float:
        return float(np.nan_to_num(trials[name].column(column)[:shared].mean()))

    return sorted(
        tried, key=lambda name: (trials[name].maybe_failed[:shared].sum(), -mean(name, "margin"), -mean(name, "return"))
    )


def regression(candidate: Trial, other: Trial, paired_delta: float | None) -> float:
    """A bound on how much more often one policy fails than another: by their intervals, or by paired episodes.

    Only the bound against the truly safest other policy can make the largest of these too low. So they share one δ.
    """
    bound = other.interval[1] - candidate.interval[0]
    shared = min(len(candidate), len(other))
    if paired_delta is None or not shared:
        return bound
    differences = candidate.maybe_failed[:shared].astype(int) - other.failed[:shared]
    return min(bound, upper_mean_difference(differences, paired_delta))


def contenders(trials: Mapping[str, Trial], comparisons_delta: float) -> list[str]:
    """Those that neither the intervals nor a bet on paired episodes show to be less safe than another."""
    # Only the comparisons of the truly safest policy can wrongly exclude it.
    delta = comparisons_delta / max(len(trials) - 1, 1)
    outcomes = {name: (trial.failed, trial.maybe_failed) for name, trial in trials.items()}

    def is_less_safe(name: str, other: str) -> bool:
        failed, others_failed = outcomes[name][0], outcomes[other][1]
        shared = min(len(failed), len(others_failed))
        return shows_a_positive_mean(failed[:shared].astype(int) - others_failed[:shared], delta)

    surely_reached = max(trial.interval[0] for trial in trials.values())
    hopeful = [name for name, trial in trials.items() if trial.interval[1] >= surely_reached]
    return [name for name in hopeful if not any(is_less_safe(name, other) for other in trials if other != name)]


class _Contest:
    """The trials of the policies, and whose turn it is."""

    def __init__(self, study: Study, trials: dict[str, Trial], required: float | None) -> None:
        self.study = study
        self.trials = trials
        self.required = required
        self.unusable: dict[str, str] = {}
        self.training_steps: dict[str, int | None] = {}
        self.finalists = list(trials)
        self.cautions: list[str] = []
        self._problems: dict[str, tuple[Problem, int | None]] = {}

    def _meeting(self) -> list[str]:
        return [name for name, trial in self.trials.items() if self.required and trial.interval[0] >= self.required]

    def _hopeful(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self.required or self.trials[name].interval[1] >= self.required]

    @property
    def _is_over(self) -> bool:
        settled = self.required and (self._meeting() or not self._hopeful(list(self.trials)))
        return bool(self.study.interrupted or settled or min(self.study.left) <= 0)

    def _bring_to(self, name: str, count: int) -> None:
        trial = self.trials[name]
        if self._is_over or len(trial) >= count or trial.is_settled:
            return
        try:
            with trial.turn():
                live = trial.stream.live
                if isinstance(live.problem.given_policy, SB3Policy):
                    self.training_steps[name] = getattr(live.problem.given_policy.model, "num_timesteps", None)
                if name not in self._problems:
                    self._compare_with_the_first(name, live)
                slots = live.first.size
                trial.extend(math.ceil(count / slots) * slots)
        except KeyboardInterrupt:
            self.study.interrupted = True
        except SafeGymError as error:
            if trial.was_opened or not (set(self.trials) - {name}):
                raise
            del self.trials[name]
            self.unusable[name] = str(error)

    def _compare_with_the_first(self, name: str, live: LiveEnvs) -> None:
        """Note what sets a policy's runs apart from the others', beside the policy itself."""
        problem = live.problem
        self._problems[name] = problem, live.time_limit
        if MISSING_STATISTICS in problem.given_policy.notes:
            self.cautions.append(
                f"{name} was trained under VecNormalize, and ran without those statistics. So its rate says nothing of "
                "the policy as it was trained. Pass it as SB3Policy(file, vecnormalize=...)."
            )
        first_name, (first, time_limit) = next(iter(self._problems.items()))
        if problem.env is first.env:
            return
        difference = live.difference_from(first.identity)
        if difference is None and time_limit != live.time_limit:
            difference = f"the time limit {time_limit}, not {live.time_limit}"
        if difference is None and first.rule.describe() != problem.rule.describe():
            difference = "another failure condition"
        if difference:
            self.cautions.append(
                f"The envs of {first_name} and {name} differ, which may be the whole difference between their rates: "
                f"{first_name} ran in {difference}. To compare the policies themselves, give them all one env."
            )

    def _affordable(self, names: Sequence[str], share_by_then: float) -> int:
        """The count of episodes that all of these can be brought to."""
        trials = [self.trials[name] for name in names]
        share = share_by_then - self.study.share_spent + sum(trial.cost * len(trial) for trial in trials)
        return int(min(share / max(sum(trial.cost for trial in trials), 1e-300), MAX_EPISODES))

    def halve(self) -> list[str]:
        """Run the rounds, and return all policies that ran, from the most to the least promising."""
        limit = self.study.limits.episodes or math.inf
        for name in list(self.trials):
            self._bring_to(name, max(1, int(min(_PILOT, limit / 4 / len(self.trials)))))
        for name, reason in self.unusable.items():
            warnings.warn(f"{name} was left out. {reason}", SafeGymWarning, stacklevel=4)
        left, dropped = ranked(self.trials, list(self.trials)), list[str]()
        rounds = math.ceil(math.log2(max(len(left), 1)))
        for number in range(1, rounds + 1):
            share = _HALVING * number / rounds
            count = self.study.decided(f"round {number}", functools.partial(self._affordable, left, share))
            for name in left:
                self._bring_to(name, count)
            left = self.finalists = ranked(self.trials, left)
            if self._is_over:
                break
            kept = math.ceil(len(left) / 2)
            left, dropped = left[:kept], left[kept:] + dropped
        return [*left, *dropped]

    def test_margin(self, candidate: str, margin: float, delta: float) -> None:
        """Run the candidate beside each policy that it may trail by more than the margin, while the limits allow."""
        own = self.trials[candidate]
        for turn in itertools.count():
            rivals = [
                name
                for name, other in self.trials.items()
                if other is not own and regression(own, other, delta) > margin
            ]
            is_worse = any(regression(self.trials[name], own, delta) < -margin for name in rivals)
            if not rivals or is_worse or self._is_over:
                return
            names = [candidate, *rivals]
            fewest = min(len(self.trials[name]) for name in names)
            affordable = functools.partial(self._affordable, names, _MARGIN_TEST)
            count = min(2 * max(fewest, _PILOT), self.study.decided(f"margin {turn}", affordable))
            for name in names:
                self._bring_to(name, count)
            if min(len(self.trials[name]) for name in names) == fewest:
                return

    def winner(self, order: list[str]) -> str:
        """The first that meets the requirement, or may still. One that is shown to miss it gives way to the next."""
        if self.required:
            for name in self._hopeful(order):
                if self._is_over:
                    break
                with self.trials[name].turn():
                    self.spend_the_rest(name, is_last=False)
                if not self.trials[name].is_settled:
                    break
        meeting = self._meeting()
        return next(name for name in (*filter(meeting.__contains__, order), *self._hopeful(order), *order))

    def spend_the_rest(self, name: str, *, is_last: bool) -> None:
        """In its turn, give a policy all that is left."""
        trial = self.trials[name]
        fitting_count = trial.fitting_count(self._affordable([name], 1))
        trial.extend(math.inf, is_last=is_last, fitting_count=fitting_count)


def run_choice(
    study: Study,
    policies: Mapping[str, Any],
    systems: Mapping[str, SystemMaker],
    arguments: ProblemArguments,
    method: Episodes,
    paired: bool,
    candidate: str | None = None,
    margin: float | None = None,
) -> Choice:
    """Choose among policies.

    Args:
        policies, systems: For each name, the policy as it was given, and what gives it with its env.
        method: It has the confidence of the whole choice, and the requirement.
        paired: Whether the env lets the policies meet the same seeds.
    """
    each = dataclasses.replace(method, confidence=policy_confidence(method.confidence, len(policies)))
    trials = {}
    for index, (name, system) in enumerate(systems.items()):
        series = SERIES if paired else f"policy{index}-"
        trials[name] = Trial(study, f"policy-{index}", system, arguments, each, series)
    contest = _Contest(study, trials, method.require)
    order = contest.halve()
    if not order and study.interrupted:
        raise KeyboardInterrupt
    if not order:
        raise ArgumentError("No episode was over within the limits. Raise the budget, the episodes or the seconds.")
    comparisons_delta = _COMPARISONS * complement(method.confidence)
    margin_delta = None
    if margin is not None:
        comparisons_delta /= 2
        margin_delta = comparisons_delta
        if candidate in trials:
            contest.test_margin(candidate, margin, margin_delta)
    best = contest.winner(order)
    with trials[best].turn():
        contest.spend_the_rest(best, is_last=True)
        certificate = trials[best].certificate(method.confidence, Provenance(chosen_among=len(policies)))

    def row(name: str) -> Row:
        trial = trials[name]
        file = file_of(policies[name])
        low, high = trial.interval
        return Row(
            n_episodes=int(np.sum(trial.failed | ~trial.maybe_failed)),
            n_failed=int(trial.failed.sum()),
            low=low,
            high=high,
            training_step=(checkpoint_steps(file) if file else None) or contest.training_steps.get(name),
            file=file,
            dropped_early=name not in (best, *contest.finalists) or not len(trial),
            measures=trial.measures(),
        )

    worst_regression = None
    if candidate in trials and len(trials) > 1:
        others = [trial for name, trial in trials.items() if name != candidate]
        worst_regression = max(regression(trials[candidate], other, margin_delta) for other in others)
    within_margin = None
    if margin is not None:
        is_void = not arguments["independent"] and any(trial.is_dependent for trial in trials.values())
        is_shown = worst_regression is not None and worst_regression <= margin
        within_margin = is_shown and not (is_void or contest.unusable or contest.cautions)

    warn(contest.cautions)
    return Choice(
        cautions=contest.cautions,
        candidate=candidate,
        margin=margin,
        regression=worst_regression,
        within_margin=within_margin,
        best=best,
        certificate=certificate,
        table={name: row(name) for name in trials},
        contenders=contenders(trials, comparisons_delta),
        unusable=contest.unusable,
        steps=study.steps,
        interrupted=study.interrupted,
    )
