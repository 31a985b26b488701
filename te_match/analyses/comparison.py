"""Several inference methods side by side, as a frame, a table and a figure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from te_match.common.notes import Note, TextNote
from te_match.exceptions import NotApplicableError
from te_match.inference import registry
from te_match.inference.base import IGNORES_CLUSTERS, Findings, Refusal
from te_match.inference.comparison import Comparison, Row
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
        if len(rows) < len(found[0].rows):
            advice += " A method is left out unless it has a standard error in every imputation."
    return replace(found[0], rows=rows, recommended=recommended, advice=advice)


def _pooled(values: list[float], rows: list[Row]) -> Row:
    findings = []
    for row in rows:
        if not isinstance(row, Findings):
            return row
        if not np.isfinite(row.std_error):
            return Refusal(row.name, "gives no standard error, which Rubin's rules need.")
        findings.append(row)
    return pooled_findings(values, findings)


def comparison_frame(value: float, comparison: Comparison, alpha: float) -> pd.DataFrame:
    records = []
    for label, row in comparison.rows.items():
        is_recommended = label == comparison.recommended
        if isinstance(row, Findings):
            numbers = [value, row.std_error, row.pvalue, *row.interval(alpha)]
            note = "; ".join(_briefs(comparison, row))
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
    shared = _shared_briefs(comparison)
    has_one_null = len({(row.null, row.alternative) for row in found.values()}) == 1
    notes = []
    for label, row in found.items():
        remarks = ["REPORT THIS"] if for_analyst and label == comparison.recommended else []
        if not has_one_null:
            remarks.append(f"null {row.null:g}, {row.alternative}")
        remarks += [brief for brief in _briefs(comparison, row) if brief not in shared]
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
    """``said`` are the notes on the fitted method, whose doubts need no repeating."""
    found = list(comparison.found.values())
    shared = _shared_briefs(comparison) - {note.brief for note in said}
    notes = [note for row in found[:1] for note in row.remarks if note.brief in shared]
    # One note for all the methods that refuse in the same words.
    refusals = defaultdict(list)
    for label, row in comparison.rows.items():
        if not isinstance(row, Findings):
            refusals[row.reason if isinstance(row, Refusal) else str(row)].append(label)
    for reason, labels in refusals.items():
        each = "each " if len(labels) > 1 else ""
        text = f"{', '.join(map(repr, labels))}: {each}{reason}"
        notes.append(TextNote("", "", advice=text))
    if comparison.set_aside:
        text = (
            f"The other {len(comparison.set_aside)} methods ignore the clusters, so they are not "
            "shown. compare() lists them."
        )
        notes.append(TextNote("", "", advice=text))
    if nulls := dict.fromkeys(f"{row.target}: {row.hypothesis}" for row in found):
        sides = {row.alternative for row in found}
        against = tables.SIDES[sides.pop()] if len(sides) == 1 else ""
        notes.append(TextNote("", f"The null for each target{against}. {'. '.join(nulls)}."))
    return notes


def _briefs(comparison: Comparison, row: Findings) -> list[str]:
    briefs = [IGNORES_CLUSTERS] if comparison.ignores_clusters(row) else []
    return list(dict.fromkeys(briefs + [note.brief for note in row.remarks if note.brief]))


def _shared_briefs(comparison: Comparison) -> set[str]:
    """Remarks on every row are made once, below the table."""
    briefs = [{note.brief for note in row.remarks} for row in comparison.found.values()]
    return set.intersection(*briefs) - {""} if len(briefs) > 1 else set()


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
