"""Several inference methods side by side, as a frame and as a table."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.notes import Note
from te_match.exceptions import OptionError
from te_match.inference import registry
from te_match.inference.base import Findings, IgnoresClusters, Refusal
from te_match.inference.comparison import Comparison, Row
from te_match.inference.following import is_test
from te_match.inference.hypothesis import Hypothesis
from te_match.inference.rubin import pooled_findings
from te_match.report import tables
from te_match.report.grid import Grid
from te_match.results.fits import FitSet

# The reason why a method has no pooled row. It reads on from the method's name.
CANNOT_BE_POOLED = "gives no standard error, which Rubin's rules need."


@dataclass(frozen=True)
class Recommendation(Note):
    """Which of the methods to report, and why."""

    comparison: Comparison

    finding = ""

    @property
    def advice(self) -> str:
        return self.comparison.advice


@dataclass(frozen=True)
class MethodsRefuse(Note):
    """Some methods do not apply, for one reason."""

    labels: tuple[str, ...]
    # The refusal's message, which reads on from a method's name.
    reason: str

    finding = ""

    @property
    def advice(self) -> str:
        each = "each " if len(self.labels) > 1 else ""
        return f"{', '.join(map(repr, self.labels))}: {each}{self.reason}"


@dataclass(frozen=True)
class MethodsSetAside(Note):
    """The methods that ignore the clusters have no rows."""

    n_methods: int

    finding = ""

    @property
    def advice(self) -> str:
        return (
            f"The other {self.n_methods} methods ignore the clusters, so they are not shown. "
            "compare() lists them."
        )


@dataclass(frozen=True)
class Nulls(Note):
    """The null hypotheses behind the column of targets."""

    hypotheses: tuple[Hypothesis, ...]
    # None if the methods differ in it.
    alternative: str | None

    @property
    def finding(self) -> str:
        against = tables.SIDES[self.alternative] if self.alternative else ""
        nulls = ". ".join(f"{hypothesis.target}: {hypothesis}" for hypothesis in self.hypotheses)
        return f"The null for each target{against}. {nulls}."


def compare(
    fits: FitSet, methods: registry.Methods, alpha: float, options: Mapping[str, Any]
) -> Comparison:
    """Several methods of inference for a result's single estimate, and which one to report.

    ``methods`` and ``options`` are as the user gave them, and ``alpha`` is the significance level.
    With several imputations, the methods are compared in each, and each method's rows are pooled by
    Rubin's rules. A method is then recommended only if every imputation recommends it. If
    ``methods`` is "main", which asks for the best of each family, methods that cannot be pooled are
    dropped, and the advice says so.
    """
    [fit_by_imputation] = fits.by_label
    comparisons = [
        registry.compare(fit.estimate, fit.found, methods, options, alpha)
        for fit in fit_by_imputation
    ]
    if not fits.is_pooled:
        return comparisons[0]
    values = [fit.value for fit in fit_by_imputation]
    labels = [
        label
        for label in comparisons[0].rows
        if all(label in comparison.rows for comparison in comparisons)
    ]
    rows = {
        label: _pooled_row(values, [comparison.rows[label] for comparison in comparisons])
        for label in labels
    }
    recommended = comparisons[0].recommended
    advice = comparisons[0].advice
    is_agreed = all(comparison.recommended == recommended for comparison in comparisons)
    if not (is_agreed and isinstance(rows.get(recommended or ""), Findings)):
        recommended = None
        advice = "None of these rows is safe to report in every imputation: see their notes."
    if methods == "main":
        rows = {label: row for label, row in rows.items() if isinstance(row, Findings)}
        left_out = [row.method for label, row in comparisons[0].found.items() if label not in rows]
        if any(map(is_test, left_out)):
            advice += f" No randomization test applies: a test {CANNOT_BE_POOLED}"
        if not all(map(is_test, left_out)):
            advice += (
                " A method is shown only if every imputation chose it and it has a standard error."
            )
    return replace(comparisons[0], rows=rows, recommended=recommended, advice=advice)


def _pooled_row(values: list[float], rows: list[Row]) -> Row:
    """One method's findings pooled by Rubin's rules, or the reason why they cannot be.

    Each imputation has its estimate in ``values``, and in ``rows`` the method's findings or the
    error by which it refused. If the method refused or gave no standard error in any imputation,
    the error for the first such imputation is returned, not raised.
    """
    findings = []
    for row in rows:
        if not isinstance(row, Findings):
            return row
        if not np.isfinite(row.std_error):
            return Refusal(row.name, CANNOT_BE_POOLED)
        findings.append(row)
    return pooled_findings(values, findings)


def comparison_frame(value: float, comparison: Comparison, alpha: float) -> pd.DataFrame:
    """The frame that ``compare()`` returns, with a row for each method of inference.

    ``value`` is the estimate, which all the methods share, and ``alpha`` the significance level of
    the intervals. A method that does not apply has NaN for its figures, and its reason as its note.
    """
    records = []
    for label, row in comparison.rows.items():
        is_recommended = label == comparison.recommended
        if isinstance(row, Findings):
            numbers = [value, row.std_error, row.pvalue, *row.interval(alpha)]
            note = "; ".join(_short_labels(comparison, row))
            records.append([*numbers, row.target, is_recommended, note, " ".join(row.notes)])
        else:
            records.append([value, *[np.nan] * 4, "", is_recommended, str(row), str(row)])
    numbers_named = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
    columns = [*numbers_named, "target", "recommended", "note", "detail"]
    frame = pd.DataFrame(records, pd.Index(list(comparison.rows), name="method"), columns)
    frame.attrs["advice"] = comparison.advice
    return frame


def comparison_grid(
    comparison: Comparison, alpha: float, number_format: tables.NumberFormat, *, for_analyst: bool
) -> Grid:
    """The summary's table of methods: each one's standard error, p-value, interval and notes.

    ``alpha`` is the intervals' significance level. The version ``for_analyst`` names the methods as
    in a call, marks the one to report, and has a row for each that does not apply. A paper's
    version names the methods in words, with no mark and no rows for those that do not apply.
    ``number_format`` writes the standard errors and limits. Notes that all the methods share are
    left for below the table.
    """
    by_method = comparison.found
    shared = _shared_kinds(comparison)
    has_one_null = len({(row.null, row.alternative) for row in by_method.values()}) == 1
    notes = []
    for label, row in by_method.items():
        remarks = ["REPORT THIS"] if for_analyst and label == comparison.recommended else []
        if not has_one_null:
            remarks.append(f"null {row.null:g}, {row.alternative}")
        remarks += _short_labels(comparison, row, without=shared)
        notes.append("; ".join(remarks))
    rows = list(by_method.values())
    centers = np.array([row.center for row in rows])
    ends = np.array([row.interval(alpha) for row in rows])
    columns = tables.coefficient_columns(centers, rows, ends, alpha, [number_format] * len(rows))
    del columns["coef"]  # no method changes the estimate
    columns |= {"target": [row.target for row in rows], "note": notes}
    names = [
        row.label if key == row.name and not for_analyst else key for key, row in by_method.items()
    ]
    grid = tables.labelled_grid(pd.Index(names, name="method"), columns, "lrrrrlw")
    if not for_analyst:
        return grid
    cells = dict(zip(by_method, grid.body, strict=True))
    refused = ["", "", "", "", "", "does not apply; see notes"]
    return replace(grid, body=[cells.get(label, [label, *refused]) for label in comparison.rows])


def comparison_notes(comparison: Comparison, said: Iterable[Note]) -> list[Note]:
    """The notes beneath the table of methods: those that all share, the refusals and the nulls.

    A refusal says why a method does not apply, and the last note gives each null hypothesis that
    was tested. ``said`` are the notes that the summary already prints for the fitted method. A
    shared note of the same kind as one of those is left out.
    """
    rows = list(comparison.found.values())
    shared = _shared_kinds(comparison) - {note.kind for note in said}
    notes = [note for row in rows[:1] for note in row.remarks if note.kind in shared]
    notes += refusal_notes(comparison)
    if hypotheses := tuple(dict.fromkeys(row.tested for row in rows if row.tested)):
        sides = {row.alternative for row in rows}
        notes.append(Nulls(hypotheses, sides.pop() if len(sides) == 1 else None))
    return notes


def refusal_notes(comparison: Comparison) -> list[Note]:
    """The notes that say why some methods of a comparison have no numbers.

    Methods that refuse for the same reason share one note. A last one counts any that were set
    aside because they ignore the clusters.
    """
    refusals = defaultdict(list)
    for label, row in comparison.rows.items():
        if not isinstance(row, Findings):
            refusals[row.reason if isinstance(row, Refusal) else str(row)].append(label)
    notes: list[Note] = [
        MethodsRefuse(tuple(labels), reason) for reason, labels in refusals.items()
    ]
    if comparison.set_aside:
        notes.append(MethodsSetAside(len(comparison.set_aside)))
    return notes


def refuse_unused_options(inference: registry.Methods | None, options: Mapping[str, Any]) -> None:
    """Raise `OptionError` if a summary or a plot has options but no methods to give them to."""
    if inference is None and options:
        raise OptionError(
            f"{', '.join(options)} would be ignored: options here go to the methods in "
            "inference=. To change the fitted method's, call fit again."
        )


def _short_labels(
    comparison: Comparison, row: Findings, without: Container[object] = ()
) -> list[str]:
    """A few words for each of the row's notes, but for those of the kinds in ``without``."""
    notes = [IgnoresClusters(), *row.remarks] if comparison.ignores_clusters(row) else row.remarks
    return list(
        dict.fromkeys(n.short_label for n in notes if n.short_label and n.kind not in without)
    )


def _shared_kinds(comparison: Comparison) -> set[object]:
    """The kinds of note that every method has, which are written once below the table."""
    kinds = [{n.kind for n in row.remarks if n.short_label} for row in comparison.found.values()]
    return set(kinds[0]).intersection(*kinds) if len(kinds) > 1 else set()
