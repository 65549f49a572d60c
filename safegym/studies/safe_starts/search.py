"""Finding the safe starts: some rounds of episodes fit a model, and fresh episodes test the sets that it marks out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.episode_sentences import VOID
from safegym.episodes.seeding import episode_seeds, first_seed, prepare
from safegym.errors import ArgumentError
from safegym.methods.episodes import Episodes
from safegym.methods.estimators.episode_table import MOST_ROWS
from safegym.models.start_set import StartSet, fit_start_set
from safegym.problem.problem import ProblemArguments
from safegym.runtime.threads import single_threaded
from safegym.simulators.live import LiveEnvs
from safegym.simulators.noise import Noise
from safegym.simulators.resolving import open_problem
from safegym.stats.betting import upper_rate
from safegym.stats.binomial import complement, lower_bound, trials_for_no_hit, upper_bound
from safegym.stats.seeds import rng_for
from safegym.studies.safe_starts.nested_sets import last_to_pass, plan_levels
from safegym.studies.safe_starts.result import Rim, SafeStarts
from safegym.studies.study import Study
from safegym.studies.trial import Trial
from safegym.utils.validation import Array

# The shares of δ. The last is divided among the sets that are tested, since one of them is picked.
_TEST_SHARE = 0.8
_SIZE_SHARE = 0.08
_FIRST_ROUND_SHARE = 0.02
_PICKED_SHARE = 0.1

_ROUND_SHARES = (0.11, 0.13, 0.13)  # of the budget
_MOST_IN_A_ROUND = 4000
_MOST_KEPT_NUMBERS = 5 * 10**7  # of the test's states
_TEST_MARGIN = 0.92  # of the steps that are left: a start that is not reached would count as a failure
_FREE_STARTS = 50_000
_MOST_RESETS = 4000
_NEAR_THE_EDGE = 0.1  # the least share of the starts that a later round draws from
_KEPT_POINTS = 3000


def can_set_states(live: LiveEnvs) -> bool:
    """Whether a reset takes a state of a bounded safe set. It is tried, which costs no step."""
    problem = live.problem
    if live.batched or callable(problem.features) or not problem.rule.safe_set.is_bounded:
        return False
    states = problem.rule.safe_set.sample(np.random.default_rng(0), 2)  # one might be what that seed gives anyway
    try:
        with live.noise.borrowed(), live.activity.in_user_code():
            live.check_reached(states, np.array([live.single.reset(0, state).state for state in states]))
    except Exception:  # its reset takes no such option
        return False
    return True


def starts_of_trial(trial: Trial) -> Array:
    """The state that each of its episodes began at."""
    none = np.empty((0, len(trial.stream.state_names)))
    return np.concatenate([none, *(records.first_states() for records in trial.records)])


class _Search:
    """The rounds of one search, each a trial on its own seeds.

    Attributes:
        pool: A sample of all starts, by which the rounds and the sets are planned.
    """

    def __init__(self, study: Study, env: Any, policy: object, arguments: ProblemArguments, method: Episodes) -> None:
        assert method.require is not None
        self.study = study
        self.required = method.require
        self.allowed = complement(method.require)
        self.trials: list[Trial] = []
        self._system = env, policy
        self._method = method
        with open_problem(env, policy, arguments) as live:
            if arguments["states"] is None and can_set_states(live):
                arguments = arguments | {"states": "uniform"}
            if not live.problem.dimension:
                raise ArgumentError(
                    "The state has no numbers, so starts cannot be told apart. Pass features= (--features)."
                )
            study.spend(live.trial_steps, 0)
            self._is_batched = live.batched
        self._arguments = arguments

    def _trial(self, name: str, among: StartSet | None, share_of_delta: float = 1.0) -> Trial:
        method = dataclasses.replace(self._method, confidence=1 - share_of_delta * self._method.delta)
        # A batched env draws its own starts, so those outside a set are run too, and left out afterwards.
        arguments = self._arguments | {"among": None if self._is_batched else among}
        return Trial(self.study, name, lambda: self._system, arguments, method, f"{name}-", keeps_records=True)

    def _run_a_round(self, trial: Trial, number: int) -> None:
        trial.spend_share(_ROUND_SHARES[number], most=_MOST_IN_A_ROUND, is_last=number == 0)
        self.trials.append(trial)

    def first_round(self) -> EpisodeCertificate:
        """Run episodes from all starts."""
        trial = self._trial("round0", None, _FIRST_ROUND_SHARE)
        with trial.turn():
            self._run_a_round(trial, 0)
            if not len(trial):
                raise (
                    KeyboardInterrupt
                    if self.study.interrupted
                    else ArgumentError(trial.stream.why_none_is_known(np.empty(0)))
                )
            self.problem = trial.stream.live.problem
            self.pool = self._free_starts("pool") if self.problem.sets_states else starts_of_trial(trial)
            return trial.certificate(self._method.confidence)

    def _free_starts(self, purpose: str) -> Array:
        count = min(_FREE_STARTS, _MOST_KEPT_NUMBERS // 10 // self.problem.dimension)
        rng = rng_for(self.study.seed, purpose)
        noise = Noise(states=self.problem.states)
        with noise.borrowed():
            noise.seed_outside(rng)
            return self.problem.draw_states(rng, count)

    def model(self) -> StartSet:
        """The model of the rounds so far."""

        def fit() -> dict[str, Any]:
            starts = np.concatenate([starts_of_trial(trial) for trial in self.trials])
            failed = np.concatenate([trial.maybe_failed for trial in self.trials])
            with single_threaded():
                rng = rng_for(self.study.seed, "model", len(self.trials))
                return fit_start_set(starts, failed, self.pool, rng).to_dict()

        return StartSet.from_dict(self.study.decided(f"model {len(self.trials)}", fit))

    def risks_of_the_pool(self, model: StartSet) -> Array:
        """The predicted risk of each start in the pool. One outside the safe set has failed."""
        return np.where(self.problem.rule.safe_set.holds(self.pool), model.risks(self.pool), 1.0)

    def later_rounds(self) -> None:
        """Run episodes near the edge that the model predicts."""
        for number in range(1, len(_ROUND_SHARES)):
            if self.study.interrupted or not (model := self.model()).networks:
                return
            risks = np.sort(model.risks(self.pool[self.problem.rule.safe_set.holds(self.pool)]))
            first, last = np.searchsorted(risks, [self.allowed / 5, max(0.6, 2 * self.allowed)])
            lacking = max(0, math.ceil(_NEAR_THE_EDGE * len(risks)) - (last - first))
            least, most = risks[np.clip([first - lacking, last + lacking // 2], 0, len(risks) - 1)]
            trial = self._trial(f"round{number}", model.between(least * (1 - 1e-9), most * (1 + 1e-9)))
            with trial.turn():
                self._run_a_round(trial, number)

    def affordable(self) -> int:
        """How many fresh episodes the rest of the budget is sure enough to reach."""
        steps = np.concatenate([trial.outcomes.steps for trial in self.trials]).clip(1)
        failed = np.concatenate([trial.maybe_failed for trial in self.trials])
        # The test's starts are the safe ones, whose episodes may be the longer or the shorter.
        groups = [group for group in (steps, steps[~failed]) if len(group)]
        each = max(group.mean() + 2 * group.std() / math.sqrt(len(group)) for group in groups)
        if self._is_batched:
            each = max(each, sum(trial.steps for trial in self.trials) / len(steps))
        spare = 3 * steps.max() + 3 * steps.std() * math.sqrt(max(self.study.left[0], 0) / each)
        count = (_TEST_MARGIN * self.study.left[0] - spare) / each
        slots = self.trials[0].stream.live.first.size
        most = min(MOST_ROWS, _MOST_KEPT_NUMBERS / (each * self.problem.dimension))
        return max(0, int(min(count, most)) // slots * slots)

    def test(self, model: StartSet, levels: Sequence[float], count: int) -> dict[str, Any]:
        """Run fresh episodes in the largest of the sets, and return what that shows as fields of `SafeStarts`."""
        sets = [model.between(0, level) for level in levels]
        trial = self._trial("test", sets[-1], _PICKED_SHARE / len(sets))
        with trial.turn():
            trial.extend(count, is_last=True)
            self.trials.append(trial)
            starts = starts_of_trial(trial)
            risks = model.risks(starts)
            may_count = model.holds(starts) & self.problem.rule.safe_set.holds(starts)
            members = [may_count & (risks <= level) for level in levels]
            # Starting again must be no second chance, so the failures that it dropped count too.
            missing = max(0, count - len(trial)) + trial.stream.plan.discarded[1]
            place, missed = last_to_pass(
                members, trial.maybe_failed, missing, self.required, _TEST_SHARE * self._method.delta
            )
            if place < 0:
                return {"shortfall": f"In the safest set that was tried, {missed}."}
            certificate = self._certificate_of(trial, sets[place])
            if certificate.is_void:
                return {"shortfall": f"The requirement is NOT met, since {VOID}"}
            inside = members[place]
            return {
                "certificate": certificate,
                "share": self._share_of(sets[place], trial, inside, len(sets)),
                "rim": _rim(risks[inside], trial.maybe_failed[inside]),
            }

    def _certificate_of(self, trial: Trial, picked: StartSet) -> EpisodeCertificate:
        problem = dataclasses.replace(self.problem, among=picked)
        certificate = trial.certificate(self._method.confidence, may_start_at=problem.may_start_at)
        low, high = certificate.episode_safety
        states: Any = {**certificate.provenance["states"], "among": picked.to_dict()}
        return dataclasses.replace(
            certificate,
            episode_safety=(max(low, self.required), max(high, self.required)),  # the test has shown that much
            provenance={**certificate.provenance, "states": states},
        )

    def _share_of(self, picked: StartSet, test: Trial, inside: Array, n_sets: int) -> tuple[float, float]:
        """Bounds on a set's share of all starts. In its turn, the test lends its env."""
        each_end = _SIZE_SHARE * self._method.delta / 2
        if self._is_batched:  # the test's own starts must do, and they have had a part in picking the set
            hits = int(inside.sum())
            return 1 - upper_rate(len(inside) - hits, len(inside), each_end / n_sets), upper_rate(
                hits, len(inside), each_end / n_sets
            )
        starts = self._free_starts("share") if self.problem.sets_states else self._fresh_resets(test)
        hits = int(dataclasses.replace(self.problem, among=picked).may_start_at(starts).sum())
        if hits == len(starts) and picked.most == 1 and self.problem.states_kind == "uniform":
            low, high = self.problem.rule.safe_set.bounds or (-np.inf, np.inf)
            if np.all(picked.low <= low) and np.all(picked.high >= high):
                return 1.0, 1.0
        return float(lower_bound(hits, len(starts), 1 - each_end)), float(upper_bound(hits, len(starts), 1 - each_end))

    def _fresh_resets(self, test: Trial) -> Array:
        live = test.stream.live
        seeds = episode_seeds(self.study.seed, "share", 0, min(len(test), _MOST_RESETS))
        with live.noise.borrowed(), live.activity.in_user_code():
            prepare(live, live.single, test.stream.route, first_seed(self.study.seed, "share"))
            live.single.may_start_at = None
            starts = []
            for seed in seeds.tolist():
                starts.append(live.single.begin(seed).state)
                live.activity.at(starts[-1])
        return np.array(starts)

    def points(self) -> tuple[Array, Array]:
        """The starts of some episodes of each round, and whether each failed."""
        each = _KEPT_POINTS // len(self.trials) * 10 // max(10, self.problem.dimension)
        starts = np.concatenate([starts_of_trial(trial)[:each] for trial in self.trials])
        return np.nan_to_num(starts), np.concatenate([trial.maybe_failed[:each] for trial in self.trials])


def _rim(risks: Array, failed: Array) -> Rim:
    """The counts of the tenth of the episodes whose starts the model takes to be riskiest."""
    riskiest = np.argsort(-risks, kind="stable")[: math.ceil(len(risks) / 10)]
    return Rim(n_episodes=len(riskiest), n_failed=int(failed[riskiest].sum()), is_ranked=bool(np.ptp(risks) > 0))


def _search_and_test(search: _Search, delta: float) -> dict[str, Any]:
    """The fields of `SafeStarts` that say what was certified, or what fell short."""
    needed = trials_for_no_hit(search.allowed, _TEST_SHARE * delta)
    if search.study.decided("episodes at first", search.affordable) >= 2 * needed:
        search.later_rounds()
    if search.study.interrupted:
        return {}
    count = search.study.decided("episodes", search.affordable)
    if count < needed:
        return {
            "shortfall": f"Even a set in which nothing fails takes {needed:,} fresh episodes, and the budget left "
            f"room for {count:,}."
        }
    model = search.model()
    levels = search.study.decided(
        "levels", lambda: plan_levels(search.risks_of_the_pool(model), search.allowed, count, _TEST_SHARE * delta)
    )
    if not levels:
        return {"shortfall": "The search found no starts that look safe enough, so none were tested."}
    return search.test(model, levels, count)


def find_safe_starts(
    study: Study, env: Any, policy: object, arguments: ProblemArguments, method: Episodes
) -> SafeStarts:
    """Search for a set, and certify it. `method` has the confidence of the whole study, and the requirement."""
    search = _Search(study, env, policy, arguments, method)
    first_round = search.first_round()
    found: dict[str, Any] = {}
    try:
        found = _search_and_test(search, method.delta)
    except KeyboardInterrupt:
        study.interrupted = True
    points, failed = search.points()
    return SafeStarts(
        **found,
        first_round=first_round,
        points=points.tolist(),
        failed=failed.tolist(),
        steps=study.steps,
        interrupted=study.interrupted,
        _states=search.problem.states,
    )
