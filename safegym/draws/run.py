"""A run of draws from single states: check the problem, sample, and check it again."""

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

from safegym.draws.checks import reached_states
from safegym.draws.checks.drift import check_no_drift, drift_trial
from safegym.draws.checks.report import CheckReport, is_vouched_for, most_steps, run_checks
from safegym.draws.chunks import StoredDraws
from safegym.draws.memory import first_step_only, wrapper_with_memory
from safegym.draws.sampler import SHARED_NOISE, Sampler, Seen
from safegym.errors import warn
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.provenance import Provenance
from safegym.runtime.options import RunOptions
from safegym.runtime.order import run_in_order
from safegym.runtime.threads import single_threaded
from safegym.runtime.watchdog import watchdog
from safegym.simulators.describing import check_folder, claim_folder, describe_after_use, policy_notes
from safegym.simulators.live import LiveEnvs
from safegym.simulators.workers import check_workers, start_runner
from safegym.storage.run_folder import RunFolder, open_folder


class DrawRun:
    """Owns the workers and the folder of a run of draws, until it is closed.

    `check_for` runs the checks, `start` gives the sampler, and `finish` gives what a result records of the run.
    """

    def __init__(self, live: LiveEnvs, options: RunOptions) -> None:
        self.live = live
        self._options = options
        check_workers(live, options)
        live.problem.rule.check_needs_no_past()
        with contextlib.ExitStack() as cleanup:
            self.folder, self.seed = open_folder(options, cleanup)
            cleanup.enter_context(watchdog(live.activity, options.timeout))
            cleanup.enter_context(single_threaded())
            self._vouched = is_vouched_for(live)
            self.most_check_steps = live.trial_steps + (0 if self._vouched else most_steps(live))
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def check(self, thorough: bool = False) -> CheckReport:
        """Run the checks, and learn from them which attributes of the env are state."""
        copies = self._options.copies
        report = run_checks(self.live, self.seed, wanted_copies=copies, vouched=self._vouched, thorough=thorough)
        self.live.learn_changes(report.changed)
        self.live.observations = report.found.policy.observations
        warn(report.warnings)
        return report

    def check_for(self, purpose: Mapping[str, Any]) -> None:
        """Run the checks before `start`. `purpose` says what the samples are for; a run folder serves one only."""
        if self.folder:
            check_folder(self.folder, self.live, purpose, self.seed)
        self._report = self.check()

    @property
    def wrapper_with_memory(self) -> str | None:
        """The name of a wrapper that is known to remember earlier steps, if there is one."""
        return wrapper_with_memory(self.live.problem.provenance)

    @functools.cached_property
    def has_memory(self) -> bool:
        """After the checks, whether draws leave out a memory that an episode would fill."""
        live = self.live
        if not live.problem.sets_states:
            return False
        return bool(self.wrapper_with_memory) or live.policy.has_memory(live.observations[0])

    def empty_memory(self) -> dict[str, Any]:
        """What a result records if every draw starts a new episode."""
        return {"kind": "empty" if self.has_memory else "none"}

    def about_memory(self, memory: Mapping[str, Any]) -> list[str]:
        """What a reader must know of a memory that stayed empty."""
        return [first_step_only(memory.get("reason"))] if memory["kind"] == "empty" else []

    def start(self, purpose: Mapping[str, Any], memory: Mapping[str, Any] | None = None) -> Sampler:
        """The sampler of the checked problem, whose draws start with an empty memory.

        Args:
            purpose: As in `check_for`.
            memory: What a result records of the policy's memory. None means that it stays empty.
        """
        live = self.live
        found = self._report.found
        route = found.route
        self._memory = memory or self.empty_memory()
        if self.folder:
            fixed = {"route": dataclasses.asdict(route), "behaviour of the env": self._behaviour(self.folder)}
            if not self.folder.run:
                fixed["memory"] = dict(self._memory)
            claim_folder(self.folder, live, purpose, self.seed, **fixed)

        steps_env = route.reproducible and bool(found.trials)
        self._drift_trial = drift_trial(live, route, self.seed, found.policy, steps_env)
        seen = Seen(Counter(steps=live.trial_steps, noisy=int(self._report.saw_noise)))
        if self._drift_trial:
            self._before = self._drift_trial(live)
            seen.counts["steps"] += 2 * int(self._before["steps"][0])  # it is run again at the end
        self._runner = start_runner(live, self._options, may_repeat=route.reproducible, thread_safe=route.pure)
        self._cleanup.callback(self._runner.close)
        self._samplers: list[Sampler] = []
        return self._new_sampler(seen, None)

    def sampler_with(self, memory: MemoryRange) -> Sampler:
        """After `start`, a second sampler, whose draws start with a PID's memory in this range."""
        return self._new_sampler(Seen(Counter(noisy=int(not self._samplers[0].deterministic))), memory)

    def _new_sampler(self, seen: Seen, memory: MemoryRange | None) -> Sampler:
        folder = self.folder
        found = self._report.found
        cache = StoredDraws(folder) if folder else None
        sampler = Sampler(
            self.live,
            found.route,
            functools.partial(run_in_order, runner=self._runner, cache=cache, may_repeat=found.route.reproducible),
            seen,
            seed=self.seed,
            progress=self._options.progress,
            single_draws=found.single_draws,
            uses_generators=any(map(reached_states.uses_generators, found.trials)),
            stored_stages=folder.older_stages() if folder else {},
            memory=memory,
        )
        sampler.begun_calibration = folder.older_calibration() if folder else None
        self._samplers.append(sampler)
        return sampler

    def _behaviour(self, folder: RunFolder) -> str | None:
        """The digest of the trials. An older folder keeps its own where this version's trials would give another."""
        trials = self._report.found.trials
        rounded_otherwise = folder.version == 1 and self.live.policy.costly
        private = [path for trial in trials for path in trial.positions if path.startswith("env")]
        seeded_otherwise = folder.version < 3 and not all(path.endswith("env._np_random") for path in private)
        return folder.run["behaviour of the env"] if rounded_otherwise or seeded_otherwise else self._report.behaviour

    def finish(self) -> tuple[Provenance, Counter[str]]:
        """Refuse a system that drifted. Returns the provenance of the run, and the counts of all that it saw."""
        report = self._report
        route = report.found.route
        seen = Seen()
        for sampler in self._samplers:
            seen.counts.update(sampler.seen.counts)
            seen.changed |= sampler.seen.changed
            seen.errors += sampler.seen.errors
        if self._drift_trial:
            [after] = run_in_order([self._drift_trial], self._runner, may_repeat=route.reproducible)
            check_no_drift(self.live, self._before, after)
        repeats = [f"A chunk was run again with the same seeds after {error}." for error in sorted(set(seen.errors))]
        self.live.learn_changes(seen.changed)
        provenance = describe_after_use(self.live) | {
            "memory": self._memory,
            "route": route.kind,
            "copies": route.copies,
            "checks": list(report.findings),
            "notes": [*report.warnings, *policy_notes(self.live), *repeats, *self._notes()],
        }
        if report.functions_remember:
            provenance["functions_remember"] = True
        return provenance, seen.counts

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
        if not self.live.problem.sets_states:
            notes.append(
                "What is fixed before a state is reached, such as its sensor reading or noise drawn in reset, counts "
                "toward the share of states and not toward the bound."
            )
        return notes + self.about_memory(self._memory)
