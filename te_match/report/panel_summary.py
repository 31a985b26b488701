"""The summaries of a panel: its window and events, above what any matched design shows."""

from collections.abc import Mapping
from itertools import zip_longest

from te_match.common.notes import Note
from te_match.estimation.adjustment import Adjustment
from te_match.matching.design import MatchedDesign
from te_match.report import design_summary
from te_match.report.balance import measure_balance
from te_match.report.balance_table import balance_grid, balance_legend
from te_match.report.render import Grid, MatchSummary

# The lines of a design's overview that mean the same for a panel.
_MATCHING_LINES = ("Metric:", "Neighbours:", "Replacement:")


def panel_grids(
    facts: Mapping[str, str],
    counts: Mapping[str, int],
    design: MatchedDesign,
    adjustment: Adjustment | None,
    preset: str,
) -> list[Grid]:
    """The panel's ``facts`` beside the ``counts`` of its events, and then the options."""
    left = [[f"{name}:", text] for name, text in facts.items()]
    right = [[f"{name}:", f"{count:,}"] for name, count in counts.items()]
    overview = [[*one, *other] for one, other in zip_longest(left, right, fillvalue=["", ""])]
    matching = [
        row[:2] for row in design_summary.overview(design, None).body if row[0] in _MATCHING_LINES
    ]
    if not design.sample.covariates.names and not design.geometry.scores and design.spec.keeps_ties:
        matching = [["Neighbours:", "all candidates in the stratum"]]
    details = design_summary.details(design, adjustment, {"Preset": preset})
    return [Grid(None, overview, "lwlr"), Grid(None, matching + details.body, details.align)]


def summarise_panel(grids: list[Grid], design: MatchedDesign, notes: list[Note]) -> MatchSummary:
    grids = [*grids, balance_grid(measure_balance(design))]
    rows = "A unit counts once for each period in which it has an event or is a candidate."
    notes = [Note("", f"{balance_legend(design)} {rows}"), *notes]
    return MatchSummary(
        "Matched design for the events in a panel",
        grids,
        design_summary.texts(notes),
        paper=(grids, design_summary.findings(notes)),
    )


def headed_by(grids: list[Grid], summary: MatchSummary) -> MatchSummary:
    """The summary with these grids above its own."""
    paper = summary._paper and ([*grids, *summary._paper[0]], summary._paper[1])
    return MatchSummary(summary._title, [*grids, *summary._grids], summary._notes, paper=paper)
