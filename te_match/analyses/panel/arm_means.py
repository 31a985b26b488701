"""Both arms' mean outcome at each lead and in the base period, and the figure of those means."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from te_match.analyses.panel.changes import Changes
from te_match.analyses.panel.plot import (
    BASE_PERIOD,
    COLOURS,
    as_variable,
    draw_time_axis,
    n_studies_on,
)
from te_match.analyses.panel.study import PanelStudy
from te_match.common.arrays import Floats, Ints
from te_match.common.progress import slow_step
from te_match.exceptions import OptionError
from te_match.report.figures import ARM_COLOURS, GREY, axes, legend, wrapped, write_beneath
from te_match.report.variable_labels import Labels
from te_match.results.study import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The lines differ in more than colour, since colour may stand for a group.
_EVENTS: dict[str, Any] = {"marker": "o", "linestyle": "-"}
_MATCHES: dict[str, Any] = {"marker": "s", "linestyle": "--", "markerfacecolor": "white"}
_ADJUSTED: dict[str, Any] = {"marker": "x", "linestyle": ":"}


class ArmMeans(NamedTuple):
    """The paths of the events' and their matches' mean outcome, with a value for each period."""

    # The leads and the base period, in order.
    periods: Ints
    events: Floats
    matches: Floats
    # The matches' path once the bias regression has corrected its changes; None without one.
    adjusted: Floats | None
    # The name of the group of events; None for the whole study.
    group: str | None


@slow_step("Computing the means")
def arm_means(
    leads: Ints, imputations: Sequence[Sequence[Fit]], group: str | None = None
) -> ArmMeans:
    """The arms' paths, from each imputation's fits at these leads, averaged over imputations.

    A path starts from the arm's weighted mean in the base period, and adds the arm's mean change
    to each lead. If all leads have the same matches, that is simply the arm's mean at the lead.
    Otherwise each lead has its own base-period mean, and the path starts from the mean of those.
    Either way, the gap between the paths at a lead, less the gap in the base period, is that
    lead's estimate before any bias regression. The adjusted path gives the estimate after it.
    """
    fits = [fit for at_leads in imputations for fit in at_leads]
    base_period = cast(PanelStudy, fits[0].study).events.window.base
    # The axes are the imputation, the lead, the base period or the change, and the path.
    figures = np.array([[_base_and_change(fit) for fit in at_leads] for at_leads in imputations])
    base = figures[:, :, 0].mean(axis=(0, 1))
    changes = figures[:, :, 1].mean(axis=0)
    periods = np.array([base_period, *leads])
    order = np.argsort(periods)
    events, matches, adjusted = np.vstack([base, base + changes])[order].T
    is_adjusted = any(fit.estimate.adjustment is not None for fit in fits)
    return ArmMeans(periods[order], events, matches, adjusted if is_adjusted else None, group)


def _base_and_change(fit: Fit) -> tuple[list[float], list[float]]:
    """The mean outcome in the base period, and its mean change to this fit's lead.

    Each is for the events, for their matches, and for the matches after any bias regression. The
    regression is of the changes, so it leaves the base period as it is.
    """
    study = cast(PanelStudy, fit.study)
    design = fit.estimate.design
    if fit.members is not None:
        design = design.among(fit.members)
    used = np.flatnonzero(design.unit_weights)
    weights = design.unit_weights[used] * design.sample.counts[used]
    treated = design.sample.treated[used]
    panel_rows = study.events.stack.rows[design.sample.positions[used]]
    levels = cast(Changes, study.changes).at(panel_rows, study.events.window.base)

    def by_arm(values: Floats) -> list[float]:
        return [float(np.average(values, weights=weights * arm)) for arm in (treated, ~treated)]

    base = by_arm(levels)
    change = by_arm(fit.estimate.outcome.values[used])
    return [*base, base[1]], [*change, change[0] - fit.value]


def plot_arm_means(
    ax: "Axes | None",
    study: PanelStudy,
    paths: Sequence[ArmMeans],
    labels: Labels,
    n_imputations: int,
) -> "Axes":
    """Draw the arms' paths, with a key beneath that says how to read an estimate from them.

    ``paths`` has those of each group, or only those of the whole study. Colour
    tells the groups apart if there are any, and otherwise the arms.
    """
    if ax is not None and n_studies_on(ax):
        raise OptionError(
            "These axes already hold an event study, and further lines could not be told from its "
            "own. Give each its own axes, as from pyplot.subplots(1, 2, sharey=True)."
        )
    has_groups = paths[0].group is not None
    ax = axes(ax, 4.2 + 0.15 * len(paths) * has_groups)
    treated = labels.given(as_variable("treated")) or "Treated"
    matches = labels.given(as_variable("control")) or "Matches"
    is_adjusted = any(means.adjusted is not None for means in paths)
    lines = [(treated, _EVENTS), (matches, _MATCHES)]
    if is_adjusted:
        lines.append((f"{matches}, adjusted", _ADJUSTED))
    for means, colour in zip(paths, COLOURS, strict=False):
        group = means.group
        size = 6 if len(means.periods) < 25 else 2.5
        for (name, style), values in zip(
            lines, (means.events, means.matches, means.adjusted), strict=False
        ):
            if values is None:
                continue
            shown = colour if group else ARM_COLOURS[style is _EVENTS]
            label = None if group else wrapped(name)
            ax.plot(means.periods, values, color=shown, label=label, markersize=size, **style)
        if group:
            ax.plot([], [], color=colour, linewidth=5, label=wrapped(group))
    if has_groups:
        for name, style in lines:
            ax.plot([], [], color=GREY, label=wrapped(name), **style)
    base = study.events.window.base
    ax.axvspan(
        base - 0.2,
        base + 0.2,
        color=GREY,
        alpha=0.15,
        linewidth=0,
        label="Base (reference) period",
        gid=BASE_PERIOD,
    )
    draw_time_axis(ax, study, np.concatenate([means.periods for means in paths]), labels)
    ax.set_ylabel(wrapped(f"Mean of {labels.of_factor(str(study.outcome_name))}"))
    legend(ax)
    write_beneath(ax, [_key(study, is_adjusted, n_imputations)])
    return ax


def _key(study: PanelStudy, is_adjusted: bool, n_imputations: int) -> str:
    """The text beneath the figure: what its points are, and how they give the estimates."""
    sentences = ["Means are weighted as in the matching."]
    if len(study.lead_designs) > 1:
        sentences.append(
            "Each lead has its own events and matches, so a point is the arm's mean change to that "
            "lead, added to its base-period mean over all the leads."
        )
    reading = "the gap between the arms at its lead, less their gap in the base period"
    if is_adjusted:
        sentences.append(
            "The bias regression corrects the matches' changes since the base period, which gives "
            f"the dotted line. With that line, an estimate is {reading}. The dashed line gives the "
            "unadjusted estimate."
        )
    else:
        sentences.append(f"An estimate is {reading}.")
    if n_imputations > 1:
        sentences.append(f"Each point is the mean over {n_imputations:,} imputations.")
    return " ".join(sentences)
