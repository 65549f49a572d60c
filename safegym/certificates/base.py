"""The result of certification."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from safegym.certificates.bounds import bound_from_dict
from safegym.errors import ArgumentError
from safegym.helpers.files import PathLike
from safegym.helpers.fingerprints import fingerprint
from safegym.helpers.validation import Array, state_rows
from safegym.models.bounds import Bound, in_blocks
from safegym.problem.conditions import Condition, Unsafe
from safegym.problem.rule import FailureRule
from safegym.problem.sets import SafeSet, checked_set, set_from_dict
from safegym.simulators.states import Features
from safegym.storage.documents import read_document, write_document

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "safegym-certificate", 2
_ARRAYS = ("counterexamples", "least_safe_states", "sample_states")


class _Frozen(dict[str, Any]):
    """A dict that cannot change, whose keys are attributes too, and that still pickles and turns into JSON."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("A certificate cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _Frozen({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """A guarantee about an env under a policy. Get one from `certify` or `load`; `print` gives it in words.

    From `Episodes`, it bounds the chance that a whole episode is safe, and gives each band of states a bound. From
    the other methods, a fraction `state_fraction` of states are safe with probability at least `safety_bound`.

    Attributes:
        certified: False if the method refused. The bound is then 0 everywhere.
        confidence: The chance that sampling was not misleading.
        n_states, n_draws: The sample that carries the guarantee.
        steps: The simulator steps spent, with those of checks, fitting and rollouts.
        mean_bound: An estimate of the bound's mean over the certified distribution.
        details: What the method found, such as `"xi"`, `"lambda"` and `"objective"`, and all that was counted.
        counterexamples: Up to 200 sampled states from which a failure followed.
        provenance: The env, wrappers, policy, condition, distribution of states, method, checks and versions.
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
    _unsafe: Callable[..., Any] | None = None  # the user's functions, which no file holds
    _features: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("details", "provenance"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        for name in _ARRAYS:
            rows = np.array(getattr(self, name), dtype=float).reshape(len(getattr(self, name)), len(self.state_names))
            rows.flags.writeable = False
            object.__setattr__(self, name, rows)

    @property
    def state_names(self) -> Sequence[str]:
        """A label for each coordinate of a state."""
        return tuple(self.provenance["state_names"])

    @property
    def episode_safety(self) -> tuple[float, float] | None:
        """Bounds (low, high) on the chance that a whole episode has no failure. Only `Episodes` gives them."""
        interval: tuple[float, float] | None = self.details.get("episode_safety")
        return interval

    @property
    def n_episodes(self) -> int:
        """The whole episodes that were seen, under any method."""
        return int(self.details.get("episodes", 0))

    @property
    def n_failed(self) -> int:
        """How many of those failed."""
        return int(self.details.get("failed_episodes", 0))

    @property
    def failures(self) -> Sequence[Any]:
        """Up to 200 failed episodes, each with its `seed` and the `step` that failed, which is 0 for a reset."""
        return tuple(self.details.get("failures", ()))

    @property
    def bands(self) -> Sequence[Any]:
        """From the safest on, each band's `bound`, its `share` of moments, and the safety `measured` in it."""
        return tuple(self.details.get("bands", ()))

    def safety_bound(self, states: ArrayLike) -> Any:
        """The least probability of staying safe for `horizon` steps, for one state (a float) or a batch.

        From `Episodes` it is the bound of the state's band, and so an average over that band.
        It is 0 outside the safe set, and 0 everywhere if the system was not certified.
        """
        rows, single = state_rows(states, len(self.state_names)) if self.state_names else (np.empty((1, 0)), True)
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
        data = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name[0] != "_"}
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
            at: The state that the slice passes through. None takes the least safe one.
            counterexamples: Whether to mark the sampled states that left the safe set.
        """
        from safegym.report.plot import plot_bound  # keeps Matplotlib out of `import safegym`

        target = ax or importlib.import_module("matplotlib.pyplot").figure
        return plot_bound(
            self, target, trajectories=trajectories, coordinates=coordinates, at=at, counterexamples=counterexamples
        )

    def __str__(self) -> str:
        from safegym.certificates.sentence import summary  # it builds on this module

        return summary(self)

    def __repr__(self) -> str:
        outcome = "certified" if self.certified else "not certified"
        if self.episode_safety:
            outcome = f"{self.n_failed:,} of {self.n_episodes:,} episodes failed, bounded"
        method = self.provenance["method"]["title"]
        return f"<Certificate: {outcome} by {method}, horizon {self.horizon}, {self.steps:,} steps>"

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
    if not isinstance(certificate, Certificate):
        raise ArgumentError(
            f"certificate={certificate!r:.100} is not a Certificate: use safegym.certify or safegym.load."
        )
    return certificate


def rule_of(certificate: Certificate) -> FailureRule:
    """What a failure is in a certificate. A function that was not given again refuses to be evaluated."""
    record = certificate.provenance.get("unsafe")
    unsafe = record and Condition(record.get("text", certificate._unsafe), record)
    return FailureRule(certificate.safe_set, unsafe, certificate.provenance.get("endings"))


def features_of(certificate: Certificate) -> Features:
    """What the state is in a certificate."""
    record = certificate.provenance.get("features", "env")
    if isinstance(record, str):
        return "env" if record == "env" else "observation"
    if certificate._features is None:
        raise ArgumentError(
            f"This certificate's state is given by the function {record['name']}, which a file cannot hold. "
            "Pass it again, as features= (--features module:function)."
        )
    return certificate._features


def question_of(certificate: Certificate, states: Any = None) -> dict[str, Any]:
    """The arguments that ask a certificate's question again. `states` replaces its own."""
    recorded, rule = certificate.provenance["states"], rule_of(certificate)
    if states is None and recorded["kind"] == "recorded" and certificate.episode_safety:
        states = "initial"
    elif states is None and recorded["kind"] in ("function", "recorded"):
        raise ArgumentError(
            f"The certificate's states ({recorded['kind']}) cannot be drawn again from it: pass states=."
        )
    states = recorded.get("state", recorded["kind"]) if states is None else states
    return {"rule": rule, "read_as": features_of(certificate), "states": states, "horizon": certificate.horizon}


def with_functions(
    certificate: Certificate, safe_set: Any = None, unsafe: Any = None, features: Any = None
) -> Certificate:
    """The certificate with its own safe set, condition or features given again, which brings back their code."""
    record = certificate.provenance
    if safe_set is not None and safe_set is not certificate.safe_set:
        safe_set = checked_set(safe_set)
        safe_set = safe_set.on(certificate.state_names) if safe_set.dimension is None else safe_set
        if safe_set != certificate.safe_set:
            raise ArgumentError(
                f"The certificate is for the safe set {certificate.safe_set}, not {safe_set}. "
                "Pass safe_set=certificate.safe_set, or certify this set."
            )
        certificate = dataclasses.replace(certificate, safe_set=safe_set)
    if unsafe is not None and unsafe is not certificate._unsafe:
        given, own = Condition.of(unsafe), rule_of(certificate).unsafe
        if own is None or given.meaning != own.meaning:
            raise ArgumentError(f"The certificate is for unsafe={own}, not {given}. Leave it out, or certify again.")
        certificate = dataclasses.replace(certificate, _unsafe=unsafe if callable(unsafe) else None)
    if features is not None and features is not certificate._features:
        own_features = record.get("features")
        if not isinstance(own_features, Mapping) or own_features["fingerprint"] != fingerprint(features):
            raise ArgumentError("The certificate was not made with these features. Pass its own, or certify again.")
        certificate = dataclasses.replace(certificate, _features=features)
    return certificate


def load(
    path: PathLike,
    *,
    safe_set: SafeSet | None = None,
    unsafe: Unsafe | None = None,
    features: Callable[..., Any] | None = None,
) -> Certificate:
    """Read a certificate. No code is run.

    Args:
        path: A file from `Certificate.save`.
        safe_set, unsafe, features: A file cannot hold functions, so give those that it was made with again.
    """
    data = read_document(path, FORMAT, VERSION)
    try:
        bound = bound_from_dict(data.pop("bound"))
        certificate = Certificate(safe_set=set_from_dict(data.pop("safe_set")), **data, _bound=bound)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ArgumentError(f"{path} is not a whole certificate ({error!r:.200}). Certify again.") from error
    return with_functions(certificate, safe_set, unsafe, features)
