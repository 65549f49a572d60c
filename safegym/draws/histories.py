"""Finding, in the sample itself, noise that the draws of one state share.

A history is a digest of all that an episode has shown and done since its reset. Where equal histories and actions
lead on differently between episodes, but never between the draws of one state, the difference comes from something
that the seed of the episode fixes and that reseeding does not reach.
"""

import hashlib
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.problem.steps import Step
from safegym.simulators.single import SingleEnv
from safegym.utils.validation import Columns

_MOST_A_CHUNK, _MOST_KEPT = 8192, 300_000


def checksum(value: Any, so_far: int = 0) -> int:
    """A checksum of an observation or an action, which is the same in every process."""
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes(), so_far)
    if isinstance(value, Mapping | tuple | list):
        for part in value.values() if isinstance(value, Mapping) else value:
            so_far = checksum(part, so_far)
        return so_far
    return zlib.crc32(repr(value).encode(), so_far)


def _joined(history: int, *more: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr((history, *more)).encode(), digest_size=7).digest())


def shown(history: int, single: SingleEnv, step: Step) -> int:
    """A history with what the env has just shown. The base env's observation is taken, which has no sensor noise."""
    return _joined(history, checksum(single.tap.last[0]), checksum(step.state), bool(step.terminated))


class Outcomes:
    """What followed each history and action: between the episodes of a chunk, and between the draws of a state."""

    def __init__(self) -> None:
        self._between_episodes: list[tuple[int, int]] = []
        self._between_draws: dict[tuple[int, int], int] = {}
        self.varied = 0

    def note(self, history: int, single: SingleEnv, step: Step, ending: int, state_index: int | None, own: bool) -> int:
        """Keep a step, and return the history after it.

        Args:
            state_index: The state that the step is a draw of, if it is one.
            own: Whether the step is on the one path that stands for its episode.
        """
        cause = _joined(history, checksum(step.action))
        effect = shown(cause + ending, single, step)
        if own and len(self._between_episodes) < _MOST_A_CHUNK:
            self._between_episodes.append((cause, effect))
        if state_index is not None and not self.varied:
            self.varied += self._between_draws.setdefault((state_index, cause), effect) != effect
        return effect

    def columns(self) -> Columns:
        """The pairs that the sampler compares with those of other chunks."""
        return {"outcomes": np.array(self._between_episodes, dtype=np.int64).reshape(-1, 2)}


def count_differences(known: dict[int, int], outcomes: Any) -> int:
    """How many of a chunk's pairs had another outcome earlier. New ones are added to `known`."""
    look_up = known.setdefault if len(known) < _MOST_KEPT else known.get
    return sum(look_up(cause, effect) != effect for cause, effect in outcomes.tolist())
