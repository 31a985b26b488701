"""The figure of the arms' survival curves."""

from collections.abc import Mapping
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

# For each arm in turn. Five colours and four kinds of dash tell twenty arms apart.
_COLOURS = (ARM_COLOURS[True], ARM_COLOURS[False], "#009e73", "#cc79a7", "#333333")
_DASHES = ("-", "--", "-.", ":")
# More steps than this cannot be seen, and make a vector figure very large.
_MOST_STEPS = 4000
# A band may be very wide at the first events, so this share of the time does not set the height.
_OPENING = 0.02
# In points: from the axis down to the heading of the numbers at risk, and between their rows.
_TABLE_TOP = 42
_TABLE_ROW = 14
# Marks the curves, so that axes which already hold some are known.
_CURVE = "survival curve"


def arm_labels(given: Any) -> dict[bool, str]:
    """Each arm's name in a plot: the one in the user's dict of labels, or else the default."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise OptionError(
            f"labels must be a dict from names, such as {listed(ARM_NAMES.values())}, to the text "
            f"to show; got {given!r:.80}."
        )
    return {arm: str(given.get(name, name.capitalize())) for arm, name in ARM_NAMES.items()}


def plot_curves(
    curves: pd.DataFrame,
    at_risk: Mapping[str, dict[Any, Floats]],
    ax: "Axes | None",
    *,
    start: float,
    until: float,
    ticks: Floats,
    labels: dict[Any, str],
    time_label: str,
    alpha: float,
    cumulative: bool,
    cause: str | None,
) -> "Axes":
    """Draw the arms' curves with their bands and numbers at risk, and return the axes.

    Parameters
    ----------
    curves : DataFrame
        By time, each arm's height and limits: the risk of the ``cause`` if one is named, and
        otherwise survival.
    at_risk : dict
        For each heading of the table below the axis, each arm's numbers at the ``ticks``. It is
        empty for no table.
    ax : Axes or None
        Where to draw, or None for a new figure. It must not hold survival curves already.
    start, until : float
        The ends of the time axis.
    labels : dict
        The text for each arm. Its key is True or False, or with several arms the column's name.
    alpha : float
        The level at which the bands were computed, for the legend.
    cumulative : bool
        Whether to draw 1 less the survival.
    cause : str or None
        The name of the event of interest, if the curves are its cumulative incidence.
    """
    if ax is not None and any(line.get_gid() == _CURVE for line in ax.lines):
        raise OptionError(
            "These axes already hold survival curves, and a second pair could not be told from "
            "them. Give each plot axes of its own, as from pyplot.subplots(1, 2, sharey=True), or "
            "draw the columns of curves() yourself."
        )
    ax = axes(ax, 4.2 + (0.3 + 0.2 * len(labels)) * len(at_risk))
    highest = _draw_arms(ax, curves, labels, start, until, as_risk=cumulative and cause is None)
    ax.set_xlim(start, until)
    ax.set_ylim(0, min(1.05 * highest, 1.02) if (cumulative or cause) and highest else 1.02)
    ax.set_xlabel(wrapped(time_label, 70))
    quantity = "Cumulative risk" if cumulative else "Survival probability"
    ax.set_ylabel(quantity if cause is None else wrapped(f"Cumulative incidence of {cause}", 40))
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(len(labels), 3),
        frameon=False,
        title=f"With {100 * (1 - alpha):.4g}% pointwise bands",
    )
    legend.get_title().set_fontsize("small")
    ax.set_xticks(ticks)
    if at_risk:
        _write_numbers_at_risk(ax, ticks, at_risk, labels)
    return ax


def _draw_arms(
    ax: "Axes",
    curves: pd.DataFrame,
    labels: dict[Any, str],
    start: float,
    until: float,
    *,
    as_risk: bool,
) -> float:
    """Draw each arm's step curve and band, and return the greatest height that must be shown.

    That height ignores the very start, where a band may be very wide. A long curve is thinned to
    `_MOST_STEPS` steps, and its last step is extended to ``until``. With ``as_risk``, ``curves``
    hold survival and the risk, 1 - survival, is drawn.
    """
    rows = np.unique(np.linspace(0, len(curves) - 1, _MOST_STEPS).round().astype(int))
    shown = curves.iloc[np.r_[rows, rows[-1]]]
    times = np.r_[curves.index[rows], until]
    is_past_start = np.r_[times[1:], until] > start + _OPENING * (until - start)
    highest = 0.0
    for place, arm in enumerate(labels):
        name = ARM_NAMES.get(arm, arm)
        heights = shown[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
        curve, lower, upper = 1 - heights if as_risk else heights
        highest = max(highest, np.nanmax(np.array([curve, lower, upper])[:, is_past_start]))
        colour = _COLOURS[place % len(_COLOURS)]
        dashes = _DASHES[place % len(_DASHES)]
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
        label = wrapped(labels[arm], 30)
        ax.step(times, curve, where="post", color=colour, linestyle=dashes, label=label, gid=_CURVE)
    return highest


def _write_numbers_at_risk(
    ax: "Axes", times: Floats, at_risk: Mapping[str, dict[Any, Floats]], labels: dict[Any, str]
) -> None:
    """Write the table of numbers at risk below the time axis, with a column at each of ``times``.

    ``at_risk`` maps each heading to the arms' numbers, which make a block of lines. The text
    is drawn as annotations of the axes, so that it fits into any figure.
    """
    left = ax.get_xlim()[0]

    def write(text: str, time: float, row: int, shift: float = 0, **style: Any) -> None:
        """Write text below this time, on this line of the table, ``shift`` points to the right."""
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
    largest = max(
        counts.max(initial=0) for numbers in at_risk.values() for counts in numbers.values()
    )
    margin = 8 + 3 * len(f"{largest:,.0f}")
    for block, (heading, numbers) in enumerate(at_risk.items()):
        top = (len(labels) + 1) * block
        write(heading, left, top, -margin, ha="right", fontweight="bold")
        for place, arm in enumerate(labels):
            row = top + 1 + place
            label = wrapped(labels[arm], 200)
            write(label, left, row, -margin, ha="right", color=_COLOURS[place % len(_COLOURS)])
            for time, number in zip(times, numbers[arm], strict=True):
                write(f"{number:,.0f}", time, row, ha="center")
