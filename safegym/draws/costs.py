"""What a sample will cost in simulator steps."""

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np

from safegym.utils.validation import Array


@dataclass(frozen=True)
class Costs:
    """The price of reaching states. Where they are set, `lengths` is None and the price is the horizon alone."""

    horizon: int
    lengths: Array | None = None  # of the episodes seen so far
    longest: int = 0
    replays: bool = False
    draw_steps: float | None = None  # what a draw takes on average, if that is less than the horizon

    def steps(self, n_states: int, n_draws: int) -> int:
        """Steps that the sample is very unlikely to exceed."""
        drawing = n_states * n_draws * self.horizon
        if self.draw_steps is not None:
            # The variance is at its greatest if all of a state's draws take one step, or all the horizon.
            deviation = math.sqrt(n_states * (self.draw_steps - 1) * (self.horizon - self.draw_steps))
            drawing = min(drawing, math.ceil(n_draws * (n_states * self.draw_steps + 3 * deviation + self.horizon)))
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

    def affordable_draws(self, budget: int, n_states: int, most: int) -> int:
        """The most draws of each state, up to `most`, that `budget` steps pay for."""
        return bisect.bisect_right(range(1, most + 1), budget, key=lambda count: self.steps(n_states, count))

    def at_worst(self) -> "Costs":
        """The costs if no draw ends early."""
        return replace(self, draw_steps=None)

    def with_draws_of(self, steps: float, count: int) -> "Costs":
        """The costs once `count` independent draws have taken `steps` on average."""
        error = math.sqrt(max(0.0, (steps - 1) * (self.horizon - steps)) / count)
        return replace(self, draw_steps=min(max(steps, 1) + 2 * error, self.horizon))
