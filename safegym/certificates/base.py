"""What every certificate has."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safegym.certificates.result import Result
from safegym.errors import ArgumentError
from safegym.methods.estimators.failed_episodes import Failure
from safegym.methods.estimators.forecast import Band
from safegym.methods.estimators.kinds import Kind
from safegym.methods.estimators.measure_bounds import MeasureBounds
from safegym.methods.estimators.risky_starts import RiskyStart
from safegym.methods.estimators.warning import EarlyWarning
from safegym.models.bounds import Bound, in_blocks
from safegym.problem.provenance import Provenance
from safegym.problem.sets import SafeSet
from safegym.storage.certificates import FORMAT, VERSION
from safegym.utils.drawing import new_figure, pyplot_figure
from safegym.utils.frozen import frozen
from safegym.utils.sections import Picture
from safegym.utils.validation import Array, state_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARRAYS = ("counterexamples", "least_safe_states", "sample_states")
_STORED = ("certified", "state_fraction", "confidence", "horizon", "seed", "n_states", "n_draws", "steps", "mean_bound")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(Result):
    """A guarantee about an env under a policy. Get one from `certify` or `load`; `print` gives it in words.

    An `EpisodeCertificate` bounds the chance that a whole episode is safe, and gives each band of states a bound. A
    `StateCertificate` says that a fraction of states are safe with probability at least `safety_bound`. Both have
    every member below; those that are about the other kind are None, 0 or empty.

    Attributes:
        certified: False if a method for states refused, or if a requirement was given and is not met.
        confidence: The chance that sampling was not misleading.
        state_fraction: The share of states on which the bound holds.
        episode_safety: Bounds (low, high) on the chance that a whole episode has no failure.
        n_episodes, n_failed: The whole episodes whose outcome is known, and how many of those failed.
        n_unknown: The episodes whose outcome is not known.
        requirement: `"met"`, `"missed"` or `"unsettled"`, or None if none was given.
        failures: Up to 200 failed episodes, each with its `seed` and the `step` that failed, which is 0 for a reset.
        kinds: For each named kind of failure, its `n_failed`, and `low` and `high` for the chance that it comes first.
        measures: For each name in `measures=`, bounds on its `mean`, any `quantile`, its `upper_cvar` and its
            `lower_cvar`, with its `values`.
        episodes: Columns with a row for each of the first 100,000 episodes, which `pandas.DataFrame` takes: `seed`
            (-1 where there is none), `length`, `episode_return`, `failed`, `kind`, `start.NAME`, `parameters.NAME` and
            the measures. An episode whose outcome is not known has the kind `"unknown"`.
        risky_starts: Up to four rules on the start and the parameters, the riskiest first. Each has a `condition`,
            a `share`, `n_episodes`, `n_failed`, and `low` and `high` for the chance of a failure.
        bands: From the safest on, each band's `bound`, its `share` of time steps, and the safety `measured` in it.
        warning: None, or the flag's `lead`, and its rates `caught` and `false_warnings` as (low, high).
        n_states, n_draws: The sample that carries the guarantee.
        steps: The simulator steps spent, with those of checks, fitting and rollouts.
        mean_bound: An estimate of the bound's mean over the certified distribution.
        counterexamples: Up to 200 sampled states from which a failure followed.
        least_safe_states: The five states with the lowest bounds that were found.
        filled_memory: For a PID, the certificate of its later steps, whose states end with the coordinates of its
            memory. The figures above are then those of an episode's first step, and `certified` needs both.
        provenance: The env, wrappers, policy, condition, distribution of states, method, checks and versions.
    """

    confidence: float
    safe_set: SafeSet
    horizon: int
    seed: int
    n_states: int
    steps: int
    mean_bound: float
    vacuous_share: float
    provenance: Provenance
    counterexamples: Array
    least_safe_states: Array
    least_bounds: Sequence[float]
    sample_states: Array
    _bound: Bound
    # The user's functions, which no file holds.
    _functions: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    _features: Callable[..., Any] | None = None

    _format = FORMAT
    _version = VERSION

    if TYPE_CHECKING:  # each kind has these as fields or as properties

        @property
        def certified(self) -> bool: ...
        @property
        def state_fraction(self) -> float: ...
        @property
        def n_draws(self) -> int: ...
        @property
        def episode_safety(self) -> tuple[float, float] | None: ...
        @property
        def n_episodes(self) -> int: ...
        @property
        def n_failed(self) -> int: ...
        @property
        def n_unknown(self) -> int: ...
        @property
        def requirement(self) -> str | None: ...
        @property
        def failures(self) -> Sequence[Failure]: ...
        @property
        def kinds(self) -> Mapping[str, Kind]: ...
        @property
        def measures(self) -> Mapping[str, MeasureBounds]: ...
        @property
        def episodes(self) -> Mapping[str, Array]: ...
        @property
        def risky_starts(self) -> Sequence[RiskyStart]: ...
        @property
        def bands(self) -> Sequence[Band]: ...
        @property
        def warning(self) -> EarlyWarning | None: ...
        @property
        def filled_memory(self) -> "Certificate | None": ...

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.name in _ARRAYS:
                given = getattr(self, field.name)
                rows = np.nan_to_num(np.array(given, dtype=float).reshape(len(given), len(self.state_names)))
                rows.flags.writeable = False
                object.__setattr__(self, field.name, rows)
            elif not field.name.startswith("_"):
                object.__setattr__(self, field.name, frozen(getattr(self, field.name)))

    @property
    @abstractmethod
    def details(self) -> Mapping[str, Any]:
        """What the method found, such as `"xi"` and `"lambda"`, and all that was counted, as its file has them."""

    @property
    def _has_a_bound(self) -> bool:
        """Whether states have bounds. The bands of a policy that misses a requirement still hold."""
        return True

    @property
    def state_names(self) -> Sequence[str]:
        """A label for each coordinate of a state."""
        return tuple(self.provenance["state_names"])

    def _rows(self, states: ArrayLike) -> tuple[Array, bool]:
        """One state or a batch as rows, and whether it was a single state."""
        if not self.state_names:
            return np.empty((1, 0)), True
        return state_rows(states, len(self.state_names))

    def covers(self, states: ArrayLike) -> Any:
        """Whether states are of the kind that was sampled, so that the wrappers call their bounds certified.

        That is true everywhere for `Episodes`, and on the whole safe set for uniform states. For other states it is
        true in the box around the samples, though a corner of that box may never have been sampled.

        Args:
            states: One state, or a batch with one state a row.

        Returns:
            A bool for one state, and an array of them for a batch.
        """
        rows, single = self._rows(states)
        covered = self._covers(rows)
        return bool(covered[0]) if single else covered

    def _covers(self, rows: Array) -> Array:
        return np.ones(len(rows), dtype=bool)

    def _with_memory(self, states: ArrayLike, memory: ArrayLike) -> Array:
        """States, each followed by its memory, for `filled_memory`."""
        if self.filled_memory is None:
            raise ArgumentError("This certificate has no bound for a filled memory. Leave out memory=.")
        rows, single = self._rows(states)
        size = len(self.filled_memory.state_names) - len(self.state_names)
        memories, one_memory = state_rows(memory, size)
        if not (single or one_memory or len(rows) == len(memories)):
            raise ArgumentError(f"There are {len(rows)} states and {len(memories)} memories. Give one for each state.")
        count = len(memories) if single else len(rows)
        pairs = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in (rows, memories)])
        return pairs[0] if single and one_memory else pairs

    def safety_bound(self, states: ArrayLike, memory: ArrayLike | None = None) -> Any:
        """The least probability of staying safe for `horizon` steps.

        From `Episodes` it is the bound of the state's band, and so an average over that band.
        It is 0 outside the safe set, and 0 everywhere if the method refused.

        Args:
            states: One state, or a batch with one state a row.
            memory: A PID's memory, for all states or for each, in the last coordinates of `filled_memory`. None means
                the empty memory of an episode's first step. Outside the certified range, the bound is 0.

        Returns:
            A float for one state, and an array for a batch.
        """
        if memory is not None and self._has_a_bound:
            pairs = self._with_memory(states, memory)
            assert self.filled_memory is not None
            return self.filled_memory.safety_bound(pairs)
        rows, single = self._rows(states)
        bounds = np.zeros(len(rows))
        if self._has_a_bound:
            inside = np.flatnonzero(self.safe_set.holds(rows))
            bounds[inside] = in_blocks(self._bound.values, rows[inside], self.safe_set)
        return float(bounds[0]) if single else bounds

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain data, as its file holds it."""
        data = {name: getattr(self, name) for name in (*_STORED, "details", "provenance")}
        data |= {name: getattr(self, name).tolist() for name in _ARRAYS}
        return data | {"safe_set": self.safe_set.to_dict(), "bound": self._bound.to_dict()}

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        trajectories: Sequence[ArrayLike] = (),
        coordinates: Sequence[int] | None = None,
        at: ArrayLike | None = None,
        memory: ArrayLike | None = None,
        counterexamples: bool = True,
    ) -> "Axes":
        """Draw the bound: a curve in one dimension, a map in two, and labelled slices above that.

        Args:
            ax: The Matplotlib axes to draw on. None makes a figure, with up to three slices.
            trajectories: Paths to draw over the bound, each with one state a row.
            coordinates: The one or two coordinates to show. None takes those along which the bound varies most.
            at: The state that the slice passes through. None takes a typical one.
            memory: The PID's memory at which to draw the bound. None draws it for the empty memory, and in a new
                figure also over the states and the memory together.
            counterexamples: Whether to mark the sampled states that left the safe set.

        Returns:
            The axes; with several slices, the first.
        """
        from safegym.certificates.plots import plot_bound  # keeps Matplotlib out of `import safegym`

        return plot_bound(
            self,
            ax or pyplot_figure,
            trajectories=trajectories,
            coordinates=coordinates,
            at=at,
            memory=memory,
            counterexamples=counterexamples,
        )

    def _picture(self) -> Picture | None:
        if not (self.state_names and len(self.sample_states) and self.safe_set.can_evaluate):
            return None
        from safegym.certificates.plots import plot_bound  # keeps Matplotlib out of `import safegym`

        return Picture(lambda: plot_bound(self, new_figure).figure, "The bound over the safe set")

    def _to_replay(self, failure: int | str, env: Any) -> tuple["Certificate", int | str, Any]:
        return self, failure, env

    @abstractmethod
    def _why_not(self, required: float) -> str | None:
        """Why it misses the command line's `--require`, or None."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self._content() == other._content()

    def _content(self) -> dict[str, Any]:
        """All but the date, and the names of the files and functions that the run was given."""
        return self.to_dict() | {"provenance": {**self.provenance, "origin": None, "date": None}}

    def __hash__(self) -> int:
        return hash((self.seed, self.steps, self.mean_bound))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Certificate":
        return self


def checked_certificate(certificate: object) -> Certificate:
    """Return `certificate`, or say how to get one."""
    if isinstance(certificate, Result) and not isinstance(certificate, Certificate):
        raise ArgumentError(f"certificate={certificate!r:.100} is not a Certificate: pass its attribute `certificate`.")
    if not isinstance(certificate, Certificate):
        raise ArgumentError(
            f"certificate={certificate!r:.100} is not a Certificate: use safegym.certify or safegym.load."
        )
    return certificate
