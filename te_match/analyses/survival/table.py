"""The table of a survival analysis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from te_match.analyses.survival.arms import matched_arms, shared_clusters
from te_match.analyses.survival.curves import FollowUp
from te_match.common.notes import Note
from te_match.matching.specification import ARM_NAMES
from te_match.report.design_summary import POPULATIONS
from te_match.report.grid import Grid
from te_match.report.tables import labelled_grid
from te_match.results import summary
from te_match.results.compared_estimates import ComparedEstimates
from te_match.results.fits import FitSet

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary


def survival_table(
    parts: Sequence[FollowUp],
    fits: FitSet,
    alpha: float,
    title: str | None,
    yname: str | None,
    labels: pd.Index,
    compared: ComparedEstimates | None,
) -> "MatchSummary":
    """The summary: the design, the events, each statistic in ``fits``, and any methods compared."""
    times = parts[0].times
    lines = {
        "Time": times.clock.title,
        "Entry": times.entry_name or "",
        "Event": str(times.cause or times.event_name),
        "Competing": str(times.others or ""),
        "Inference": fits.inference,
    }
    ends = fits.intervals(alpha)
    coefficients = summary.coefficients(fits, alpha, ends)
    columns = {
        **summary.arm_columns(fits),
        "effect": coefficients.pop("coef"),
        **coefficients,
        **summary.pooling_columns(fits),
    }
    [ratio] = summary.ratio_grids(fits, alpha, ends, labels)
    grids = [
        *summary.heading([part.study for part in parts], yname or "survival", lines),
        _events_grid(parts),
        labelled_grid(labels, columns),
        replace(ratio, body=[["treated / control", *ratio.body[0][1:]]]),
    ]
    legend = [
        "The effects are the treated less the controls.",
        *summary.hypothesis_sentences(fits),
        "The counts of units and events are unweighted, so their ratios are not the arms' risks.",
    ]
    if (clusters := shared_clusters(parts[0].design)) is not None:
        legend.append(
            f"Several rows may share a cluster of {clusters.name}, so a second line counts the "
            "clusters that have any such row."
        )
    if times.others is not None:
        legend.append(
            "The restricted mean is the time free of any event. The hazard ratio is "
            f"cause-specific, for {times.cause}."
        )
    if fits.is_pooled:
        legend.append(
            "The numbers of units and events are averages over the imputations. FMI is the "
            "fraction of missing information."
        )
    design = parts[0].design
    estimand = design.spec.estimand
    heading = f"Survival {POPULATIONS[estimand]} ({estimand}), by {design.method_name}"
    notes: list[Note | str] = [" ".join(legend), *fits.notes]
    return summary.with_methods(title or heading, grids, notes, compared, labels)


def _events_grid(parts: Sequence[FollowUp]) -> Grid:
    """Numbers of matched units, not their weights; averaged over any imputations."""
    header = ["", "matched", "events", "competing", "censored", "longest follow-up"]
    body = []
    for arm, name in ARM_NAMES.items():
        figures = []
        for part in parts:
            times = part.times
            counts = part.design.sample.counts * matched_arms(part.design)[arm]
            followed = times.time if times.entry is None else times.time - times.entry
            totals = [counts[times.is_cause].sum(), counts[times.event].sum(), counts.sum()]
            figures.append([*totals, followed[counts > 0].max()])
        *means, longest = np.mean(figures, axis=0)
        # Running totals are rounded, so that the parts add up.
        totals = np.round(means)
        shown = [f"{number:,.0f}" for number in (totals[-1], *np.diff(totals, prepend=0))]
        if shared_clusters(parts[0].design) is None:
            body.append([name, *shown, f"{longest:,.6g}"])
        else:
            n_clusters = np.mean([_numbers_of_clusters(part, arm) for part in parts], axis=0)
            body.append([f"{name} rows", *shown, f"{longest:,.6g}"])
            body.append([f"{name} clusters", *(f"{number:,.0f}" for number in n_clusters), ""])
    if parts[0].times.others is None:
        for row in (header, *body):
            del row[3]
    return Grid(header, body, "l" + "r" * (len(header) - 1))


def _numbers_of_clusters(part: FollowUp, arm: bool) -> list[int]:
    """The arm's clusters with a matched row, an event, a competing event and a censored row."""
    times = part.times
    clusters = part.design.sample.clusters
    assert clusters is not None
    matched = matched_arms(part.design)[arm]
    kinds = (matched, times.is_cause, times.event & ~times.is_cause, ~times.event)
    return [len(np.unique(clusters.codes[matched & rows])) for rows in kinds]
