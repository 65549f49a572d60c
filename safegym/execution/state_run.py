"""A run of draws from single states: check the problem, sample, and check it again."""

import dataclasses
import functools
from collections import Counter
from typing import Any

from safegym.draws.checks import reached_states
from safegym.draws.checks.drift import check_no_drift, drift_trial
from safegym.draws.checks.report import CheckReport, is_vouched_for, most_steps, run_checks
from safegym.draws.sampler import SHARED_NOISE, Sampler, Seen
from safegym.execution.order import run_in_order
from safegym.execution.runs import Run
from safegym.sampling.chunks import run_chunk

_WRAPPERS_WITH_MEMORY = {"FrameStackObservation", "DelayObservation", "StickyAction", "TimeAwareObservation"}


class StateRun:
    """`start` checks an open run and gives its sampler; `finish` gives what a result records of it."""

    def __init__(self, run: Run) -> None:
        self._run, self._live = run, run.live
        run.problem.rule.check_needs_no_past()
        self._vouched = is_vouched_for(run.live)
        self.most_check_steps = run.live.trial_steps + (0 if self._vouched else most_steps(run.live))

    def check(self, thorough: bool = False) -> CheckReport:
        """Run the checks, and learn from them which attributes of the env and the policy are state."""
        run = self._run
        report = run_checks(
            run.live, run.seed, wanted_copies=run.placement.copies, vouched=self._vouched, thorough=thorough
        )
        run.learn_policy_changes()
        run.learn_changes(report.changed)
        run.warn(report.warnings)
        return report

    def start(self, purpose: dict[str, Any]) -> Sampler:
        """The sampler of the checked problem. `purpose` says what it is for; a run folder serves one purpose only."""
        run, live, folder = self._run, self._live, self._run.folder
        run.asked(purpose)
        self._report = report = self.check()
        route = report.found.route
        run.claim(purpose, **{"route": dataclasses.asdict(route), "behaviour of the env": self._behaviour()})
        steps_env = route.reproducible and bool(report.found.trials)
        self._drift_trial = drift_trial(live, run.seed, report.found.policy, steps_env)
        self._seen = Seen(Counter(steps=live.trial_steps, noisy=int(report.saw_noise)))
        if self._drift_trial:
            self._before = run_chunk(live, route, self._drift_trial)
            self._seen.counts["steps"] += 2 * int(self._before["steps"][0])  # it is run again at the end
        self._runner = run.open_runner(route)
        self._sampler = Sampler(
            live,
            route,
            functools.partial(run_in_order, runner=self._runner, folder=folder, may_repeat=route.reproducible),
            self._seen,
            seed=run.seed,
            progress=run.placement.progress,
            single_draws=report.found.single_draws,
            uses_generators=any(map(reached_states.uses_generators, report.found.trials)),
            stored_stages=folder.older_stages() if folder else {},
        )
        self._sampler.begun_calibration = folder.older_calibration() if folder else None
        return self._sampler

    def _behaviour(self) -> str | None:
        """The digest of the trials. An older folder keeps its own where this version's trials would give another."""
        folder, trials = self._run.folder, self._report.found.trials
        if folder is None:
            return None
        rounded_otherwise = folder.version == 1 and self._live.policy.costly
        private = [path for trial in trials for path in trial.positions if path.startswith("env")]
        seeded_otherwise = folder.version < 3 and not all(path.endswith("env._np_random") for path in private)
        return folder.run["behaviour of the env"] if rounded_otherwise or seeded_otherwise else self._report.behaviour

    def finish(self) -> tuple[dict[str, Any], Counter[str]]:
        """Refuse a system that drifted. Returns the record of the run, and the counts of all that it saw."""
        run, report, seen = self._run, self._report, self._seen
        if self._drift_trial:
            [after] = run_in_order([self._drift_trial], self._runner, None, report.found.route.reproducible)
            check_no_drift(self._live, self._before, after)
        repeats = [f"A chunk was run again with the same seeds after {error}." for error in sorted(set(seen.errors))]
        run.learn_changes(seen.changed)
        record = run.record | {
            "route": report.found.route.kind,
            "copies": report.found.route.copies,
            "time_limit": self._live.time_limit,
            "checks": list(report.findings),
            "notes": [*report.warnings, *run.policy_notes(), *repeats, *self._notes()],
        }
        return record, seen.counts

    def _notes(self) -> list[str]:
        sampler, found = self._sampler, self._report.found
        notes: list[str] = []
        if sampler.deterministic:
            notes.append("No draw showed any noise, so the loop looks deterministic: each state is either safe or not.")
        if sampler.single_draws:
            notes.append(SHARED_NOISE)
        if self._seen.counts["uncounted_chunks"]:
            notes.append("Some samples come from an older run folder, which kept no count of episodes or terminations.")
        if not found.route.reproducible:
            notes.append("No seed fixes this env's noise, so a second run will differ.")
        wrappers = {wrapper["class"] for wrapper in self._run.record["env"]["wrappers"]}
        if not self._live.problem.sets_states:
            notes.append(
                "What is fixed before a state is reached, such as its sensor reading or noise drawn in reset, counts "
                "toward the share of states and not toward the bound."
            )
        elif found.policy.has_memory or wrappers & _WRAPPERS_WITH_MEMORY:
            notes.append("Each draw starts a new episode, so any memory in the policy or the wrappers starts empty.")
        return notes
