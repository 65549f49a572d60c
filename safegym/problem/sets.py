"""Safe sets: membership, a signed margin and exactly uniform sampling."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.problem.names import listed, positions_of
from safegym.utils.validation import Array, number, show_state, state_rows, vector

_REJECTION_BLOCK = 8192
_MIN_ACCEPTANCE = 1e-5
_FLATNESS_POINTS = 512


class SafeSet(ABC):
    """A closed set of states. No set holds a state with a NaN. Infinity is a number like any other."""

    can_evaluate = True  # False for a set whose function a file could not hold

    @property
    @abstractmethod
    def bounds(self) -> tuple[Array, Array] | None:
        """The corners of a box around the set, or None if the set has no shape."""

    @abstractmethod
    def clearances(self, states: Array) -> Array:
        """The signed room to each face of the set, along the last axis. All are at least 0 inside."""

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        """Candidates that are uniform on the set, or on its bounds."""
        assert self.bounds is not None
        return rng.uniform(*self.bounds, (count, len(self.bounds[0])))

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The set as plain data."""

    @property
    def dimension(self) -> int | None:
        """The number of coordinates, or None if any number will do."""
        return None if self.bounds is None else len(self.bounds[0])

    @property
    def is_bounded(self) -> bool:
        """Whether the set has a uniform distribution."""
        return self.bounds is not None and bool(np.isfinite(self.bounds[1] - self.bounds[0]).all())

    def on(self, names: Sequence[str]) -> "SafeSet":
        """The set for a state with these coordinates, or an error that lists them."""
        if self.dimension not in (None, len(names)):
            raise ArgumentError(
                f"{self} has dimension {self.dimension}, but the state has {len(names)} coordinates. In order, they "
                f"are: {listed(names)}. Give a safe set of dimension {len(names)}, or bound some of them by name "
                "with Box.of(name=(low, high)) (--safe-set name=low:high)."
            )
        return self

    def in_words(self, names: Sequence[str]) -> str:
        """The set, with each coordinate's name beside its bounds."""
        return f"{self} over {listed(names)}" if self.bounds is not None else str(self)

    def contains(self, states: ArrayLike) -> Any:
        """Whether one state (a bool) or each state of a batch (an array) is in the set."""
        rows, single = state_rows(states, self.dimension)
        inside = self.holds(rows)
        return bool(inside[0]) if single else inside

    def margin(self, states: ArrayLike) -> Any:
        """The signed room of one state or a batch: positive inside, 0 on the edge, negative outside."""
        rows, single = state_rows(states, self.dimension)
        with np.errstate(invalid="ignore", over="ignore"):
            least = self.clearances(rows).min(axis=1, initial=np.inf)
        margins = np.where(np.isnan(rows).any(axis=1) | np.isnan(least), -np.inf, least)
        return float(margins[0]) if single else margins

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` independent states, uniform on the set."""
        if self.bounds is None or not self.is_bounded:
            raise ArgumentError(
                f"{self} is unbounded, so it has no uniform distribution. "
                "Give a bounded safe set, or use states='visited' or 'initial'."
            )
        states, tried = np.empty((0, len(self.bounds[0]))), 0
        while len(states) < count:
            # Rejection serves a Region, and any draw that rounding puts just outside.
            drawn = self._sample(rng, min(max(count, tried), max(count, _REJECTION_BLOCK)))
            states, tried = np.concatenate([states, drawn[self.holds(drawn)]]), tried + len(drawn)
            if tried * _MIN_ACCEPTANCE > len(states) + 3:
                raise ArgumentError(
                    f"{self} looks empty: {len(states)} of {tried:,} points within its bounds were inside. "
                    "Check that the margin is positive inside, and tighten the bounds."
                )
        return states[:count]

    def holds(self, rows: Array) -> Array:
        """`contains` for a checked batch."""
        return np.asarray(self.margin(rows) >= 0)

    def outside(self, rows: Array) -> Array | None:
        """The mask of a checked batch's rows that are not in the set, or None if all are."""
        inside = self.holds(rows)
        return None if inside.all() else ~inside

    def holds_one(self, state: Array) -> bool:
        """`contains` for one checked state. It runs at every step of a rollout."""
        return bool(self.holds(state[None])[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SafeSet) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(repr(self.to_dict()))


class Box(SafeSet):
    """All states with `low <= state <= high`. A bound may be infinite unless states are drawn uniformly."""

    @staticmethod
    def of(ranges: Mapping[Any, Any] | None = None, /, **named: Any) -> SafeSet:
        """Bound some coordinates by name, and leave the others free: `Box.of(gap=(5, 15), speed=(None, 30))`.

        Args:
            ranges: The same as a mapping, whose keys may also be positions, Dict keys or names with spaces.
            named: A pair (low, high) for each name. None leaves that side free.
        """
        if not isinstance(ranges, Mapping | None):
            raise ArgumentError(f"Box.of({ranges!r:.100}) is not allowed: give names with pairs, as in gap=(5, 15).")
        return NamedRanges({**(ranges or {}), **named})

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = vector("low", low, finite=False), vector("high", high, finite=False)
        if self.low.shape != self.high.shape or not (self.low < self.high).all():
            raise ArgumentError(
                f"Box(low={show_state(self.low)}, high={show_state(self.high)}) is empty or uneven: "
                "give two lists of one length, with low below high in every coordinate."
            )
        self._lows = self.low.tolist()
        self._highs = self.high.tolist()
        offsets = np.concatenate([-self.low, self.high])
        faces = np.flatnonzero(np.isfinite(offsets))
        self._offsets = offsets[faces]
        self._coordinates = faces % len(self.low)
        self._signs = np.where(faces < len(self.low), 1.0, -1.0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def clearances(self, states: Array) -> Array:
        return np.asarray(states.take(self._coordinates, axis=-1) * self._signs + self._offsets)

    def holds(self, rows: Array) -> Array:
        inside = np.ones(len(rows), dtype=bool)
        for column, low, high in zip(rows.T, self._lows, self._highs, strict=True):
            inside &= column >= low
            inside &= column <= high
        return inside

    def holds_one(self, state: Array) -> bool:
        values = state.tolist()
        return all(map(operator.le, self._lows, values)) and all(map(operator.le, values, self._highs))

    def in_words(self, names: Sequence[str]) -> str:
        ranges = []
        for name, low, high in zip(names, self.low, self.high, strict=True):
            if math.isfinite(low) and math.isfinite(high):
                ranges.append(f"{name} from {low:.10g} to {high:.10g}")
            elif math.isfinite(low) or math.isfinite(high):
                ranges.append(f"{name} at least {low:.10g}" if math.isfinite(low) else f"{name} at most {high:.10g}")
        return listed(ranges) if ranges else "any state"

    def to_dict(self) -> dict[str, Any]:
        low, high = ([x if math.isfinite(x) else None for x in edge.tolist()] for edge in self.bounds)
        return {"kind": "box", "low": low, "high": high}

    def __repr__(self) -> str:
        return f"Box(low={show_state(self.low)}, high={show_state(self.high)})"


class NamedRanges(SafeSet):
    """What `Box.of` gives. It becomes a `Box` once the names of the state are known."""

    bounds = None

    def __init__(self, ranges: Mapping[Any, Any]) -> None:
        if not ranges:
            raise ArgumentError("Box.of() bounds nothing: give at least one name with a pair, as in gap=(5, 15).")
        self._ranges = {name: _checked_range(name, pair) for name, pair in ranges.items()}

    @property
    def bounded(self) -> list[Any]:
        """The names and positions that it bounds."""
        return list(self._ranges)

    def on(self, names: Sequence[str]) -> SafeSet:
        low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        for name, (least, most) in self._ranges.items():
            by_position = isinstance(name, int | np.integer) and -len(names) <= name < len(names)
            found = [int(name)] if by_position else positions_of(str(name), names)
            if not found:
                raise ArgumentError(
                    f"The safe set bounds {name!r}, which is not one coordinate of the state. In order, from "
                    f"position 0, those are: {listed(names)}. Use one of them."
                )
            low[found], high[found] = np.maximum(low[found], least), np.minimum(high[found], most)
        return Box(low, high)

    def clearances(self, states: Array) -> Array:
        raise ArgumentError(f"{self} does not know the state's names yet. Use certificate.safe_set, which does.")

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "named", "ranges": repr(self._ranges)}

    def __repr__(self) -> str:
        return f"Box.of({self._ranges})"


def _checked_range(name: object, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ArgumentError(f"{name}={pair!r:.100} is not a range: give (low, high), with None for a free side.")
    return low, high


class Ellipsoid(SafeSet):
    """All states with `sum(((state - center) / radii)**2) <= 1`."""

    def __init__(self, center: ArrayLike, radii: ArrayLike) -> None:
        self.center, self.radii = vector("center", center), vector("radii", radii)
        if self.center.shape != self.radii.shape or (self.center + self.radii <= self.center).any():
            raise ArgumentError(
                f"center={show_state(self.center)} with radii={show_state(self.radii)} is empty or uneven: "
                "give one positive radius for each coordinate, large enough to show beside the center."
            )
        self._axes = list(zip(self.center.tolist(), self.radii.tolist(), strict=True))
        self._least_radius = float(self.radii.min())

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radii, self.center + self.radii

    def _squared_radius(self, coordinates: Any) -> Any:
        # The same operations for a batch, one state and the margin, so that all agree on the edge.
        total = 0.0
        for value, (center, radius) in zip(coordinates, self._axes, strict=True):
            scaled = value - center if center else value
            scaled = scaled / radius if radius != 1 else scaled
            total += scaled * scaled
        return total

    def clearances(self, states: Array) -> Array:
        squared = self._squared_radius(states.tolist() if states.ndim == 1 else np.moveaxis(states, -1, 0))
        return np.asarray((1 - squared) / (1 + squared**0.5) * self._least_radius)[..., None]

    def holds(self, rows: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self._squared_radius(rows.T) <= 1)

    def holds_one(self, state: Array) -> bool:
        return bool(self._squared_radius(state.tolist()) <= 1)

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        directions = rng.standard_normal((count, len(self.center)))
        lengths = rng.random((count, 1)) ** (1 / len(self.center))
        unit = directions / np.linalg.norm(directions, axis=1, keepdims=True) * lengths
        return np.asarray(self.center + self.radii * unit)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "ellipsoid", "center": self.center.tolist(), "radii": self.radii.tolist()}

    def __repr__(self) -> str:
        return f"Ellipsoid(center={show_state(self.center)}, radii={show_state(self.radii)})"


class Ball(Ellipsoid):
    """All states within `radius` of `center`."""

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.radius = number("radius", radius, 0)
        super().__init__(center, np.full(len(vector("center", center)), self.radius))

    def __repr__(self) -> str:
        return f"Ball(center={show_state(self.center)}, radius={self.radius:g})"


class Region(SafeSet):
    """All states within `bounds` (a `Box` or a pair `(low, high)`) where `margin(state) >= 0`.

    `margin` may take one state, or a batch with one state a row, which is faster.
    """

    def __init__(self, margin: Callable[[Array], Any], bounds: Box | tuple[ArrayLike, ArrayLike]) -> None:
        if not isinstance(bounds, Box) and not (hasattr(bounds, "__len__") and len(bounds) == 2):
            raise ArgumentError(f"bounds={bounds!r} is not allowed: give a Box or a pair (low, high).")
        self._box = bounds if isinstance(bounds, Box) else Box(*bounds)
        self._margin = margin
        self._fingerprint = fingerprint(margin)
        low, high = self.bounds
        low = np.where(np.isfinite(low), low, np.minimum(high, 1) - 2)
        high = np.where(np.isfinite(high), high, low + 2)
        points = np.random.default_rng(0).uniform(low, high, (len(low) + _FLATNESS_POINTS, len(low)))
        self._nudges = 1e-5 * (high - low) * np.random.default_rng(1).uniform(-1, 1, (8, len(low)))
        self._takes_batches = self._try_margin(points[: len(low) + 16])
        self.clearances(points)

    def _try_margin(self, points: Array) -> bool:
        try:
            together = np.asarray(self._margin(points.copy()), dtype=float).reshape(len(points))
        except Exception:
            together = None
        try:
            apart = self._one_by_one(points).astype(float)
        except Exception as error:
            if together is None:
                raise ArgumentError(
                    f"margin={self._margin!r} failed on a state of {points.shape[1]} numbers ({error!r}). "
                    "Give a function from a state to one number, positive inside."
                ) from error
            return True
        return together is not None and np.allclose(together, apart, rtol=1e-9, atol=0, equal_nan=True)

    def _one_by_one(self, rows: Array) -> Array:
        return np.array([self._margin(row) for row in rows.copy()]).reshape(len(rows))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._box.bounds

    def clearances(self, states: Array) -> Array:
        rows = states.reshape(-1, states.shape[-1])
        known = ~np.isnan(rows).any(axis=1)
        margins = np.full(len(rows), -np.inf)
        if known.any():
            margins[known] = self._margins(rows[known])
        if not margins.all():
            self._check_not_flat(rows[margins == 0][0])
        return np.concatenate([margins.reshape(*states.shape[:-1], 1), self._box.clearances(states)], axis=-1)

    def _margins(self, rows: Array) -> Array:
        found = np.ravel(self._margin(rows) if self._takes_batches else self._one_by_one(rows))
        if found.dtype == bool:  # False would read as 0, which is inside
            raise ArgumentError("margin returned True or False: return a number, negative outside the set.")
        return found

    def _check_not_flat(self, state: Array) -> None:
        """A margin of 0 is right on the edge. All around a state, it hides an obstacle inside the set."""
        if not self._margins(np.clip(state + self._nudges, *self.bounds)).any() and self._box.margin(state) > 0:
            raise ArgumentError(
                f"margin is exactly 0 all around {show_state(state)}, and 0 counts as safe. Return a negative number "
                "where a state is unsafe and a positive one where it is safe, as a signed distance does."
            )

    def to_dict(self) -> dict[str, Any]:
        return {**self._box.to_dict(), "kind": "region", "margin": self._fingerprint}

    def __repr__(self) -> str:
        return f"Region(a margin function, within {self._box})"


class _StoredRegion(Region):
    """A `Region` read from a file, which holds the fingerprint of the margin but never its code."""

    can_evaluate = False

    def __init__(self, digest: str, box: Box) -> None:
        self._fingerprint, self._box = digest, box

    def clearances(self, states: Array) -> Array:
        raise ArgumentError(
            f"This certificate's safe set is {self}, and a file cannot hold its function. "
            "Pass the same Region again: safegym.load(path, safe_set=region)."
        )


class AllStates(SafeSet):
    """Every state that is made of numbers: the safe set where the user gave none."""

    bounds = None

    def clearances(self, states: Array) -> Array:
        return np.empty((*states.shape[:-1], 0))

    def holds_one(self, state: Array) -> bool:
        total = sum(state.tolist())
        return total == total or not np.isnan(state).any()  # infinities may cancel

    def holds(self, rows: Array) -> Array:
        outside = self.outside(rows)
        return np.ones(len(rows), dtype=bool) if outside is None else ~outside

    def outside(self, rows: Array) -> Array | None:
        unknown = np.isnan(rows)
        return np.asarray(unknown.any(axis=1)) if unknown.any() else None

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "all"}

    def __repr__(self) -> str:
        return "The set of all states"


class NotTerminated(AllStates):
    """Safe means that the env does not report `terminated`.

    Args:
        success_reward: A termination whose last reward is at least this is a goal reached, and counts as safe.
    """

    def __init__(self, success_reward: float | None = None) -> None:
        self.success_reward = None if success_reward is None else number("success_reward", success_reward)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "not_terminated", "success_reward": self.success_reward}

    def __repr__(self) -> str:
        return f"NotTerminated({'' if self.success_reward is None else f'success_reward={self.success_reward:g}'})"


class SetWithMemory(SafeSet):
    """The pairs of a state in a plant's safe set and a controller's memory in a box. Only the plant's part can fail."""

    def __init__(self, plant: SafeSet, memory: Box) -> None:
        self._plant = plant
        self._memory = memory
        self._split = -len(memory.low)
        self.can_evaluate = plant.can_evaluate

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        if self._plant.bounds is None:
            return None
        low, high = self._plant.bounds
        return np.append(low, self._memory.low), np.append(high, self._memory.high)

    def clearances(self, states: Array) -> Array:
        return self._plant.clearances(states[..., : self._split])

    def holds(self, rows: Array) -> Array:
        return np.asarray(self._plant.holds(rows[:, : self._split]) & self._memory.holds(rows[:, self._split :]))

    def holds_one(self, state: Array) -> bool:
        return self._plant.holds_one(state[: self._split]) and self._memory.holds_one(state[self._split :])

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "with_memory", "plant": self._plant.to_dict(), "memory": self._memory.to_dict()}

    def __repr__(self) -> str:
        return f"{self._plant} with the memory in {self._memory}"


def checked_set(safe_set: object) -> SafeSet:
    """Return `safe_set`, or say what a safe set is."""
    if not isinstance(safe_set, SafeSet):
        raise ArgumentError(
            f"safe_set={safe_set!r} is not a safe set: pass safe_set=safegym.Box(low, high), Ball, Ellipsoid, "
            "Region or NotTerminated (--safe-set on the command line)."
        )
    return safe_set


def set_from_dict(data: Mapping[str, Any]) -> SafeSet:
    """The inverse of `SafeSet.to_dict`."""
    if data["kind"] == "all":
        return AllStates()
    if data["kind"] == "with_memory":
        return SetWithMemory(set_from_dict(data["plant"]), Box(data["memory"]["low"], data["memory"]["high"]))
    if data["kind"] == "not_terminated":
        return NotTerminated(data["success_reward"])
    if data["kind"] == "ellipsoid":
        round_ = len(set(data["radii"])) == 1
        return Ball(data["center"], data["radii"][0]) if round_ else Ellipsoid(data["center"], data["radii"])
    box = Box(
        [-math.inf if x is None else x for x in data["low"]], [math.inf if x is None else x for x in data["high"]]
    )
    return {"box": box, "region": _StoredRegion(data.get("margin", ""), box)}[data["kind"]]
