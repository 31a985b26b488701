"""The table of a survival analysis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from te_match.analyses.survival.arms import matched_arms, shared_clusters
from te_match.analyses.survival.follow_up import FollowUp
from te_match.common.notes import Note
from te_match.common.words import counted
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
    imputations: Sequence[FollowUp],
    fits: FitSet,
    alpha: float,
    title: str | None,
    yname: str | None,
    labels: pd.Index,
    compared: ComparedEstimates | None,
) -> "MatchSummary":
    """The summary of a survival analysis: design, events, estimates, hazard ratio and notes.

    Parameters
    ----------
    imputations : sequence of FollowUp
        Each imputation's study and times. There is one if nothing was imputed.
    fits : FitSet
        The statistics to show, of which exactly one is the log hazard ratio.
    title, yname : str or None
        Replacements for the heading and for the outcome's name.
    labels : Index
        The row label of each statistic.
    compared : ComparedEstimates or None
        Any methods of inference to set side by side in a further table.
    """
    times = imputations[0].times
    lines = {
        "Time": times.clock.title,
        "Entry": times.entry_name or "",
        "Event": str(times.cause or times.event_name),
        "Competing": str(times.competing or ""),
        "Inference": fits.inference,
    }
    intervals = fits.intervals(alpha)
    coefficients = summary.coefficients(fits, alpha, intervals)
    columns = {
        **summary.arm_columns(fits),
        _estimate_noun(imputations[0]): coefficients.pop("coef"),
        **coefficients,
        **summary.pooling_columns(fits),
    }
    [ratio] = summary.ratio_grids(fits, alpha, intervals, labels)
    grids = [
        *summary.heading(
            [imputation.study for imputation in imputations], yname or "survival", lines
        ),
        _events_grid(imputations),
        labelled_grid(labels, columns),
        replace(ratio, body=[["treated / control", *ratio.body[0][1:]]]),
    ]
    design = imputations[0].design
    estimand = design.spec.estimand
    heading = f"Survival {POPULATIONS[estimand]} ({estimand}), by {design.method_name}"
    notes: list[Note | str] = [_legend(imputations[0], fits), *fits.notes]
    return summary.with_methods(title or heading, grids, notes, compared, labels)


def _estimate_noun(follow_up: FollowUp) -> str:
    return "difference" if follow_up.design.spec.is_crude else "effect"


def _legend(follow_up: FollowUp, fits: FitSet) -> str:
    """The text below the table that says how to read its effects and counts."""
    times = follow_up.times
    legend = [
        f"The {_estimate_noun(follow_up)}s are the treated less the controls.",
        *summary.hypothesis_sentences(fits),
        "The counts of units and events are unweighted, so their ratios are not the arms' risks.",
    ]
    if (clusters := shared_clusters(follow_up.design)) is not None:
        legend.append(
            f"Several rows may share a cluster of {clusters.name}, so a second line counts the "
            "clusters that have any such row."
        )
    if follow_up.design.sample.spells is not None:
        n_rows = counted(times.is_ever_at_risk.sum(), "row")
        legend.append(f"They count people, who may be in both arms. Follow-up fills {n_rows}.")
    if times.competing is not None:
        legend.append(
            "The restricted mean is the time free of any event. The hazard ratio is "
            f"cause-specific, for {times.cause}."
        )
    if fits.is_pooled:
        legend.append(
            "The numbers of units and events are averages over the imputations. FMI is the "
            "fraction of missing information."
        )
    return " ".join(legend)


def _events_grid(imputations: Sequence[FollowUp]) -> Grid:
    """The table of each arm's matched units, events, censorings and longest follow-up.

    Units are counted without weights, and averaged over any imputations. If matched rows share
    clusters, each arm has a second line that counts the clusters.
    """
    units = "units" if imputations[0].design.spec.is_crude else "matched"
    header = ["", units, "events", "competing", "censored", "longest follow-up"]
    body = []
    for arm, name in ARM_NAMES.items():
        figures = [_running_totals_and_longest(imputation, arm) for imputation in imputations]
        *means, longest = np.mean(figures, axis=0)
        # Running totals are rounded, so that the columns add up to the number matched.
        totals = np.round(means)
        shown = [f"{number:,.0f}" for number in (totals[-1], *np.diff(totals, prepend=0))]
        if shared_clusters(imputations[0].design) is None:
            body.append([name, *shown, f"{longest:,.6g}"])
        else:
            n_clusters = np.mean(
                [_numbers_of_clusters(imputation, arm) for imputation in imputations], axis=0
            )
            body.append([f"{name} rows", *shown, f"{longest:,.6g}"])
            body.append([f"{name} clusters", *(f"{number:,.0f}" for number in n_clusters), ""])
    if imputations[0].times.competing is None:
        for row in (header, *body):
            del row[3]  # the column of competing events
    return Grid(header, body, "l" + "r" * (len(header) - 1))


def _running_totals_and_longest(imputation: FollowUp, arm: bool) -> list[float]:
    """Three running totals of an arm's matched units, and then its longest follow-up.

    They count the units with the event of interest, those with any event, and all units.
    """
    times = imputation.times
    matched = matched_arms(imputation.design)[arm]
    followed = times.time
    if times.entry is not None and times.entry_name is not None:
        followed = times.time - times.entry
    kinds = (matched & times.is_cause, matched & times.event, matched)
    return [*map(imputation.design.sample.n_units_in, kinds), followed[matched].max()]


def _numbers_of_clusters(imputation: FollowUp, arm: bool) -> list[int]:
    """How many clusters have a matched row of the arm: any, an event, competing, and censored."""
    times = imputation.times
    clusters = imputation.design.sample.clusters
    assert clusters is not None
    matched = matched_arms(imputation.design)[arm]
    kinds = (matched, times.is_cause, times.event & ~times.is_cause, ~times.event)
    return [len(np.unique(clusters.codes[matched & rows])) for rows in kinds]
