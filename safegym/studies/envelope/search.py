"""Finding where a policy is safe: a search fixes a box, and fresh episodes certify it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from safegym.certificates.episode_certificate import EpisodeCertificate
from safegym.certificates.episode_sentences import VOID
from safegym.errors import ArgumentError
from safegym.methods.episodes import Episodes
from safegym.methods.estimators.failed_episodes import Failure
from safegym.problem.problem import ProblemArguments
from safegym.simulators.makers import is_env
from safegym.simulators.parameter_trials import PARAMETERS_KEY, TrialFindings
from safegym.simulators.resolving import open_problem
from safegym.simulators.vary import Checked, Ranges, Vary
from safegym.stats.binomial import complement
from safegym.studies.envelope.result import Envelope
from safegym.studies.envelope.risk_map import RiskMap, Space
from safegym.studies.study import Study
from safegym.studies.trial import Trial
from safegym.utils.validation import Array, number

DEFAULT_BUDGET = 400_000
MAX_SEARCHED = 12

_TRIES = (0.6, 0.25, 0.1)  # the share of δ for each box that is tried; the rest is the nominal point's
_NOMINAL_EPISODES = 16
_NOMINAL_SHARE, _SEARCH_SHARE = 0.25, 0.33  # of the budget
_ROUNDS = 4
_MOST_SEARCHED = 3000  # episodes
_SEARCHED_RISK = 0.1
_AIMS = (0.7, 0.55, 0.42, 0.32)  # a box's expected risk, as a share of the risk that is allowed
_LEAST_TO_GIVE_UP = 3  # failures
_KEPT_FAILURES = 200


class _NearTheNominal(Checked):
    """Draws at a random radius from the nominal point, since uniform draws may all fail."""

    def __init__(self, env: Any, ranges: Ranges, findings: TrialFindings, nominal: Mapping[str, float]) -> None:
        super().__init__(env, ranges, findings)
        self._nominal = nominal

    def _draw(self, shares: Array, spare: float) -> dict[str, float]:
        drawn = super()._draw(shares, spare)
        near = {name: self._nominal[name] + spare * (value - self._nominal[name]) for name, value in drawn.items()}
        return {name: round(value) if self.counts(name) else float(value) for name, value in near.items()}


def space_of(env: Any, ranges: Ranges, nominal: Mapping[str, float] | None) -> tuple[Space, TrialFindings]:
    """Check that the parameters exist and take effect, and find the nominal point."""
    varied = Vary(env, ranges)
    if not is_env(env):
        varied.close()
    if not isinstance(nominal, Mapping | None) or set(nominal or ()) - set(ranges):
        raise ArgumentError(f"nominal={nominal!r:.100} is not allowed: give values for some of {list(ranges)}.")
    point = {}
    for name, (low, high) in ranges.items():
        own = varied.parameters[name].own
        if name not in (nominal or ()) and own is None:
            raise ArgumentError(f"The env has no value of its own for {name}. Give one in nominal= (--nominal).")
        value = number(f"The nominal {name}", (nominal or {}).get(name, min(max(own or 0, low), high)))
        if not low <= value <= high or (varied.counts(name) and value != int(value)):
            raise ArgumentError(f"The nominal {name}={value:g} is none of its values from {low:g} to {high:g}.")
        point[name] = value
    return Space.of(ranges, point, [varied.counts(name) for name in ranges]), varied.findings


class _Search:
    """The stages of one envelope, each a trial on its own seeds."""

    def __init__(
        self,
        study: Study,
        env: Any,
        findings: TrialFindings,
        policy: object,
        space: Space,
        arguments: ProblemArguments,
        method: Episodes,
    ) -> None:
        assert method.require is not None
        self.study = study
        self.space = space
        self.allowed = complement(method.require)
        self.trials: list[Trial] = []
        self.shortfalls: list[str] = []
        self._models: dict[int, RiskMap] = {}  # by the trials that each has seen
        self._env = env
        self._findings = findings
        self._policy = policy
        self._arguments = arguments
        self._method = method

    def _trial(self, name: str, box: Any, share_of_delta: float | None, kind: Any = Checked) -> Trial:
        """A trial on a box. One with no share of δ only searches, and runs on whatever it finds."""
        whole = self._method
        method = (
            Episodes()
            if share_of_delta is None
            else dataclasses.replace(whole, confidence=1 - share_of_delta * complement(whole.confidence))
        )
        maker = functools.partial(kind, self._env, self.space.ranges(*map(np.array, box)), self._findings)

        def system() -> tuple[Any, object]:
            return maker() if is_env(self._env) else maker, self._policy  # a live env has no copies

        return Trial(self.study, name, system, self._arguments, method, f"{name}-")

    def points_of(self, trial: Trial) -> Array:
        """The parameters of each of its episodes."""
        return np.column_stack([trial.column(f"{PARAMETERS_KEY}.{name}") for name in self.space.names])

    @property
    def points(self) -> Array:
        """Those of the search's episodes."""
        return np.vstack([self.points_of(trial) for trial in self.trials])

    @property
    def failed(self) -> Array:
        """Whether each of those failed."""
        return np.concatenate([trial.maybe_failed for trial in self.trials])

    def fit(self) -> RiskMap:
        """The model of all episodes so far."""
        if len(self.trials) not in self._models:
            self._models[len(self.trials)] = RiskMap.fit(self.space, self.points, self.failed)
        return self._models[len(self.trials)]

    def try_the_nominal_point(self) -> EpisodeCertificate:
        """A few episodes there; and while they fail too often, more, until that is settled."""
        trial = self._trial("nominal", (self.space.nominal,) * 2, 1 - sum(_TRIES))
        with trial.turn():
            count = _NOMINAL_EPISODES
            trial.extend(count)
            while len(trial) >= count and trial.maybe_failed.mean() > self.allowed:
                affordable = functools.partial(self._affordable, trial.cost, _NOMINAL_SHARE - self.study.share_spent)
                if trial.is_settled or (more := min(count, self.study.decided(f"nominal {count}", affordable))) < 1:
                    break
                count += more
                trial.extend(count)
            trial.extend(len(trial), is_last=True)
            self.trials.append(trial)
            return trial.certificate(self._method.confidence)

    def can_afford_a_box(self) -> bool:
        """Whether the budget could certify even a box in which nothing fails."""
        least_delta = _TRIES[0] * complement(self._method.confidence)
        episodes = math.ceil(math.log(least_delta) / math.log1p(-self.allowed))
        steps = int(episodes * self.trials[0].outcomes.lengths.mean())
        if steps > self.study.left[0]:
            self.shortfalls.append(
                f"A box needs over {episodes:,} episodes, or about {steps:,} steps, beside the search."
            )
        return not self.shortfalls

    def _affordable(self, cost: float, share: float) -> int:
        return int(share / max(cost, 1e-12))

    def explore(self) -> None:
        """A third of the episodes around the nominal point, and the rest where the risk is expected to be telling."""
        space = self.space
        shares = [1 / 3, *[2 / 3 / _ROUNDS] * _ROUNDS]
        for stage, share in enumerate(shares):
            if self.study.interrupted:
                return
            if stage == 0:
                nominal = dict(zip(space.names, space.nominal.tolist(), strict=True))
                trial = self._trial(
                    "search0", (space.low, space.high), None, functools.partial(_NearTheNominal, nominal=nominal)
                )
            else:
                trial = self._trial(
                    f"search{stage}", self._box(f"box {stage}", max(_SEARCHED_RISK, 2 * self.allowed)), None
                )
            affordable = functools.partial(self._affordable, self.trials[-1].cost, share * _SEARCH_SHARE)
            count = min(self.study.decided(f"count {stage}", affordable), share * _MOST_SEARCHED)
            with trial.turn():
                trial.extend(max(int(count), 1))
            self.trials.append(trial)

    def _box(self, name: str, aim: float) -> list[list[float]]:
        return self.study.decided(name, lambda: [side.tolist() for side in self.fit().box(aim)])

    def _episodes_to_certify(self, risk: float, share_of_delta: float) -> float:
        """About how many a box of this risk takes."""
        information = special.rel_entr(risk, self.allowed) + special.rel_entr(1 - risk, 1 - self.allowed)
        evidence = 3 - math.log(share_of_delta * complement(self._method.confidence))
        return evidence / float(information) if risk < self.allowed else math.inf

    def _aim(self, share_of_delta: float, attempt: int) -> float:
        """The highest expected risk that the budget leaves ample room to certify. Each further try halves it."""
        model, allowed = self.fit(), self.allowed
        least = min(float(model.risk(self.space.nominal[None])[0]), allowed)
        episodes = (1 - self.study.share_spent) / self.trials[0].cost
        for share in _AIMS:
            aim = least + share * (allowed - least)
            if episodes > 3 * self._episodes_to_certify(aim, share_of_delta):
                break
        return least + (aim - least) * 0.5**attempt

    def certify(self) -> tuple[Trial, EpisodeCertificate, RiskMap] | None:
        """Try ever smaller boxes, and return the last that ran, with the model that it was fixed by."""
        last = None
        for attempt, share_of_delta in enumerate(_TRIES):
            if self.study.interrupted or self.study.left[0] < 20 * self.trials[0].steps / len(self.trials[0]):
                break
            aim = self.study.decided(f"aim {attempt}", functools.partial(self._aim, share_of_delta, attempt))
            model, trial = self.fit(), self._trial(f"box{attempt}", self._box(f"try {attempt}", aim), share_of_delta)
            with trial.turn():
                self._run_while_it_is_promising(trial, attempt)
                if len(trial):
                    last = trial, trial.certificate(self._method.confidence), model
            self.trials.append(trial)
            if last is None or last[1].requirement == "met":
                break
            if last[1].is_void:
                self.shortfalls.append(f"The requirement is NOT met, since {VOID}")
                break
            self.shortfalls.append(
                f"In a box that was tried, {trial.failed.sum():,} of {len(trial):,} episodes failed."
            )
        return last

    def _run_while_it_is_promising(self, trial: Trial, attempt: int) -> None:
        """Give a box up once the budget would not certify it at its rate so far, if another could still be tried."""
        count = math.ceil(2 / self.allowed)
        while True:
            trial.extend(count)
            if len(trial) < count or trial.is_settled:
                break
            affordable = functools.partial(self._affordable, trial.cost, 1 - self.study.share_spent)
            more, failures = self.study.decided(f"room {attempt} {count}", affordable), trial.maybe_failed.sum()
            needed = self._episodes_to_certify((failures - 0.5).clip(0) / count, _TRIES[attempt])
            has_another_try = attempt + 1 < len(_TRIES) and more > self._episodes_to_certify(0, _TRIES[attempt + 1])
            if failures >= _LEAST_TO_GIVE_UP and needed > count + more and has_another_try:
                break
            count = math.ceil(1.25 * count)
        trial.extend(len(trial), is_last=True)

    def failures(self) -> list[Failure]:
        """The search's failed episodes, the nearest to the nominal point first."""
        space, points, known = self.space, self.points, np.concatenate([trial.failed for trial in self.trials])
        seeds = np.concatenate([trial.column("seed") for trial in self.trials])
        lengths = np.concatenate([trial.outcomes.lengths for trial in self.trials])
        widths = np.where(space.high > space.low, space.high - space.low, 1)
        nearest = np.argsort(np.linalg.norm((points - space.nominal) / widths, axis=1), kind="stable")
        return [
            Failure(parameters=_by_name(space, points[row]), seed=int(seeds[row]), step=int(lengths[row]))
            for row in nearest[known[nearest]][:_KEPT_FAILURES]
        ]


def _by_name(space: Space, point: Array) -> dict[str, float]:
    return {
        name: int(value) if counts else float(value)
        for name, value, counts in zip(space.names, point, space.counts, strict=True)
    }


def _riskiest_tenth(risks: Array, failed: Array) -> tuple[int, int] | None:
    """The failures and the episodes where the model expects most risk. None if it ranks nothing, or ranks wrongly."""
    riskiest = np.argsort(-risks, kind="stable")[: math.ceil(len(risks) / 10)]
    if risks[riskiest].min() <= risks.min() or failed[riskiest].mean() < failed.mean():
        return None
    return int(failed[riskiest].sum()), len(riskiest)


def run_envelope(
    study: Study,
    env: Any,
    findings: TrialFindings,
    policy: object,
    space: Space,
    arguments: ProblemArguments,
    method: Episodes,
) -> Envelope:
    """Search for a box, and certify it. `method` has the confidence of the whole study, and the requirement."""
    search = _Search(study, env, findings, policy, space, arguments, method)
    last = None
    if findings.without_effect:  # opening the problem tries those parameters under the policy, over their whole ranges
        maker = functools.partial(Checked, env, space.ranges(space.low, space.high), findings)
        with open_problem(maker, policy, arguments | {"whole_episodes": True}) as live:
            study.spend(live.trial_steps, 0)
    at_nominal = search.try_the_nominal_point()
    if at_nominal.requirement != "missed" and search.can_afford_a_box():
        try:
            search.explore()
            last = search.certify()
        except KeyboardInterrupt:
            study.interrupted = True
    found: dict[str, Any] = {"ranges": None, "certificate": None, "riskiest_tenth": None, "volume": 0.0}
    if last and last[1].requirement == "met":
        trial, certificate, model = last
        ranges = certificate.provenance["ranges"]
        found = {
            "ranges": ranges,
            "certificate": certificate,
            "riskiest_tenth": _riskiest_tenth(model.risk(search.points_of(trial)), trial.maybe_failed),
            "volume": space.volume(*np.array(list(ranges.values())).T),
        }
    return Envelope(
        **found,
        searched=space.ranges(space.low, space.high),
        nominal=_by_name(space, space.nominal),
        at_nominal=at_nominal,
        effects=search.fit().effects(),
        failures=search.failures(),
        points=search.points[: 2 * _MOST_SEARCHED].tolist(),
        failed=search.failed[: 2 * _MOST_SEARCHED].tolist(),
        shortfalls=search.shortfalls,
        steps=study.steps,
        interrupted=study.interrupted,
    )
