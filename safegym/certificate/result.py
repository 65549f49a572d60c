"""The result of certification."""

import dataclasses
import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from safegym.certificate.bounds import bound_from_dict
from safegym.errors import ArgumentError
from safegym.helpers.documents import read_document, write_document
from safegym.helpers.files import PathLike
from safegym.helpers.validation import Array, state_rows
from safegym.risk_models.bounds import Bound, in_blocks
from safegym.safety.sets import SafeSet, checked_set, set_from_dict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "safegym-certificate", 1
_ARRAYS = ("counterexamples", "least_safe_states", "sample_states")


class _Frozen(dict[str, Any]):
    """A dict that cannot change, and that still pickles and turns into JSON."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("A certificate cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _Frozen({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """With probability `confidence`, for a fraction `state_fraction` of states, safety is at least `safety_bound`.

    Get one from `certify` or `load`. `print` gives the guarantee in words.

    Attributes:
        certified: False if the method refused. The bound is then 0 everywhere.
        n_states, n_draws: The sample that carries the guarantee.
        steps: The simulator steps spent, with those of checks, fitting and rollouts.
        mean_bound: An estimate of the bound's mean over the certified distribution.
        details: What the method found, such as `"xi"`, `"lambda"` and `"objective"`.
        counterexamples: Up to 200 sampled states from which a draw left the safe set.
        provenance: The env, wrappers, policy, distribution of states, method, checks and library versions.
    """

    certified: bool
    state_fraction: float
    confidence: float
    safe_set: SafeSet
    horizon: int
    seed: int
    n_states: int
    n_draws: int
    steps: int
    mean_bound: float
    details: Mapping[str, Any]
    provenance: Mapping[str, Any]
    counterexamples: Array
    least_safe_states: Array
    sample_states: Array
    _bound: Bound

    def __post_init__(self) -> None:
        for name in ("details", "provenance"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        for name in _ARRAYS:
            rows = np.array(getattr(self, name), dtype=float).reshape(-1, len(self.state_names))
            rows.flags.writeable = False
            object.__setattr__(self, name, rows)

    @property
    def state_names(self) -> Sequence[str]:
        """A label for each coordinate of a state."""
        return tuple(self.provenance["state_names"])

    def safety_bound(self, states: ArrayLike) -> Any:
        """The least probability of staying safe for `horizon` steps, for one state (a float) or a batch.

        It is 0 outside the safe set, and 0 everywhere if the system was not certified.
        """
        rows, single = state_rows(states, len(self.state_names))
        bounds = np.zeros(len(rows))
        if self.certified:
            inside = np.flatnonzero(self.safe_set.holds(rows))
            bounds[inside] = in_blocks(self._bound.values, rows[inside], self.safe_set)
        return float(bounds[0]) if single else bounds

    def save(self, path: PathLike) -> None:
        """Write the certificate as JSON. The file is replaced whole or not at all."""
        write_document(path, FORMAT, VERSION, self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain data, as its file holds it."""
        data = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "_bound"}
        arrays = {name: data[name].tolist() for name in _ARRAYS}
        return data | arrays | {"safe_set": self.safe_set.to_dict(), "bound": self._bound.to_dict()}

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        trajectories: Sequence[ArrayLike] = (),
        coordinates: Sequence[int] | None = None,
        at: ArrayLike | None = None,
        counterexamples: bool = True,
    ) -> "Axes":
        """Draw the bound: a curve in one dimension, a map in two, and labelled slices above that.

        Args:
            ax: The Matplotlib axes to draw on. None makes a figure, with up to three slices.
            trajectories: Paths to draw over the bound, each with one state a row.
            coordinates: The one or two coordinates to show. None takes those along which the bound varies most.
            at: The state that the slice passes through. None takes a central one.
            counterexamples: Whether to mark the sampled states that left the safe set.
        """
        from safegym.reporting.plot import plot_bound  # keeps Matplotlib out of `import safegym`

        target = ax or importlib.import_module("matplotlib.pyplot").figure
        return plot_bound(
            self, target, trajectories=trajectories, coordinates=coordinates, at=at, counterexamples=counterexamples
        )

    def __str__(self) -> str:
        from safegym.certificate.sentence import summary  # reporting builds on this module

        return summary(self)

    def __repr__(self) -> str:
        outcome = "certified" if self.certified else "not certified"
        method = self.provenance["method"]["title"]
        return f"<Certificate: {outcome} by {method}, horizon {self.horizon}, {self.steps:,} steps>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.seed, self.steps, self.mean_bound))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Certificate":
        return self


def checked_certificate(certificate: object) -> Certificate:
    """Return `certificate`, or say how to get one."""
    if not isinstance(certificate, Certificate):
        raise ArgumentError(
            f"certificate={certificate!r:.100} is not a Certificate: use safegym.certify or safegym.load."
        )
    return certificate


def with_safe_set(certificate: Certificate, safe_set: SafeSet | None) -> Certificate:
    """The certificate with its own safe set given again, which brings back a stored `Region`'s function."""
    if safe_set is None or safe_set is certificate.safe_set:
        return certificate
    if checked_set(safe_set) != certificate.safe_set:
        raise ArgumentError(
            f"The certificate is for the safe set {certificate.safe_set}, not {safe_set}. "
            "Pass safe_set=certificate.safe_set, or certify this set."
        )
    return dataclasses.replace(certificate, safe_set=safe_set)


def load(path: PathLike, *, safe_set: SafeSet | None = None) -> Certificate:
    """Read a certificate. No code is run. A file cannot hold a `Region`'s function, so pass that as `safe_set`."""
    data = read_document(path, FORMAT, VERSION)
    try:
        bound = bound_from_dict(data.pop("bound"))
        certificate = Certificate(safe_set=set_from_dict(data.pop("safe_set")), **data, _bound=bound)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ArgumentError(f"{path} is not a whole certificate ({error!r:.200}). Certify again.") from error
    return with_safe_set(certificate, safe_set)
