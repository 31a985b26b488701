"""Figures of intervals, draws and sensitivity."""

from typing import TYPE_CHECKING, Any

import numpy as np

from te_match.analyses.sensitivity import Bounds
from te_match.common.arrays import Bools, Floats
from te_match.estimation.estimate import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Findings
from te_match.inference.comparison import Comparison
from te_match.report.figures import BLUE, GREY, ORANGE, axes, axes_with_rows, guide, legend, wrapped
from te_match.report.tables import format_pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAMMA = "\N{GREEK CAPITAL LETTER GAMMA}"
# An interval runs off the axis if it reaches this many times as far as the median one.
_FURTHEST_END = 3


def plot_intervals(
    estimate: Estimate, comparison: Comparison, alpha: float, ax: "Axes | None"
) -> "Axes":
    rows = {label: row for label, row in comparison.found.items() if not np.isnan(row.pvalue)}
    if not rows:
        raise NotApplicableError("None of these methods gives an interval; compare() says why.")
    bounds = np.array([row.interval(alpha) for row in rows.values()])
    nulls = {row.null for row in rows.values()}
    is_reported = np.array([label == comparison.recommended for label in rows])
    shown = np.r_[_ends_to_show(bounds, estimate.value, is_reported), estimate.value, list(nulls)]
    margin = 0.08 * (np.ptp(shown) or 1)
    left, right = shown.min() - margin, shown.max() + margin
    ax = axes_with_rows(ax, [str(label) for label in rows])
    ax.invert_yaxis()
    for null in nulls:
        guide(ax, null)
    named = set()
    for place, ((label, row), ends) in enumerate(zip(rows.items(), bounds, strict=True)):
        name, colour, width, style = None, BLUE, 1.4, "-"
        if label == comparison.recommended and len(rows) > 1:
            name, colour, width = "Recommended", ORANGE, 2.5
        elif row.is_invalid:
            name, colour, style = "Invalid here", GREY, ":"
        elif comparison.ignores_clusters(row):
            name, colour, style = "Ignores the clusters", GREY, "--"
        clipped, entry = np.clip(ends, left, right), None if name in named else name
        named.add(name)
        ax.plot(clipped, [place, place], style, color=colour, linewidth=width, label=entry)
        ax.plot(row.center, place, "o", color=colour, markersize=5)
        for end, edge, arrow in zip(ends, clipped, "<>", strict=True):
            ax.plot(edge, place, marker="|" if end == edge else arrow, color=colour, clip_on=False)
            if np.isfinite(end) and end != edge:
                _write_end(ax, end, (edge, place), colour)
    ax.set_xlim(left, right)
    ax.set_xlabel(f"{effect_name(estimate)}, with {100 * (1 - alpha):.4g}% interval")
    if any(named):
        legend(ax)
    return ax


def _ends_to_show(bounds: Floats, value: float, is_reported: Bools) -> Floats:
    """The finite ends, less any so far out that the other intervals would shrink to dots."""
    reaches = np.where(np.isfinite(bounds), np.abs(bounds - value), 0)
    longest = np.sort(reaches.max(axis=1)[reaches.any(axis=1)])
    usual = longest[(len(longest) - 1) // 2] if len(longest) else 0.0
    is_near = (reaches <= _FURTHEST_END * usual) | is_reported[:, None]
    return bounds[np.isfinite(bounds) & is_near]


def _write_end(ax: "Axes", end: float, place: tuple[float, int], colour: str) -> None:
    """Give the value of an end that lies off the axis."""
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


def plot_draws(estimate: Estimate, found: Findings, ax: "Axes | None") -> "Axes":
    assert found.draws is not None
    ax = axes(ax, 3.4)
    shares = np.full(len(found.draws), 1 / len(found.draws))
    ax.hist(found.draws, 40, weights=shares, color=BLUE, alpha=0.55, label=found.label)
    observed, meaning = estimate.value, "in each resample"
    if not found.draws_are_estimates:
        observed -= found.null
        meaning = f"less {found.null:g}, " * bool(found.null) + "under the null"
    ax.axvline(observed, color=ORANGE, linewidth=2, label=f"Observed (p: {format_pvalue(found)})")
    ax.set_xlabel(f"Estimated {effect_name(estimate)} {meaning}")
    ax.set_ylabel("Share of draws")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    legend(ax)
    return ax


def plot_sensitivity(bounds: Bounds, gammas: Any, alpha: float, ax: "Axes | None") -> "Axes":
    lost_at = bounds.value(alpha)
    if gammas is None:
        gammas = np.linspace(1, max(2, 1.3 * lost_at) if np.isfinite(lost_at) else 10, 21)
    table, ax = bounds.table(gammas, alpha).sort_index(), axes(ax, 3.8)
    shown = np.r_[table.iloc[:, 1:].to_numpy().ravel(), bounds.found.null]
    shown = shown[np.isfinite(shown)]
    limits = np.array([shown.min(), shown.max()]) + 0.05 * (np.ptp(shown) or 1) * np.array([-1, 1])
    for kind, name, shade in (
        ("ci", f"{100 * (1 - alpha):.4g}% interval", 0.2),
        ("estimate", "Range of estimates", 0.55),
    ):
        ends = (table[f"{kind}_{end}"].clip(*limits) for end in ("lower", "upper"))
        ax.fill_between(table.index, *ends, color=BLUE, alpha=shade, linewidth=0, label=name)
    ax.axhline(bounds.found.null, color=GREY, linewidth=0.8, linestyle="--")
    if 1 < lost_at <= table.index[-1]:
        ax.axvline(lost_at, color=ORANGE, label=f"Finding lost at {_GAMMA} = {lost_at:.2f}")
    ax.margins(x=0)
    ax.set_ylim(*limits)
    ax.set_xlabel(f"Hidden bias {_GAMMA}: the largest odds ratio of treatment within a set")
    ax.set_ylabel(effect_name(bounds.estimate))
    legend(ax)
    return ax


def effect_name(estimate: Estimate) -> str:
    return f"{estimate.spec.estimand} on {wrapped(estimate.outcome.name)}"
