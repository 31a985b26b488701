"""The numbers in a table of outcomes: each arm's counts and figure, and their contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from te_match.analyses.contrasts import contrast_distributions
from te_match.common.arrays import Bools, Floats, dot
from te_match.common.notes import Note, across_imputations
from te_match.common.words import capitalised
from te_match.exceptions import NotApplicableError
from te_match.inference.rubin import pooled_distribution
from te_match.matching.specification import ARM_NAMES
from te_match.report.variable_labels import Labels
from te_match.results.effects import Effects
from te_match.results.internals import fits_of
from te_match.results.paper_columns import Column, Entry, matching_column
from te_match.results.result import Result
from te_match.results.statistic import RATIO, Measure
from te_match.results.study import Fit


class Interval(NamedTuple):
    """An estimate with its confidence limits. Any that cannot be found is NaN."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


class Row(NamedTuple):
    """One estimate's numbers. Each array has the treated arm's, and then the controls'."""

    # Its row in `te_match.table`, which has its name and its doubts.
    entry: Entry
    # Its fit in each imputation.
    fits: tuple[Fit, ...]
    measure: Measure
    # Without weights, and averaged over any imputations. NaN if the measure has none.
    units: Floats
    events: Floats
    exposure: Floats
    # These two are None for a statistic that compares the arms directly, as a hazard ratio does.
    figures: Floats | None = None
    difference: Interval | None = None
    # None if a ratio has no meaning.
    ratio: Interval | None = None


@dataclass(frozen=True)
class RatioWithoutInterval(Note):
    """The method of inference gives an interval for the difference alone."""

    qualifies = True
    finding = "The method of inference gives no interval for the ratio."
    for_paper = finding


def rows_of(result: Result[Any], labels: Labels, alpha: float) -> tuple[list[Row], Column]:
    """A row for each estimate of a result, and the column that `te_match.table` would give it.

    The column has the doubts and the remarks for the table's notes, with any that the ratios add.
    ``labels`` has the user's words, and ``alpha`` is the intervals' significance level.
    """
    column = matching_column(result, labels, alpha)
    fits = fits_of(result)
    rows = [
        _row(entry, imputations, labels, alpha)
        for entry, imputations in zip(column.entries, fits.by_label, strict=True)
    ]
    entries = [row.entry for row in rows]
    if len(rows) > 1 and not isinstance(result, Effects):
        # A survival analysis's rows in `table` are named for the differences alone.
        entries = [
            entry if entry.ratio else entry._replace(row=capitalised(name))
            for entry, name in zip(entries, fits.first.row_names(labels), strict=True)
        ]
        rows = [row._replace(entry=entry) for row, entry in zip(rows, entries, strict=True)]
    doubts = [note for entry in entries for note in entry.doubts if note not in column.doubts]
    qualifiers = [note for entry in entries for note in entry.qualifiers]
    return rows, column._replace(
        entries=entries,
        doubts=(*column.doubts, *doubts),
        remarks=(*column.remarks, *(note for note in qualifiers if note not in column.remarks)),
    )


def own_weights(fit: Fit) -> Floats:
    """Each row's weight in a fit. For a subgroup, only its members and their matches have any."""
    design = fit.estimate.design
    if fit.members is None:
        return design.unit_weights
    return fit.members * design.w + design.usage_by(fit.members)


def _row(entry: Entry, fits: tuple[Fit, ...], labels: Labels, alpha: float) -> Row:
    """The numbers of one estimate, from its ``entry`` in a table and its fit in each imputation."""
    measures = [fit.study.statistic.measure(fit.estimate, labels) for fit in fits]
    # An imputed 0/1 outcome may have other values in some frames, and is then a mean in all.
    measure = next((each for each in measures if not each.is_share), measures[0])
    counts = [_counts(fit, each) for fit, each in zip(fits, measures, strict=True)]
    units, events, exposure = np.mean(counts, axis=0)
    row = Row(entry, fits, measure, units, events, exposure)
    estimate = Interval(entry.value, *entry.ends)
    if entry.ratio:
        with np.errstate(over="ignore"):
            return row._replace(ratio=Interval(*np.exp(estimate)))
    if np.isnan(entry.value):
        return row._replace(figures=np.full(2, np.nan), difference=estimate)
    figures = np.mean([fit.arm_figures for fit in fits], axis=0)
    row = row._replace(figures=figures, difference=estimate)
    if not all(each.has_ratio for each in measures):
        return row
    ratio, notes = _ratio(fits, alpha)
    known = {note.kind for note in entry.doubts}
    entry = entry._replace(
        doubts=(*entry.doubts, *(n for n in notes if n.warning and n.kind not in known)),
        qualifiers=(*entry.qualifiers, *(n for n in notes if n.qualifies and not n.warning)),
    )
    return row._replace(entry=entry, ratio=ratio)


def _counts(fit: Fit, measure: Measure) -> list[list[float]]:
    """The units, the events and the exposure in each arm of a fit, without weights."""
    sample = fit.estimate.sample
    in_arms = [(own_weights(fit) > 0) & (sample.treated == arm) for arm in ARM_NAMES]

    def total(values: Floats | None, rows: Bools) -> float:
        if values is None:
            return np.nan
        # A person of a cohort may have several rows in an arm, but has at most one event.
        if sample.spells is not None:
            return sample.n_units_in(rows & (values > 0))
        return dot(sample.counts * rows, values)

    return [
        [total(values, rows) for rows in in_arms]
        for values in (np.ones(len(sample)), measure.events, measure.exposure)
    ]


def _ratio(fits: Sequence[Fit], alpha: float) -> tuple[Interval, list[Note]]:
    """The ratio of the arms' figures as ``contrasts()`` has it, and the notes that doubt it.

    It is NaN unless both figures are positive in every imputation. It has no limits if the method
    of inference gives no influence terms, or no standard error.
    """
    if any(min(fit.arm_figures) <= fit.own_estimate.rounding for fit in fits):
        return Interval(np.nan), []
    try:
        found = [contrast_distributions(fit, {"ratio": RATIO}) for fit in fits]
    except NotApplicableError:
        treated, control = np.log([fit.arm_figures for fit in fits]).mean(axis=0)
        value = np.exp(treated - control)
        has_interval = all(fit.has_interval for fit in fits)
        return Interval(value), [RatioWithoutInterval()] if has_interval else []
    log_ratio = pooled_distribution([rows["ratio"] for rows, _ in found])
    ends = log_ratio.interval(alpha, fits[0].found.alternative)
    with np.errstate(over="ignore"):
        ratio = Interval(*np.exp([log_ratio.center, *ends]))
    return ratio, across_imputations([notes for _, notes in found])
