"""One run: open the problem, check it, place its chunks, sample, check it again, and undo it all."""

import contextlib
import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

from safegym.certificates.matching import policy_difference
from safegym.draws.checks import reached_states
from safegym.draws.checks.drift import check_no_drift, drift_trial
from safegym.draws.checks.report import CheckReport, is_vouched_for, most_steps, run_checks
from safegym.draws.sampler import SHARED_NOISE, Sampler, Seen
from safegym.episodes.sampler import STAGE, EpisodeSampler
from safegym.errors import ArgumentError, SafeGymWarning
from safegym.execution.arguments import env_source, open_problem
from safegym.execution.chunks import run_chunk, single_threaded
from safegym.execution.live import LiveProblem
from safegym.execution.order import run_in_order
from safegym.execution.problem import EnvLike
from safegym.execution.stalls import watching_this_process
from safegym.execution.workers import check_placement, open_runner
from safegym.helpers.files import PathLike
from safegym.helpers.validation import integer, number
from safegym.simulators.identity import env_difference, without
from safegym.simulators.noise import checked_seed
from safegym.storage.run_folder import RunFolder

_MAX_WORKERS = _MAX_COPIES = 1024
_WRAPPERS_WITH_MEMORY = {"FrameStackObservation", "DelayObservation", "StickyAction", "TimeAwareObservation"}
# What tells one run from another, beside its env, policy, method and seed.
_QUESTION = ("states", "unsafe", "endings", "features")


@dataclasses.dataclass(frozen=True)
class Placement:
    """How and where a run's chunks are to run. The fields are the arguments of `certify` with the same names."""

    other_envs: Sequence[EnvLike] = ()
    seed: int | None = None
    workers: int | None = None
    executor: Executor | None = None
    run_dir: PathLike | None = None
    progress: bool | None = None
    copies: int | None = None
    timeout: float | None = None
    stage: str | None = None  # a name for whole episodes that must not be those of a certificate with the same seed


class Run:
    """An open problem. `start` checks it and gives its sampler; `finish` gives what a result records of the run."""

    def __init__(self, live: LiveProblem, record: dict[str, Any], placement: Placement, cleanup: contextlib.ExitStack):
        self.live, self.problem, self._record = live, live.problem, record
        self._placement, self._cleanup = placement, cleanup
        check_placement(live, 1 + len(placement.other_envs), placement.workers, placement.executor)
        self._folder = None if placement.run_dir is None else RunFolder(placement.run_dir, cleanup)
        self.seed = checked_seed(self._folder.seed if self._folder and placement.seed is None else placement.seed)
        self._vouched = is_vouched_for(live)
        self.most_check_steps = live.trial_steps + (0 if self._vouched else most_steps(live))

    def check(self, thorough: bool = False) -> CheckReport:
        """Run the checks, and learn from them which attributes of the env and the policy are state."""
        live = self.live
        self._cleanup.enter_context(single_threaded())
        before = live.policy.layer_attributes()
        report = run_checks(
            live, self.seed, wanted_copies=self._placement.copies, vouched=self._vouched, thorough=thorough
        )
        ignored = sorted(name for name, now in live.policy.layer_attributes().items() if before.get(name) != now)
        if ignored:
            self._record["policy"] |= {"fingerprint": live.given_policy.fingerprint(ignored), "ignored": ignored}
        self._record["env"] = without(self._record["env"], report.changed)
        live.problem = dataclasses.replace(live.problem, identity=self._record["env"])
        for warning in report.warnings:
            warnings.warn(warning, SafeGymWarning, stacklevel=4)
        return report

    def start(self, purpose: dict[str, Any]) -> Any:
        """The sampler of the checked problem. `purpose` says what it is for; a run folder serves one purpose only."""
        live, folder, placement = self.live, self._folder, self._placement
        asked = {name: self._record.get(name) for name in _QUESTION}
        asked |= {"safe set": self.problem.rule.safe_set.to_dict(), "horizon": self.problem.horizon}
        asked |= {"method": purpose, "seed": self.seed}
        if folder and folder.run:
            self._verify_system(folder)
            folder.verify(asked)
        self._report = report = self.check()
        route = report.found.route
        if folder:
            system = {name: self._record[name] for name in ("env", "policy")}
            behaviour = report.behaviour
            if folder.is_older and live.policy.costly:  # it stepped the model in torch, which rounds otherwise
                behaviour = folder.run["behaviour of the env"]
            folder.claim(system | asked | {"route": dataclasses.asdict(route), "behaviour of the env": behaviour})
        steps_env = route.reproducible and bool(report.found.trials)
        self._drift_trial = drift_trial(live, self.seed, report.found.policy, steps_env)
        self._seen = seen = Seen(Counter(steps=live.trial_steps, noisy=int(report.saw_noise)))
        if self._drift_trial:
            self._before = run_chunk(live, route, self._drift_trial)
            seen.counts["steps"] += 2 * int(self._before["steps"][0])  # it is run again at the end
        others = [env_source(other) for other in placement.other_envs]
        self._runner = open_runner(
            live, route, others, placement.workers, placement.executor, placement.timeout, self._cleanup
        )
        run_chunks = functools.partial(run_in_order, runner=self._runner, folder=folder, may_repeat=route.reproducible)
        common: dict[str, Any] = {"seed": self.seed, "progress": placement.progress}
        self._sampler: Sampler | EpisodeSampler
        if self.problem.whole_episodes:
            common |= {"plan": folder.read_plan() if folder else {}, "keep_plan": folder.keep_plan if folder else None}
            common["stage"] = placement.stage or STAGE
            given = self._record["states"]["horizon_given"]
            self._sampler = EpisodeSampler(live, route, run_chunks, seen, horizon_given=given, **common)
        else:
            common |= {"stored_stages": folder.older_stages() if folder else {}}
            common |= {"uses_generators": any(map(reached_states.uses_generators, report.found.trials))}
            self._sampler = Sampler(live, route, run_chunks, seen, single_draws=report.found.single_draws, **common)
        return self._sampler

    def _verify_system(self, folder: RunFolder) -> None:
        if difference := env_difference(folder.run["env"], self._record["env"]):
            raise folder.refusal("env", difference)
        if difference := policy_difference(folder.run, self.live.given_policy):
            raise folder.refusal("policy", difference)

    def finish(self) -> tuple[dict[str, Any], Counter[str]]:
        """Refuse a system that drifted. Returns the record of the run, and the counts of all that it saw."""
        report, seen = self._report, self._seen
        if self._drift_trial:
            [after] = run_in_order([self._drift_trial], self._runner, None, report.found.route.reproducible)
            check_no_drift(self.live, self._before, after)
        repeats = [f"A chunk was run again with the same seeds after {error}." for error in sorted(set(seen.errors))]
        record = self._record | {
            "env": without(self._record["env"], seen.changed),
            "route": report.found.route.kind,
            "copies": report.found.route.copies,
            "time_limit": self.live.time_limit,
            "checks": list(report.findings),
            "notes": [*report.warnings, *self.policy_notes(), *repeats, *self._notes()],
        }
        return record, seen.counts

    def policy_notes(self) -> list[str]:
        """What a result must say of the policy."""
        policy, env = self.live.given_policy, self.live.handle.env
        unmasked = policy.needs_masks and not env.has_wrapper_attr("action_masks")
        return [*policy.notes, *["The env has no action_masks(), so the policy acted without masks."] * unmasked]

    def _notes(self) -> list[str]:
        sampler, found = self._sampler, self._report.found
        notes: list[str] = []
        if isinstance(sampler, EpisodeSampler):
            return notes
        if sampler.deterministic:
            notes.append("No draw showed any noise, so the loop looks deterministic: each state is either safe or not.")
        if sampler.single_draws:
            notes.append(SHARED_NOISE)
        if self._seen.counts["uncounted_chunks"]:
            notes.append("Some samples come from an older run folder, which kept no count of episodes or terminations.")
        if not found.route.reproducible:
            notes.append("No seed fixes this env's noise, so a second run will differ.")
        wrappers = {wrapper["class"] for wrapper in self._record["env"]["wrappers"]}
        if not self.problem.sets_states:
            notes.append(
                "What is fixed before a state is reached, such as its sensor reading or noise drawn in reset, counts "
                "toward the share of states and not toward the bound."
            )
        elif found.policy.has_memory or wrappers & _WRAPPERS_WITH_MEMORY:
            notes.append("Each draw starts a new episode, so any memory in the policy or the wrappers starts empty.")
        return notes


@contextlib.contextmanager
def open_run(env: EnvLike | Sequence[EnvLike], policy: object = None, **options: Any) -> Iterator[Run]:
    """Yield a run, and close all that it opened afterwards. `options` are those of `open_problem` and `Placement`."""
    envs: list[Any] = list(env) if isinstance(env, list | tuple) else [env]
    if not envs:
        raise ArgumentError("env is an empty list: give at least one env.")
    placing = {field.name: options.pop(field.name, None) for field in dataclasses.fields(Placement)[1:]}
    checks: dict[str, Any] = {
        "seed": checked_seed,
        "workers": lambda workers: integer("workers", workers, 1, _MAX_WORKERS),
        "copies": lambda copies: integer("copies", copies, 1, _MAX_COPIES),
        "timeout": lambda timeout: number("timeout", timeout, 0),
    }
    placing |= {name: check(placing[name]) for name, check in checks.items() if placing[name] is not None}
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(watching_this_process(placing["timeout"]))
        live, record = cleanup.enter_context(open_problem(envs[0], policy, **options))
        yield Run(live, record, Placement(envs[1:], **placing), cleanup)
