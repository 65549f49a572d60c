"""What a sample will cost in simulator steps."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from safegym.helpers.validation import Array


@dataclass(frozen=True)
class Costs:
    """The price of reaching states. Where they are set, `lengths` is None and the price is the horizon alone."""

    horizon: int
    lengths: Array | None = None  # of the episodes seen so far
    longest: int = 0
    replays: bool = False

    def steps(self, n_states: int, n_draws: int) -> int:
        """Steps that the sample is very unlikely to exceed."""
        drawing = n_states * n_draws * self.horizon
        if self.lengths is None:
            return drawing
        # One episode of the greatest length is added to those seen, in case such episodes are rare.
        lengths = np.append(self.lengths, min(self.longest, 4 * self.lengths.max())).astype(float)
        replays = n_draws if self.replays else 0
        means = lengths + replays * (lengths - 1) / 2
        within = float(np.mean(replays**2 * lengths**2 / 12))  # from the uniform choice of a moment
        variance = n_states**2 * means.var() / len(lengths) + n_states * (means.var() + within)
        worst = n_states * (self.longest + replays * (self.longest - 1))
        return drawing + min(worst, math.ceil(n_states * means.mean() + 4 * math.sqrt(variance)))

    def affordable_states(self, budget: int, n_draws: int) -> int:
        """The most states that `budget` steps pay for."""
        return bisect.bisect_right(range(1, max(budget, 0) + 1), budget, key=lambda count: self.steps(count, n_draws))
