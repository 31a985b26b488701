"""Figures. Matplotlib is imported on use."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from te_match.arrays import Floats
from te_match.checks import check_choice
from te_match.estimation import Estimate
from te_match.exceptions import NotApplicableError
from te_match.inference.base import Inference
from te_match.inference.comparison import Comparison
from te_match.matching.scores import log_odds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Distinct for colour-blind readers and in greyscale.
_BLUE, _ORANGE, _GREY = "#0b5394", "#d55e00", "#777777"
_BINS = 30


def plot_balance(balance: pd.DataFrame, ax: "Axes | None", threshold: float | None) -> "Axes":
    if balance.empty:
        raise NotApplicableError("The model has no covariates; strata are balanced exactly.")
    gaps = balance.xs("std_diff", axis=1, level=1)
    gaps = gaps.iloc[np.argsort(gaps["before"].abs().to_numpy(), kind="stable")]
    ax = _axes(ax, 1.4 + 0.3 * len(gaps))
    place = np.arange(len(gaps))
    ax.axvline(0, color="black", linewidth=0.8)
    for edge in (-threshold, threshold) if threshold else ():
        ax.axvline(edge, color=_GREY, linewidth=0.8, linestyle="--")
    ax.hlines(place, gaps["before"], gaps["after"], color="#cccccc", linewidth=1, zorder=1)
    ax.plot(gaps["before"], place, "o", mfc="white", color=_ORANGE, label="Before matching")
    ax.plot(gaps["after"], place, "o", color=_BLUE, label="After matching")
    ax.set_yticks(place, [_plain(name) for name in gaps.index])
    ax.set_ylim(-0.6, len(gaps) - 0.4)
    ax.set_xlabel("Standardised difference in means (treated \u2212 control)")
    _legend(ax)
    return ax


def plot_overlap(estimate: Estimate, ax: "Axes | None", variable: str | None) -> "Axes":
    sample = estimate.sample
    values, label = _overlap_variable(estimate, variable)
    distinct = np.unique(values)
    edges = np.histogram_bin_edges(values, _BINS)
    if 1 < len(distinct) <= 2 * _BINS and (distinct % 1 == 0).all() and np.ptp(distinct) <= 100:
        edges = np.arange(distinct[0] - 0.5, distinct[-1] + 1)
    ax = _axes(ax, 3.8)
    for arm, name, colour in ((True, "Treated", _ORANGE), (False, "Controls", _BLUE)):
        rows = sample.treated == arm
        before, after = (
            (1 if arm else -1) * np.histogram(values[rows], edges, weights=w / w.sum())[0]
            for w in (sample.counts[rows], (sample.counts * estimate.unit_weights)[rows])
        )
        ax.stairs(before, edges, fill=True, color=colour, alpha=0.3, label=f"{name}, all")
        ax.stairs(after, edges, color=colour, linewidth=1.4, label=f"{name}, matched")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(100 * share):.3g}%")
    ax.set_xlabel(_plain(label))
    ax.set_ylabel("Share of the arm")
    _legend(ax)
    return ax


def plot_intervals(
    estimate: Estimate, comparison: Comparison, alpha: float, ax: "Axes | None"
) -> "Axes":
    rows = {
        label: row
        for label, row in comparison.rows.items()
        if isinstance(row, Inference) and not np.isnan(row.pvalue)
    }
    if not rows:
        raise NotApplicableError("None of these methods gives an interval; compare() says why.")
    bounds = np.array([row.interval(alpha) for row in rows.values()])
    nulls = {row.null for row in rows.values()}
    shown = np.r_[bounds[np.isfinite(bounds)], estimate.value, list(nulls)]
    margin = 0.08 * (np.ptp(shown) or 1)
    left, right = shown.min() - margin, shown.max() + margin
    ax = _axes(ax, 1.2 + 0.3 * len(rows))
    for null in nulls:
        ax.axvline(null, color=_GREY, linewidth=0.8, linestyle="--")
    for place, ((label, row), ends) in enumerate(zip(rows.items(), bounds, strict=True)):
        best = label == comparison.recommended and len(rows) > 1
        colour = _ORANGE if best else _BLUE
        clipped = np.clip(ends, left, right)
        name = "Recommended" if best else None
        ax.plot(clipped, [place, place], color=colour, linewidth=2.5 if best else 1.4, label=name)
        ax.plot(row.tuning.get("center", estimate.value), place, "o", color=colour, markersize=5)
        for end, edge, arrow in zip(ends, clipped, "<>", strict=True):
            ax.plot(
                edge, place, marker=arrow if np.isinf(end) else "|", color=colour, clip_on=False
            )
    ax.set_yticks(range(len(rows)), [_plain(str(label)) for label in rows])
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(f"{_effect_name(estimate)}, with {100 * (1 - alpha):.4g}% interval")
    if ax.get_legend_handles_labels()[0]:
        _legend(ax)
    return ax


def plot_draws(estimate: Estimate, inference: Inference, ax: "Axes | None") -> "Axes":
    assert inference.draws is not None
    ax = _axes(ax, 3.4)
    shares = np.full(len(inference.draws), 1 / len(inference.draws))
    ax.hist(inference.draws, 40, weights=shares, color=_BLUE, alpha=0.55, label=inference.label)
    observed = f"Observed (p = {inference.pvalue:.2g})"
    ax.axvline(inference._observed, color=_ORANGE, linewidth=2, label=observed)
    rematched = "sizes" in inference.tuning
    meaning = "in each resample" if rematched else f"less {inference.null:g}, under the null"
    if not rematched and inference.null == 0:
        meaning = "under the null"
    ax.set_xlabel(f"Estimated {_effect_name(estimate)} {meaning}")
    ax.set_ylabel("Share of draws")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    _legend(ax)
    return ax


def _overlap_variable(estimate: Estimate, variable: str | None) -> tuple[Floats, str]:
    sample, score = estimate.sample, estimate.geometry.score
    names = sample.description.covariates
    if not names:
        raise NotApplicableError("The model has no covariates; strata overlap exactly.")
    if variable is not None:
        check_choice("variable", variable, names)
        return sample.covariates[:, names.index(variable)], variable
    if score is not None:
        return score.values, f"{estimate.spec.metric_name.title()} score"
    if len(names) == 1:
        return sample.covariates[:, 0], names[0]
    return special.expit(log_odds(sample)[0]), "Estimated propensity score"


def _axes(ax: "Axes | None", height: float) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install te_match's [plot] extra, or matplotlib itself."
        ) from error
    _, new = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def _legend(ax: "Axes") -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _effect_name(estimate: Estimate) -> str:
    return f"{estimate.spec.estimand} on {_plain(estimate.sample.description.outcome)}"


def _plain(name: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return name.replace("$", r"\$")
