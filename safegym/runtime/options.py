"""How and where a run's work is done."""

import dataclasses
from concurrent.futures import Executor

from safegym.errors import ArgumentError
from safegym.utils.files import PathLike
from safegym.utils.validation import integer, number

MAX_WORKERS = 1024
MAX_COPIES = 1024


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The arguments of `certify` with the same names, checked."""

    seed: int | None = None
    workers: int | None = None
    executor: Executor | None = None
    run_dir: PathLike | None = None
    progress: bool | None = None
    copies: int | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.seed is not None:
            object.__setattr__(self, "seed", integer("seed", self.seed, 0))
        if self.workers is not None:
            object.__setattr__(self, "workers", integer("workers", self.workers, 1, MAX_WORKERS))
        if self.copies is not None:
            object.__setattr__(self, "copies", integer("copies", self.copies, 1, MAX_COPIES))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", number("timeout", self.timeout, 0))
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise ArgumentError(
                f"executor={self.executor!r:.100} is not an Executor. For Dask, pass client.get_executor()."
            )

    @property
    def asks_for_workers(self) -> bool:
        """Whether more than this process is to be used."""
        return self.executor is not None or (self.workers or 1) > 1
