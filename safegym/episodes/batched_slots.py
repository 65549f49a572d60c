"""Episodes in the slots of one batched simulator. All bookkeeping is on whole arrays.

The k-th episode of slot j has the index k · size + j. In the order of finishing, the short ones would come first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from safegym.episodes.loop import Allowance, Work
from safegym.episodes.records import EpisodeRecords, Trace
from safegym.helpers.arrays import has_any
from safegym.helpers.heartbeat import heartbeat
from safegym.helpers.tape import Tape
from safegym.helpers.validation import Array
from safegym.policies.actor import Actor
from safegym.policies.base import Masked
from safegym.problem.steps import Step
from safegym.simulators.base import Simulator
from safegym.simulators.states import rows_of_numbers

_NOT_BEGUN = -1


class BatchedSlots:
    """Runs some episodes in a batched simulator, and keeps each tick of all its slots on a tape.

    Args:
        masks: Gives the actions that each slot allows, or None.
        state_tape: One that serves chunk after chunk. The records' states then stay on it until `part` reads them.
    """

    def __init__(
        self,
        work: Work,
        simulator: Simulator,
        masks: Callable[[], Array | None] = lambda: None,
        state_tape: Tape | None = None,
    ) -> None:
        self._work = work
        self._simulator = simulator
        self._masks = masks
        size, count = simulator.size, len(work.seeds)
        self._actor = Actor(work.policy, simulator.action_space, size)
        self._past = work.rule.new_past(size, own_functions=size == 1)
        self._tick = 0
        self._tapes = {name: Tape() for name in ("margins", "actions", "rewards")}
        self._tapes["states"] = (state_tape or Tape()).rewound()
        self._lent_tape = state_tape
        self._has_margins = bool(work.rule.margin) or work.rule.safe_set.bounds is not None
        # For each slot:
        self._taped_states: Array | None = None
        self._running = np.zeros(size, dtype=bool)
        self._episode = np.arange(size)  # the one that it runs, or will run next
        self._wanted = self._episode < count  # it is free, and has an episode to run
        self._returns_so_far = np.zeros(size)
        # For each episode:
        self._first_ticks = np.full(count, _NOT_BEGUN)
        self._last_ticks = np.zeros(count, dtype=int)
        self._outcomes = np.zeros(count, dtype=np.int64)
        self._returns = np.zeros(count)
        self._terminated = np.zeros(count, dtype=bool)
        self._truncated = np.zeros(count, dtype=bool)
        self._last_states: Any = None
        self._unfinished = count

    def begin(self) -> None:
        while self._begin_some() and not has_any(self._running):  # all failed at their start
            pass

    def _begin_some(self) -> bool:
        work, count = self._work, len(self._outcomes)
        seeds = starts = None
        if work.in_waves:
            episodes = self._episode.clip(max=count - 1)
            seeds, starts = work.seeds[episodes], None if work.starts is None else work.starts[episodes]
        step = self._simulator.begin(seeds, starts, self._wanted, self._running)
        if step is None:
            return False
        step.live = step.live_rows().copy()  # it may be `_wanted` itself
        slots = step.live.nonzero()[0]
        states = self._tapes["states"]
        if not states.ticks:
            states.append(step.state)
            self._last_states = np.zeros((count if work.traced else 0, step.state.shape[1]))
        elif step.state is not self._taped_states:  # else the tape has them; see `Simulator.begin`
            states.latest[slots] = step.state[slots]
        self._running[slots] = True
        self._wanted[slots] = False
        self._returns_so_far[slots] = 0
        self._first_ticks[self._episode[slots]] = self._tick
        self._actor.restart(slots)
        if self._past:
            self._past.restart(step.live_rows())
        if work.on_step:
            work.on_step(self._episode, step)
        slots, outcomes = work.rule.at_start.endings_in(step)
        if len(slots):
            self._close(slots, outcomes, step)
        return True

    def advance(self, allowance: Allowance) -> bool:
        simulator = self._simulator
        some_wait = np.count_nonzero(self._running) < simulator.size  # then any step may let one begin
        while self._unfinished and (cost := simulator.cost(self._running)) and allowance.spend(cost):
            if self._tick_once() or some_wait:
                return True
        return False

    def _tick_once(self) -> bool:
        """Step all slots, and tell whether an episode ended."""
        work, tapes, seen = self._work, self._tapes, self._simulator.observation
        states = tapes["states"]
        heartbeat.at(states.first_row(), self._simulator.size - 1)
        if work.policy.needs_masks and (masks := self._masks()) is not None:
            seen = Masked(seen, masks)
        step = self._simulator.step(self._actor.for_batch(seen), self._running)
        if not states.ticks:  # every slot is in an episode that is passed over
            return False
        states.append(step.state)
        self._taped_states = step.state
        step.live = self._running
        if self._tick + 1 >= work.longest:
            ages = self._tick + 1 - self._first_ticks[self._episode.clip(max=len(self._outcomes) - 1)]
            step.truncated = step.truncated | (ages >= work.longest)
        if self._past:
            self._past.add(step)
        slots, outcomes = work.rule.endings_in(step)
        if self._has_margins:
            tapes["margins"].append(work.rule.margins(step))
        if work.traced:
            tapes["actions"].append(rows_of_numbers(step.action))
            tapes["rewards"].append(step.reward)
        self._returns_so_far += step.reward
        self._tick += 1
        if work.on_step:
            work.on_step(self._episode, step)
        if len(slots):
            self._close(slots, outcomes, step)
        return len(slots) > 0

    def _close(self, slots: Array, outcomes: Array, step: Step) -> None:
        episodes = self._episode[slots]
        self._last_ticks[episodes] = self._tick
        self._returns[episodes] = self._returns_so_far[slots]
        self._terminated[episodes] = step.terminated[slots]
        self._truncated[episodes] = step.truncated[slots]
        if self._work.traced:
            self._last_states[episodes] = step.state[slots]
        self._outcomes[episodes] = outcomes
        self._running[slots] = False
        episodes += self._simulator.size
        self._episode[slots] = episodes
        self._wanted[slots] = episodes < len(self._outcomes)
        self._unfinished -= len(slots)

    def records(self) -> EpisodeRecords:
        work, size = self._work, self._simulator.size
        count = int(np.argmax(np.append(self._first_ticks, _NOT_BEGUN) == _NOT_BEGUN))
        first_ticks, outcomes = self._first_ticks[:count], self._outcomes[:count]
        lengths = np.where(outcomes == 0, self._tick, self._last_ticks[:count]) - first_ticks
        slots = np.arange(count) % size

        def of_moments(name: str, width: tuple[int, ...] = ()) -> Any:
            tape = self._tapes.pop(name)
            if not tape.ticks:
                return np.broadcast_to(np.float32(np.nan), (lengths.sum(), *width))
            rows = tape.episodes(slots, first_ticks, lengths)
            return rows if tape is self._lent_tape else rows[:]

        labels = {"slot": slots}
        if work.in_waves:
            labels["seed"] = work.seeds[:count]
        if work.starts is not None:
            labels["start"] = work.starts[:count]
        trace = None
        if work.traced and count:
            actions, rewards = of_moments("actions", (0,)), of_moments("rewards")
            flags = np.column_stack([self._terminated, self._truncated])
            trace = Trace(actions, rewards, self._last_states[:count], flags[:count])
        states = of_moments("states")
        return EpisodeRecords(states, of_moments("margins"), lengths, outcomes, self._returns[:count], labels, trace)

    def first_truncations(self) -> Array:
        """The lengths of those of the slots' first episodes that the env truncated."""
        first = slice(self._simulator.size)
        lengths = self._last_ticks[first] - self._first_ticks[first]
        return np.asarray(lengths[self._truncated[first] & ~self._terminated[first]])
