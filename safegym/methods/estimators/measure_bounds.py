"""What the episodes show of one measure."""

import bisect
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym.methods.estimators.base import Outcomes
from safegym.problem.measures import NamedMeasure
from safegym.stats.betting import mean_is_at_most, upper_rate_per_unit
from safegym.stats.binomial import cdf
from safegym.stats.distribution import (
    LEVELS,
    lowest_tail_mean,
    room_below,
    student_interval,
    tail_mean,
    upper_mean,
    upper_quantiles,
    upper_tail_mean,
)
from safegym.stats.rounding import rounded_outward
from safegym.utils.arrays import ends_of, stored_ends
from safegym.utils.sections import Table
from safegym.utils.validation import Array, probability

# The shares of a measure's δ. Each is halved between the two ends, or the two tails.
_MEAN_SHARE = 0.3
_QUANTILES_SHARE = 0.3
_TAILS_SHARE = 0.3
_RATE_SHARE = 0.1
SHOWN_LEVELS = (0.05, 0.5, 0.95)
Interval = tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MeasureBounds:
    """Bounds on the distribution of a measure. They hold together with the rest of their certificate.

    Each interval is (low, high). An end is infinite if the range that it needs was not given.

    Attributes:
        mean: Bounds on the mean.
        approximate_mean: Student's interval, which is not guaranteed. Rare, large values make it too narrow.
        upper_cvar, lower_cvar: Bounds on the mean of the highest, and of the lowest, `tail` of episodes.
        failures_per_unit: An upper bound on the failures for each unit of the measure, counted up to an episode's first
            failure. It is infinite unless `low` is at least 0.
        measured: The `mean`, `upper_cvar` and `lower_cvar` of the episodes that were run, and some `quantiles`.
        values: The value of each episode in `certificate.episodes`. One that is not known is NaN.
        n_unknown: How many values are not known. Each counts against every bound.
        low, high, tail: Those of the `Measure`.
    """

    mean: Interval
    approximate_mean: Interval
    upper_cvar: Interval
    lower_cvar: Interval
    failures_per_unit: float
    measured: Mapping[str, Any]
    values: Array
    n_unknown: int
    low: float
    high: float
    tail: float
    _quantiles: Sequence[Interval]

    @staticmethod
    def from_dict(stored: Mapping[str, Any], values: Array) -> "MeasureBounds":
        """The bounds that `bounds_of` gave as plain data."""
        low, high = ends_of(stored["range"])
        return MeasureBounds(
            mean=ends_of(stored["mean"]),
            approximate_mean=ends_of(stored["approximate_mean"]),
            upper_cvar=ends_of(stored["upper_cvar"]),
            lower_cvar=ends_of(stored["lower_cvar"]),
            failures_per_unit=ends_of((0, stored["failures_per_unit"]))[1],
            measured=stored["measured"],
            values=values,
            n_unknown=stored["n_unknown"],
            low=low,
            high=high,
            tail=stored["tail"],
            _quantiles=[ends_of(interval) for interval in stored["quantiles"]],
        )

    def quantile(self, level: float) -> Interval:
        """Bounds on the value that this share of episodes does not exceed. They need no range.

        Args:
            level: A number between 0 and 1. The bounds are tightest at the usual ones, such as 0.5, 0.95 and 0.99.

        Returns:
            The interval (low, high). An end is that of the range, or infinite, if there are too few episodes.
        """
        level = round(probability("level", level), 12)
        below = bisect.bisect_right(LEVELS, level) - 1
        above = bisect.bisect_left(LEVELS, level)
        low = self._quantiles[below][0] if below >= 0 else self.low
        high = self._quantiles[above][1] if above < len(LEVELS) else self.high
        return low, high

    def rows(self) -> list[tuple[str, str, str]]:
        """Each statistic in words, with its measured value and its bounds."""
        tail = f"{100 * self.tail:g}%"
        statistics = [("mean", self.measured["mean"], self.mean)]
        for level, value in zip(SHOWN_LEVELS, self.measured["quantiles"], strict=True):
            statistics.append(("median" if level == 0.5 else f"{level:.0%} quantile", value, self.quantile(level)))
        statistics.append((f"mean of the lowest {tail}", self.measured["lower_cvar"], self.lower_cvar))
        statistics.append((f"mean of the highest {tail}", self.measured["upper_cvar"], self.upper_cvar))
        return [
            (name, "-" if value is None else f"{value:.4g}", rounded_outward(interval))
            for name, value, interval in statistics
        ]

    def tested_on(self, values: Array) -> list[float | None]:
        """The mean of some fresh values, and a p-value for "the bounds on the mean and the quantiles are true"."""
        count = len(values)  # an unknown value is NaN, and speaks against no bound
        chances = [1.0]
        for level in SHOWN_LEVELS:
            low, high = self.quantile(level)
            chances.append(float(cdf(count - np.sum(values > high), count, level)))
            chances.append(float(cdf(count - np.sum(values < low), count, 1 - level)))
        for sign, end, bound in ((1, self.low, self.mean[1]), (-1, self.high, self.mean[0])):
            if math.isfinite(end) and math.isfinite(bound):
                chances.append(
                    mean_is_at_most(
                        sign * (bound - end), room_below(-sign * end, -sign * np.nan_to_num(values, nan=end)).clip(0)
                    )
                )
        known = values[np.isfinite(values)]
        return [float(known.mean()) if len(known) else None, min(1.0, min(chances) * len(chances))]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MeasureBounds):
            return NotImplemented
        same_values = np.array_equal(self.values, other.values, equal_nan=True)
        return same_values and vars(self) | {"values": None} == vars(other) | {"values": None}

    def __str__(self) -> str:
        return "\n".join(Table(("Statistic", "Measured", "Bounds"), self.rows()).lines())

    def __repr__(self) -> str:
        return f"<Measure's bounds: mean {rounded_outward(self.mean)}, median {rounded_outward(self.quantile(0.5))}>"


@dataclasses.dataclass(frozen=True)
class _UpperEnds:
    mean: float
    quantiles: Array
    highest_tail: float
    lowest_tail: float


def _upper_ends(values: Array, high: float, tail: float, fitting_count: int, delta: float) -> _UpperEnds:
    values = np.where(np.isnan(values), high, values)
    mean = upper_mean(values, high, _MEAN_SHARE * delta)
    quantiles = upper_quantiles(values, high, _QUANTILES_SHARE * delta / len(LEVELS))
    highest = upper_tail_mean(values[:fitting_count], values[fitting_count:], high, tail, _TAILS_SHARE * delta)
    return _UpperEnds(mean, quantiles, highest, min(mean, lowest_tail_mean(quantiles, high, tail)))


def _measured(known: Array, tail: float) -> dict[str, Any]:
    if len(known) == 0:
        known = np.array([np.nan])
    with np.errstate(invalid="ignore"):
        mean, upper, lower = stored_ends([known.mean(), tail_mean(known, tail), 0.0 - tail_mean(-known, tail)])
    quantiles = stored_ends(np.quantile(known, SHOWN_LEVELS, method="inverted_cdf").tolist())
    return {"mean": mean, "upper_cvar": upper, "lower_cvar": lower, "quantiles": quantiles}


def bounds_of(
    measure: NamedMeasure, values: Array, exposures: Array, outcomes: Outcomes, confidence: float, delta: float
) -> dict[str, Any]:
    """A measure's bounds as plain data. An unknown value is NaN, and `confidence` is that of Student's interval."""
    fitting_count = outcomes.fitting_count or 0
    upper = _upper_ends(values, measure.high, measure.tail, fitting_count, delta / 2)
    negated = _upper_ends(-values, -measure.low, measure.tail, fitting_count, delta / 2)
    rate = math.inf
    if measure.low >= 0:
        exposures = np.where(np.isfinite(exposures) & ~outcomes.unknown, exposures, 0).clip(0)
        rate = upper_rate_per_unit(outcomes.failed | outcomes.unknown, exposures, _RATE_SHARE * delta)
    known = values[~np.isnan(values)]
    return {
        "mean": stored_ends((-negated.mean, upper.mean)),
        "approximate_mean": stored_ends(student_interval(known, 1 - confidence)),
        "quantiles": [stored_ends(ends) for ends in zip(-negated.quantiles[::-1], upper.quantiles, strict=True)],
        "upper_cvar": stored_ends((-negated.lowest_tail, upper.highest_tail)),
        "lower_cvar": stored_ends((-negated.highest_tail, upper.lowest_tail)),
        "failures_per_unit": stored_ends([rate])[0],
        "measured": _measured(known, measure.tail),
        "n_unknown": len(values) - len(known),
        "range": stored_ends((measure.low, measure.high)),
        "tail": measure.tail,
    }


def side_by_side(columns: Mapping[str, Mapping[str, MeasureBounds]]) -> list[str | Table]:
    """The measures that several systems all have, in a table with a row for each measure and system."""
    names = [name for name in next(iter(columns.values()), ()) if all(name in own for own in columns.values())]
    blocks: list[str | Table] = []
    for name in names:
        rows = []
        for system, own in columns.items():
            mean, _, median, _, lowest, highest = own[name].rows()
            rows.append([system, *(f"{value} ({bounds})" for _, value, bounds in (mean, median, lowest, highest))])
        blocks.append(Table([name, mean[0], median[0], lowest[0], highest[0]], rows))
    return ["Each measure as it was measured, with its bounds in brackets:", *blocks] if blocks else []
