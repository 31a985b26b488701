"""What summaries say about results that were pooled over imputed frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.estimation.estimate import Estimate
from te_match.followup.estimates import Estimates
from te_match.matching.design import MatchedDesign
from te_match.report import design_summary
from te_match.report.balance import measure_balance
from te_match.report.render import Grid, MatchSummary
from te_match.report.survival_statistics import statistic_grids, subject
from te_match.report.tables import bound_names, format_pvalue, number_format

# With more missing information than this for each imputation, another run of the imputations would
# visibly change the standard error.
_MISSING_FOR_EACH = 0.02


class Imputation(NamedTuple):
    """One fit, as far as the pooled summary shows it."""

    design: MatchedDesign
    estimate: Estimate


def worst_balance(designs: Sequence[Sequence[MatchedDesign]]) -> pd.DataFrame:
    """Each variable's standardised difference over the imputations, each with its designs."""
    frames = {
        (number, place): measure_balance(design).frame.xs("std_diff", axis=1, level=1)
        for number, own in enumerate(designs, 1)
        for place, design in enumerate(own)
    }
    rows = {}
    for name, gaps in pd.concat(frames).groupby(level=-1, sort=False):
        after = gaps["after"].to_numpy()
        worst = int(np.nan_to_num(np.abs(after)).argmax())
        rows[name] = [gaps["before"].mean(), after.mean(), after[worst], gaps.index[worst][0]]
    columns = ["mean_before", "mean_after", "worst_after", "worst_imputation"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("variable")


def worst_gap(balance: pd.DataFrame) -> str:
    """The largest standardised difference, in words; empty if there are no covariates."""
    gaps = balance["worst_after"].dropna()
    if gaps.empty:
        return ""
    name = gaps.abs().idxmax()
    return (
        f"a standardised difference of {gaps[name]:z.2f} in {name}, in imputation "
        f"{balance.loc[name, 'worst_imputation']}"
    )


def imputation_lines(m: int, balance: pd.DataFrame) -> dict[str, str]:
    return {"Imputations": f"{m:,}, pooled by Rubin's rules", "Worst balance": worst_gap(balance)}


def pooling_sentences(m: int, balance: pd.DataFrame) -> list[str]:
    """For a table of several pooled estimates."""
    sentences = [
        f"Pooled by Rubin's rules over {m:,} imputations. FMI is the fraction of missing "
        "information."
    ]
    if worst := worst_gap(balance):
        sentences.append(f"The worst balance after matching is {worst}.")
    return sentences


def more_imputations_notes(m: int, missing: Floats) -> list[Note]:
    largest = np.nanmax([0, *missing])
    if not largest:
        return [
            Note("", "The estimates are the same in every imputation, so pooling adds nothing.")
        ]
    if (wanted := int(np.ceil(largest / _MISSING_FOR_EACH))) <= m:
        return []
    advice = f"With this much missing information, use at least {wanted} imputations."
    return [Note("", "", advice=advice)]


def overview(designs: Sequence[MatchedDesign], outcome: str) -> Grid:
    """That of one design, with a range for each count that differs between them."""
    first, *others = grids = [design_summary.overview(design, outcome) for design in designs]
    if any(len(grid.body) != len(first.body) for grid in others):
        return first
    body = []
    for rows in zip(*(grid.body for grid in grids), strict=True):
        cells = []
        for texts in zip(*rows, strict=True):
            ordered = sorted(set(texts), key=lambda text: (len(text), text))
            is_range = len(ordered) > 1 and all(t.replace(",", "").isdigit() for t in ordered)
            cells.append(f"{ordered[0]} to {ordered[-1]}" if is_range else " or ".join(ordered))
        body.append(cells)
    return Grid(None, body, first.align)


def summarise_pooled(
    fits: Sequence[Imputation],
    pooled: Estimates,
    missing: Floats,
    lines: dict[str, str],
    alpha: float,
    *,
    yname: str | None,
    title: str | None,
) -> MatchSummary:
    """For one estimate. ``lines`` follow the first design's details."""
    design, estimate = fits[0]
    value, error = pooled.distribution.values[0], pooled.distribution.std_errors[0]
    ends, df = pooled.intervals(alpha)[0], pooled.distribution.df[0]
    number = number_format([error, value])
    row = [str(pooled.index[0]), number(value), number(error)]
    row += [f"{(value - pooled.nulls[0]) / error:.3f}" if error else ""]
    row += [format_pvalue(pooled.pvalues[0]), *map(number, ends)]
    header = ["", "coef", "std err", "t" if np.isfinite(df) else "z", "p-value"]
    lines = lines | {"Missing information": f"{missing[0]:.1%} of the variance"}
    grids = [
        overview([fit.design for fit in fits], yname or estimate.outcome.name),
        design_summary.details(design, estimate.adjustment, lines),
        Grid([*header, *bound_names(alpha, {pooled.alternative})], [row], "lrrrrrr"),
        *statistic_grids([fit.estimate for fit in fits], list(ends), alpha, pooled.alternative),
    ]
    return MatchSummary(
        title or f"{subject(estimate)}, by {design.spec.method_name}",
        grids,
        design_summary.texts(pooled.notes),
        paper=(grids, design_summary.findings(pooled.notes)),
    )
