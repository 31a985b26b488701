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
    """The summary object with this title, these tables (``grids``) and these notes beneath.

    A paper's formats, such as LaTeX, show ``paper_grids`` instead if those are given, and always
    leave out the rows that are marked as being for the analyst alone.
    """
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
    """A summary of several estimates, with a last table of any methods that were ``compared``.

    ``grids`` are the summary's other tables. ``labels`` name the estimates in the table of methods,
    and that table's notes are printed after ``notes``. A paper's formats get a version of it that
    names the methods in words.
    """
    if compared is None:
        return document(title, grids, notes)
    for_analyst = [*grids, *compared.grids(labels, for_analyst=True)]
    for_paper = [*grids, *compared.grids(labels, for_analyst=False)]
    return document(title, for_analyst, [*notes, *compared.notes()], for_paper)


def _is_for_analyst(row: list[str]) -> bool:
    return any(isinstance(cell, ForAnalyst) for cell in row)


def heading(studies: Sequence[Study], outcome: str | None, lines: Mapping[str, str]) -> list[Grid]:
    """The two tables that open a summary: the design's counts, and then its options.

    ``studies`` has one for each imputation, and ``outcome`` is the outcome's name, if any.
    ``lines`` are further rows for the second table, as text by heading.
    """
    lines = dict(lines)
    if len(studies) > 1:
        lines["Imputations"] = f"{len(studies):,}, pooled by Rubin's rules"
        lines["Worst balance"] = worst_balance([[study] for study in studies])
    return [
        overview_grid([study.overview(outcome) for study in studies]),
        studies[0].details(lines),
    ]


def inference_lines(fits: FitSet) -> dict[str, str]:
    """The rows of a summary's heading that give one estimate's method and null, by their names.

    A pooled estimate also has a row for its fraction of missing information.
    """
    [findings] = fits.findings
    facts = "; ".join(tables.method_facts(findings))
    lines = {
        "Inference": f"{findings.label} ({facts})" if facts else findings.label,
        "Null": findings.hypothesis + tables.SIDES[findings.alternative],
    }
    if fits.is_pooled:
        lines["Missing information"] = f"{findings.missing_information:.1%} of the variance"
    return lines


def row_labels(fits: FitSet, xname: Sequence[str] | None) -> pd.Index:
    """The labels for the estimates' rows: the user's ``xname``, checked, or else their own."""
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
    """The tables of a summary that show its single estimate, under the one name in ``labels``.

    The first is statsmodels' table of coefficients, with the interval at the significance level
    ``alpha``. Some statistics add a table of each arm's own figure, or of the ratio whose log was
    estimated.
    """
    [findings] = fits.findings
    ends = fits.intervals(alpha)
    with np.errstate(all="ignore"):
        [t_value] = (fits.values - fits.nulls) / fits.std_errors
    name = "z" if findings.degrees_of_freedom is None else "t"
    columns = list(coefficients(fits, alpha, ends).items())
    columns.insert(2, (name, ["" if np.isnan(t_value) else f"{t_value:.3f}"]))
    grids = [tables.labelled_grid(labels, dict(columns), "lrrrrrr")]
    if arm_label := fits.first.fits[0].study.statistic.arm_label:
        grids.append(tables.labelled_grid(pd.Index([arm_label]), arm_columns(fits), "lrr"))
    return [*grids, *ratio_grids(fits, alpha, ends, labels)]


def coefficients(fits: FitSet, alpha: float, ends: Floats) -> dict[str, list[str]]:
    """The columns of the coefficient table, with these ``ends`` for the intervals."""
    formats = tables.number_formats(fits.values, fits.std_errors, ends)
    return tables.coefficient_columns(fits.values, fits.findings, ends, alpha, formats)


def arm_columns(fits: FitSet) -> dict[str, list[str]]:
    """Two columns of text, by heading, with each estimate's statistic in each of the arms.

    Only a statistic with an ``arm_label``, such as a survival probability, is shown, and other
    estimates get blanks. If no estimate has such a label, there are no columns. The numbers are
    formatted like the estimates.
    """
    is_shown = [fit.study.statistic.arm_label is not None for fit in fits.first.fits]
    if not any(is_shown):
        return {}
    figures = np.where(is_shown, fits.arm_figures.T, np.nan)
    formats = tables.number_formats(fits.values, fits.std_errors)
    return {
        name: [number_format(value) for number_format, value in zip(formats, column, strict=True)]
        for name, column in zip(ARM_NAMES.values(), figures, strict=True)
    }


def df_columns(fits: FitSet) -> dict[str, list[str]]:
    """Each interval's degrees of freedom, if any is Student's."""
    degrees = [found.degrees_of_freedom or np.inf for found in fits.findings]
    if not np.isfinite(degrees).any():
        return {}
    return {"df": [tables.format_df(df) if np.isfinite(df) else "" for df in degrees]}


def pooling_columns(fits: FitSet) -> dict[str, list[str]]:
    """The column of each estimate's fraction of missing information; none unless pooled."""
    if not fits.is_pooled:
        return {}
    return {"FMI": ["" if np.isnan(s) else f"{s:.2f}" for s in fits.missing_information]}


def ratio_grids(fits: FitSet, alpha: float, ends: Floats, labels: pd.Index) -> list[Grid]:
    """A table for each kind of ratio, such as a hazard ratio, whose logs were estimated.

    It has the exponentials of those estimates and of their limits. ``ends`` has a row of two limits
    for every estimate, at the significance level ``alpha``, and ``labels`` has their names.
    """
    names = [fit.study.statistic.ratio_name for fit in fits.first.fits]
    grids = []
    for name in dict.fromkeys(filter(None, names)):
        rows = [row for row, of_row in enumerate(names) if of_row == name]
        with np.errstate(over="ignore"):
            ratios = np.exp(np.c_[fits.values, ends][rows])
        headers = [name, *tables.bound_names(alpha, {fits.alternative})]
        cells = [[tables.format_ratio(ratio) for ratio in column] for column in ratios.T]
        columns = dict(zip(headers, cells, strict=True))
        grids.append(tables.labelled_grid(labels[rows], columns))
    return grids


def hypothesis_sentences(fits: FitSet) -> list[str]:
    """A sentence on what the p-values test; none if that is no effect against either side."""
    if fits.alternative == "two-sided" and not fits.nulls.any():
        return []
    nulls = fits.nulls if np.ptp(fits.nulls) else fits.nulls[:1]
    side = {"two-sided": "any other", "greater": "a greater", "less": "a lesser"}
    shown = ", ".join(f"{null:g}" for null in nulls)
    return [f"The p-values test {shown} against {side[fits.alternative]} effect."]
