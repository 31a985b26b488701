"""The event-study plot. Several studies can stand side by side on one axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Floats, Ints
from te_match.exceptions import OptionError
from te_match.matching.balance_variables import Variable
from te_match.report.figures import BLUE, GREY, ORANGE, legend, literal, wrapped
from te_match.report.intervals import plot_estimates
from te_match.report.variable_labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The id of the line at the start of treatment, which each study draws once.
_START = "start of treatment"
# The id of the shading that marks the base period in a figure of the arms' means.
BASE_PERIOD = "base period"
# After the first two, Okabe and Ito's colours for colour-blind readers.
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The second shape is for the studies that have a colour again.
_MARKERS = "oD"
MOST_STUDIES = len(COLOURS) * len(_MARKERS)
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
    labels: Labels,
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
    labels
        The user's names for the outcome and the treatment.
    shift
        How far to move the points sideways, in leads. By default further studies go to the right
        and the left in turn. A plot of subgroups passes a shift for each subgroup. The label then
        comes from the data, so it is shown as plain text.
    **style
        The label, and other arguments of `plot_estimates`.
    """
    if any(patch.get_gid() == BASE_PERIOD for patch in ax.patches):
        raise OptionError(
            "These axes hold the arms' means, whose scale is not that of the effects. Give each "
            "figure its own axes, as from pyplot.subplots(1, 2)."
        )
    n_earlier = n_studies_on(ax)
    if shift is None:
        shift = SPACING * ((n_earlier + 1) // 2) * (1 if n_earlier % 2 else -1)
    else:
        style["label"] = literal(style["label"])
    color = COLOURS[n_earlier % len(COLOURS)] if color is None else color
    draw_time_axis(ax, study, leads, labels)
    is_hollow = np.isin(leads, study.leads_matched_on)
    _draw_references(ax, study.events.window.base, bool(is_hollow.any()))
    style |= {"upright": True, "is_hollow": is_hollow, "color": color}
    style["marker"] = _MARKERS[n_earlier // len(COLOURS) % len(_MARKERS)]
    plot_estimates(ax, leads.astype(float) + shift, values, bands, np.zeros(1), **style)
    ax.set_ylabel(wrapped(f"Effect on {labels.of_factor(str(study.outcome_name))}"))
    legend(ax)


def n_studies_on(ax: "Axes") -> int:
    """The number of event studies on these axes. Each draws one line at the start of treatment."""
    return sum(line.get_gid() == _START for line in ax.lines)


def as_variable(name: str) -> Variable:
    """A name as if it were a balance table's row, so that it takes a label in the same way."""
    return Variable(name, np.empty(0), name)


def draw_time_axis(ax: "Axes", study: PanelStudy, leads: Ints, labels: Labels) -> None:
    """Draw the line at the start of treatment, and widen the x axis to show these leads."""
    first = min(leads.min(), study.events.window.base)
    last = max(leads.max(), 0)
    if n_studies_on(ax):
        first = min(first, int(np.ceil(ax.get_xlim()[0])))
        last = max(last, int(ax.get_xlim()[1]))
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--", gid=_START)
    if last - first < _MOST_TICKS:
        ax.set_xticks(range(first, last + 1))
    else:
        ax.locator_params("x", integer=True)
    ax.set_xlim(first - 0.6, last + 0.6)
    treatment = labels.given(as_variable(study.events.treatment_name)) or "the treatment"
    ax.set_xlabel(wrapped(f"Periods since {treatment} began", 70))


def _draw_references(ax: "Axes", base: int, has_hollow_points: bool) -> None:
    """Draw the point at 0 for the lead ``base``.

    The legend gets an entry for that point, and one for any hollow points, unless an earlier study
    on these axes has added them.
    """
    in_legend = ax.get_legend_handles_labels()[1]
    name = None if "Reference period" in in_legend else "Reference period"
    ax.plot(base, 0, "s", color=GREY, markersize=5, label=name)
    if has_hollow_points and (name := "Matched on: no test of trends") not in in_legend:
        ax.plot([], [], "o", color=GREY, markerfacecolor="white", label=name)
