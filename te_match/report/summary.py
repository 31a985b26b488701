"""What the summary of a fit says."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from te_match.common.notes import Note, counted
from te_match.estimation.estimate import Estimate, model_notes
from te_match.inference.base import Findings, Refusal
from te_match.inference.comparison import Comparison
from te_match.matching.design import MatchedDesign
from te_match.report import design_summary
from te_match.report.render import Grid, MatchSummary
from te_match.report.survival_statistics import statistic_grids, subject
from te_match.report.tables import bound_names, brief_notes, format_pvalue, number_format, z_value

_SIDES = {
    "two-sided": "",
    "greater": ", against a greater effect",
    "less": ", against a lesser effect",
}


def summarise(
    design: MatchedDesign,
    estimate: Estimate,
    found: Findings,
    alpha: float,
    comparison: Comparison | None,
    *,
    preset: str,
    yname: str | None,
    title: str | None,
) -> MatchSummary:
    number = number_format([found.std_error, *found.interval(alpha), estimate.value])
    test = {
        "Preset": preset,
        "Inference": describe_method(found),
        "Null": null_line(found),
    }
    grids = [
        design_summary.overview(design, yname or estimate.outcome.name),
        design_summary.details(design, estimate.adjustment, test),
        _result(estimate, found, alpha, number),
        *statistic_grids([estimate], found.interval(alpha), alpha, found.alternative),
    ]
    paper_grids = list(grids)
    notes = [
        *design_summary.dropped_notes(design),
        *model_notes(design, estimate.adjustment, estimate),
        *found.remarks,
    ]
    if comparison is not None:
        comparison = comparison.without_set_aside()
        grids.append(_comparison(comparison, alpha, number, for_analyst=True))
        if comparison.found:
            paper_grids.append(_comparison(comparison, alpha, number, for_analyst=False))
        notes = [Note("", "", advice=comparison.advice), *notes, *_comparison_notes(comparison)]
    return MatchSummary(
        title or f"{subject(estimate)}, by {design.spec.method_name}",
        grids,
        design_summary.texts(notes),
        paper=(paper_grids, design_summary.findings(notes)),
    )


def null_line(found: Findings) -> str:
    return found.hypothesis + _SIDES[found.alternative]


def describe_method(found: Findings) -> str:
    facts = list(found.facts)
    if found.draws is not None:
        drawn = counted(len(found.draws), "arrangement" if found.draws_are_exhaustive else "draw")
        facts.insert(0, "all " * found.draws_are_exhaustive + drawn)
    if found.degrees_of_freedom is not None:
        freedom = found.degrees_of_freedom
        facts.append(f"{freedom:,.{1 if freedom < 100 else 0}f} degrees of freedom")
    return found.label + (f" ({'; '.join(facts)})" if facts else "")


def _result(
    estimate: Estimate, found: Findings, alpha: float, number: Callable[[float], str]
) -> Grid:
    z = z_value(estimate, found)
    row = [
        estimate.spec.estimand,
        number(estimate.value),
        number(found.std_error),
        "" if np.isnan(z) else f"{z:.3f}",
        format_pvalue(found),
        *map(number, found.interval(alpha)),
    ]
    statistic = "z" if found.degrees_of_freedom is None else "t"
    header = ["", "coef", "std err", statistic, "p-value", *bound_names(alpha, {found.alternative})]
    return Grid(header, [row], "lrrrrrr")


def _comparison(
    comparison: Comparison, alpha: float, number: Callable[[float], str], *, for_analyst: bool
) -> Grid:
    found, shared = comparison.found.values(), _shared_briefs(comparison)
    body = []
    for label, row in comparison.rows.items():
        if not isinstance(row, Findings):
            body += [[label, "", "", "", "", "", "does not apply; see notes"]] * for_analyst
            continue
        remarks = ["REPORT THIS"] * (for_analyst and label == comparison.recommended)
        if len({(other.null, other.alternative) for other in found}) > 1:
            remarks.append(f"null {row.null:g}, {row.alternative}")
        remarks += [brief for brief in brief_notes(comparison, row) if brief not in shared]
        numbers = [number(row.std_error), format_pvalue(row), *map(number, row.interval(alpha))]
        body.append([label, *numbers, row.target, "; ".join(remarks)])
    bounds = bound_names(alpha, {row.alternative for row in found})
    return Grid(["method", "std err", "p-value", *bounds, "target", "note"], body, "lrrrrlw")


def _shared_briefs(comparison: Comparison) -> set[str]:
    """Remarks on every row are made once, below the table."""
    briefs = [{note.brief for note in row.remarks} for row in comparison.found.values()]
    return set.intersection(*briefs) - {""} if len(briefs) > 1 else set()


def _comparison_notes(comparison: Comparison) -> list[Note]:
    found, shared = list(comparison.found.values()), _shared_briefs(comparison)
    notes = [note for row in found[:1] for note in row.remarks if note.brief in shared]
    # One note for all the methods that refuse in the same words.
    refusals = defaultdict(list)
    for label, row in comparison.rows.items():
        if not isinstance(row, Findings):
            refusals[row.reason if isinstance(row, Refusal) else str(row)].append(label)
    for reason, labels in refusals.items():
        text = f"{', '.join(map(repr, labels))}: {'each ' * (len(labels) > 1)}{reason}"
        notes.append(Note("", "", advice=text))
    if comparison.set_aside:
        text = (
            f"The other {len(comparison.set_aside)} methods ignore the clusters, so they are not "
            "shown. compare() lists them."
        )
        notes.append(Note("", "", advice=text))
    if legend := dict.fromkeys(f"{row.target}: {row.hypothesis}" for row in found):
        sides = {row.alternative for row in found}
        against = _SIDES[sides.pop()] if len(sides) == 1 else ""
        notes.append(Note("", f"The null for each target{against}. {'. '.join(legend)}."))
    return notes
