"""A table and a forest plot of several estimates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from te_match.common.notes import Note
from te_match.followup.estimates import Estimates
from te_match.report.figures import BLUE, GREY, axes_with_rows, guide, legend, wrapped
from te_match.report.tables import bound_names, format_pvalue, number_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from te_match.report.render import MatchSummary

# Estimates whose errors differ by more than this factor are in different units.
_SAME_SCALE = 100
# An interval this many times as long as the median one runs off the plot.
_OUTSIZE = 8


def summarise_effects(
    estimates: Estimates,
    alpha: float,
    *,
    simultaneous: bool,
    title: str | None = None,
    tests: Sequence[str] = (),
    columns: Mapping[str, Sequence[str]] | None = None,
) -> "MatchSummary":
    """``tests`` are sentences that follow the name of the inference method.

    ``columns`` are added at the right of the table.
    """
    from te_match.report.design_summary import findings, texts
    from te_match.report.render import Grid, MatchSummary
    from te_match.report.survival_statistics import hazard_ratio_grid

    values, errors = estimates.distribution.values, estimates.distribution.std_errors
    known, columns = errors[errors > 0], columns or {}
    is_one_scale = len(known) < 2 or known.max() < _SAME_SCALE * known.min()
    ends, body = estimates.intervals(alpha, simultaneous=simultaneous), []
    for row, (label, pvalue) in enumerate(zip(estimates.index, estimates.pvalues, strict=True)):
        number = number_format(
            [*np.sort(errors), *values] if is_one_scale else [errors[row], values[row]]
        )
        cells = [f"{estimates.n_matched[row]:,.0f}", number(values[row]), number(errors[row])]
        body.append([str(label), *cells, format_pvalue(pvalue), *map(number, ends[row])])
        body[-1] += [column[row] for column in columns.values()]
    corner = "" if estimates.index.name is None else str(estimates.index.name)
    bounds = bound_names(alpha, {estimates.alternative})
    header = [corner, "matched", "coef", "std err", "p-value", *bounds, *columns]
    grids = [Grid(header, body, "w" + "r" * (len(header) - 1))]
    if ratios := [(body[row][0], [values[row], *ends[row]]) for row in estimates.log_ratios]:
        grids.append(hazard_ratio_grid(ratios, alpha, estimates.alternative, corner))
    remarks = [f"Inference: {estimates.inference}.", *_hypotheses(estimates), *tests]
    if simultaneous:
        remarks.append(
            f"The intervals are simultaneous: all cover at once with {_percent(alpha)} confidence. "
            "Each p-value is for its own row alone."
        )
    notes = [Note("", " ".join(remarks)), *estimates.notes]
    return MatchSummary(
        title or estimates.title, grids, texts(notes), paper=(grids, findings(notes))
    )


def _hypotheses(estimates: Estimates) -> list[str]:
    """Said only if the p-values are not the usual two-sided ones for no effect."""
    if estimates.alternative == "two-sided" and not estimates.nulls.any():
        return []
    nulls = estimates.nulls if np.ptp(estimates.nulls) else estimates.nulls[:1]
    side = {"two-sided": "any other", "greater": "a greater", "less": "a lesser"}
    shown = ", ".join(f"{null:g}" for null in nulls)
    return [f"The p-values test {shown} against {side[estimates.alternative]} effect."]


def plot_forest(
    estimates: Estimates, ax: "Axes | None", alpha: float, *, simultaneous: bool
) -> "Axes":
    values, place = estimates.distribution.values, np.arange(len(estimates.index))
    bands = [("pointwise", estimates.intervals(alpha), BLUE, 2.6)]
    if simultaneous and len(values) > 1:
        bands.insert(0, ("simultaneous", estimates.intervals(alpha, simultaneous=True), GREY, 1.0))
    lengths = np.diff(bands[0][1]).ravel()
    usual = np.median(lengths[np.isfinite(lengths)]) if np.isfinite(lengths).any() else np.inf
    shown = np.r_[values, estimates.nulls, bands[0][1][~(lengths > _OUTSIZE * usual)].ravel()]
    shown = shown[np.isfinite(shown)]
    limits = np.array([shown.min(), shown.max()]) + 0.08 * (np.ptp(shown) or 1) * np.array([-1, 1])
    ax = axes_with_rows(ax, [str(label) for label in estimates.index])
    ax.invert_yaxis()
    for null in np.unique(estimates.nulls):
        guide(ax, null)
    for name, ends, colour, width in bands:
        label = f"{_percent(alpha)} {name} interval"
        ax.hlines(place, *np.clip(ends, *limits).T, color=colour, linewidth=width, label=label)
        cut_off = ends[:, 0] < limits[0], ends[:, 1] > limits[1]
        for rows, edge, arrow in zip(cut_off, limits, "<>", strict=True):
            if rows.any():
                ax.plot(np.full(rows.sum(), edge), place[rows], arrow, color=colour, clip_on=False)
    ax.plot(values, place, "o", color=BLUE, markeredgecolor="white", markersize=8)
    ax.set_xlim(*limits)
    ax.set_xlabel(wrapped(estimates.quantity, 70))
    if estimates.index.name is not None:
        ax.set_ylabel(wrapped(str(estimates.index.name), 25))
    legend(ax)
    return ax


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.4g}%"
