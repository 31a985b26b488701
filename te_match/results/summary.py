"""The parts that every summary is made of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from te_match.common.arrays import Floats
from te_match.common.notes import Note
from te_match.common.words import counted
from te_match.exceptions import OptionError
from te_match.matching.specification import ARM_NAMES
from te_match.report import tables
from te_match.report.grid import ForAnalyst, Grid
from te_match.report.overview import overview_grid
from te_match.results.compared_estimates import ComparedEstimates
from te_match.results.fits import FitSet
from te_match.results.pooling import worst_balance
from te_match.results.study import Study

if TYPE_CHECKING:
    from te_match.report.render import MatchSummary


class JointTest(NamedTuple):
    """A test of several estimates together."""

    # What completes the words "a test of", and then any words for the estimates that it covers.
    null: str
    pvalue: float
    scope: str = ""

    @property
    def sentence(self) -> str:
        subject = f"{self.null} {self.scope}".strip()
        return f"Test of {subject}: p-value {tables.format_pvalue(self.pvalue) or 'not available'}."


def document(
    title: str,
    grids: list[Grid],
    notes: Iterable[Note | str],
    paper_grids: list[Grid] | None = None,
) -> "MatchSummary":
    """A summary. A paper's formats show the ``paper_grids``, without the rows for the analyst."""
    from te_match.report.render import MatchSummary  # statsmodels is slow to import

    paper = [
        replace(grid, body=[row for row in grid.body if not _is_for_analyst(row)])
        for grid in paper_grids or grids
    ]
    return MatchSummary(title, grids, notes, paper)


def with_methods(
    title: str,
    grids: list[Grid],
    notes: Iterable[Note | str],
    compared: ComparedEstimates | None,
    labels: pd.Index,
) -> "MatchSummary":
    """A summary of estimates with these ``labels``, and a last table of any methods compared."""
    if compared is None:
        return document(title, grids, notes)
    for_analyst = [*grids, *compared.grids(labels, for_analyst=True)]
    for_paper = [*grids, *compared.grids(labels, for_analyst=False)]
    return document(title, for_analyst, [*notes, *compared.notes()], for_paper)


def _is_for_analyst(row: list[str]) -> bool:
    return any(isinstance(cell, ForAnalyst) for cell in row)


def heading(studies: Sequence[Study], outcome: str | None, lines: Mapping[str, str]) -> list[Grid]:
    """The counts and options of a design, which has a study for each imputation."""
    lines = dict(lines)
    if len(studies) > 1:
        lines["Imputations"] = f"{len(studies):,}, pooled by Rubin's rules"
        lines["Worst balance"] = worst_balance([[study] for study in studies])
    return [
        overview_grid([study.overview(outcome) for study in studies]),
        studies[0].details(lines),
    ]


def inference_lines(fits: FitSet) -> dict[str, str]:
    """What the heading says of a single estimate's method and hypothesis."""
    [found] = fits.findings
    facts = "; ".join(tables.method_facts(found))
    lines = {
        "Inference": f"{found.label} ({facts})" if facts else found.label,
        "Null": found.hypothesis + tables.SIDES[found.alternative],
    }
    if fits.is_pooled:
        lines["Missing information"] = f"{found.missing_information:.1%} of the variance"
    return lines


def row_labels(fits: FitSet, xname: Sequence[str] | None) -> pd.Index:
    """The labels of the estimates' rows: statsmodels' ``xname``, or else their own."""
    index = fits.first.index
    if xname is None:
        return index
    names = [] if isinstance(xname, str) or not isinstance(xname, Iterable) else list(xname)
    if len(names) != len(index) or not all(isinstance(name, str) for name in names):
        raise OptionError(
            f"xname must be a list of {counted(len(index), 'name')}, one for each estimate; got "
            f"{xname!r:.80}."
        )
    return pd.Index(names)


def single_estimate(fits: FitSet, alpha: float, labels: pd.Index) -> list[Grid]:
    """Its coefficient table in statsmodels' layout, and then its ratio or each arm's figure."""
    [found] = fits.findings
    ends = fits.intervals(alpha)
    with np.errstate(all="ignore"):
        [distance] = (fits.values - fits.nulls) / fits.std_errors
    name = "z" if found.degrees_of_freedom is None else "t"
    columns = list(coefficients(fits, alpha, ends).items())
    columns.insert(2, (name, ["" if np.isnan(distance) else f"{distance:.3f}"]))
    grids = [tables.labelled_grid(labels, dict(columns), "lrrrrrr")]
    if arm_label := fits.first.fits[0].study.statistic.arm_label:
        grids.append(tables.labelled_grid(pd.Index([arm_label]), arm_columns(fits), "lrr"))
    return [*grids, *ratio_grids(fits, alpha, ends, labels)]


def coefficients(fits: FitSet, alpha: float, ends: Floats) -> dict[str, list[str]]:
    """The columns of the coefficient table, with these ``ends`` for the intervals."""
    formats = tables.number_formats(fits.values, fits.std_errors, ends)
    return tables.coefficient_columns(fits.values, fits.findings, ends, alpha, formats)


def arm_columns(fits: FitSet) -> dict[str, list[str]]:
    """Each arm's own figure, for the statistics that show theirs."""
    is_shown = [fit.study.statistic.arm_label is not None for fit in fits.first.fits]
    if not any(is_shown):
        return {}
    figures = np.where(is_shown, fits.arm_figures.T, np.nan)
    formats = tables.number_formats(fits.values, fits.std_errors)
    return {
        name: [number(value) for number, value in zip(formats, column, strict=True)]
        for name, column in zip(ARM_NAMES.values(), figures, strict=True)
    }


def df_columns(fits: FitSet) -> dict[str, list[str]]:
    """Each interval's degrees of freedom, if any is Student's."""
    degrees = [found.degrees_of_freedom or np.inf for found in fits.findings]
    if not np.isfinite(degrees).any():
        return {}
    return {"df": [tables.format_df(df) if np.isfinite(df) else "" for df in degrees]}


def pooling_columns(fits: FitSet) -> dict[str, list[str]]:
    if not fits.is_pooled:
        return {}
    return {"FMI": ["" if np.isnan(s) else f"{s:.2f}" for s in fits.missing_information]}


def ratio_grids(fits: FitSet, alpha: float, ends: Floats, labels: pd.Index) -> list[Grid]:
    """The ratios themselves, for any estimates that are the logs of ratios."""
    names = [fit.study.statistic.ratio_name for fit in fits.first.fits]
    grids = []
    for name in dict.fromkeys(filter(None, names)):
        rows = [row for row, own in enumerate(names) if own == name]
        with np.errstate(over="ignore"):
            ratios = np.exp(np.c_[fits.values, ends][rows])
        headers = [name, *tables.bound_names(alpha, {fits.alternative})]
        cells = [[tables.format_ratio(ratio) for ratio in column] for column in ratios.T]
        columns = dict(zip(headers, cells, strict=True))
        grids.append(tables.labelled_grid(labels[rows], columns))
    return grids


def hypothesis_sentences(fits: FitSet) -> list[str]:
    """Said only if the p-values are not the usual two-sided ones for no effect."""
    if fits.alternative == "two-sided" and not fits.nulls.any():
        return []
    nulls = fits.nulls if np.ptp(fits.nulls) else fits.nulls[:1]
    side = {"two-sided": "any other", "greater": "a greater", "less": "a lesser"}
    shown = ", ".join(f"{null:g}" for null in nulls)
    return [f"The p-values test {shown} against {side[fits.alternative]} effect."]
