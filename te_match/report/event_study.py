"""The event-study plot: the effect at each lead, with pointwise and simultaneous intervals."""

from typing import TYPE_CHECKING

import numpy as np

from te_match.common.arrays import Bools
from te_match.followup.estimates import Estimates
from te_match.report.figures import BLUE, GREY, axes, legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE_LEAD = -1
# With more leads than this, matplotlib chooses which to label.
_MOST_TICKS = 16


def plot_event_study(
    estimates: Estimates,
    is_matched_on: Bools,
    ax: "Axes | None",
    alpha: float,
    *,
    simultaneous: bool,
) -> "Axes":
    leads, values = estimates.index.to_numpy(), estimates.distribution.values
    pointwise = estimates.intervals(alpha)
    band = estimates.intervals(alpha, simultaneous=True) if simultaneous else pointwise
    shown = np.r_[0, values, band[np.isfinite(band)]]
    limits = np.array([shown.min(), shown.max()]) + 0.06 * (np.ptp(shown) or 1) * np.array([-1, 1])
    level = f"{100 * (1 - alpha):.4g}%"

    ax = axes(ax, 4.0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--")
    # A one-sided interval runs to the edge of the plot.
    low, high = np.clip(pointwise, *limits).T
    ax.vlines(leads, low, high, color=BLUE, linewidth=2, label=f"{level} pointwise interval")
    if simultaneous and len(leads) > 1:
        known = ~np.isnan(band).any(axis=1)
        low, high = np.clip(band[known], *limits).T
        label = f"{level} simultaneous band"
        bars = ax.bar(leads[known], high - low, 0.4, low, color=BLUE, alpha=0.18, label=label)
        for bar in bars:
            bar.sticky_edges.y.clear()
    for which, face, name in (
        (~is_matched_on, BLUE, ""),
        (is_matched_on, "white", "Matched on: no test of trends"),
    ):
        if which.any():
            ax.plot(leads[which], values[which], "o", color=BLUE, markerfacecolor=face, label=name)
    ax.plot(_REFERENCE_LEAD, 0, "s", color=GREY, markersize=5, label="Reference period")

    first, last = min(leads[0], _REFERENCE_LEAD), max(leads[-1], 0)
    if last - first < _MOST_TICKS:
        ax.set_xticks(range(first, last + 1))
    else:
        ax.locator_params("x", integer=True)
    ax.set_xlim(first - 0.6, last + 0.6)
    ax.set_ylim(*limits)
    ax.set_xlabel("Periods since the treatment began")
    ax.set_ylabel(wrapped(estimates.quantity))
    legend(ax)
    return ax
