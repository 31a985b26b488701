"""A journal's forest plot, which is a table with the intervals drawn in one of its columns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from te_match.analyses.subgroups.notes import LevelFit
from te_match.common.notes import Note
from te_match.common.words import capitalised
from te_match.matching.specification import ARM_NAMES, ARM_NOUNS
from te_match.report.clusters import row_noun, shared_clusters
from te_match.report.figures import axes, literal, mark_doubts, wrapped, write_beneath
from te_match.report.grid import MARKS
from te_match.report.intervals import plot_estimates
from te_match.report.marks import footnote, marks_of, paper_text
from te_match.report.methods.words import level_label, level_name, rounding
from te_match.report.tables import confidence, format_pvalue
from te_match.report.variable_labels import Labels
from te_match.results.fits import FitSet
from te_match.results.row_doubts import doubts_by_row, qualifiers_by_row
from te_match.results.study import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the type, the usual width of one of its characters, and the gap between columns.
_FONT_SIZE = 9
_CHARACTER = 5.6
_GAP = 12
_INTERVALS_INCHES = 2.8
_ROW_INCHES = 0.25
# A table's marks and two more. After these they are doubled, as printers do.
_MARKS = f"{MARKS}\N{PILCROW SIGN}#"


class Section(NamedTuple):
    """The overall estimate, or one variable's levels."""

    fits: FitSet
    equality_pvalue: float


class _Row(NamedTuple):
    """A line of the figure that has an estimate."""

    # Its number from the top, among all the lines.
    place: int
    # How a footnote refers to it.
    name: str
    # One for each imputation.
    fits: Sequence[Fit]
    doubts: Sequence[Note]


def plot_forest(
    sections: Sequence[Section],
    notes: Sequence[Note],
    ratio_name: str | None,
    ax: "Axes | None",
    alpha: float,
    simultaneous: bool,
    labels: Labels,
    style: Mapping[str, Any],
) -> "Axes":
    """Draw the overall estimate and then each variable's levels, and return the axes.

    ``notes`` are those of the whole result. With a ``ratio_name``, the estimates are the logs of
    that ratio.
    """
    names, rows, pvalues = _lines(sections, labels)
    places = [row.place for row in rows]
    values = np.concatenate([fits.values for fits, _ in sections])
    ends = np.vstack([fits.intervals(alpha) for fits, _ in sections])
    bands = {f"{confidence(alpha)} interval": ends}
    if simultaneous:
        wider = np.vstack([fits.intervals(alpha, simultaneous=True) for fits, _ in sections])
        bands = {"Simultaneous within the variable": wider} | bands
    marks = _marks(rows)
    left = {
        heading: dict(zip(places, cells, strict=True))
        for heading, cells in _count_columns(rows, labels).items()
    }
    quantity = (ratio_name or "effect").capitalize()
    texts = _estimate_texts(values, ends, is_ratio=ratio_name is not None)
    right = {f"{quantity}\n({confidence(alpha)} CI)": dict(zip(places, texts, strict=True))}
    if marks:
        right["Notes"] = {row.place: " ".join(marks_of(row.doubts, marks)) for row in rows}
    if sections[0].fits.first.has_covariance:
        right["p for equal\neffects"] = pvalues
    names_width = _width(names) + _GAP
    columns = [
        _width([heading, *cells.values()]) + _GAP for heading, cells in (left | right).items()
    ]
    inches = _INTERVALS_INCHES + (names_width + sum(columns)) / 72
    ax = axes(ax, 1.2 + _ROW_INCHES * len(names), inches)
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
    _write_names(ax, names, [0, *pvalues], names_width + left_width)
    _write_columns(ax, left, columns[: len(left)], 0, -left_width)
    _write_columns(ax, right, columns[len(left) :], 1, 0)
    fit = rows[0].fits[0]
    statistic = fit.study.statistic
    name = capitalised(statistic.labelled_name(fit.estimate, labels))
    difference = f"{name}: {statistic.subject(labels)}"
    ax.set_xlabel(wrapped(quantity if ratio_name else difference), fontsize=_FONT_SIZE)
    write_beneath(ax, [_caption(sections, labels)])
    general = _unmarked([*rows[0].doubts, *notes], marks)
    write_beneath(ax, [paper_text(note) for note in general if note.qualifies and not note.warning])
    mark_doubts(ax, general, style["label"])
    write_beneath(ax, _footnotes(rows, marks))
    if simultaneous or style["label"]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="x-small")
    return ax


def _lines(
    sections: Sequence[Section], labels: Labels
) -> tuple[list[str], list[_Row], dict[int, str]]:
    """The name of every line, the lines with estimates, and each variable's p-value by its line."""
    whole = sections[0].fits
    names = ["Overall"]
    rows = [_Row(0, "the overall estimate", whole.by_label[0], _footnoted(whole)[0])]
    pvalues = {}
    for fits, pvalue in sections[1:]:
        variable = str(fits.first.index.name)
        pvalues[len(names)] = format_pvalue(pvalue)
        names.append(labels.of_factor(variable))
        levels = zip(fits.first.index, fits.by_label, _footnoted(fits), strict=True)
        for level, own, doubts in levels:
            rows.append(_Row(len(names), level_name(variable, level, labels), own, doubts))
            names.append(f"   {level_label(variable, level, labels)}")
    return names, rows, pvalues


def _footnoted(fits: FitSet) -> list[tuple[Note, ...]]:
    """For each estimate, the notes that a paper's table would have."""
    pairs = zip(doubts_by_row(fits), qualifiers_by_row(fits), strict=True)
    return [doubts + qualifiers for doubts, qualifiers in pairs]


def _marks(rows: Sequence[_Row]) -> dict[object, str]:
    """A mark for each kind of doubt that some rows have and others do not."""
    by_row = [{note.kind for note in row.doubts} for row in rows]
    kinds = dict.fromkeys(note.kind for row in rows for note in row.doubts)
    marks: dict[object, str] = {}
    for kind in kinds:
        if not all(kind in own for own in by_row):
            n_rounds, position = divmod(len(marks), len(_MARKS))
            marks[kind] = _MARKS[position] * (n_rounds + 1)
    return marks


def _unmarked(notes: Sequence[Note], marks: Mapping[object, str]) -> list[Note]:
    """The first note of each kind that has no mark. It concerns the whole figure."""
    first: dict[object, Note] = {}
    for note in notes:
        if (note.warning or note.qualifies) and note.kind not in marks:
            first.setdefault(note.kind, note)
    return list(first.values())


def _footnotes(rows: Sequence[_Row], marks: Mapping[object, str]) -> list[str]:
    placed = [(row.name, note) for row in rows for note in row.doubts]
    return [
        f"{mark} {footnote([(name, note) for name, note in placed if note.kind == kind])}"
        for kind, mark in marks.items()
    ]


def _count_columns(rows: Sequence[_Row], labels: Labels) -> dict[str, list[str]]:
    """Each arm's matched units and their events, on average over any imputations."""
    wholes = rows[0].fits
    counts = np.array([np.mean(list(map(_counts, row.fits, wholes)), axis=0) for row in rows])
    noun = _counted_noun(wholes[0])
    columns = {}
    for name, (units, events) in zip(ARM_NAMES.values(), counts.transpose(1, 2, 0), strict=True):
        arm = labels.of_factor(name)
        arm = arm.capitalize() if arm == name else arm
        if np.isnan(events).any():
            columns[f"{arm}\n{noun}s"] = [f"{number:,.0f}" for number in units]
        else:
            pairs = zip(events, units, strict=True)
            columns[f"{arm}\nevents/{noun}s"] = [f"{seen:,.0f}/{size:,.0f}" for seen, size in pairs]
    outside = [np.mean([_n_outside(fit) for fit in row.fits]) for row in rows[1:]]
    if any(outside):
        columns["Matches from\nother levels"] = ["", *(f"{number:,.0f}" for number in outside)]
    return columns


def _n_outside(fit: Fit) -> float:
    return fit.n_outside if isinstance(fit, LevelFit) else 0.0


def _counted_noun(fit: Fit) -> str:
    """What is counted: units, or rows if several of those may be one person."""
    sample = fit.estimate.sample
    return "unit" if shared_clusters(sample, fit.found.clusters) is None else row_noun(sample)


def _counts(fit: Fit, whole: Fit) -> list[tuple[float, float]]:
    """The events are those that count in the ``whole``, so that the levels add up to it."""
    sample = fit.estimate.sample
    used = sample.counts * (fit.estimate.design.among(fit.rows).unit_weights > 0)
    events = whole.study.statistic.event_counts(whole.estimate.outcome)
    in_arms = [used * (sample.treated == arm) for arm in ARM_NAMES]
    return [(own.sum(), np.nan if events is None else own @ events) for own in in_arms]


def _caption(sections: Sequence[Section], labels: Labels) -> str:
    """Whom the counts count, and why they may not add up or reproduce the estimates."""
    [wholes] = sections[0].fits.by_label
    whole = wholes[0]
    noun = _counted_noun(whole)
    sentences = [f"The counts are of matched {noun}s, without their weights."]
    if clusters := shared_clusters(whole.estimate.sample, whole.found.clusters):
        sentences.append(f"A cluster ({labels.of_factor(clusters.name)}) may have several {noun}s.")
    sentences += whole.study.balance_remarks[:1]
    if len(wholes) > 1:
        sentences.append("The counts are rounded means over the imputations.")
    spec = whole.estimate.spec
    if len(spec.reservoir_arms) == 1:
        matches = f"the {ARM_NOUNS[spec.reservoir_arms[0]]}s matched to them"
    else:
        matches = "their matches"
    sentences.append(f"A level counts its own {spec.focal_noun}s and {matches}.")
    for fits, _ in sections[1:]:
        levels = np.sum([_counts(fit, whole) for fit in fits.first.fits], axis=0)
        if (levels > np.array(_counts(whole, whole))).any():
            sentences.append("A match counts in every level that it serves.")
    return " ".join(dict.fromkeys(sentences))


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


def _write_names(
    ax: "Axes", names: Sequence[str], headings: Sequence[int], distance: float
) -> None:
    """Write the lines' names ``distance`` points left of the axes, in bold at the ``headings``."""
    ax.set_yticks(range(len(names)), list(map(literal, names)), ha="left")
    ax.tick_params(labelsize=_FONT_SIZE)
    ax.tick_params(axis="y", length=0, pad=distance)
    for place, tick in enumerate(ax.get_yticklabels()):
        tick.set_fontweight("bold" if place in headings else "normal")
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
                literal(text),
                (side, place),
                (middle, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                ha="center",
                va="center_baseline" if place >= 0 else "center",
                fontsize=_FONT_SIZE,
                fontweight="bold" if place < 0 else "normal",
                annotation_clip=False,
            )
