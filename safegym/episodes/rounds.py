"""Planning whole episodes in rounds, so that a budget is neither overrun nor left half used.

A round is a list of chunks that may run at once. It depends on the lengths of earlier rounds alone, so it is the same
however many workers run. Each chunk has a limit of steps, and the limits of a round add up to what is left.
"""

import bisect
import math
from dataclasses import dataclass

from safegym.utils.validation import Array

# A chunk takes an eighth of the steps so far, within these limits; or one wave of episodes if that is more.
_CHUNK_STEPS, _MOST_CHUNK_STEPS = 512, 16_384
_CHUNK_NUMBERS = 10**7
_GROWTH = 4  # a round has at most this many times the episodes seen, so that rare long ones are met in time
_USUAL_CHUNKS, _MOST_CHUNKS = 16, 4096
_LEAST_WAVE = 8
_FIRST_EPISODES = 4


@dataclass(frozen=True)
class Lengths:
    """A summary of the lengths of the episodes so far. One that fails at its start counts as one step."""

    count: int = 0
    total: int = 0
    squares: float = 0.0
    longest: int = 0

    def plus(self, lengths: Array) -> "Lengths":
        """The summary with some more episodes."""
        steps = lengths.clip(1)
        squares = self.squares + float((steps.astype(float) ** 2).sum())
        return Lengths(
            self.count + len(steps), self.total + int(steps.sum()), squares, int(steps.max(initial=self.longest))
        )

    @property
    def mean(self) -> float:
        """The mean length, or 0 before the first episode."""
        return self.total / max(self.count, 1)

    @property
    def variance(self) -> float:
        """The variance of the lengths."""
        return max(0.0, self.squares / self.count - self.mean**2)

    def slowest(self, count: int, slots: int) -> float:
        """A low guess at the steps that the slowest of some slots takes for `count` episodes."""
        usual_lag = math.sqrt(2 * math.log(slots) * count * self.variance)
        return min(count * max(self.longest, 1), count * self.mean + usual_lag / 2)

    def steps_for(self, count: int, time_limit: int) -> float:
        """Steps that `count` more episodes are very unlikely to exceed."""
        time_limit = max(time_limit, self.longest)  # a wrapper may spread an inner limit out
        if self.count == 0:
            return count * time_limit
        spread = math.sqrt(self.variance * (count + count**2 / self.count))
        return min(count * time_limit, (1.05 + 2 / self.count) * count * self.mean + 4 * spread + 2 * self.longest)


def next_round(
    seen: Lengths, steps_left: int, episodes_left: int, *, time_limit: int, copies: int, dimension: int
) -> list[tuple[int, int]]:
    """The number of episodes and the limit of steps for each chunk of the next round. It is empty at the end."""
    if steps_left <= seen.total // 100 or episodes_left <= 0:
        return []
    chunk_steps = min(max(_CHUNK_STEPS, seen.total // 8), _MOST_CHUNK_STEPS * copies)
    waves = math.ceil(chunk_steps / seen.mean / copies) if seen.count else 1
    size = min(waves * copies, max(1, _CHUNK_NUMBERS // (max(dimension, 1) * (seen.longest or time_limit))))
    least = min(copies, _LEAST_WAVE)
    first = 2 * least if copies > 1 else _FIRST_EPISODES

    def chunks_for(count: int) -> int:
        chunks = math.ceil(count / size)
        return chunks + chunks % 2 if count >= 2 * least and count > chunks else chunks  # two workers share it evenly

    def too_many(count: int) -> bool:
        chunks = chunks_for(count)
        return chunks * seen.steps_for(math.ceil(count / chunks), time_limit) > steps_left

    most_chunks = min(max(_USUAL_CHUNKS, steps_left // time_limit), _MOST_CHUNKS)
    most = min(episodes_left, max(first, _GROWTH * seen.count), most_chunks * size)
    count = bisect.bisect_left(range(1, most + 1), True, key=too_many)
    if count == 0:  # one more episode may be cut off, which is worth it if that is unlikely or wastes little
        likely = steps_left >= seen.longest or seen.mean <= steps_left <= seen.total / 12
        return [(1, steps_left)] if likely else []
    chunks = chunks_for(count) if seen.count else 1  # the first is replayed before any other runs
    return [(count // chunks + (index < count % chunks), steps_left // chunks) for index in range(chunks)]


def next_batched_round(
    seen: Lengths, steps_left: int, episodes_left: int, *, slots: int, dimension: int
) -> list[tuple[int, int]]:
    """`next_round` for a batched env: one chunk, in which every slot runs the same number of episodes."""
    if episodes_left <= 0 or steps_left < slots * max(seen.longest, 1):
        return []
    each = math.ceil(2 * _LEAST_WAVE / slots)
    if seen.count:
        in_memory = _CHUNK_NUMBERS / (slots * (dimension + 2) * seen.mean)
        each = max(1, int(min(_GROWTH * seen.count / slots, in_memory)))
        if steps_left < 2 * each * slots * seen.mean:  # the budget ends this chunk, and not a wait for the slowest slot
            # An episode counts only once all earlier ones are over, so more than the slowest slot can run are wasted.
            counts = range(1, math.ceil(steps_left / (slots * seen.mean)) + 2)
            each = bisect.bisect(counts, steps_left / slots, key=lambda count: seen.slowest(count, slots))
    return [(min(each * slots, episodes_left), steps_left)]
