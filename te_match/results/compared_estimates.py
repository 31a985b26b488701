"""Several inference methods side by side, for a result that has several estimates.

The whole analysis is repeated by each method, so its rows are those that a fit by it would give.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.checks import check_fraction, label_text
from te_match.common.notes import Note
from te_match.exceptions import LimitError, NotApplicableError
from te_match.inference.base import Findings, Method, Refusal, with_remarks
from te_match.inference.comparison import RANKED, Candidates, Comparison, Row
from te_match.inference.following import for_several, is_test
from te_match.inference.registry import Methods, build_methods
from te_match.matching.balance import FewEffectiveMatches, PoorBalance
from te_match.report import tables
from te_match.report.grid import Grid
from te_match.results import comparison
from te_match.results.fits import FitSet, MethodFor
from te_match.results.row_doubts import NoteOnSomeFits, inference_notes_by_row

# A subgroup has these among its method's notes, but they say nothing of which method to report.
_ABOUT_THE_DESIGN = (PoorBalance, FewEffectiveMatches, NoteOnSomeFits)


@dataclass(frozen=True)
class OnEveryRow(Note):
    """One method of a comparison has these notes for every estimate."""

    method: str
    notes: tuple[Note, ...]

    @property
    def finding(self) -> str:
        short_labels = "; ".join(dict.fromkeys(note.short_label for note in self.notes))
        return f"{self.method}, for every estimate: {short_labels}."


@dataclass(frozen=True, eq=False)
class ComparedEstimates:
    """Each method's findings for each estimate of a result."""

    fits: FitSet
    alpha: float
    # The methods and the one to report. Each row here stands for all the estimates.
    overall: Comparison
    # By the label of each method that applies.
    findings: Mapping[str, list[Findings]]

    def of_estimate(self, position: int) -> Comparison:
        """The comparison of the methods for the estimate at this position.

        It recommends the same method as the whole result, unless that has no p-value here.
        """
        at_position = {label: findings[position] for label, findings in self.findings.items()}
        rows = {label: at_position.get(label, row) for label, row in self.overall.rows.items()}
        recommended = self.overall.recommended
        if recommended is not None and np.isnan(at_position[recommended].pvalue):
            recommended = None
        return replace(self.overall, rows=rows, recommended=recommended)

    def frame(self) -> pd.DataFrame:
        """The frame that ``compare()`` returns, with a row for each estimate and method.

        Its index has the levels of the estimates' labels and then the method. The advice on which
        to report is in ``attrs["advice"]``.
        """
        frames = [
            comparison.comparison_frame(value, self.of_estimate(position), self.alpha)
            for position, value in enumerate(self.fits.values)
        ]
        frame = pd.concat(frames)
        labels = self.fits.first.index.repeat(len(self.overall.rows))
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        frame.index = pd.MultiIndex.from_arrays([*levels, frame.index])
        frame.attrs["advice"] = self.overall.advice
        return frame

    def grid(self, labels: pd.Index, *, for_analyst: bool) -> Grid:
        """The summary's table of standard errors, p-values and intervals by estimate and method.

        ``labels`` name the estimates, and each estimate has a row for each method that applies. The
        methods are named as in a call to ``fit()`` if the table is ``for_analyst``, and otherwise
        in words, for a paper. A last column has a few words for each note. A note that a method has
        for every estimate is left out of that column, since it is printed once below the table.
        """
        fits = self.fits
        formats = tables.number_formats(fits.values, fits.std_errors, fits.intervals(self.alpha))
        shown = list(self._shown)
        has_one_null = len({(row.null, row.alternative) for row in self._shown.values()}) == 1
        said_below = {
            method: {note.kind for note in self._on_every_row(method)} for method in shown
        }
        names = []
        rows = []
        row_formats = []
        columns: dict[str, list[str]] = {"method": []}
        remarks = []
        for position, estimate_label in enumerate(labels):
            for method in shown:
                row = self.findings[method][position]
                names.append(label_text(estimate_label) if method == shown[0] else "")
                rows.append(row)
                row_formats.append(formats[position])
                columns["method"].append(method if for_analyst else self._name_for_paper(method))
                short_labels = [] if has_one_null else [f"null {row.null:g}, {row.alternative}"]
                short_labels += [
                    note.short_label
                    for note in row.remarks
                    if note.short_label and note.kind not in said_below[method]
                ]
                remarks.append("; ".join(dict.fromkeys(short_labels)))
        values = np.repeat(fits.values, len(shown))
        ends = np.array([row.interval(self.alpha) for row in rows])
        columns |= tables.coefficient_columns(values, rows, ends, self.alpha, row_formats)
        del columns["coef"]  # no method changes the estimates, which the first table gives
        align = "wlrrrr"
        if any(remarks):
            columns["note"] = remarks
            align += "w"
        corner = ", ".join(
            str(estimate_label) for estimate_label in labels.names if estimate_label is not None
        )
        return tables.labelled_grid(pd.Index(names, name=corner), columns, align)

    def grids(self, labels: pd.Index, *, for_analyst: bool) -> list[Grid]:
        """The table, unless no method applies."""
        return [self.grid(labels, for_analyst=for_analyst)] if self._shown else []

    def notes(self) -> list[Note]:
        """What stands beneath the table: the advice, each method's doubts, and the refusals."""
        overall = self.overall.without_set_aside()
        notes: list[Note] = [comparison.Recommendation(overall)]
        for label in self._shown:
            if common := self._on_every_row(label):
                notes.append(OnEveryRow(self._name_for_paper(label), common))
        return [*notes, *comparison.refusal_notes(overall)]

    @property
    def _shown(self) -> dict[str, Findings]:
        """The methods that have rows in the table, by label: they apply and are not set aside."""
        return self.overall.without_set_aside().found

    def _name_for_paper(self, label: str) -> str:
        """The method's name in words, unless the user gave it a label."""
        row = self._shown[label]
        return row.label if label == row.name else label

    def _on_every_row(self, label: str) -> tuple[Note, ...]:
        """The notes that the method with this label has for every estimate.

        Notes count as the same if they share their kind and short label, whatever their figures.
        Those of the first estimate are returned.
        """
        first, *others = self.findings[label]
        kinds = [{(note.kind, note.short_label) for note in row.remarks} for row in others]
        return tuple(
            note
            for note in first.remarks
            if note.short_label
            and all((note.kind, note.short_label) in of_estimate for of_estimate in kinds)
        )


def compare_estimates(
    fits: FitSet, methods: Methods, alpha: float, options: Mapping[str, Any]
) -> ComparedEstimates:
    """Several methods of inference applied to every estimate of a result, and the one to report.

    ``methods`` and ``options`` are as the user gave them to ``compare()``: "main" is the
    recommended method and the best of each family, and "all" is every method, with those that allow
    for any clusters first. ``alpha`` is the significance level. The same methods serve all the
    estimates, and each is run only if the comparison needs it.
    """
    check_fraction("alpha", alpha)
    keyword = methods if isinstance(methods, str) else None
    if keyword == "main":
        methods = RANKED
    elif isinstance(methods, Iterator):
        methods = list(methods)  # it is read once for each fitted method

    # A method that is given by name inherits the fitted method's null and options. Those may differ
    # between joined results, so the methods are built afresh for each fitted method.
    @cache
    def built_for(fitted: Method) -> list[Method]:
        return [for_several(method) for method in build_methods(methods, options, fitted).values()]

    fitted = fits.findings[0]
    labels = list(build_methods(methods, options, fitted.method))
    # For each label, the function from a fitted method to the method that replaces it.
    choosers: dict[str, MethodFor] = {
        label: lambda method, number=number: built_for(method)[number]  # type: ignore[misc]
        for number, label in enumerate(labels)
    }
    # Whether there are units enough for a method is judged by the estimate that has the fewest.
    matched = [fit for fit in fits.first.fits if fit.n_matched]
    smallest = min(matched, key=lambda fit: (np.isnan(fit.found.pvalue), fit.n_matched))
    candidates = _CandidatesForSeveral(
        smallest.own_estimate,
        dict(zip(labels, built_for(fitted.method), strict=True)),
        alpha,
        fitted,
        fits=fits,
        choosers=choosers,
    )
    if keyword == "main":
        overall = candidates.compare_families()
    elif keyword == "all":
        overall = candidates.compare_with_clusters_first()
    else:
        overall = candidates.compare_each()
    findings = {label: candidates.findings[label] for label in overall.found}
    return ComparedEstimates(fits, alpha, overall, findings)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CandidatesForSeveral(Candidates):
    """Labelled methods, each of which is judged by its doubts about any of the estimates."""

    fits: FitSet
    # By each method's label, the function that gives it in place of a fitted method.
    choosers: Mapping[str, MethodFor]
    # For each estimate, by the label of each method that has been run and applies.
    findings: dict[str, list[Findings]] = field(default_factory=dict)

    def _row(self, label: str) -> Row:
        """One method's findings, summed up over the estimates, or the error by which it refuses.

        The method is run the first time that its ``label`` is asked for.
        """
        if label not in self._rows:
            try:
                self.findings[label] = self._findings_by(label)
                self._rows[label] = _representative(self.findings[label], self.alpha)
            except (NotApplicableError, LimitError) as refusal:
                self._rows[label] = refusal.with_traceback(None)
        return self._rows[label]

    def _findings_by(self, label: str) -> list[Findings]:
        """Each estimate's findings after the whole analysis is repeated by the labelled method.

        The findings are pooled over any imputations, and carry the method's notes. A method without
        standard errors is refused for a pooled result, since Rubin's rules need them.
        """
        method = self.methods[label]
        refusal = Refusal(method.name, comparison.CANNOT_BE_POOLED)
        if self.fits.is_pooled and is_test(method):
            raise refusal
        fits = FitSet(
            tuple(
                imputation.by_method(self.choosers[label]) for imputation in self.fits.imputations
            )
        )
        if fits.is_pooled and np.isnan(fits.std_errors).all():
            raise refusal
        pairs = zip(fits.findings, inference_notes_by_row(fits), strict=True)
        return [with_remarks(replace(found, remarks=()), notes) for found, notes in pairs]


def _representative(findings: list[Findings], alpha: float) -> Findings:
    """The one record by which a method is judged, from its ``findings`` for several estimates.

    The record is that of the first estimate whose interval, at the significance level ``alpha``,
    has no finite end, so that the method can reject nothing. Failing that, it is the first
    estimate's. Estimates without a p-value are passed over if any estimate has one.

    The record's notes are replaced by one warning of each kind that any estimate has. Warnings on
    the design, such as poor balance, are left out, since they say nothing of the method.
    """
    usable = [found for found in findings if not np.isnan(found.pvalue)] or findings
    weakest = min(usable, key=lambda found: np.isfinite(found.interval(alpha)).any())
    by_kind = {
        note.kind: note
        for found in usable
        for note in found.remarks
        if note.warning and not isinstance(note, _ABOUT_THE_DESIGN)
    }
    return with_remarks(replace(weakest, remarks=()), by_kind.values())
