"""The one plot of estimates and their intervals, along either axis."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from te_match.common.arrays import Bools, Floats
from te_match.report.figures import BLUE, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval this many times as long as the median one runs off the plot.
_OUTSIZE = 8
_MARGIN = 0.08
# The ticks of a log axis within one power of ten, from fine to coarse.
_ROUND_RATIOS = ([1, 1.1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9], [1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1])
_MOST_TICKS = 7


def plot_estimates(
    ax: "Axes",
    places: Floats,
    values: Floats,
    bands: Mapping[str, Floats],
    nulls: Floats,
    *,
    upright: bool = False,
    as_ribbons: bool = False,
    as_ratios: bool = False,
    is_hollow: Bools | None = None,
    color: Any = None,
    marker: str = "o",
    label: str | None = None,
    limits: tuple[float, float] | None = None,
) -> None:
    """Draw estimates as points with their confidence intervals, and dashed lines at the nulls.

    Estimates that the axes hold already stay in view.

    Parameters
    ----------
    places, values : array
        Each estimate's position along one axis, and its value on the other.
    bands : mapping of str to array of shape (estimates, 2)
        The ends of each kind of interval, by its name in the legend, widest first. The last is
        drawn boldest.
    nulls : array
        The values under the null hypothesis.
    upright : bool
        Whether the values run along the y axis, and not the x axis.
    as_ribbons : bool
        Whether to join upright estimates by a line, and shade the intervals between them.
    as_ratios : bool
        Whether all the figures are logs, which are to be drawn as ratios on a log x axis.
    is_hollow : array of bool, optional
        The estimates that get a hollow marker.
    limits : pair of float, optional
        The range of the values' axis, for estimates that are drawn in several calls.
    """
    color = BLUE if color is None else color
    limits = limits or axis_limits(np.r_[values, nulls], *bands.values())
    if as_ratios:
        with np.errstate(over="ignore"):
            bands = {name: np.exp(ends) for name, ends in bands.items()}
        values = np.exp(values)
        nulls = np.exp(nulls)
        limits = np.exp(limits[0]), np.exp(limits[1])
    if ax.collections:
        earlier = ax.get_ylim() if upright else ax.get_xlim()
        limits = min(limits[0], earlier[0]), max(limits[1], earlier[1])
    for null in np.unique(nulls):
        (ax.axhline if upright else ax.axvline)(null, color=GREY, linewidth=0.8, linestyle="--")
    _draw_bands(ax, places, bands, limits, color, upright=upright, as_ribbons=as_ribbons)
    points = np.array([places, values] if upright else [values, places])
    is_hollow = np.zeros(len(values), dtype=bool) if is_hollow is None else is_hollow
    form = f"{marker}-" if as_ribbons else marker
    size = 6.5 if len(values) < 25 else 2.5
    ax.plot(
        *points[:, ~is_hollow], form, color=color, markersize=size, label=label and literal(label)
    )
    if is_hollow.any():
        ax.plot(
            *points[:, is_hollow], marker, color=color, markerfacecolor="white", markersize=size
        )
    if as_ratios:
        _log_axis(ax, limits)
    (ax.set_ylim if upright else ax.set_xlim)(*limits)


def _draw_bands(
    ax: "Axes",
    places: Floats,
    bands: Mapping[str, Floats],
    limits: tuple[float, float],
    color: Any,
    *,
    upright: bool,
    as_ribbons: bool,
) -> None:
    """Draw each kind of interval at the estimates' ``places``, as lines or as a shaded ribbon.

    ``bands`` maps a name for the legend to the intervals' lower and upper ends, widest first. The
    last kind, such as pointwise intervals inside simultaneous ones, is drawn boldest. ``places``
    are positions along one axis, and the intervals are cut off at the ``limits`` of the other.
    Lines are vertical if ``upright``; ribbons, which ``as_ribbons`` asks for, always are.
    """
    in_legend = ax.get_legend_handles_labels()[1]
    for number, (name, ends) in enumerate(bands.items(), 1):
        is_inner = number == len(bands)
        style: dict[str, Any] = {"color": color, "label": None if name in in_legend else name}
        if as_ribbons:
            shade = 0.28 if is_inner else 0.12
            ax.fill_between(places, *np.clip(ends, *limits).T, alpha=shade, linewidth=0, **style)
        else:
            width = 2.6 if is_inner else 0.9
            draw_intervals(ax, places, ends, limits, upright=upright, linewidth=width, **style)


def _log_axis(ax: "Axes", limits: tuple[float, float]) -> None:
    """Put the x axis on a log scale, with ticks at round ratios within the ``limits``.

    It takes the finest set of round numbers that gives few enough ticks, or else powers of ten.
    """
    ax.set_xscale("log")
    powers = 10.0 ** np.arange(np.floor(np.log10(limits[0])), np.log10(limits[1]) + 1)
    for steps in _ROUND_RATIOS:
        ticks = np.outer(powers, steps).ravel()
        ticks = ticks[(limits[0] <= ticks) & (ticks <= limits[1])]
        if len(ticks) <= _MOST_TICKS:
            break
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)


def axis_limits(points: Floats, *bands: Floats, outsize: float = _OUTSIZE) -> tuple[float, float]:
    """The lower and upper limits of an axis that shows the points and intervals, with a margin.

    ``points`` are values that must be in view. Each band is one kind of interval, such as
    simultaneous or pointwise, with a row of two ends for each estimate. An interval that is over
    ``outsize`` times as long as the median one in the last (narrowest) band is left to run off the
    axis, since it would shrink the others to dots. Infinite ends are ignored.
    """
    inner_lengths = np.diff(bands[-1]).ravel()
    finite = np.sort(inner_lengths[np.isfinite(inner_lengths)])
    median_length = finite[(len(finite) - 1) // 2] if len(finite) else np.inf
    ends = np.vstack(bands)
    lengths = np.diff(ends).ravel()
    is_outsize = np.isfinite(lengths) & (lengths > outsize * (median_length or np.inf))
    shown = np.r_[points, ends[~is_outsize].ravel()]
    shown = shown[np.isfinite(shown)]
    margin = _MARGIN * (np.ptp(shown) or 1)
    return shown.min() - margin, shown.max() + margin


def draw_intervals(
    ax: "Axes",
    places: Floats,
    ends: Floats,
    limits: tuple[float, float],
    *,
    upright: bool = False,
    **style: Any,
) -> None:
    """Draw a line for each interval, with an arrowhead where it passes the axis's ``limits``.

    ``ends`` has a row of lower and upper ends for each interval, and ``places`` gives their
    positions on the other axis. The lines are horizontal unless ``upright``. ``style`` goes to
    matplotlib, and must include ``color``.
    """
    (ax.vlines if upright else ax.hlines)(places, *np.clip(ends, *limits).T, **style)
    cut_off = [ends[:, 0] < limits[0], ends[:, 1] > limits[1]]
    for rows, edge, arrow in zip(cut_off, limits, "v^" if upright else "<>", strict=True):
        if rows.any():
            edges = np.full(rows.sum(), edge)
            points = [places[rows], edges] if upright else [edges, places[rows]]
            ax.plot(*points, arrow, color=style["color"], clip_on=False)
