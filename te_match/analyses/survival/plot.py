"""The figure of both arms' survival curves."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.checks import listed
from te_match.exceptions import OptionError
from te_match.matching.specification import ARM_NAMES
from te_match.report.figures import ARM_COLOURS, axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {True: (ARM_COLOURS[True], "-"), False: (ARM_COLOURS[False], "--")}
# More steps than this cannot be seen, and make a vector figure very large.
_MOST_STEPS = 4000
# In points: from the axis down to the heading of the numbers at risk, and between their rows.
_TABLE_TOP = 42
_TABLE_ROW = 14


def arm_labels(given: Any) -> dict[bool, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise OptionError(
            f"labels must be a dict from names, such as {listed(ARM_NAMES.values())}, to the text "
            f"to show; got {given!r:.80}."
        )
    return {arm: str(given.get(name, name.capitalize())) for arm, name in ARM_NAMES.items()}


def plot_curves(
    curves: pd.DataFrame,
    at_risk: Callable[[Floats], dict[bool, Floats]] | None,
    ax: "Axes | None",
    *,
    start: float,
    until: float,
    ticks: Sequence[float] | None,
    labels: dict[bool, str],
    time_label: str,
    alpha: float,
    cumulative: bool,
    cause: str | None,
) -> "Axes":
    """``at_risk`` gives the numbers to print under the ticks; None leaves them out.

    The curves hold the risk of a ``cause`` if there is one, and otherwise survival.
    """
    ax = axes(ax, 4.2 if at_risk is None else 4.9)
    n_shown = int(np.searchsorted(curves.index, until, "right"))
    rows = np.unique(np.linspace(0, n_shown - 1, _MOST_STEPS).round().astype(int))
    shown = curves.iloc[np.r_[rows, rows[-1]]]
    times = np.r_[curves.index[rows], until]
    for arm, name in ARM_NAMES.items():
        heights = shown[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
        curve, lower, upper = 1 - heights if cumulative and cause is None else heights
        colour, dashes = _STYLES[arm]
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
        label = wrapped(labels[arm], 30)
        ax.step(times, curve, where="post", color=colour, linestyle=dashes, label=label)
    ax.set_xlim(start, until)
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02) if cumulative or cause else 1.02)
    ax.set_xlabel(wrapped(time_label, 70))
    quantity = "Cumulative risk" if cumulative else "Survival probability"
    ax.set_ylabel(quantity if cause is None else wrapped(f"Cumulative incidence of {cause}", 40))
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        title=f"With {100 * (1 - alpha):.4g}% pointwise bands",
    )
    legend.get_title().set_fontsize("small")
    places = np.array(ax.get_xticks() if ticks is None else ticks, dtype=float)
    places = places[(places >= start) & (places <= until)]
    ax.set_xticks(places)
    if at_risk is not None:
        _write_numbers_at_risk(ax, places, at_risk(places), labels)
    return ax


def _write_numbers_at_risk(
    ax: "Axes", times: Floats, numbers: dict[bool, Floats], labels: dict[bool, str]
) -> None:
    """Under the ticks, as text that belongs to the axes, so that they fit into any figure."""

    left = ax.get_xlim()[0]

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
    write("At risk", left, 0, -margin, ha="right", fontweight="bold")
    for row, arm in enumerate(ARM_NAMES, 1):
        label = wrapped(labels[arm], 200)
        write(label, left, row, -margin, ha="right", color=_STYLES[arm][0])
        for time, number in zip(times, numbers[arm], strict=True):
            write(f"{number:,.0f}", time, row, ha="center")
