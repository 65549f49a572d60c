"""Feeding chunks to a runner and taking their results in order, whatever order they finish in."""

import contextlib
from collections import deque
from collections.abc import Generator, Iterable
from concurrent import futures
from dataclasses import dataclass

from safegym.errors import SamplingError
from safegym.execution.stalls import KEPT, POLL_SECONDS
from safegym.execution.workers import Runner
from safegym.sampling.chunks import ATTEMPTS, Chunk, Columns
from safegym.storage.run_folder import RunFolder


@dataclass
class _Slot:
    chunk: Chunk
    result: Columns | None
    future: "futures.Future[Columns] | None" = None
    attempts: int = 0


def run_in_order(
    chunks: Iterable[Chunk], runner: Runner, folder: RunFolder | None, may_repeat: bool
) -> Generator[Columns, None, None]:
    """Yield every chunk's result, from the folder if it is there. Each is stored as soon as it finishes."""
    window: deque[_Slot] = deque()
    waiting = iter(chunks)

    def start(slot: _Slot) -> None:
        slot.attempts += 1
        slot.future = runner.submit(slot.chunk)

    def keep_finished() -> None:
        for slot in window:
            if slot.future and slot.future.done() and not slot.future.cancelled() and not slot.future.exception():
                slot.result, slot.future = slot.future.result(), None
                if folder and slot.chunk.stored:
                    folder.store(slot.chunk, slot.result)

    try:
        while True:
            while len(window) < runner.window and (chunk := next(waiting, None)):
                window.append(_Slot(chunk, folder.load(chunk) if folder and chunk.stored else None))
                if window[-1].result is None:
                    start(window[-1])
            if not window:
                return
            if window[0].result is not None:
                yield window[0].result
                window.popleft()
                continue
            running = [slot.future for slot in window if slot.future]
            while not futures.wait(running, POLL_SECONDS, futures.FIRST_COMPLETED).done:
                runner.watch(running)
            finished = [slot for slot in window if slot.future and slot.future.done()]
            keep_finished()
            for slot in finished:
                if slot.future and _worker_died(slot.future):
                    if not may_repeat or slot.attempts >= ATTEMPTS:
                        raise futures.BrokenExecutor(slot.future.exception())
                    start(slot)
    except futures.BrokenExecutor as error:
        raise SamplingError(
            f"A worker died: {error!s:.300}. Its chunk could not be repeated, and no draw may be skipped. {KEPT}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            keep_finished()
        if runner.drains:
            futures.wait([slot.future for slot in window if slot.future and not slot.future.cancel()], timeout=2)


def _worker_died(future: "futures.Future[Columns]") -> bool:
    """Whether a failed chunk lost its worker. Any other failure is raised."""
    try:
        future.result()
    except futures.BrokenExecutor:
        return True
    return False
