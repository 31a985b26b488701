"""A journal's forest plot, which is a table with the intervals drawn in one of its columns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from te_match.matching.specification import ARM_NAMES
from te_match.report.figures import axes, wrapped
from te_match.report.intervals import plot_estimates
from te_match.report.methods.words import level_label, rounding
from te_match.report.tables import confidence, format_pvalue
from te_match.report.variable_labels import Labels
from te_match.results.fits import FitSet
from te_match.results.study import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the type, the usual width of one of its characters, and the gap between columns.
_FONT_SIZE = 9
_CHARACTER = 5.6
_GAP = 12
_INTERVALS_INCHES = 2.8
_ROW_INCHES = 0.25


class Section(NamedTuple):
    """The overall estimate, or one variable's levels."""

    fits: FitSet
    equality_pvalue: float


def plot_forest(
    sections: Sequence[Section],
    ratio_name: str | None,
    ax: "Axes | None",
    alpha: float,
    simultaneous: bool,
    labels: Labels,
    style: Mapping[str, Any],
) -> "Axes":
    """With a ``ratio_name``, the estimates are the logs of that ratio."""
    names = ["Overall"]
    places = [0]
    pvalues = {}
    for fits, pvalue in sections[1:]:
        variable = str(fits.first.index.name)
        pvalues[len(names)] = format_pvalue(pvalue)
        names.append(labels.of_factor(variable))
        places += range(len(names), len(names) + len(fits.values))
        names += [f"   {level_label(variable, level, labels)}" for level in fits.first.index]
    values = np.concatenate([fits.values for fits, _ in sections])
    ends = np.vstack([fits.intervals(alpha) for fits, _ in sections])
    bands = {f"{confidence(alpha)} interval": ends}
    if simultaneous:
        wider = np.vstack([fits.intervals(alpha, simultaneous=True) for fits, _ in sections])
        bands = {"Simultaneous within the variable": wider} | bands
    by_row = [own for fits, _ in sections for own in fits.by_label]
    left = {
        heading: dict(zip(places, cells, strict=True))
        for heading, cells in _arm_columns(by_row, labels).items()
    }
    quantity = (ratio_name or "effect").capitalize()
    texts = _estimate_texts(values, ends, is_ratio=ratio_name is not None)
    right = {
        f"{quantity}\n({confidence(alpha)} CI)": dict(zip(places, texts, strict=True)),
        "p for equal\neffects": pvalues,
    }
    names_width = _width(names) + _GAP
    columns = [
        _width([heading, *cells.values()]) + _GAP for heading, cells in (left | right).items()
    ]
    inches = _INTERVALS_INCHES + (names_width + sum(columns)) / 72
    ax = axes(ax, 1.5 + _ROW_INCHES * len(names), inches)
    nulls = sections[0].fits.nulls
    plot_estimates(
        ax,
        np.array(places, dtype=np.float64),
        values,
        bands,
        nulls,
        as_ratios=bool(ratio_name),
        **style,
    )
    left_width = sum(columns[: len(left)])
    _write_names(ax, names, names_width + left_width)
    _write_columns(ax, left, columns[: len(left)], 0, -left_width)
    _write_columns(ax, right, columns[len(left) :], 1, 0)
    fit = by_row[0][0]
    statistic = fit.study.statistic
    name = statistic.labelled_name(fit.estimate, labels)
    difference = f"{name[0].upper()}{name[1:]}: {statistic.subject(labels)}"
    ax.set_xlabel(wrapped(quantity if ratio_name else difference), fontsize=_FONT_SIZE)
    _write_caption(ax, sections)
    if simultaneous or style["label"]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="x-small")
    return ax


def _arm_columns(by_row: Sequence[Sequence[Fit]], labels: Labels) -> dict[str, list[str]]:
    """Each arm's matched units and their events, on average over any imputations."""
    counts = np.array([np.mean(list(map(_counts, fits, by_row[0])), axis=0) for fits in by_row])
    columns = {}
    for name, (units, events) in zip(ARM_NAMES.values(), counts.transpose(1, 2, 0), strict=True):
        arm = labels.of_factor(name)
        arm = arm.capitalize() if arm == name else arm
        if np.isnan(events).any():
            columns[f"{arm}\nunits"] = [f"{number:,.0f}" for number in units]
        else:
            pairs = zip(events, units, strict=True)
            columns[f"{arm}\nevents/units"] = [f"{seen:,.0f}/{size:,.0f}" for seen, size in pairs]
    return columns


def _counts(fit: Fit, whole: Fit) -> list[tuple[float, float]]:
    """The events are those that count in the ``whole``, so that the levels add up to it."""
    sample = fit.estimate.sample
    used = sample.counts * (fit.estimate.design.among(fit.rows).unit_weights > 0)
    events = whole.study.statistic.event_counts(whole.estimate.outcome)
    in_arms = [used * (sample.treated == arm) for arm in ARM_NAMES]
    return [(own.sum(), np.nan if events is None else own @ events) for own in in_arms]


def _write_caption(ax: "Axes", sections: Sequence[Section]) -> None:
    """Say why the counts may not add up, or may not reproduce the estimates."""
    [wholes] = sections[0].fits.by_label
    sentences = ["The counts are of matched units, without their weights."]
    if len(wholes) > 1:
        sentences.append("They are rounded means over the imputations.")
    for fits, _ in sections[1:]:
        levels = np.sum([_counts(fit, wholes[0]) for fit in fits.first.fits], axis=0)
        if (levels > np.array(_counts(wholes[0], wholes[0]))).any():
            sentences.append("A match counts in every level that it serves.")
    ax.annotate(
        "\n".join(dict.fromkeys(sentences)),
        (0.5, 0),
        (0, -5),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=_FONT_SIZE - 2,
    )


def _estimate_texts(values: np.ndarray, ends: np.ndarray, *, is_ratio: bool) -> list[str]:
    figures = np.c_[values, ends]
    number = rounding([*(2 * np.diff(ends).ravel()), *values])
    if is_ratio:
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
        number = rounding([1])
    texts = []
    for value, lower, upper in figures:
        interval = "" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})"
        texts.append("not estimable" if np.isnan(value) else number(value) + interval)
    return [text.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}") for text in texts]


def _width(texts: Sequence[str]) -> float:
    return _CHARACTER * max(len(line) for text in texts for line in text.split("\n"))


def _write_names(ax: "Axes", names: Sequence[str], distance: float) -> None:
    ax.set_yticks(range(len(names)), [name.replace("$", r"\$") for name in names], ha="left")
    ax.tick_params(labelsize=_FONT_SIZE)
    ax.tick_params(axis="y", length=0, pad=distance)
    for name, tick in zip(names, ax.get_yticklabels(), strict=True):
        tick.set_fontweight("normal" if name.startswith(" ") else "bold")
    ax.set_ylim(len(names) - 0.4, -0.7)
    ax.spines[["left", "top", "right"]].set_visible(False)


def _write_columns(
    ax: "Axes",
    columns: Mapping[str, Mapping[int, str]],
    widths: Sequence[float],
    side: int,
    start: float,
) -> None:
    """Beside the axes, from ``start`` points to the right of their left (0) or right (1) edge."""
    middles = start + np.cumsum(widths) - np.array(widths) / 2
    for (heading, cells), middle in zip(columns.items(), middles, strict=True):
        for place, text in [(-1.5, heading), *cells.items()]:
            ax.annotate(
                text.replace("$", r"\$"),
                (side, place),
                (middle, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=_FONT_SIZE,
                fontweight="bold" if place < 0 else "normal",
                annotation_clip=False,
            )
