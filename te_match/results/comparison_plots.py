"""Figures of inference: the intervals of several methods, and the draws of one."""

from typing import TYPE_CHECKING, Any

import numpy as np

from te_match.exceptions import NotApplicableError
from te_match.inference.comparison import Comparison
from te_match.report import tables
from te_match.report.figures import BLUE, GREY, axes, axes_with_rows, guide, legend, wrapped
from te_match.report.intervals import axis_limits, draw_intervals
from te_match.results.fits import FitSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval runs off the axis if it is this many times as long as the median one.
_OUTSIZE = 3


def plot_methods(fits: FitSet, comparison: Comparison, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw each method's interval for a result's single estimate, and return the axes.

    Each method of inference in ``comparison`` that has a p-value gets a row, with its interval at
    the significance level ``alpha``. If none has one, `NotApplicableError` is raised. The
    recommended method is black, and methods that are invalid or ignore the clusters are grey. The
    axis always shows the estimate, the null values and the recommended interval. A far longer
    interval runs off the axis, and the value of its end is written at the edge.
    """
    rows = {label: row for label, row in comparison.found.items() if not np.isnan(row.pvalue)}
    if not rows:
        raise NotApplicableError("None of these methods gives an interval; compare() says why.")
    bounds = {label: np.array(row.interval(alpha)) for label, row in rows.items()}
    nulls = {row.null for row in rows.values()}
    in_view = np.r_[fits.values, list(nulls), bounds.get(comparison.recommended or "", [])]
    limits = axis_limits(in_view, np.array(list(bounds.values())), outsize=_OUTSIZE)
    ax = axes_with_rows(ax, [str(label) for label in rows])
    ax.invert_yaxis()
    for null in nulls:
        guide(ax, null)
    for place, (label, row) in enumerate(rows.items()):
        style: dict[str, Any] = {"color": BLUE, "linewidth": 1.4}
        if label == comparison.recommended and len(rows) > 1:
            style = {"label": "Recommended", "color": "black", "linewidth": 2.5}
        elif row.is_invalid:
            style |= {"label": "Invalid here", "color": GREY, "linestyle": ":"}
        elif comparison.ignores_clusters(row):
            style |= {"label": "Ignores the clusters", "color": GREY, "linestyle": "--"}
        if style.get("label") in ax.get_legend_handles_labels()[1]:
            del style["label"]  # the legend has it already
        draw_intervals(ax, np.array([place]), bounds[label][None], limits, **style)
        ax.plot(row.center, place, "o", color=style["color"], markersize=5)
        for end, edge in zip(bounds[label], np.clip(bounds[label], *limits), strict=True):
            if np.isfinite(end) and end != edge:
                _write_end(ax, end, (edge, place), style["color"])
    ax.set_xlim(*limits)
    ax.set_xlabel(f"{wrapped(fits.first.quantity, 50)}, with {tables.confidence(alpha)} interval")
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax


def _write_end(ax: "Axes", end: float, place: tuple[float, int], colour: str) -> None:
    """Write the value of an interval's ``end``, which is off the axis, just inside the edge.

    ``place`` is the point where the interval leaves the axes: the edge's x, and the row.
    """
    is_left = end < place[0]
    ax.annotate(
        f"{end:,.0f}" if 100 <= abs(end) < 1e9 else f"{end:.3g}",
        place,
        xytext=(6 if is_left else -6, 2),
        textcoords="offset points",
        ha="left" if is_left else "right",
        va="bottom",
        fontsize=8,
        color=colour,
    )


def plot_draws(fits: FitSet, ax: "Axes | None") -> "Axes":
    """Draw a histogram of the fitted method's draws, with the estimate marked; return the axes.

    A bootstrap's draws are estimates. A randomization test's draws are distances from the null
    value, so for such a test the null value is subtracted from the estimate that is marked.
    """
    [findings] = fits.findings
    assert findings.draws is not None
    ax = axes(ax, 3.4)
    shares = np.full(len(findings.draws), 1 / len(findings.draws))
    ax.hist(findings.draws, 40, weights=shares, color=BLUE, alpha=0.55, label=findings.label)
    observed = fits.values[0]
    meaning = "in each resample"
    if not findings.draws_are_estimates:
        observed -= findings.null
        meaning = f"less {findings.null:g}, under the null" if findings.null else "under the null"
    label = f"Observed (p: {tables.format_pvalue(findings)})"
    ax.axvline(observed, color="black", linewidth=2, label=label)
    ax.set_xlabel(f"Estimated {wrapped(fits.first.quantity, 50)} {meaning}")
    ax.set_ylabel("Share of draws")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    legend(ax)
    return ax
