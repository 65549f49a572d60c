"""The measures of the episodes: checking their values, bounding them, and showing them."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from safegym.episodes.records import EpisodeRecords, Measured
from safegym.errors import ArgumentError
from safegym.methods.estimators.base import Estimator, Findings, Outcomes, Settings, Wording
from safegym.methods.estimators.failed_episodes import how_to_find
from safegym.methods.estimators.measure_bounds import MeasureBounds, bounds_of
from safegym.problem.measures import NamedMeasure
from safegym.stats.rounding import rounded_outward
from safegym.utils.arrays import stored_ends, unpacked
from safegym.utils.drawing import CERTIFIED_COLOUR, SAFE_COLOUR, axis_label, new_figure
from safegym.utils.sections import Block, Picture, Section, Table
from safegym.utils.validation import Array

_ROUNDING = 1e-6  # of the size of a range's end: a sum in single precision may pass it by this much


def measure_bounds(findings: Findings) -> dict[str, MeasureBounds]:
    """The bounds of each measure among a certificate's findings."""
    columns = dict(findings["episode_table"]["columns"]) if "measures" in findings else {}
    return {
        name: MeasureBounds.from_dict(stored, unpacked(columns[name]))
        for name, stored in findings.get("measures", {}).items()
    }


def check_values(records: EpisodeRecords, measures: Sequence[NamedMeasure]) -> None:
    """Refuse a value that is no number, or lies outside its measure's range."""
    assert records.measured is not None
    for measure, values, unknown in zip(measures, records.measured.values.T, records.measured.unknown.T, strict=True):
        is_inside = (values >= measure.low - _ROUNDING * abs(measure.low)) & (
            values <= measure.high + _ROUNDING * abs(measure.high)
        )
        if np.all(is_inside | unknown):
            continue
        row = int(np.argmin(is_inside | unknown))
        episode = f"episode {records.labels['episode'][row]}"
        if "seed" in records.labels:
            episode += f" (seed {records.labels['seed'][row]})"
        if np.isnan(values[row]):
            raise ArgumentError(
                f"The measure {measure.name!r} is NaN in {episode}, which is not a number. Make "
                f"{measure.expression} give one in every episode."
            )
        raise ArgumentError(
            f"The measure {measure.name!r} is {values[row]:.10g} in {episode}, outside its range from {measure.low:g} "
            f"to {measure.high:g}. Give a range that no episode can leave. A run_dir keeps the episodes so far."
        )


@dataclasses.dataclass(frozen=True)
class MeasureValues(Estimator):
    """Keeps every episode's values.

    Attributes:
        extremes: For each measure's name and `"lowest"` or `"highest"`, that value and how to find its episode.
    """

    name = "measures"
    delta_share = 3 / 7  # which is 30% once the shares are scaled

    parts: tuple[Measured, ...] = ()
    extremes: Mapping[tuple[str, str], tuple[float, Mapping[str, Any]]] = dataclasses.field(default_factory=dict)

    @classmethod
    def applies_to(cls, settings: Settings) -> bool:
        return bool(settings.rule.measures)

    def updated(self, records: EpisodeRecords, outcomes: Outcomes) -> Self:
        assert records.measured is not None
        check_values(records, self.settings.rule.measures)
        extremes = dict(self.extremes)
        for measure, values in zip(self.settings.rule.measures, records.measured.values.T, strict=True):
            known = np.flatnonzero(~np.isnan(values))
            for end, sign in (("lowest", 1), ("highest", -1)) if len(known) else ():
                row = known[np.argmin(sign * values[known])]
                key = measure.name, end
                if key not in extremes or sign * values[row] < sign * extremes[key][0]:
                    extremes[key] = values[row], how_to_find(records, row) | {"step": int(records.steps[row])}
        return dataclasses.replace(self, parts=(*self.parts, records.measured), extremes=extremes)

    def values(self) -> Array:
        """A row for each episode and a column for each measure."""
        return np.concatenate([part.values for part in self.parts])

    def findings(self, outcomes: Outcomes, delta: float) -> Findings:
        measures = self.settings.rule.measures
        values = self.values()
        exposures = np.concatenate([part.exposures for part in self.parts])
        found = {}
        for place, measure in enumerate(measures):
            own = values[:, place].clip(measure.low, measure.high)
            bounds = bounds_of(
                measure, own, exposures[:, place], outcomes, self.settings.confidence, delta / len(measures)
            )
            if not self.settings.rule.is_stated:  # with no failure to count, any rate would read as safe
                bounds["failures_per_unit"] = None
            for (name, end), (value, episode) in self.extremes.items():
                if name == measure.name:
                    bounds[end] = {**episode, "value": stored_ends([value])[0]}
            found[measure.name] = bounds
        return {"measures": found}

    @staticmethod
    def summary(findings: Findings, wording: Wording) -> list[str | Table]:
        blocks: list[str | Table] = [f"The bounds on each measure{wording.within} hold together with the rest."]
        for name, bounds in measure_bounds(findings).items():
            blocks += [Table((name, "Measured", "Bounds"), bounds.rows()), *_remarks(name, bounds)]
        return blocks

    @staticmethod
    def sections(findings: Findings, wording: Wording) -> list[Section]:
        sections = []
        for name, bounds in measure_bounds(findings).items():
            expression = findings["provenance"]["measures"][name]["expression"]
            stated = f"`{expression['text']}`" if "text" in expression else f"the function {expression['name']}"
            blocks: list[Block] = [
                f"This is {stated} at an episode's last step. The bounds hold together with the rest."
            ]
            if np.isfinite(bounds.values).any():
                blocks.append(Picture(functools.partial(_draw, name, bounds), f"The distribution of {name}"))
            blocks += [Table(("Statistic", "Measured", "Bounds"), bounds.rows()), *_remarks(name, bounds)]
            sections.append(Section(f"Measure: {name}", blocks))
        return sections


def _remarks(name: str, bounds: MeasureBounds) -> list[str]:
    remarks = []
    if math.isfinite(bounds.approximate_mean[0]):
        remarks.append(
            f"Student's interval for the mean of {name} is {rounded_outward(bounds.approximate_mean)}, which is "
            "approximate and not guaranteed."
        )
    if not np.isfinite(bounds.mean).all():
        remarks.append("For both bounds on the mean and the tails, give the measure a low and a high.")
    if math.isfinite(bounds.failures_per_unit):
        remarks.append(f"There are {rounded_outward((-math.inf, bounds.failures_per_unit))} failures a unit of {name}.")
    if bounds.n_unknown:
        remarks.append(f"{bounds.n_unknown:,} values are unknown, and count against each bound.")
    return [" ".join(remarks)] if remarks else []


def _draw(name: str, bounds: MeasureBounds) -> Any:
    """A histogram, and the measured quantiles within their bounds."""
    values = np.sort(bounds.values[np.isfinite(bounds.values)])
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    view = values[0] - margin, values[-1] + margin
    figure = new_figure(figsize=(6.6, 4.2), layout="constrained")
    counts, shares = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    counts.hist(values, bins=40, range=view, color=SAFE_COLOUR)
    counts.set_ylabel("episodes")
    levels = np.linspace(0.001, 0.999, 999)
    lows, highs = np.clip([bounds.quantile(level) for level in levels], *view).T
    shares.fill_betweenx(
        levels, lows, highs, color=SAFE_COLOUR, alpha=0.2, linewidth=0, label="bounds on each quantile"
    )
    shares.plot(np.quantile(values, levels, method="inverted_cdf"), levels, color=SAFE_COLOUR, label="measured")
    if np.isfinite(bounds.mean).any():
        counts.axvspan(*np.clip(bounds.mean, *view), color=CERTIFIED_COLOUR, alpha=0.2, label="bounds on the mean")
        counts.legend(frameon=False)
    shares.set(xlim=view, ylim=(0, 1), xlabel=axis_label(name, 0), ylabel="share of episodes below")
    shares.legend(frameon=False)
    return figure
