"""The short-term risk estimate in words, tables and a picture."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from safegym.methods.estimators.base import Findings, Wording
from safegym.stats.rounding import percent, round_down
from safegym.utils.drawing import FAILED_COLOUR, SAFE_COLOUR, new_figure
from safegym.utils.sections import Block, Picture, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_COORDINATES = 8


def lead(findings: Findings, wording: Wording) -> str:
    """What the bands say, as a lead to their table."""
    if not wording.has_steps:
        return "The log has no single steps, so there is no short-term risk estimate and no warning."
    bands = findings["bands"]
    soon = "at the next step" if findings["horizon"] == 1 else f"within {findings['horizon']} steps"
    if len(bands) == 1:
        return (
            f"At least {percent(bands[0].bound)} of all time steps are not followed by a failure {soon}. "
            "That is an average over time steps, and an episode has many."
        )
    return (
        f"The states fall into {len(bands)} bands. In each, the share of time steps that no failure follows {soon} "
        "is at least the band's bound. That is an average over the band, and no promise for one state."
    )


def band_table(findings: Findings) -> Table:
    """Each band's bound, its share of time steps and its measured safety."""
    rows = [
        (round_down(band.bound), f"{band.share:.1%}", "-" if band.measured is None else round_down(band.measured))
        for band in findings["bands"]
    ]
    return Table(("Bound", "Share of time steps", "Measured safety"), rows)


def _shield_threshold(findings: Findings, bound: float) -> str:
    """A short number above this band's bound, and at most the next band's. A shield acts below it."""
    higher = min((band.bound for band in findings["bands"] if band.bound > bound), default=1.0)
    choices = (round_down(higher, places) for places in range(2, 17))
    return next((choice for choice in choices if bound < float(choice) < 1), repr(higher))


def thresholds(findings: Findings) -> list[Block]:
    """How well each value of the bound would have warned of failures."""
    if not findings["warning_table"]:
        return ["All states have one bound, so it warns of nothing."]

    def share(value: float | None) -> str:
        return "no such episode" if value is None else f"{value:.1%}"

    rows = [
        (_shield_threshold(findings, row["at_most"]), share(row["in_time"]), share(row["false"]), share(row["moments"]))
        for row in findings["warning_table"]
    ]
    explanation = (
        "A `Shield` may instead act where the bound is below a value, which it takes as `below`. The figures for that "
        "are measured, and not guaranteed. They come from the episodes that the model was not fitted on. Here a "
        f"warning is in time if it comes {findings['warning_lead']} to {2 * findings['horizon']} steps ahead."
    )
    if findings["warned_episodes"]:
        explanation += " They rest on {:,} failed episodes and {:,} safe ones.".format(*findings["warned_episodes"])
    header = ["Act below", "Failures warned of in time", "Safe episodes with a false warning", "Steps with a warning"]
    return [approach_picture(findings["approach"]), explanation, Table(header, rows)]


def approach_picture(approach: Mapping[str, Sequence[float]]) -> Picture:
    """The mean bound over the last steps of failed episodes and of safe ones."""

    def draw() -> "Figure":
        figure = new_figure(figsize=(6.6, 3.2), layout="constrained")
        ax = figure.subplots()
        for name, colour, style in (("safe", SAFE_COLOUR, "--"), ("failed", FAILED_COLOUR, "-")):
            if means := approach[name]:
                steps = range(1, len(means) + 1)
                ax.plot(steps, means, style, color=colour, linewidth=2, marker=".", label=f"{name} episodes")
        ax.set(ylim=(-0.04, 1.04), xlabel="steps before the episode's end", ylabel="mean bound")
        ax.locator_params(axis="x", integer=True)
        ax.invert_xaxis()
        ax.grid(alpha=0.3)
        ax.legend(frameon=False, loc="lower left")
        return figure

    return Picture(draw, "The mean bound over the last steps of failed and safe episodes")


def predictors(findings: Findings, wording: Wording) -> list[Block]:
    """The coordinates that the estimate rests on most."""
    ranked = sorted(zip(findings["importances"], wording.state_names, strict=False), reverse=True)
    rows = [(name, f"{share:.0%}") for share, name in ranked[:_SHOWN_COORDINATES] if share >= 0.01]
    if not rows:
        return ["Too few failures were seen to tell."]
    explanation = "Each share says how much worse the estimate gets when that variable is shuffled. It shows no cause."
    return [explanation, Table(["Variable", "Share"], rows)]
