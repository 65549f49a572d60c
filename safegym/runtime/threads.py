"""Limiting the threads of numerical libraries."""

import contextlib
import sys
from collections.abc import Iterator

from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and torch to one thread, so that workers do not fight and results do not depend on the cores."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as undo:
        if torch is not None:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        undo.enter_context(threadpool_limits(1))
        yield
