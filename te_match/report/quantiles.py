"""The plot of quantile treatment effects."""

from typing import TYPE_CHECKING

import numpy as np

from te_match.followup.estimates import Estimates
from te_match.report.figures import BLUE, GREY, axes, legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_quantiles(
    estimates: Estimates, ax: "Axes | None", alpha: float, *, simultaneous: bool
) -> "Axes":
    order = np.argsort(estimates.index.to_numpy())
    probabilities, values = estimates.index.to_numpy()[order], estimates.distribution.values[order]
    bands = {"pointwise": estimates.intervals(alpha)[order]}
    if simultaneous and len(values) > 1:
        bands = {"simultaneous": estimates.intervals(alpha, simultaneous=True)[order]} | bands
    shown = np.r_[values, estimates.nulls, *(ends.ravel() for ends in bands.values())]
    shown = shown[np.isfinite(shown)]
    limits = np.array([shown.min(), shown.max()]) + 0.06 * (np.ptp(shown) or 1) * np.array([-1, 1])
    ax = axes(ax, 4.0)
    for name, ends in bands.items():
        label, (lower, upper) = f"{100 * (1 - alpha):.4g}% {name} band", np.clip(ends, *limits).T
        if len(values) == 1:
            ax.vlines(probabilities, lower, upper, color=BLUE, linewidth=2.6, label=label)
            continue
        colour = BLUE if name == "pointwise" else GREY
        ax.fill_between(
            probabilities, lower, upper, color=colour, alpha=0.22, linewidth=0, label=label
        )
    ax.axhline(estimates.nulls[0], color=GREY, linewidth=0.8, linestyle="--")
    ax.plot(probabilities, values, "o-", color=BLUE, markersize=5 if len(values) < 25 else 2)
    ax.set(xlim=(0, 1), ylim=tuple(limits), xlabel="Quantile")
    ax.set_ylabel(wrapped(estimates.quantity, 45))
    legend(ax)
    return ax
