"""A journal's forest plot, which is a table with the intervals drawn in one of its columns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from te_match.analyses.subgroups.matches import imbalance_text, is_rematched, matched_units
from te_match.analyses.subgroups.notes import LevelFit, Rematched, RematchedFit
from te_match.common.notes import Note
from te_match.common.words import capitalised, joined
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
_CHARACTER_WIDTH = 5.6
_GAP = 12
_INTERVALS_INCHES = 2.8
_ROW_INCHES = 0.25
_POINTS_PER_INCH = 72
# A table's marks and two more. After these they are doubled, as printers do.
_MARKS = f"{MARKS}\N{PILCROW SIGN}#"


class Section(NamedTuple):
    """The overall estimate, or one variable's levels."""

    fits: FitSet
    equality_pvalue: float


class _Row(NamedTuple):
    """A line of the figure that has an estimate."""

    # Its number from the top, among all the lines.
    line: int
    # How a footnote refers to it.
    name: str
    # One for each imputation.
    fits: Sequence[Fit]
    doubts: Sequence[Note]


class _Lines(NamedTuple):
    """The figure's lines from the top: the overall estimate, then each variable and its levels."""

    # What is written at the left of every line.
    names: list[str]
    # The lines that have an estimate, the overall one first.
    rows: list[_Row]
    # Each variable's p-value for equal effects, as text, by the line of the variable's heading.
    pvalues: dict[int, str]


# Columns of text by their headings. Each has its cells by line.
_Columns = dict[str, dict[int, str]]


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
    """Draw a forest plot of the overall estimate and each variable's levels, and return the axes.

    The names and counts stand left of the intervals. The estimates as text, the footnotes' marks
    and the p-values for equal effects stand right of them, and the caption and notes beneath.

    Parameters
    ----------
    sections
        The overall estimate, and then one section for each variable.
    notes
        The notes and warnings of the whole result, from which the text beneath the plot is taken.
    ratio_name
        If given, the estimates are the logs of this ratio, and are shown as ratios.
    simultaneous
        Whether to add the intervals that cover all of a variable's levels at once.
    labels
        The user's words for variables and levels.
    style
        The "label" and "color" of the estimates.
    """
    names, rows, pvalues = _lines(sections, labels)
    row_lines = [row.line for row in rows]
    values = np.concatenate([section.fits.values for section in sections])
    ends = np.vstack([section.fits.intervals(alpha) for section in sections])
    bands = {f"{confidence(alpha)} interval": ends}
    if simultaneous:
        wider = np.vstack(
            [section.fits.intervals(alpha, simultaneous=True) for section in sections]
        )
        bands = {"Simultaneous within the variable": wider} | bands

    marks = _marks(rows)
    left = {
        heading: dict(zip(row_lines, cells, strict=True))
        for heading, cells in _count_columns(rows, labels).items()
    }
    noun = "difference" if sections[0].fits.first.fits[0].estimate.spec.is_crude else "effect"
    quantity = (ratio_name or noun).capitalize()
    texts = _estimate_texts(values, ends, is_ratio=ratio_name is not None)
    right = {f"{quantity}\n({confidence(alpha)} CI)": dict(zip(row_lines, texts, strict=True))}
    if marks:
        right["Notes"] = {row.line: " ".join(marks_of(row.doubts, marks)) for row in rows}
    if sections[0].fits.first.has_covariance:
        right[f"p for equal\n{noun}s"] = pvalues

    names_width = _width(names) + _GAP
    left_widths = _column_widths(left)
    right_widths = _column_widths(right)
    text_inches = (names_width + sum(left_widths + right_widths)) / _POINTS_PER_INCH
    ax = axes(ax, 1.2 + _ROW_INCHES * len(names), _INTERVALS_INCHES + text_inches)
    plot_estimates(
        ax,
        np.array(row_lines, dtype=np.float64),
        values,
        bands,
        sections[0].fits.nulls,
        as_ratios=bool(ratio_name),
        **style,
    )
    _write_names(ax, names, headings=[0, *pvalues], distance=names_width + sum(left_widths))
    _write_columns(ax, left, left_widths, side=0, start=-sum(left_widths))
    _write_columns(ax, right, right_widths, side=1, start=0)
    difference = _difference_name(rows[0].fits[0], labels)
    ax.set_xlabel(wrapped(quantity if ratio_name else difference), fontsize=_FONT_SIZE)
    write_beneath(ax, [_caption(sections, labels)])
    _write_notes(ax, rows, notes, marks, style["label"])
    if simultaneous or style["label"]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="x-small")
    return ax


def _lines(sections: Sequence[Section], labels: Labels) -> _Lines:
    """A forest plot's lines: the overall estimate, then each variable's heading and its levels.

    The first of the ``sections`` is the overall estimate, and each other is a variable. A heading
    has no estimate, but carries the variable's p-value for equal effects.
    """
    whole = sections[0].fits
    names = ["Overall"]
    rows = [_Row(0, "the overall estimate", whole.by_label[0], _footnoted(whole)[0])]
    pvalues = {}
    for fits, pvalue in sections[1:]:
        variable = str(fits.first.index.name)
        pvalues[len(names)] = format_pvalue(pvalue)  # len(names) is the next line's number
        names.append(labels.of_factor(variable))
        levels = zip(fits.first.index, fits.by_label, _footnoted(fits), strict=True)
        for level, imputations, doubts in levels:
            rows.append(_Row(len(names), level_name(variable, level, labels), imputations, doubts))
            names.append(f"   {level_label(variable, level, labels)}")
    return _Lines(names, rows, pvalues)


def _difference_name(fit: Fit, labels: Labels) -> str:
    """The axis label for differences: the name of the effect, and then what it is an effect on."""
    statistic = fit.study.statistic
    name = capitalised(statistic.labelled_name(fit.estimate, labels))
    return f"{name}: {statistic.subject(labels)}"


def _footnoted(fits: FitSet) -> list[tuple[Note, ...]]:
    """For each estimate, the notes that a paper's table would have."""
    pairs = zip(doubts_by_row(fits), qualifiers_by_row(fits), strict=True)
    return [_outside_caption(doubts + qualifiers) for doubts, qualifiers in pairs]


def _outside_caption(notes: Sequence[Note]) -> tuple[Note, ...]:
    """The notes, but for the one on matching again, which the caption states."""
    return tuple(note for note in notes if not isinstance(note, Rematched))


def _marks(rows: Sequence[_Row]) -> dict[object, str]:
    """A footnote's symbol for each kind of doubt that some rows have and others do not.

    A doubt that every row has gets no symbol, since it is stated once for the whole figure. The
    symbols go in order of first appearance. When they run out, each is written twice, then three
    times, and so on.
    """
    kinds_by_row = [{note.kind for note in row.doubts} for row in rows]
    kinds = dict.fromkeys(note.kind for row in rows for note in row.doubts)
    marks: dict[object, str] = {}
    for kind in kinds:
        if not all(kind in row_kinds for row_kinds in kinds_by_row):
            n_rounds, position = divmod(len(marks), len(_MARKS))
            marks[kind] = _MARKS[position] * (n_rounds + 1)
    return marks


def _unmarked(notes: Sequence[Note], marks: Mapping[object, str]) -> list[Note]:
    """The first warning or qualifying note of each kind that has no mark, and so is general."""
    first: dict[object, Note] = {}
    for note in notes:
        if (note.warning or note.qualifies) and note.kind not in marks:
            first.setdefault(note.kind, note)
    return list(first.values())


def _footnotes(rows: Sequence[_Row], marks: Mapping[object, str]) -> list[str]:
    """A footnote for each mark, which names the rows that have its kind of doubt."""
    placed = [(row.name, note) for row in rows for note in row.doubts]
    return [
        f"{mark} {footnote([(name, note) for name, note in placed if note.kind == kind])}"
        for kind, mark in marks.items()
    ]


def _count_columns(rows: Sequence[_Row], labels: Labels) -> dict[str, list[str]]:
    """A forest plot's columns of counts, by heading, with a cell of text for each of the ``rows``.

    Each arm has a column of its matched units, as "events/units" if the statistic rests on events.
    A further column counts each level's matches from other levels, if there are any. If levels were
    matched again, a last column has each row's largest imbalance. The first row is the overall
    estimate. All counts are means over any imputations.
    """
    overall_fits = rows[0].fits
    # By row, then by arm, and then units and events.
    counts = np.array([np.mean(list(map(_counts, row.fits, overall_fits)), axis=0) for row in rows])
    noun = _counted_noun(overall_fits[0])
    columns = {}
    for name, (units, events) in zip(ARM_NAMES.values(), counts.transpose(1, 2, 0), strict=True):
        arm = labels.of_factor(name)
        arm = arm.capitalize() if arm == name else arm  # the user's own label is left as it is
        if np.isnan(events).any():
            columns[f"{arm}\n{noun}s"] = [f"{number:,.0f}" for number in units]
        else:
            pairs = zip(events, units, strict=True)
            columns[f"{arm}\nevents/{noun}s"] = [f"{seen:,.0f}/{size:,.0f}" for seen, size in pairs]
    outside = [np.mean([_n_outside(fit) for fit in row.fits]) for row in rows[1:]]
    if any(outside):
        columns["Matches from\nother levels"] = ["", *(f"{number:,.0f}" for number in outside)]
    if any(isinstance(row.fits[0], RematchedFit) for row in rows):
        columns["Largest\nimbalance"] = [imbalance_text(row.fits) for row in rows]
    return columns


def _n_outside(fit: Fit) -> float:
    return fit.n_outside if isinstance(fit, LevelFit) else 0.0


def _counted_noun(fit: Fit) -> str:
    """What is counted: units, or rows if several of those may be one person."""
    sample = fit.estimate.sample
    return "unit" if shared_clusters(sample, fit.found.clusters) is None else row_noun(sample)


def _counts(fit: Fit, whole: Fit) -> list[tuple[float, float]]:
    """The numbers of matched units and of events behind a fit: the treated's, then the controls'.

    The units are unweighted. The events are NaN if the statistic rests on none. What counts as an
    event is taken from the overall fit, ``whole``, so that a subgroup's counts agree with the
    overall ones.
    """
    sample = fit.estimate.sample
    events = whole.study.statistic.event_counts(whole.estimate.outcome)
    used = matched_units(fit, events)
    in_arms = [used * (sample.treated == arm) for arm in ARM_NAMES]
    return [(units.sum(), np.nan if events is None else units @ events) for units in in_arms]


def _caption(sections: Sequence[Section], labels: Labels) -> str:
    """A forest plot's caption: what its counts are of, and why they may not add up.

    The first of the ``sections`` is the overall estimate, and each other is a variable. If a
    variable's levels count more than the overall row, some match serves several of them.
    A sentence that would be repeated is given once.
    """
    [imputations] = sections[0].fits.by_label
    whole = imputations[0]
    noun = _counted_noun(whole)
    spec = whole.estimate.spec
    units = f"{noun}s" if spec.is_crude else f"matched {noun}s"
    sentences = [f"The counts are of {units}, without their weights."]
    if clusters := shared_clusters(whole.estimate.sample, whole.found.clusters):
        sentences.append(f"A cluster ({labels.of_factor(clusters.name)}) may have several {noun}s.")
    sentences += whole.study.balance_remarks[:1]
    if len(imputations) > 1:
        sentences.append("The counts are rounded means over the imputations.")
    if spec.is_crude:
        return " ".join([*sentences, "The comparisons are crude: nothing is adjusted for."])
    if len(spec.reservoir_arms) == 1:
        matches = f"the {ARM_NOUNS[spec.reservoir_arms[0]]}s matched to them"
    else:
        matches = "their matches"
    sentences.append(f"A level counts its own {spec.focal_noun}s and {matches}.")
    rematched = []
    for fits, _ in sections[1:]:
        sum_over_levels = np.sum([_counts(fit, whole) for fit in fits.first.fits], axis=0)
        if is_rematched(fits.first):
            rematched.append(labels.of_factor(str(fits.first.index.name)))
        elif (sum_over_levels > np.array(_counts(whole, whole))).any():
            sentences.append("A match counts in every level that it serves.")
    if rematched:
        where = ", in the worst imputation" if len(imputations) > 1 else ""
        sentences += [
            f"Units were matched again within each level of {joined(rematched)}, so the levels "
            "need not add up to the overall row.",
            f"Imbalance is a covariate's absolute standardised difference after matching{where}.",
        ]
    return " ".join(dict.fromkeys(sentences))


def _estimate_texts(values: np.ndarray, ends: np.ndarray, *, is_ratio: bool) -> list[str]:
    """Each estimate and its interval as text, such as "1.20 (0.80 to 1.60)", or "not estimable".

    ``ends`` has a row of two limits for each of the ``values``. With ``is_ratio`` they are all
    logs, and are shown as ratios with two decimals. Otherwise every number has the same count of
    decimals: enough to show three digits of twice the first interval's width. If no interval has a
    finite, positive width, an estimate sets the decimals instead.
    """
    figures = np.c_[values, ends]
    written = rounding([*(2 * np.diff(ends).ravel()), *values])
    if is_ratio:
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
        written = rounding([1])
    texts = []
    for value, lower, upper in figures:
        interval = "" if np.isnan(lower) else f" ({written(lower)} to {written(upper)})"
        texts.append("not estimable" if np.isnan(value) else written(value) + interval)
    return [text.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}") for text in texts]


def _width(texts: Sequence[str]) -> float:
    """About how many points wide the longest line of these texts is."""
    return _CHARACTER_WIDTH * max(len(line) for text in texts for line in text.split("\n"))


def _column_widths(columns: _Columns) -> list[float]:
    """Each column's width in points, with the gap that separates it from the next."""
    return [_width([heading, *cells.values()]) + _GAP for heading, cells in columns.items()]


def _write_names(
    ax: "Axes", names: Sequence[str], headings: Sequence[int], distance: float
) -> None:
    """Write a name for each line of a forest plot, from the top down, as the y axis's labels.

    They start ``distance`` points left of the axes, and are bold on the lines that ``headings``
    lists. The ticks and three sides of the frame are hidden, so that the figure reads as a table.
    """
    ax.set_yticks(range(len(names)), list(map(literal, names)), ha="left")
    ax.tick_params(labelsize=_FONT_SIZE)
    ax.tick_params(axis="y", length=0, pad=distance)
    for line, tick in enumerate(ax.get_yticklabels()):
        tick.set_fontweight("bold" if line in headings else "normal")
    ax.set_ylim(len(names) - 0.4, -0.7)
    ax.spines[["left", "top", "right"]].set_visible(False)


def _write_columns(
    ax: "Axes",
    columns: _Columns,
    widths: Sequence[float],
    side: int,
    start: float,
) -> None:
    """Write columns of centred text beside the axes, each under a bold heading.

    Parameters
    ----------
    columns
        By heading, the text for each line. A line's number is its y coordinate, from 0 at the top.
    widths
        Each column's width in points.
    side
        The edge of the axes to measure from: 0 for the left, and 1 for the right.
    start
        How many points right of that edge the first column begins.
    """
    middles = start + np.cumsum(widths) - np.array(widths) / 2
    for (heading, cells), middle in zip(columns.items(), middles, strict=True):
        for line, text in [(-1.5, heading), *cells.items()]:
            ax.annotate(
                literal(text),
                (side, line),
                (middle, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                ha="center",
                va="center_baseline" if line >= 0 else "center",
                fontsize=_FONT_SIZE,
                fontweight="bold" if line < 0 else "normal",
                annotation_clip=False,
            )


def _write_notes(
    ax: "Axes",
    rows: Sequence[_Row],
    notes: Sequence[Note],
    marks: Mapping[object, str],
    label: str | None,
) -> None:
    """Write beneath a forest plot the notes on the whole figure, and then the rows' footnotes.

    ``marks`` has a symbol for each kind of note that only some ``rows`` have. Any other kind of
    note, among the overall row's doubts and the result's ``notes``, applies to the whole figure.
    ``label`` is the result's name in the legend, if it has one.
    """
    general = _unmarked([*rows[0].doubts, *_outside_caption(notes)], marks)
    write_beneath(ax, [paper_text(note) for note in general if note.qualifies and not note.warning])
    mark_doubts(ax, general, label)
    write_beneath(ax, _footnotes(rows, marks))
