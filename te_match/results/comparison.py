"""Several inference methods side by side, as a frame, a table and a figure."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.common.notes import Note
from te_match.exceptions import NotApplicableError, OptionError
from te_match.inference import registry
from te_match.inference.base import Findings, IgnoresClusters, Refusal
from te_match.inference.comparison import Comparison, Row
from te_match.inference.following import is_test
from te_match.inference.hypothesis import Hypothesis
from te_match.inference.rubin import pooled_findings
from te_match.report import tables
from te_match.report.figures import BLUE, GREY, axes, axes_with_rows, guide, legend, wrapped
from te_match.report.grid import Grid
from te_match.report.intervals import axis_limits, draw_intervals
from te_match.results.fits import FitSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval runs off the axis if it is this many times as long as the median one.
_OUTSIZE = 3
# It reads on from a method's name.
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
        nulls = ". ".join(f"{own.target}: {own}" for own in self.hypotheses)
        return f"The null for each target{against}. {nulls}."


def compare(
    fits: FitSet, methods: registry.Methods, alpha: float, options: Mapping[str, Any]
) -> Comparison:
    """Each method is applied in every imputation, and pooled if it has a standard error."""
    [imputations] = fits.by_label
    found = [registry.compare(f.estimate, f.found, methods, options, alpha) for f in imputations]
    if not fits.is_pooled:
        return found[0]
    values = [fit.value for fit in imputations]
    labels = [label for label in found[0].rows if all(label in own.rows for own in found)]
    rows = {label: _pooled(values, [own.rows[label] for own in found]) for label in labels}
    recommended = found[0].recommended
    advice = found[0].advice
    is_agreed = all(own.recommended == recommended for own in found)
    if not (is_agreed and isinstance(rows.get(recommended or ""), Findings)):
        recommended = None
        advice = "None of these rows is safe to report in every imputation: see their notes."
    if methods == "main":
        rows = {label: row for label, row in rows.items() if isinstance(row, Findings)}
        left_out = [row.method for label, row in found[0].found.items() if label not in rows]
        if any(map(is_test, left_out)):
            advice += f" No randomization test applies: a test {CANNOT_BE_POOLED}"
        if not all(map(is_test, left_out)):
            advice += " A method is left out unless it has a standard error in every imputation."
    return replace(found[0], rows=rows, recommended=recommended, advice=advice)


def _pooled(values: list[float], rows: list[Row]) -> Row:
    findings = []
    for row in rows:
        if not isinstance(row, Findings):
            return row
        if not np.isfinite(row.std_error):
            return Refusal(row.name, CANNOT_BE_POOLED)
        findings.append(row)
    return pooled_findings(values, findings)


def comparison_frame(value: float, comparison: Comparison, alpha: float) -> pd.DataFrame:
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
    comparison: Comparison, alpha: float, number: tables.NumberFormat, *, for_analyst: bool
) -> Grid:
    """A paper's version leaves out the methods that refuse, and the word to the analyst."""
    found = comparison.found
    shared = _shared_kinds(comparison)
    has_one_null = len({(row.null, row.alternative) for row in found.values()}) == 1
    notes = []
    for label, row in found.items():
        remarks = ["REPORT THIS"] if for_analyst and label == comparison.recommended else []
        if not has_one_null:
            remarks.append(f"null {row.null:g}, {row.alternative}")
        remarks += _short_labels(comparison, row, without=shared)
        notes.append("; ".join(remarks))
    rows = list(found.values())
    centers = np.array([row.center for row in rows])
    ends = np.array([row.interval(alpha) for row in rows])
    columns = tables.coefficient_columns(centers, rows, ends, alpha, [number] * len(rows))
    del columns["coef"]  # no method changes the estimate
    columns |= {"target": [row.target for row in rows], "note": notes}
    names = [
        row.label if key == row.name and not for_analyst else key for key, row in found.items()
    ]
    grid = tables.labelled_grid(pd.Index(names, name="method"), columns, "lrrrrlw")
    if not for_analyst:
        return grid
    cells = dict(zip(found, grid.body, strict=True))
    refused = ["", "", "", "", "", "does not apply; see notes"]
    return replace(grid, body=[cells.get(label, [label, *refused]) for label in comparison.rows])


def comparison_notes(comparison: Comparison, said: Iterable[Note]) -> list[Note]:
    """The notes beneath the table, without the kinds that are ``said`` of the fitted method."""
    found = list(comparison.found.values())
    shared = _shared_kinds(comparison) - {note.kind for note in said}
    notes = [note for row in found[:1] for note in row.remarks if note.kind in shared]
    notes += refusal_notes(comparison)
    if hypotheses := tuple(dict.fromkeys(row.tested for row in found if row.tested)):
        sides = {row.alternative for row in found}
        notes.append(Nulls(hypotheses, sides.pop() if len(sides) == 1 else None))
    return notes


def refusal_notes(comparison: Comparison) -> list[Note]:
    """Why some methods have no numbers: a note for each reason, and one for any set aside."""
    refusals = defaultdict(list)
    for label, row in comparison.rows.items():
        if not isinstance(row, Findings):
            refusals[row.reason if isinstance(row, Refusal) else str(row)].append(label)
    notes: list[Note] = [MethodsRefuse(tuple(own), reason) for reason, own in refusals.items()]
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
    """The kinds of note that every row has, which are written once below the table."""
    kinds = [{n.kind for n in row.remarks if n.short_label} for row in comparison.found.values()]
    return set(kinds[0]).intersection(*kinds) if len(kinds) > 1 else set()


def plot_methods(fits: FitSet, comparison: Comparison, alpha: float, ax: "Axes | None") -> "Axes":
    rows = {label: row for label, row in comparison.found.items() if not np.isnan(row.pvalue)}
    if not rows:
        raise NotApplicableError("None of these methods gives an interval; compare() says why.")
    bounds = {label: np.array(row.interval(alpha)) for label, row in rows.items()}
    nulls = {row.null for row in rows.values()}
    in_view = np.r_[fits.values, list(nulls), bounds.get(comparison.recommended or "", [])]
    limits = axis_limits(in_view, np.array(list(bounds.values())), outsize=_OUTSIZE)
    ax = axes_with_rows(ax, [str(label) for label in rows])
    ax.invert_yaxis()
    for null in nulls:
        guide(ax, null)
    for place, (label, row) in enumerate(rows.items()):
        style: dict[str, Any] = {"color": BLUE, "linewidth": 1.4}
        if label == comparison.recommended and len(rows) > 1:
            style = {"label": "Recommended", "color": "black", "linewidth": 2.5}
        elif row.is_invalid:
            style |= {"label": "Invalid here", "color": GREY, "linestyle": ":"}
        elif comparison.ignores_clusters(row):
            style |= {"label": "Ignores the clusters", "color": GREY, "linestyle": "--"}
        if style.get("label") in ax.get_legend_handles_labels()[1]:
            del style["label"]
        draw_intervals(ax, np.array([place]), bounds[label][None], limits, **style)
        ax.plot(row.center, place, "o", color=style["color"], markersize=5)
        for end, edge in zip(bounds[label], np.clip(bounds[label], *limits), strict=True):
            if np.isfinite(end) and end != edge:
                _write_end(ax, end, (edge, place), style["color"])
    ax.set_xlim(*limits)
    ax.set_xlabel(f"{wrapped(fits.first.quantity, 50)}, with {tables.confidence(alpha)} interval")
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax


def _write_end(ax: "Axes", end: float, place: tuple[float, int], colour: str) -> None:
    """Give the value of an end that lies off the axis."""
    is_left = end < place[0]
    ax.annotate(
        f"{end:,.0f}" if 100 <= abs(end) < 1e9 else f"{end:.3g}",
        place,
        xytext=(6 if is_left else -6, 2),
        textcoords="offset points",
        ha="left" if is_left else "right",
        va="bottom",
        fontsize=8,
        color=colour,
    )


def plot_draws(fits: FitSet, ax: "Axes | None") -> "Axes":
    [found] = fits.findings
    assert found.draws is not None
    ax = axes(ax, 3.4)
    shares = np.full(len(found.draws), 1 / len(found.draws))
    ax.hist(found.draws, 40, weights=shares, color=BLUE, alpha=0.55, label=found.label)
    observed = fits.values[0]
    meaning = "in each resample"
    if not found.draws_are_estimates:
        observed -= found.null
        meaning = f"less {found.null:g}, under the null" if found.null else "under the null"
    label = f"Observed (p: {tables.format_pvalue(found)})"
    ax.axvline(observed, color="black", linewidth=2, label=label)
    ax.set_xlabel(f"Estimated {wrapped(fits.first.quantity, 50)} {meaning}")
    ax.set_ylabel("Share of draws")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    legend(ax)
    return ax
