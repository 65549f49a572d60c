"""What the runs of one study share: a seed, limits, workers, a folder and a progress bar."""

import contextlib
import dataclasses
import math
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import loky

from safegym.episodes.records import Limits
from safegym.execution.runs import Placement
from safegym.sampling.progress import progress_bar
from safegym.simulators.noise import checked_seed
from safegym.storage.run_folder import RunFolder

T = TypeVar("T")


class Study:
    """Keeps the account of a study's runs.

    Args:
        limits: The totals over all runs.
        purpose: What a run folder must have been made for.
    """

    def __init__(
        self, limits: Limits, placement: Placement, purpose: dict[str, Any], cleanup: contextlib.ExitStack
    ) -> None:
        self.limits = limits
        self.steps = self.episodes = 0
        self.interrupted = False
        self._began = time.time()
        self._folder = None if placement.run_dir is None else RunFolder(placement.run_dir, cleanup)
        self.seed = checked_seed(self._folder.seed if self._folder and placement.seed is None else placement.seed)
        if self._folder:
            self._folder.claim({"method": purpose | dataclasses.asdict(limits), "seed": self.seed})
        self._plan = self._folder.read_plan() if self._folder else {}
        executor = placement.executor
        if executor is None and (placement.workers or 1) > 1:  # one pool serves all runs, since starting one is slow
            ignoring_ctrl_c = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            executor = loky.ProcessPoolExecutor(placement.workers, **ignoring_ctrl_c)
            cleanup.callback(executor.shutdown, kill_workers=True)
        self._placement = dataclasses.replace(placement, seed=self.seed, executor=executor, progress=False)
        self._bar = cleanup.enter_context(progress_bar(placement.progress, 100, purpose["name"], "%"))

    def placement_of(self, name: str) -> Placement:
        """Where one of its runs goes."""
        return dataclasses.replace(self._placement, run_dir=self._folder.path / name if self._folder else None)

    def decided(self, name: str, decide: Callable[[], T]) -> T:
        """A decision, as plain data. A resumed study keeps to those in its folder."""
        if name not in self._plan:
            self._plan[name] = decide()
            if self._folder:
                self._folder.keep_plan(self._plan)
        return self._plan[name]  # type: ignore[no-any-return]

    def share_of(self, steps: float, episodes: float, seconds: float) -> float:
        """The share that this much takes of whichever limit it strains most."""
        limits = self.limits
        totals = limits.budget, limits.episodes, limits.seconds
        return max(used / (total or math.inf) for used, total in zip((steps, episodes, seconds), totals, strict=True))

    @property
    def share_spent(self) -> float:
        """How far the study has come, from 0 to 1."""
        return self.share_of(self.steps, self.episodes, time.time() - self._began)

    @property
    def left(self) -> tuple[float, float, float]:
        """The steps, the episodes and the seconds that are left."""
        limits = self.limits
        return (
            (limits.budget or math.inf) - self.steps,
            (limits.episodes or math.inf) - self.episodes,
            (limits.seconds or math.inf) - (time.time() - self._began),
        )

    def spend(self, steps: int, episodes: int) -> None:
        """Enter what a run has taken."""
        self.steps += steps
        self.episodes += episodes
        self._bar.update(min(100, int(100 * self.share_spent)) - self._bar.n)


@contextlib.contextmanager
def open_study(limits: Limits, placement: Placement, purpose: dict[str, Any]) -> Iterator[Study]:
    """Yield a study, and close its folder, its workers and its bar afterwards."""
    with contextlib.ExitStack() as cleanup:
        yield Study(limits, placement, purpose, cleanup)
