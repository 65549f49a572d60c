"""How often a filter changed an action, and where."""

import dataclasses
from typing import Self

import numpy as np

from safegym.episodes.records import EpisodeRecords
from safegym.methods.estimators.base import Estimator, Outcomes
from safegym.utils.validation import Array

_KEPT_STEPS = 3000
_KEPT_NUMBERS = 30_000
_STRIDE = 7  # steps that follow each other are much alike


@dataclasses.dataclass(frozen=True)
class Interventions(Estimator):
    """Counts the steps at which the action was changed, and keeps some steps to draw.

    Attributes:
        states, overridden: For the kept steps, the state and whether the action was changed there.
    """

    name = "interventions"

    n_steps: int = 0
    n_overridden: int = 0
    states: tuple[Array, ...] = ()
    overridden: tuple[bool, ...] = ()

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        assert records.trace is not None
        overridden = records.trace.overridden.sum(axis=1) > 0
        room = min(_KEPT_STEPS, _KEPT_NUMBERS // max(self.settings.dimension, 1)) - len(self.states)
        kept = np.arange(0, len(overridden), _STRIDE)[:room]
        return dataclasses.replace(
            self,
            n_steps=self.n_steps + len(overridden),
            n_overridden=self.n_overridden + int(overridden.sum()),
            states=(*self.states, *np.nan_to_num(records.states[kept])),
            overridden=(*self.overridden, *overridden[kept].tolist()),
        )
