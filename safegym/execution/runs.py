"""Opening a loop, checking it and setting up where its chunks run; and undoing all that afterwards."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

from safegym.checks.report import UNSEEN_GENERATOR, Checker, CheckReport
from safegym.environment.noise import checked_seed
from safegym.errors import ArgumentError
from safegym.execution.run_folder import RunFolder
from safegym.execution.workers import check_placement, open_runner
from safegym.helpers.files import PathLike
from safegym.helpers.validation import integer
from safegym.safety.sets import SafeSet
from safegym.sampling.chunks import single_threaded
from safegym.sampling.problem import EnvLike, Loop, States, env_source, open_loop
from safegym.sampling.sampler import Sampler

_MAX_WORKERS = _MAX_COPIES = 1024


@dataclasses.dataclass(frozen=True)
class Session:
    """A sampler, and what a result records of it."""

    sampler: Sampler
    record: dict[str, Any]
    report: CheckReport
    seed: int


@contextlib.contextmanager
def sampling_session(
    env: EnvLike | Sequence[EnvLike],
    policy: object,
    *,
    purpose: dict[str, Any],
    safe_set: SafeSet | None = None,
    states: States = "uniform",
    horizon: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    run_dir: PathLike | None = None,
    progress: bool | None = None,
    copies: int | None = None,
    thorough: bool = False,
    approve: Callable[[int, int, int], object] | None = None,
) -> Iterator[Session]:
    """Yield a session on a checked loop. The other arguments are those of `certify`.

    Args:
        purpose: What the samples are for. A run folder serves one purpose only.
        thorough: Run the stepping checks even on an env that vouches for itself.
        approve: Called with the dimension, the horizon and the most that the checks may spend, before any
            step. It raises to refuse.
    """
    envs: list[Any] = list(env) if isinstance(env, list | tuple) else [env]
    if not envs:
        raise ArgumentError("env is an empty list: give at least one env.")
    seed = None if seed is None else checked_seed(seed)
    workers = None if workers is None else integer("workers", workers, 1, _MAX_WORKERS)
    copies = None if copies is None else integer("copies", copies, 1, _MAX_COPIES)
    with contextlib.ExitStack() as cleanup:
        loop, record = open_loop(
            envs[0], policy, safe_set, states, horizon, cleanup.enter_context(contextlib.ExitStack())
        )
        check_placement(loop, len(envs), workers, executor)
        folder = None if run_dir is None else RunFolder(run_dir, cleanup)
        seed = checked_seed(folder.seed if folder and seed is None else seed)
        checker = Checker(loop, seed, copies=copies, thorough=thorough)
        if approve:
            approve(loop.dimension, loop.recipe.horizon, checker.most_steps)
        run = {**record, "safe set": loop.recipe.safe_set.to_dict(), "horizon": horizon, **purpose, "seed": seed}
        if folder:
            folder.verify(run)
        cleanup.enter_context(single_threaded())
        report = checker.run()
        if folder:
            folder.claim({**run, "route": dataclasses.asdict(report.route), "behaviour of the env": report.behaviour})
        runner = open_runner(loop, report.route, [env_source(other) for other in envs[1:]], workers, executor, cleanup)
        record |= {"route": report.route.kind, "copies": report.route.copies, "checks": list(report.findings)}
        record["notes"] = _notes(loop, report)
        yield Session(Sampler(loop, report, runner, seed, folder, progress), record, report, seed)


def _notes(loop: Loop, report: CheckReport) -> list[str]:
    notes = {
        "The checks found the loop deterministic, so each state is either safe or not.": report.deterministic,
        UNSEEN_GENERATOR: report.single_draws,
        "No seed fixes this env's noise, so a second run will differ.": not report.route.reproducible,
        "Each draw starts a new episode, so any memory in the policy or the wrappers starts empty.": (
            loop.recipe.sets_states and report.has_memory
        ),
        "What is fixed before a state is reached, such as its sensor reading or a parameter drawn at reset, counts "
        "toward the share of states and not toward the bound.": not loop.recipe.sets_states,
    }
    return [note for note, applies in notes.items() if applies]
