"""The figure of both arms' survival curves, and the table of a survival analysis."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from te_match.analyses.contrasts import ARM_NAMES
from te_match.analyses.survival.curves import Followed
from te_match.analyses.survival.statistics import matched_arms
from te_match.common.arrays import Floats
from te_match.common.checks import listed
from te_match.exceptions import OptionError
from te_match.report.figures import BLUE, ORANGE, axes, wrapped
from te_match.report.grid import Grid
from te_match.report.tables import bound_names, format_pvalue, number_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {True: (BLUE, "-"), False: (ORANGE, "--")}
# More steps than this cannot be seen, and make a vector figure very large.
_MOST_STEPS = 4000
# In points: from the axis down to the heading of the numbers at risk, and between their rows.
_TABLE_TOP, _TABLE_ROW = 42, 14


class Row(NamedTuple):
    """One statistic in the table."""

    label: str
    # Each arm's own figure; None for the log hazard ratio.
    arms: Sequence[float] | None
    value: float
    std_error: float
    pvalue: float
    interval: Sequence[float]
    missing_information: float | None


def arm_labels(given: Any) -> dict[bool, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not set(given) <= set(ARM_NAMES.values()):
        raise OptionError(
            f"labels must be a dict with the keys {listed(ARM_NAMES.values())}; got {given!r:.80}."
        )
    return {arm: str(given.get(name, name.capitalize())) for arm, name in ARM_NAMES.items()}


def plot_curves(
    curves: pd.DataFrame,
    at_risk: Callable[[Floats], dict[bool, Floats]] | None,
    ax: "Axes | None",
    *,
    until: float,
    ticks: Sequence[float] | None,
    labels: dict[bool, str],
    time_label: str,
    alpha: float,
    cumulative: bool,
) -> "Axes":
    """``at_risk`` gives the numbers to print under the ticks; None leaves them out."""
    ax = axes(ax, 4.2 if at_risk is None else 4.9)
    n_shown = int(np.searchsorted(curves.index, until, "right"))
    rows = np.unique(np.linspace(0, n_shown - 1, _MOST_STEPS).round().astype(int))
    shown, times = curves.iloc[np.r_[rows, rows[-1]]], np.r_[curves.index[rows], until]
    for arm, name in ARM_NAMES.items():
        heights = shown[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
        curve, lower, upper = 1 - heights if cumulative else heights
        colour, dashes = _STYLES[arm]
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
        label = wrapped(labels[arm], 30)
        ax.step(times, curve, where="post", color=colour, linestyle=dashes, label=label)
    ax.set_xlim(0, until)
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02) if cumulative else 1.02)
    ax.set_xlabel(wrapped(time_label, 70))
    ax.set_ylabel("Cumulative risk" if cumulative else "Survival probability")
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        title=f"With {100 * (1 - alpha):.4g}% pointwise bands",
    )
    legend.get_title().set_fontsize("small")
    places = np.array(ax.get_xticks() if ticks is None else ticks, dtype=float)
    places = places[(places >= 0) & (places <= until)]
    ax.set_xticks(places)
    if at_risk is not None:
        _write_numbers_at_risk(ax, places, at_risk(places), labels)
    return ax


def _write_numbers_at_risk(
    ax: "Axes", times: Floats, numbers: dict[bool, Floats], labels: dict[bool, str]
) -> None:
    """Under the ticks, as text that belongs to the axes, so that they fit into any figure."""

    def write(text: str, time: float, row: int, shift: float = 0, **style: Any) -> None:
        ax.annotate(
            text,
            (time, 0),
            (shift, -_TABLE_TOP - _TABLE_ROW * row),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            va="top",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    # The labels end to the left of the widest number, of which half stands left of the axis.
    margin = 8 + 3 * len(f"{max(own.max(initial=0) for own in numbers.values()):,.0f}")
    write("At risk", 0, 0, -margin, ha="right", fontweight="bold")
    for row, arm in enumerate(ARM_NAMES, 1):
        label = wrapped(labels[arm], 200)
        write(label, 0, row, -margin, ha="right", color=_STYLES[arm][0])
        for time, number in zip(times, numbers[arm], strict=True):
            write(f"{number:,.0f}", time, row, ha="center")


def events_grid(samples: Sequence[Followed]) -> Grid:
    """Numbers of matched units, not their weights; averaged over any imputations."""
    body = []
    for arm, name in ARM_NAMES.items():
        figures = []
        for design, times in samples:
            rows = matched_arms(design)[arm]
            counts = design.sample.counts[rows]
            n_events = counts[times.event[rows]].sum()
            figures.append([counts.sum(), n_events, times.time[rows].max()])
        n_units, n_events, longest = np.mean(figures, axis=0)
        n_units, n_events = round(n_units), round(n_events)
        counts_shown = [f"{number:,}" for number in (n_units, n_events, n_units - n_events)]
        body.append([name, *counts_shown, f"{longest:,.6g}"])
    return Grid(["", "matched", "events", "censored", "longest follow-up"], body, "lrrrr")


def statistics_grid(rows: Sequence[Row], alpha: float, alternative: str) -> Grid:
    is_pooled, body = rows[0].missing_information is not None, []
    for row in rows:
        number = number_format([row.std_error, row.value])
        cells = [row.label, *(["", ""] if row.arms is None else map(number, row.arms))]
        cells += [number(row.value), number(row.std_error), format_pvalue(row.pvalue)]
        cells += map(number, row.interval)
        body.append(cells + ([f"{row.missing_information:.2f}"] if is_pooled else []))
    header = ["", "treated", "control", "effect", "std err", "p-value"]
    header += [*bound_names(alpha, {alternative}), *["FMI"] * is_pooled]
    return Grid(header, body, "w" + "r" * (len(header) - 1))
