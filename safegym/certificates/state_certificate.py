"""The certificate of single states."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.certificates import page, phrases, state_sentences
from safegym.certificates.base import Certificate
from safegym.certificates.commands import repeat_command
from safegym.certificates.result import Mood, Summary
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.provenance import Provenance
from safegym.problem.sets import Box, SafeSet, SetWithMemory, set_from_dict
from safegym.stats.rounding import round_down
from safegym.storage.certificates import state_details
from safegym.utils.frozen import Frozen
from safegym.utils.sections import Block, Picture, Section, Table
from safegym.utils.validation import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateCertificate(Certificate):
    """A certificate from a method for single states: a bound for each state, which holds on a share of them.

    Attributes:
        draws, exits: All the draws that carry the guarantee, and how many of them failed.
        exit_share: The mean share of a state's draws that failed, where states had unequal numbers of them.
        cut_short, ended_inside, ended_safely: The draws whose episode ended with no failure: before the horizon, so
            that they count as exits; by a termination that nobody explained; and safely.
        redrawn, starts: The resets that were unsafe and were drawn again, and all resets.
        dropped_rows, rows: The rows of a log that were left out, and all of its rows.
        episodes_seen, episodes_failed, episodes_unsettled: The whole episodes on the way to the states.
        sampled_box: The least and the greatest of each coordinate in the sample, unless that was uniform.
        remark: Why the method refused.
        method_figures: What only this method finds, such as the paper's ξ and λ.
    """

    certified: bool
    state_fraction: float
    n_draws: int
    draws: int
    exits: int
    cut_short: int
    remark: str
    method_figures: Mapping[str, Any]
    exit_share: float | None = None
    ended_inside: int | None = None
    ended_safely: int | None = None
    redrawn: int | None = None
    starts: int | None = None
    dropped_rows: int | None = None
    rows: int | None = None
    episodes_seen: int | None = None
    episodes_failed: int | None = None
    episodes_unsettled: int | None = None
    sampled_box: Sequence[Sequence[float]] | None = None
    filled_memory: "StateCertificate | None" = None

    episode_safety = requirement = warning = None
    failures = bands = risky_starts = ()
    kinds = measures = episodes = Frozen()
    n_unknown = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filled_memory is not None:  # both parts are about one safe set, whose function may just have come back
            safe_set = SetWithMemory(self.safe_set, MemoryRange.from_dict(self.provenance["memory"]).box)
            provenance = provenance_with_memory(self.provenance)
            filled = dataclasses.replace(self.filled_memory, safe_set=safe_set, provenance=provenance)
            object.__setattr__(self, "filled_memory", filled)

    @property
    def parts(self) -> list["StateCertificate"]:
        """This certificate, and that of the filled memory if there is one."""
        return [self] if self.filled_memory is None else [self, self.filled_memory]

    @functools.cached_property
    def _sampled_states(self) -> Box | None:
        """The box around the sample, with room for a log's single precision."""
        if self.sampled_box is None:
            return None
        low, high = np.array(self.sampled_box)
        with np.errstate(over="ignore"):
            return Box(low - 1e-6 * np.abs(low) - 1e-12, high + 1e-6 * np.abs(high) + 1e-12)

    @functools.cached_property
    def _sampled_sets(self) -> list[SafeSet]:
        """The box around the sample; and the set that it was drawn from, if a file can hold that."""
        sets: list[SafeSet] = [] if self._sampled_states is None else [self._sampled_states]
        if stored := self.provenance["states"].get("set"):
            sets.append(set_from_dict(stored))
        return [sampled for sampled in sets if sampled.can_evaluate]

    def _covers(self, rows: Array) -> Array:
        covered = self.safe_set.holds(rows)
        for sampled in self._sampled_sets:
            covered = covered & sampled.holds(rows[:, : sampled.dimension])
        return covered

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        if self.filled_memory is not None:
            data["filled_memory"] = self.filled_memory.to_dict()
            del data["filled_memory"]["provenance"]
        return data

    @property
    def n_episodes(self) -> int:
        return self.episodes_seen or 0

    @property
    def n_failed(self) -> int:
        return self.episodes_failed or 0

    @property
    def mean_exit_share(self) -> float:
        """The share of draws that exited, with every state weighing the same."""
        return self.exits / self.draws if self.exit_share is None else self.exit_share

    @property
    def _has_a_bound(self) -> bool:
        return self.certified

    @property
    def details(self) -> Mapping[str, Any]:
        return Frozen(state_details(vars(self)))

    def _why_not(self, required: float) -> str | None:
        if self.provenance.get("functions_remember"):
            return f"The required {required} is not met, since a function that remembers earlier draws voids the bound."
        for part, which in zip(self.parts, ("", " with the memory filled"), strict=False):
            safe_share = 1 - part.mean_exit_share
            if part.mean_bound < required:
                return f"The mean bound {round_down(part.mean_bound)}{which} is below the required {required}."
            if safe_share < required:
                share = f"The share of draws that were safe{which}, {round_down(safe_share)},"
                return f"{share} is below the required {required}."
        return None

    def _mood(self) -> Mood:
        safety = min(min(part.mean_bound, 1 - part.mean_exit_share) for part in self.parts) * self.certified
        if self.n_failed:
            safety = min(safety, 1 - self.n_failed / self.n_episodes)
        has_odd_endings = any(map(state_sentences.about_endings, self.parts))
        is_doubted = state_sentences.first_step_only(self) or has_odd_endings
        return page.mood_of(safety, safety, is_doubted or bool(self.provenance.get("functions_remember")))

    def summary(self) -> Summary:
        return Summary(
            title="Safety report" if self.certified else "Not certified",
            subject=phrases.subject(self),
            headline=state_sentences.headline(self),
            mood=self._mood(),
            statements=state_sentences.statements(self),
            cautions=state_sentences.cautions(self),
            passed=self.certified,
            certificate=self,
        )

    def sections(self) -> list[Section]:
        safety_map: Block | None = self._picture()
        if not self.safe_set.can_evaluate:
            safety_map = "The map needs the safe set's function. Run `safegym report --safe-set MODULE:NAME`."
        blocks: list[Block] = [safety_map or "There is no state to draw the bound over."]
        if isinstance(safety_map, Picture) and len(self.state_names) > 2:
            blocks.append(
                "The slices pass through a typical state. The least safe states, below, may lie far from them."
            )
        sections = [
            Section("Safety map", blocks),
            Section("Least safe states", [self._least_safe()]),
        ]
        if self.filled_memory:
            heading = "Least safe states, each followed by the PID's memory"
            sections.append(Section(heading, [self.filled_memory._least_safe()]))
        if self.certified:
            limits = page.limits(state_sentences.limits(self))
        else:
            refusal = "A refusal is no proof of danger. These samples did not support what was asked."
            limits = Section(page.LIMITS_HEADING, [refusal], is_appendix=True)
        return [*sections, limits, page.repetition(self, repeat_command(self), state_sentences.sample_size(self))]

    def _least_safe(self) -> Block:
        if len(self.least_safe_states):
            return Table(["State", "Bound"], state_sentences.least_safe(self))
        return "All states have the same bound." if self.certified else "A refusal gives no state a bound."

    def __str__(self) -> str:
        samples = f"Samples: {state_sentences.sample_size(self)}; seed {self.seed}."
        return "\n".join([*state_sentences.summary(self), phrases.settings(self), samples])

    def __repr__(self) -> str:
        outcome = "certified" if self.certified else "not certified"
        method = self.provenance["method"]["title"]
        return f"<Certificate: {outcome} by {method}, horizon {self.horizon}, {self.steps:,} steps>"


def provenance_with_memory(provenance: Provenance) -> Provenance:
    """A certificate's provenance as its part for the filled memory has it."""
    return {**provenance, "state_names": [*provenance["state_names"], *provenance["memory"]["names"]]}
