"""A run of draws from single states: check the problem, sample, and check it again."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from safegym.draws.checks import reached_states
from safegym.draws.checks.drift import check_no_drift, drift_trial
from safegym.draws.checks.report import CheckReport, is_vouched_for, most_steps, run_checks
from safegym.draws.memory import first_step_only, wrapper_with_memory
from safegym.draws.sampler import SHARED_NOISE, Sampler, Seen
from safegym.execution.order import run_in_order
from safegym.execution.runs import Run
from safegym.policies.pid_memory import MemoryRange
from safegym.sampling.chunks import run_chunk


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
        run.live.observations = report.found.policy.observations
        return report

    def check_for(self, purpose: dict[str, Any]) -> None:
        """Run the checks before `start`. `purpose` says what the samples are for; a run folder serves one only."""
        self._run.asked(purpose)
        self._report = self.check()

    @property
    def wrapper_with_memory(self) -> str | None:
        """The name of a wrapper that is known to remember earlier steps, if there is one."""
        return wrapper_with_memory(self._run.record)

    @functools.cached_property
    def has_memory(self) -> bool:
        """After the checks, whether draws leave out a memory that an episode would fill."""
        live = self._live
        if not live.problem.sets_states:
            return False
        return bool(self.wrapper_with_memory) or live.policy.has_memory(live.observations[0])

    def empty_memory(self) -> dict[str, Any]:
        """What a result records if every draw starts a new episode."""
        return {"kind": "empty" if self.has_memory else "none"}

    def about_memory(self, memory: Mapping[str, Any]) -> list[str]:
        """What a reader must know of a memory that stayed empty."""
        return [first_step_only(memory.get("reason"))] if memory["kind"] == "empty" else []

    def start(self, purpose: dict[str, Any], memory: Mapping[str, Any] | None = None) -> Sampler:
        """The sampler of the checked problem, whose draws start with an empty memory.

        Args:
            memory: What a result records of the policy's memory. None means that it stays empty.
        """
        run, live, folder, report = self._run, self._live, self._run.folder, self._report
        route = report.found.route
        self._memory = memory or self.empty_memory()
        found = {"route": dataclasses.asdict(route), "behaviour of the env": self._behaviour()}
        if folder and not folder.run:
            found["memory"] = dict(self._memory)
        run.claim(purpose, **found)
        steps_env = route.reproducible and bool(report.found.trials)
        self._drift_trial = drift_trial(live, run.seed, report.found.policy, steps_env)
        seen = Seen(Counter(steps=live.trial_steps, noisy=int(report.saw_noise)))
        if self._drift_trial:
            self._before = run_chunk(live, route, self._drift_trial)
            seen.counts["steps"] += 2 * int(self._before["steps"][0])  # it is run again at the end
        self._runner = run.open_runner(route)
        self._samplers: list[Sampler] = []
        return self._new_sampler(seen, None)

    def sampler_with(self, memory: MemoryRange) -> Sampler:
        """After `start`, a second sampler, whose draws start with a PID's memory in this range."""
        return self._new_sampler(Seen(Counter(noisy=int(not self._samplers[0].deterministic))), memory)

    def _new_sampler(self, seen: Seen, memory: MemoryRange | None) -> Sampler:
        run, folder, found = self._run, self._run.folder, self._report.found
        sampler = Sampler(
            run.live,
            found.route,
            functools.partial(run_in_order, runner=self._runner, folder=folder, may_repeat=found.route.reproducible),
            seen,
            seed=run.seed,
            progress=run.placement.progress,
            single_draws=found.single_draws,
            uses_generators=any(map(reached_states.uses_generators, found.trials)),
            stored_stages=folder.older_stages() if folder else {},
            memory=memory,
        )
        sampler.begun_calibration = folder.older_calibration() if folder else None
        self._samplers.append(sampler)
        return sampler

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
        run, report, seen = self._run, self._report, Seen()
        for sampler in self._samplers:
            seen.counts.update(sampler.seen.counts)
            seen.changed |= sampler.seen.changed
            seen.errors += sampler.seen.errors
        if self._drift_trial:
            [after] = run_in_order([self._drift_trial], self._runner, None, report.found.route.reproducible)
            check_no_drift(self._live, self._before, after)
        repeats = [f"A chunk was run again with the same seeds after {error}." for error in sorted(set(seen.errors))]
        run.learn_changes(seen.changed)
        record = run.finished_record() | {
            "memory": self._memory,
            "route": report.found.route.kind,
            "copies": report.found.route.copies,
            "checks": list(report.findings),
            "notes": [*report.warnings, *run.policy_notes(), *repeats, *self._notes()],
        }
        if report.functions_remember:
            record["functions_remember"] = True
        return record, seen.counts

    def _notes(self) -> list[str]:
        sampler, found = self._samplers[-1], self._report.found
        notes: list[str] = []
        if sampler.deterministic:
            notes.append("No draw showed any noise, so the loop looks deterministic: each state is either safe or not.")
        if sampler.single_draws:
            notes.append(SHARED_NOISE)
        if sampler.seen.counts["uncounted_chunks"]:
            notes.append("Some samples come from an older run folder, which kept no count of episodes or terminations.")
        if not found.route.reproducible:
            notes.append("No seed fixes this env's noise, so a second run will differ.")
        if not self._live.problem.sets_states:
            notes.append(
                "What is fixed before a state is reached, such as its sensor reading or noise drawn in reset, counts "
                "toward the share of states and not toward the bound."
            )
        return notes + self.about_memory(self._memory)
