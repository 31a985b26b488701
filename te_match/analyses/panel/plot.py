"""The event-study plot. Several studies can stand side by side on one axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Floats, Ints
from te_match.report.figures import BLUE, GREY, ORANGE, legend, literal, wrapped
from te_match.report.intervals import plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The id of the line at the start of treatment, which each study draws once.
_START = "start of treatment"
# After the first two, Okabe and Ito's colours for colour-blind readers.
_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The second shape is for the studies that have a colour again.
_MARKERS = "oD"
MOST_STUDIES = len(_COLOURS) * len(_MARKERS)
# The distance, in leads, between studies that stand side by side.
SPACING = 0.18
# With more leads than this, matplotlib chooses which to label.
_MOST_TICKS = 16


def plot_event_study(
    ax: "Axes",
    study: PanelStudy,
    leads: Ints,
    values: Floats,
    bands: Mapping[str, Floats],
    *,
    color: Any,
    shift: float | None = None,
    **style: Any,
) -> None:
    """Draw the effect at each lead, with its intervals, beside any studies that ``ax`` holds.

    A lead is a number of periods since the treatment began. The base period, from which changes are
    measured, is a grey square at an effect of 0. A lead whose outcome was matched on has a hollow
    marker, since its estimate is no test of parallel trends.

    Parameters
    ----------
    values
        The estimate at each of ``leads``.
    bands
        The ends of each kind of interval, with a row for each lead.
    color
        None for the next colour that the earlier studies have not taken.
    shift
        How far to move the points sideways, in leads. By default further studies go to the right
        and the left in turn. A plot of subgroups passes a shift for each subgroup. The label then
        comes from the data, so it is shown as plain text.
    **style
        The label, and other arguments of `plot_estimates`.
    """
    # Each study draws one line at the start of treatment.
    n_earlier = sum(line.get_gid() == _START for line in ax.lines)
    if shift is None:
        shift = SPACING * ((n_earlier + 1) // 2) * (1 if n_earlier % 2 else -1)
    else:
        style["label"] = literal(style["label"])
    color = _COLOURS[n_earlier % len(_COLOURS)] if color is None else color
    base = study.events.window.base
    first = min(leads[0], base)
    last = max(leads[-1], 0)
    if n_earlier:
        first = min(first, int(np.ceil(ax.get_xlim()[0])))
        last = max(last, int(ax.get_xlim()[1]))
    is_hollow = np.isin(leads, study.leads_matched_on)
    _draw_references(ax, base, bool(is_hollow.any()))
    style |= {"upright": True, "is_hollow": is_hollow, "color": color}
    style["marker"] = _MARKERS[n_earlier // len(_COLOURS) % len(_MARKERS)]
    plot_estimates(ax, leads.astype(float) + shift, values, bands, np.zeros(1), **style)
    if last - first < _MOST_TICKS:
        ax.set_xticks(range(first, last + 1))
    else:
        ax.locator_params("x", integer=True)
    ax.set_xlim(first - 0.6, last + 0.6)
    ax.set_xlabel("Periods since the treatment began")
    ax.set_ylabel(wrapped(f"Effect on {study.outcome_name}"))
    legend(ax)


def _draw_references(ax: "Axes", base: int, has_hollow_points: bool) -> None:
    """Draw the line at the start of treatment, and the point at 0 for the lead ``base``.

    The legend gets an entry for that point, and one for any hollow points, unless an earlier study
    on these axes has added them.
    """
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--", gid=_START)
    in_legend = ax.get_legend_handles_labels()[1]
    name = None if "Reference period" in in_legend else "Reference period"
    ax.plot(base, 0, "s", color=GREY, markersize=5, label=name)
    if has_hollow_points and (name := "Matched on: no test of trends") not in in_legend:
        ax.plot([], [], "o", color=GREY, markerfacecolor="white", label=name)
