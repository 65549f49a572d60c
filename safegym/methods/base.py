"""What a method is: a plan before sampling, and a verdict after."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from safegym.draws.samples import Samples, Source
from safegym.models.bounds import Bound
from safegym.stats.binomial import complement
from safegym.stats.rounding import percent


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sample size, and the guarantee that it buys if the system passes."""

    n_states: int
    n_draws: int
    steps: int
    state_fraction: float
    confidence: float
    safety: float  # the best bound that a state can get

    def guarantee(self) -> str:
        """The guarantee in words."""
        if self.state_fraction <= 0 or self.safety <= 0:
            return "no guarantee at all"
        return (
            f"safety up to {percent(self.safety)} on {percent(self.state_fraction)} of states, "
            f"with confidence {percent(self.confidence)}"
        )


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What a method concludes. `remark` says why it refused."""

    certified: bool
    bound: Bound
    state_fraction: float
    confidence: float
    n_states: int
    samples: Samples
    details: dict[str, Any]
    remark: str = ""


@dataclasses.dataclass(frozen=True)
class Method:
    """A way from samples to a bound. Settings are fixed, and checked, when it is made."""

    title: ClassVar[str]

    @property
    def takes_episodes(self) -> bool | None:
        """Whether whole episodes are its sample. None leaves that to the problem."""
        return False

    def for_problem(self, whole_episodes: bool, env: object) -> "Method":
        """The method to run, once it is known whether episodes are the sample. A log has None for its `env`."""
        return self

    def describe(self) -> dict[str, Any]:
        """The method and its settings as plain data."""
        return {"name": type(self).__name__, "title": self.title, "settings": dataclasses.asdict(self)}

    def _check(self, check: Callable[..., object], *names: str, **limits: float) -> None:
        """Replace each named setting by its checked, plain Python value."""
        for name in names:
            object.__setattr__(self, name, check(name, getattr(self, name), **limits))


@dataclasses.dataclass(frozen=True)
class StateMethod(Method, ABC):
    """A method that bounds the safety of each state, from independent draws."""

    def with_half_the_delta(self) -> "StateMethod":
        """The method for one of two statements that must hold together at this one's confidence."""
        settings = dataclasses.asdict(self)
        halved: dict[str, Any] = {name: settings[name] / 2 for name in ("delta", "delta1") if name in settings}
        if "confidence" in settings:
            halved["confidence"] = complement(complement(settings["confidence"]) / 2)
        return dataclasses.replace(self, **halved)

    @property
    def step_budget(self) -> int | None:
        """The steps that it may spend where states are set. None if its sample's size decides that."""
        return None

    def with_budget(self, steps: int) -> "StateMethod":
        """The method with another budget, if it has one."""
        return self

    @abstractmethod
    def plan(self, dimension: int, horizon: int = 1, overhead: int = 0) -> Plan:
        """The samples needed, or an error if they are past a limit. `overhead` is steps spent on checks."""

    @abstractmethod
    def supported(self, n_states: int, n_draws: int, dimension: int, horizon: int = 1) -> Plan:
        """The other way round: the guarantee that this many samples buy."""

    @abstractmethod
    def run(self, source: Source, rng: np.random.Generator) -> Verdict:
        """Draw the samples and judge them."""
