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
        """The comparison for the estimate at this position."""
        own = {label: findings[position] for label, findings in self.findings.items()}
        rows = {label: own.get(label, row) for label, row in self.overall.rows.items()}
        recommended = self.overall.recommended
        if recommended is not None and np.isnan(own[recommended].pvalue):
            recommended = None
        return replace(self.overall, rows=rows, recommended=recommended)

    def frame(self) -> pd.DataFrame:
        """A row for each estimate and method."""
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
        """The table, in which each estimate's label heads the rows of the methods that apply."""
        fits = self.fits
        formats = tables.number_formats(fits.values, fits.std_errors, fits.intervals(self.alpha))
        shown = list(self._shown)
        has_one_null = len({(row.null, row.alternative) for row in self._shown.values()}) == 1
        said = {label: {note.kind for note in self._on_every_row(label)} for label in shown}
        names = []
        rows = []
        row_formats = []
        columns: dict[str, list[str]] = {"method": []}
        remarks = []
        for position, name in enumerate(labels):
            for label in shown:
                row = self.findings[label][position]
                names.append(label_text(name) if label == shown[0] else "")
                rows.append(row)
                row_formats.append(formats[position])
                columns["method"].append(label if for_analyst else self._name_for_paper(label))
                short_labels = [] if has_one_null else [f"null {row.null:g}, {row.alternative}"]
                short_labels += [
                    n.short_label
                    for n in row.remarks
                    if n.short_label and n.kind not in said[label]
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
        corner = ", ".join(str(name) for name in labels.names if name is not None)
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
        return self.overall.without_set_aside().found

    def _name_for_paper(self, label: str) -> str:
        """The method's name in words, unless the user gave it a label."""
        row = self._shown[label]
        return row.label if label == row.name else label

    def _on_every_row(self, label: str) -> tuple[Note, ...]:
        """The method's notes that have the same few words for every estimate."""
        first, *others = self.findings[label]
        kinds = [{(note.kind, note.short_label) for note in row.remarks} for row in others]
        return tuple(
            note
            for note in first.remarks
            if note.short_label and all((note.kind, note.short_label) in own for own in kinds)
        )


def compare_estimates(
    fits: FitSet, methods: Methods, alpha: float, options: Mapping[str, Any]
) -> ComparedEstimates:
    """The methods that a user asked for, applied to every estimate, and which one to report."""
    check_fraction("alpha", alpha)
    keyword = methods if isinstance(methods, str) else None
    if keyword == "main":
        methods = RANKED
    elif isinstance(methods, Iterator):
        methods = list(methods)  # it is read once for each fitted method

    # Joined results may differ in the null and the options that a method's name inherits.
    @cache
    def built_for(fitted: Method) -> list[Method]:
        return [for_several(own) for own in build_methods(methods, options, fitted).values()]

    fitted = fits.findings[0]
    labels = list(build_methods(methods, options, fitted.method))
    choosers: dict[str, MethodFor] = {
        label: lambda own, number=number: built_for(own)[number]  # type: ignore[misc]
        for number, label in enumerate(labels)
    }
    # Whether there are units enough for a method is judged by the estimate that has the fewest.
    smallest = min(fits.first.fits, key=lambda fit: (np.isnan(fit.found.pvalue), fit.n_matched))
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
    choosers: Mapping[str, MethodFor]
    # For each estimate, by the label of each method that has been run and applies.
    findings: dict[str, list[Findings]] = field(default_factory=dict)

    def _row(self, label: str) -> Row:
        if label not in self._rows:
            try:
                self.findings[label] = self._findings_by(label)
                self._rows[label] = _for_all(self.findings[label], self.alpha)
            except (NotApplicableError, LimitError) as refusal:
                self._rows[label] = refusal.with_traceback(None)
        return self._rows[label]

    def _findings_by(self, label: str) -> list[Findings]:
        """Each estimate's findings, pooled over any imputations, with all its method's notes."""
        method = self.methods[label]
        refusal = Refusal(method.name, comparison.CANNOT_BE_POOLED)
        if self.fits.is_pooled and is_test(method):
            raise refusal
        fits = FitSet(tuple(own.by_method(self.choosers[label]) for own in self.fits.imputations))
        if fits.is_pooled and np.isnan(fits.std_errors).all():
            raise refusal
        pairs = zip(fits.findings, inference_notes_by_row(fits), strict=True)
        return [with_remarks(replace(found, remarks=()), notes) for found, notes in pairs]


def _for_all(findings: list[Findings], alpha: float) -> Findings:
    """Findings that stand for these: the least able to reject, with the doubts of them all."""
    usable = [found for found in findings if not np.isnan(found.pvalue)] or findings
    weakest = min(usable, key=lambda found: np.isfinite(found.interval(alpha)).any())
    by_kind = {
        note.kind: note
        for found in usable
        for note in found.remarks
        if note.warning and not isinstance(note, _ABOUT_THE_DESIGN)
    }
    return with_remarks(replace(weakest, remarks=()), by_kind.values())
