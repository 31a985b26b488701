"""Match a design's rows again within the levels of a variable."""

from dataclasses import replace

import numpy as np
import pandas as pd

from te_match.common.arrays import Ints, one_of_each
from te_match.data.sample import Sample
from te_match.matching.design import MatchedDesign
from te_match.matching.match import match_cells
from te_match.matching.search.cells import collapse


def match_within(design: MatchedDesign, name: str, column: pd.Series, level: Ints) -> MatchedDesign:
    """The design of the same rows and rules, with one more variable that is matched on exactly.

    Nothing is fitted again. The rows keep their places in the metric's space, so the scores, the
    calipers' widths, the bins and the trimming are those of the whole design.

    Parameters
    ----------
    name, column
        The variable's name for reports, and its value in each row.
    level
        A number for each row's level. A row with -1 has none, and gets no match and serves as none.
    """
    # Each arm's rows without a level get one of their own, in which nobody can be matched.
    level = np.where(level < 0, level.max() + 1 + design.sample.treated, level)
    sample = _with_exact(design.sample, name, column, level)
    points = design.cells.points[design.cells.of_row]
    points = replace(points, stratum=_crossed(points.stratum, level), count=sample.counts)
    cells = collapse(points, sample.treated, design.spec.tie_tolerance, design.geometry.radius)
    matched = match_cells(sample, design.spec, design.geometry, cells)
    return replace(matched, is_partial=design.is_partial)


def _with_exact(sample: Sample, name: str, column: pd.Series, level: Ints) -> Sample:
    """The sample with its strata divided by ``level``, and ``column`` among its exact variables."""
    strata = _crossed(sample.strata, level)
    uncut = None if sample.uncut_strata is None else _crossed(sample.uncut_strata, level)
    rows = one_of_each(strata if uncut is None else uncut)
    exact = {known: sample.exact_values(known, rows) for known in sample.exact}
    return replace(
        sample, strata=strata, uncut_strata=uncut, exact=exact | {name: column.iloc[rows]}
    )


def _crossed(strata: Ints | None, level: Ints) -> Ints:
    """Each row's number among the combinations of a stratum and a level that occur."""
    combined = level if strata is None else strata * (level.max() + 1) + level
    return np.unique(combined, return_inverse=True)[1]
