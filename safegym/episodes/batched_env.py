"""The loop for a batch of slots. All of its bookkeeping is on whole arrays.

The k-th episode of slot j has the index k · size + j. In the order of finishing, the short ones would come first.
"""

import numpy as np

from safegym.episodes.buffer import StepBuffer
from safegym.episodes.records import EpisodeRecords, Measured, Trace
from safegym.episodes.simulator import StepBudget, StepCallback
from safegym.policies.actor import Actor
from safegym.policies.base import Policy
from safegym.problem.rule import GOES_ON
from safegym.problem.steps import Step
from safegym.runtime.activity import NO_STATE
from safegym.simulators.base import Slots
from safegym.simulators.live import LiveEnvs
from safegym.simulators.states import rows_of_numbers
from safegym.utils.arrays import to_numpy
from safegym.utils.validation import Array

_NOT_BEGUN = -1


class BatchedSimulator:
    """A `Simulator` for a batched env, or for a single env's native vector env. It serves one call of `run`.

    Args:
        first: The index of the first episode in its run, for messages.
        longest: The steps after which an episode is `truncated`, if the env has not ended it.
        traced: Whether the records keep a `Trace`.
        seeded: Whether each episode follows a seed of its own. If not, the env's generator gives all noise.
    """

    def __init__(
        self,
        live: LiveEnvs,
        slots: Slots,
        policy: Policy,
        *,
        first: int,
        longest: int,
        traced: bool,
        seeded: bool = False,
        on_step: StepCallback | None = None,
    ) -> None:
        self._slots = slots
        self._policy = policy
        self._rule = live.problem.rule
        self._activity = live.activity
        self._first = first
        self._longest = longest
        self._traced = traced
        self._is_cut = live.problem.cut_after is not None
        self._keeps_observations = live.problem.keeps_observations
        self._seeded = seeded
        self._on_step = on_step
        self._actor = Actor(policy, slots.action_space, slots.size)
        self._past = self._rule.new_past(slots.size, own_functions=slots.size == 1)
        self._has_margins = bool(self._rule.margin) or self._rule.safe_set.bounds is not None
        # For each time step:
        self._time = 0
        self._states = StepBuffer()
        self._margins = StepBuffer()
        self._actions = StepBuffer()
        self._rewards = StepBuffer()
        self._observations = StepBuffer()
        self._overridden = StepBuffer()
        # For each slot:
        self._running = np.zeros(slots.size, dtype=bool)
        self._undecided = np.zeros(slots.size, dtype=bool) if self._rule.measures else self._running  # no outcome yet
        self._episode = np.arange(slots.size)  # the one that it runs, or will run next
        self._returns_so_far = np.zeros(slots.size)

    def run(self, seeds: Array, starts: Array | None, budget: StepBudget) -> EpisodeRecords:
        count = len(seeds)
        self._wanted = self._episode < count  # the slots that are free, and have an episode to run
        self._unfinished = count
        # For each episode:
        self._first_times = np.full(count, _NOT_BEGUN)
        self._last_times = np.zeros(count, dtype=int)
        self._outcomes = np.zeros(count, dtype=np.int64)
        self._returns = np.zeros(count)
        self._flags = np.zeros((count, 2), dtype=bool)
        self._succeeded = np.zeros(count, dtype=bool)
        self._starts = np.empty((0, 0))
        self._measured = Measured.blank(count, len(self._rule.measures))
        try:
            while self._unfinished:
                if self._begin_some(seeds, starts) and not self._running.any():
                    continue  # all of those failed at their start
                cost = self._slots.cost(self._running)
                if not (self._unfinished and cost and budget.spend(cost)):
                    break
                self._step()
        except KeyboardInterrupt:
            budget.interrupted = True
        return self._records(seeds, starts)

    def _begin_some(self, seeds: Array, starts: Array | None) -> bool:
        """Begin episodes in the free slots that are ready, and tell whether there were any."""
        if self._running.all():
            return False
        if self._seeded:
            episodes = self._episode.clip(max=len(seeds) - 1)
            own_starts = None if starts is None else starts[episodes]
            step = self._slots.begin(self._wanted, self._running, seeds[episodes], own_starts)
        elif self._is_cut and self._running.any():
            # A slot whose episode is cut waits for a reset of all, which is sooner than the env would end it.
            step = self._slots.begin(np.zeros_like(self._wanted), self._running, None, None)
        else:
            step = self._slots.begin(self._wanted, self._running, None, None)
        if step is None:
            return False

        step.live = step.live_rows().copy()  # it may be `_wanted` itself
        slots = step.live.nonzero()[0]
        episodes = self._episode[slots]
        states = step.state[slots]
        if self._states.length:
            self._states.latest[slots] = states
        else:
            self._states.append(step.state)
            self._starts = np.zeros((len(seeds), step.state.shape[1]), dtype=step.state.dtype)
            self._last_states = np.zeros((len(seeds) if self._traced else 0, step.state.shape[1]))
        self._starts[episodes] = states
        self._running[slots] = self._undecided[slots] = True
        self._wanted[slots] = False
        self._returns_so_far[slots] = 0
        self._first_times[episodes] = self._time
        self._actor.restart(slots)
        if self._past:
            self._past.restart(step.live)
        if self._on_step:
            self._on_step(self._episode, step)
        self._conclude(*self._rule.at_start.endings_in(step), step)
        return True

    def _step(self) -> None:
        slots = self._slots
        self._activity.at(self._states.latest[0] if self._states.length else NO_STATE, slots.size)
        if self._keeps_observations and self._states.length:
            self._observations.append(rows_of_numbers(to_numpy(slots.observation)))
        masks = slots.masks() if self._policy.needs_masks else None
        step = slots.step(self._actor.for_batch(slots.observation, masks), self._running)
        if not self._states.length:  # every slot is in an episode that is passed over
            return

        if self._keeps_observations:
            self._overridden.append(self._actor.overridden()[:, None])
        step.live = self._running
        if self._time + 1 >= self._longest:
            ages = self._time + 1 - self._first_times[self._episode.clip(max=len(self._outcomes) - 1)]
            step.truncated = step.truncated | (ages >= self._longest)
        self._states.append(step.state)
        if self._past:
            self._past.add(step)
        step.live = self._undecided
        decided, outcomes = self._rule.endings_in(step)
        if self._has_margins:
            self._margins.append(self._rule.margins(step))
        if self._traced:
            self._actions.append(rows_of_numbers(step.action))
            self._rewards.append(step.reward)
        self._returns_so_far += step.reward
        self._time += 1
        if self._on_step:
            self._on_step(self._episode, step)
        self._conclude(decided, outcomes, step)
        if self._rule.measures:
            self._measure(decided, step)

    def _conclude(self, slots: Array, outcomes: Array, step: Step) -> None:
        """Record the outcomes of some slots' episodes. Without measures, that ends them."""
        if len(slots) == 0:
            return
        episodes = self._episode[slots]
        self._last_times[episodes] = self._time
        self._flags[episodes, 0] = step.terminated[slots]
        self._flags[episodes, 1] = step.truncated[slots]
        if self._traced:
            self._last_states[episodes] = step.state[slots]
        self._outcomes[episodes] = outcomes
        self._undecided[slots] = False
        if not self._rule.measures:
            self._end(slots, episodes)

    def _measure(self, decided: Array, step: Step) -> None:
        """Read the measures where an episode has just got its outcome, and end those that the env has ended."""
        measured = self._measured
        if len(decided):
            step.live = np.zeros(self._slots.size, dtype=bool)
            step.live[decided] = True
            for column, measure in enumerate(self._rule.measures):
                measured.exposures[self._episode[decided], column] = measure.at_a_failure(step)[decided]
        step.live = self._running & (step.terminated | step.truncated)
        slots = step.live.nonzero()[0]
        if len(slots) == 0:
            return
        episodes = self._episode[slots]
        for column, measure in enumerate(self._rule.measures):
            values = measure.at_the_end(step, self._first + self._episode)
            measured.values[episodes, column] = values[slots]
            measured.unknown[episodes, column] = (np.isnan(values) & step.lost)[slots]
        if self._rule.success:
            self._succeeded[episodes] = self._rule.succeeded(step)[slots]
        measured.steps[episodes] = self._time - self._first_times[episodes]
        self._end(slots, episodes)

    def _end(self, slots: Array, episodes: Array) -> None:
        self._returns[episodes] = self._returns_so_far[slots]
        self._running[slots] = False
        next_episodes = episodes + self._slots.size
        self._episode[slots] = next_episodes
        self._wanted[slots] = next_episodes < len(self._outcomes)
        self._unfinished -= len(slots)

    def _records(self, seeds: Array, starts: Array | None) -> EpisodeRecords:
        count = int(np.argmax(np.append(self._first_times, _NOT_BEGUN) == _NOT_BEGUN))
        first_times = self._first_times[:count]
        outcomes = self._outcomes[:count]
        lengths = np.where(outcomes == GOES_ON, self._time, self._last_times[:count]) - first_times
        slots = np.arange(count) % self._slots.size
        measured = None
        if self._rule.measures:
            measured = self._measured.rows(slice(count))
            cut_off = measured.steps == 0
            outcomes[cut_off] = GOES_ON
            measured.steps[cut_off] = self._time - first_times[cut_off]

        def by_episode(buffer: StepBuffer, width: tuple[int, ...] = ()) -> Array:
            if not buffer.length:
                return np.broadcast_to(np.float32(np.nan), (lengths.sum(), *width))
            return buffer.by_episode(slots, first_times, lengths)

        labels = {"slot": slots}
        if self._seeded:
            labels["seed"] = seeds[:count]
        if starts is not None:
            labels["start"] = starts[:count]
        if self._rule.measures and self._rule.success:
            labels["succeeded"] = self._succeeded[:count]
        trace = None
        if self._traced and count:
            actions = by_episode(self._actions, (0,))
            trace = Trace(
                actions,
                by_episode(self._rewards),
                self._last_states[:count],
                self._flags[:count],
                by_episode(self._observations, (0,)),
                by_episode(self._overridden, (0,)),
            )
        states = by_episode(self._states, (0,))
        return EpisodeRecords(
            states,
            by_episode(self._margins),
            lengths,
            outcomes,
            self._returns[:count],
            labels,
            trace,
            self._starts[:count],
            measured,
        )

    def first_truncations(self) -> Array:
        """After `run`, the lengths of those of the slots' first episodes that the env truncated."""
        first = slice(self._slots.size)
        lengths = self._last_times[first] - self._first_times[first]
        terminated, truncated = self._flags[first].T
        return np.asarray(lengths[truncated & ~terminated])
