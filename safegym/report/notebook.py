"""A result as a notebook shows it: its first lines, and its plot."""

from matplotlib.figure import Figure

from safegym.certificates.base import Certificate
from safegym.certificates.kinds import EpisodeCertificate
from safegym.report.markup import image, paragraphs, png_of, tag
from safegym.report.plot import plot_approach, plot_bound
from safegym.report.study_plots import plot_result
from safegym.report.summaries import Summary
from safegym.studies.result import Result


def _figure_of(result: object) -> object:
    if isinstance(result, Result):
        return plot_result(result, Figure).figure
    if isinstance(result, EpisodeCertificate) and result.approach:
        return plot_approach(result)
    assert isinstance(result, Certificate)
    can_draw = result.state_names and len(result.sample_states) and result.safe_set.can_evaluate
    return plot_bound(result, Figure).figure if can_draw else None


def notebook_html(result: object) -> str:
    """A fragment of HTML that brings no style of its own."""
    summary, figure = Summary.of(result), _figure_of(result)
    picture = [image(png_of(figure, dots_an_inch=90), summary.headline)] if figure else []
    return str(tag("div", tag("p", tag("strong", summary.headline)), *paragraphs(summary.lines), *picture))
