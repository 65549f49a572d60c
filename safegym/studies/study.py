"""What the runs of one study share: a seed, limits, workers, a folder and a progress bar."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from safegym.episodes.plan import Limits
from safegym.runtime.options import RunOptions
from safegym.runtime.processes import ProcessPool
from safegym.runtime.progress import progress_bar
from safegym.storage.run_folder import open_folder

T = TypeVar("T")


class Study:
    """Keeps the account of a study's runs.

    Args:
        limits: The totals over all runs.
        purpose: What a run folder must have been made for.
        cleanup: It closes what the study opens, when that is over.
    """

    def __init__(
        self, limits: Limits, options: RunOptions, purpose: dict[str, Any], cleanup: contextlib.ExitStack
    ) -> None:
        self.limits = limits
        self.steps = 0
        self.episodes = 0
        self.interrupted = False
        self.cleanup = cleanup
        self._began = time.time()
        self._folder, self.seed = open_folder(options, cleanup)
        self._decisions = {}
        if self._folder:
            self._folder.claim({"method": purpose | dataclasses.asdict(limits), "seed": self.seed})
            self._decisions = self._folder.read_plan()
        executor = options.executor
        if executor is None and options.workers and options.workers > 1:
            executor = cleanup.enter_context(ProcessPool(options.workers))  # one for all runs, since it starts slowly
        self._options = dataclasses.replace(options, seed=self.seed, executor=executor, progress=False)
        self._bar = cleanup.enter_context(progress_bar(options.progress, 100, purpose["name"], "%"))

    def options_of(self, name: str) -> RunOptions:
        """Where one of its runs goes."""
        return dataclasses.replace(self._options, run_dir=self._folder.path / name if self._folder else None)

    def decided(self, name: str, decide: Callable[[], T]) -> T:
        """A decision, as plain data. A resumed study keeps to those in its folder."""
        if name not in self._decisions:
            self._decisions[name] = decide()
            if self._folder and not self.interrupted:  # what was cut short must not steer the resumed study
                self._folder.keep_plan(self._decisions)
        return self._decisions[name]  # type: ignore[no-any-return]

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
def open_study(limits: Limits, options: RunOptions, purpose: dict[str, Any]) -> Iterator[Study]:
    """Yield a study, and close its envs, its folder, its workers and its bar afterwards."""
    with contextlib.ExitStack() as cleanup:
        yield Study(limits, options, purpose, cleanup)
