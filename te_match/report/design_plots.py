"""Figures of balance and overlap."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from te_match.common.arrays import Floats, Ints
from te_match.common.checks import check_choice
from te_match.data.formula import bare_name
from te_match.exceptions import NotApplicableError
from te_match.matching.arms import ArmsDesign
from te_match.matching.balance import weights_before
from te_match.matching.balance_variables import Variable, variables
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROPENSITY, log_odds, terms_of
from te_match.matching.specification import ARM_NOUNS
from te_match.report.balance import Balance
from te_match.report.figures import (
    ARM_COLOURS,
    GREY,
    axes,
    axes_with_rows,
    guide,
    legend,
    wrapped,
)
from te_match.report.methods.words import level_label
from te_match.report.tables import format_date
from te_match.report.variable_labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 30
_ARM_COLUMN_INCHES = 1.5
_ARMS = ((True, "Treated", ARM_COLOURS[True]), (False, "Controls", ARM_COLOURS[False]))
# Scores nearer to 0 or 1 than these log odds share the outermost bins.
_FURTHEST_ODDS = 9.0
# A bar under this share of the axis cannot be read. Its arm is scarce there if the other arm's
# share is this many times as large.
_THINNEST_BAR = 0.025
_SCARCITY = 3
_SCORE_TICKS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)


def plot_balance(
    balance: Balance, ax: "Axes | None", threshold: float | None, labels: Labels
) -> "Axes":
    """The axes of a love plot: each variable's standardised difference before and after matching.

    ``labels`` has the user's names for the variables. Those that were worst before matching are at
    the top. Dashed lines mark plus and minus the ``threshold``, if there is one.
    """
    if not balance.variables:
        raise NotApplicableError(
            "This design has no covariates, so there is no balance to plot. To judge other "
            'variables, name them, as in plot_balance(terms="age + income").'
        )
    std_diffs = balance.frame.xs("std_diff", axis=1, level=1)
    shown = np.sort(np.array(labels.shown_rows(balance.variables), int))
    order = shown[np.argsort(std_diffs["before"].abs().to_numpy()[shown], kind="stable")]
    is_new = ax is None
    ax = axes_with_rows(ax, [labels.of(balance.variables[row]) for row in order])
    if balance.by_arm:
        return _plot_arms(balance, order, ax, is_new, threshold, labels)
    _draw_gaps(ax, std_diffs.iloc[order], threshold)
    ax.set_xlabel("Standardised difference in means (treated \u2212 control)")
    legend(ax)
    return ax


def _plot_arms(
    balance: Balance, order: Ints, ax: "Axes", is_new: bool, threshold: float | None, labels: Labels
) -> "Axes":
    """Divide the axes into a column for each arm, which shows its gaps from the population.

    ``order`` has the variables' positions, from the bottom up. A figure that ``is_new`` is widened.
    The axes themselves keep the names, the legend and the title of the axis.
    """
    assert balance.by_arm is not None
    n_arms = len(balance.by_arm)
    if is_new:
        figure: Any = ax.figure
        figure.set_figwidth(figure.get_figwidth() + _ARM_COLUMN_INCHES * max(n_arms - 3, 0))
    first = None
    for place, (level, own) in enumerate(balance.by_arm.items()):
        bounds = ((place + 0.04) / n_arms, 0, 0.92 / n_arms, 1)
        column = ax.inset_axes(bounds, sharex=first)
        first = first or column
        _draw_gaps(column, own.frame.xs("std_diff", axis=1, level=1).iloc[order], threshold)
        column.set(ylim=ax.get_ylim(), yticks=[])
        column.set_title(
            wrapped(level_label(balance.treatment, level, labels), 18), fontsize="medium"
        )
        column.spines[["top", "right", "left"]].set_visible(False)
    ax.set_xticks([])
    ax.spines[:].set_visible(False)
    ax.set_xlabel("Standardised difference in means (arm \u2212 population)", labelpad=22)
    ax.legend(
        *column.get_legend_handles_labels(),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderaxespad=2,
        ncols=2,
        frameon=False,
    )
    return ax


def _draw_gaps(ax: "Axes", std_diffs: pd.DataFrame, threshold: float | None) -> None:
    """Draw a row for each variable's standardised differences before and after matching."""
    heights = np.arange(len(std_diffs))
    ax.axvline(0, color="black", linewidth=0.8)
    if threshold:
        guide(ax, -threshold)
        guide(ax, threshold)
    ax.hlines(
        heights, std_diffs["before"], std_diffs["after"], color="#cccccc", linewidth=1, zorder=1
    )
    ax.plot(std_diffs["before"], heights, "o", mfc="white", color=GREY, label="Before matching")
    ax.plot(std_diffs["after"], heights, "o", color="black", label="After matching")


def overlap_variables(design: MatchedDesign, name: str | None) -> list[Variable]:
    """What `plot_overlap` is to show: one variable, or the levels of a factor."""
    if isinstance(design, ArmsDesign):
        raise NotApplicableError(
            "plot_overlap() mirrors two arms. With several, see plot_balance(), or plot the scores "
            "of a model with metric='propensity'."
        )
    if next(variables(design), None) is None:
        raise NotApplicableError("This design has no covariates, so there is no overlap to plot.")
    return _default_variable(design) if name is None else _named_variables(design, name)


def plot_overlap(
    design: MatchedDesign, ax: "Axes | None", chosen: list[Variable], labels: Labels
) -> "Axes":
    """The axes of a mirrored histogram of a variable, with the treated above and controls below.

    Filled bars give each arm's distribution before matching, and outlines the weighted one after
    it. A propensity score is binned by its log odds. ``chosen`` holds one variable, or else the
    levels of a factor, which get a bar chart instead.
    """
    if len(chosen) > 1:
        return _plot_levels(design, ax, chosen, labels)
    values = chosen[0].values
    ax = axes(ax, 3.8)
    is_propensity = chosen[0].is_score and PROPENSITY in chosen[0].name.lower()
    if is_propensity and 0 <= values.min() < values.max() <= 1:
        values, edges = _on_log_odds(values, ax)
    else:
        edges = _bin_edges(values)
    shares_before = {}
    for arm, default, colour in _ARMS:
        name = wrapped(labels.of_arm(arm, default), 30)
        rows = design.sample.treated == arm
        before, after = (
            np.histogram(values[rows], edges, weights=w)[0]
            for w in _shares_before_and_after(design, arm)
        )
        shares_before[arm] = before
        sign = 1 if arm else -1
        ax.stairs(sign * before, edges, fill=True, color=colour, alpha=0.3, label=f"{name}, all")
        ax.stairs(sign * after, edges, color=colour, linewidth=1.4, label=f"{name}, matched")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_ylabel("Share of the arm")
    _count_scarce_units(design, ax, values, edges, shares_before)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(100 * share):.3g}%")
    ax.set_xlabel(wrapped(_axis_title(chosen[0], labels), 70))
    legend(ax)
    return ax


def _count_scarce_units(
    design: MatchedDesign, ax: "Axes", values: Floats, edges: Floats, shares: dict[bool, Floats]
) -> None:
    """Print on the overlap histogram the number of units in bins where matches are scarce.

    Such a bin's bar is too thin to see, belongs to an arm that supplies matches, and faces a bar of
    the other arm that is several times as large. A log scale would show those bars too, but it
    makes poor overlap look good.

    ``values`` has the plotted variable for each row, and ``edges`` the bins' edges. ``shares``
    gives, by arm (True for the treated), the share of the arm in each bin before matching.
    """
    sample = design.sample
    scale = ax.xaxis.get_transform()
    ends = scale.transform(edges)
    middles = scale.inverted().transform((ends[:-1] + ends[1:]) / 2)
    thinnest = _THINNEST_BAR * np.ptp(ax.dataLim.intervaly)
    for arm, _, colour in _ARMS:
        rows = sample.treated == arm
        n_units = np.histogram(values[rows], edges, weights=sample.counts[rows])[0]
        is_outnumbered = shares[not arm] > _SCARCITY * shares[arm]
        is_needed = shares[not arm] >= thinnest / _SCARCITY
        is_scarce = (shares[arm] < thinnest) & is_outnumbered & is_needed
        if arm in design.spec.reservoir_arms and is_scarce.any():
            _write_counts(ax, arm, colour, middles[is_scarce], n_units[is_scarce])


def _write_counts(ax: "Axes", arm: bool, colour: str, places: Floats, n_units: Floats) -> None:
    """Write numbers of units at the x positions ``places`` of a mirrored histogram, with a caption.

    The y axis is extended by a strip to hold them: at the top for the treated (``arm`` is True),
    and at the bottom for the controls. The caption goes on the side where most of the numbers are.

    ``n_units`` has the number for each place. If any has three digits or more, all are rotated by
    90 degrees, in a taller strip.
    """
    is_rotated = n_units.max() >= 100
    bottom, top = ax.get_ylim()
    strip_share = 0.2 if is_rotated else 0.15
    room = strip_share * (top - bottom) / (1 - strip_share)
    if arm:
        ax.set_ylim(bottom, top + room)
    else:
        ax.set_ylim(bottom - room, top)
    style: dict[str, Any] = {"color": colour, "va": "top" if arm else "bottom"}
    for place, number in zip(places, n_units, strict=True):
        ax.text(
            place,
            0.99 if arm else 0.01,
            f"{number:,.0f}",
            transform=ax.get_xaxis_transform(),
            ha="center",
            rotation=90 if is_rotated else 0,
            fontsize=7,
            **style,
        )
    middle = ax.transScale.transform([(np.median(places), 0)])
    share_of_width = ax.transLimits.transform(middle)[0, 0]
    is_left = share_of_width < 0.5
    ax.text(
        0.02 if is_left else 0.98,
        1.08 - strip_share if arm else strip_share - 0.08,
        f"Number of {ARM_NOUNS[arm]}s, where they are scarce",
        transform=ax.transAxes,
        ha="left" if is_left else "right",
        fontsize=8,
        **style,
    )


def _axis_title(variable: Variable, labels: Labels) -> str:
    """The variable's label. A score may be labelled as the balance table has it, in lower case."""
    in_table = variable._replace(name=variable.name.lower()) if variable.is_score else variable
    title = labels.given(variable) or labels.given(in_table) or labels.of(variable)
    if variable.first_date is not None:
        return f"{title} (days since {format_date(variable.first_date)})"
    return f"{title} (days)" if variable.in_days else title


def _plot_levels(
    design: MatchedDesign, ax: "Axes | None", levels: list[Variable], labels: Labels
) -> "Axes":
    """The axes of a bar chart of the share of each arm at each level of a factor.

    Each of the ``levels`` holds a 0/1 indicator for every row. Filled bars are the shares before
    matching, and outlines are those after it.
    """
    levels = sorted(levels, key=lambda level: -level.level_number)
    names = [labels.given(level) or str(level.level) for level in levels]
    ax = axes_with_rows(ax, names)
    for arm, default, colour in _ARMS:
        name = wrapped(labels.of_arm(arm, default), 30)
        rows = design.sample.treated == arm
        heights = np.arange(len(levels)) + (0.2 if arm else -0.2)
        before, after = (
            [level.values[rows] @ w for level in levels]
            for w in _shares_before_and_after(design, arm)
        )
        ax.barh(heights, before, 0.36, color=colour, alpha=0.3, label=f"{name}, all")
        ax.barh(
            heights, after, 0.36, fill=False, edgecolor=colour, lw=1.4, label=f"{name}, matched"
        )
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    ax.set_xlabel("Share of the arm")
    ax.set_ylabel(wrapped(labels.of_factor(levels[0].term), 25))
    legend(ax)
    return ax


def _shares_before_and_after(design: MatchedDesign, arm: bool) -> list[Floats]:
    """The weights of one arm's rows before matching and after it, each scaled to sum to 1."""
    rows = design.sample.treated == arm
    counts = design.sample.counts
    weights = [(counts * w)[rows] for w in (weights_before(design), design.unit_weights)]
    return [w / w.sum() for w in weights]


def _bin_edges(values: Floats) -> Floats:
    """A histogram's edges: 30 bins, or one for each integer if the values are a few integers."""
    distinct = np.unique(values)
    if 1 < len(distinct) <= 2 * _BINS and (distinct % 1 == 0).all() and np.ptp(distinct) <= 100:
        return np.arange(distinct[0] - 0.5, distinct[-1] + 1)
    return np.histogram_bin_edges(values, _BINS)


def _on_log_odds(scores: Floats, ax: "Axes") -> tuple[Floats, Floats]:
    """Propensity scores clipped away from 0 and 1, and the edges of bins of equal log odds.

    The scores and edges are both returned as probabilities, for the histogram of overlap. If the
    scores span more than 3 in log odds, the x axis of ``ax`` is also put on the logit scale, with
    ticks at round probabilities. Over a span of more than 10, the ticks at 0.25 and 0.75 are left
    out, since they would crowd that at 0.5.
    """
    logits = np.clip(special.logit(scores), -_FURTHEST_ODDS, _FURTHEST_ODDS)
    edges = special.expit(np.linspace(logits.min() - 1e-6, logits.max() + 1e-6, _BINS + 1))
    if np.ptp(logits) > 3:
        ax.set_xscale("logit")
        crowded = (0.25, 0.75) if np.ptp(logits) > 10 else ()
        ticks = [
            tick for tick in _SCORE_TICKS if edges[0] <= tick <= edges[-1] and tick not in crowded
        ]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    return special.expit(logits), edges


def _default_variable(design: MatchedDesign) -> list[Variable]:
    """The variable whose overlap is plotted when the user names none, in a list.

    It is the design's score if it has one, or else its only column of covariates (for a factor, the
    levels). With several columns it is a propensity score that is fitted just for the plot.
    """
    sample = design.sample
    score = design.geometry.score
    if score is not None:
        return [Variable(f"{score.name.title()} score", score.values, "", is_score=True)]
    terms = terms_of(sample)
    if not terms.names:
        raise NotApplicableError(
            "The model has no covariates, and its strata overlap exactly after matching. To plot "
            "one of the exact variables, name it as variable=."
        )
    if len(terms.names) == 1:
        return _named_variables(design, terms.terms[0])
    propensities = special.expit(log_odds(sample)[0])
    return [Variable("Estimated propensity score", propensities, "", is_score=True)]


def _named_variables(design: MatchedDesign, name: str) -> list[Variable]:
    """The row of the balance table with this name, or else all the levels of the factor with it.

    An unknown name raises an error that lists the choices.
    """
    choices: dict[str, None] = {}  # A dict serves as a set that keeps its order.
    named = []
    for variable in variables(design):
        names = [variable.name]
        if variable.level is not None:
            names += [variable.term, bare_name(variable.term)]
        choices |= dict.fromkeys(names)
        if name in names:
            named.append(variable)
    check_choice("variable", name, choices)
    exact = [variable for variable in named if variable.name == name]
    return exact[:1] or named
