"""Bias regressions in a cohort whose controls, once treated, are replaced by their own matches.

The replacements resemble the control, and not the treated unit that it served. So a difference
between those two lasts until the end of follow-up, and not only while the control's own row does.
A regression must therefore see each row's pseudo-outcome plus the influence of all the rows that
carry it on. One that saw the row's own alone would correct only a part of the bias.
"""

from dataclasses import dataclass, fields

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints, dot, sum_by
from te_match.estimation.regression import RegressionFit, Unresolved
from te_match.matching.design import MatchedDesign


def carried_on(design: MatchedDesign, values: Floats, members: Bools | None) -> Floats:
    """For each row, the total influence of its replacements, of theirs, and so on, by their shares.

    A row's influence is its pseudo-outcome in ``values`` less the matches' mean, which is that of
    the subgroup ``members`` if the pseudo-outcomes were made for one.
    """
    assert design.handovers is not None
    is_replaced = design.handovers >= 0
    latest = values - dot(_shares_of_mean(design, members), values)
    total = np.zeros(len(values))
    # Each pass reaches one replacement further, and the dates only increase, so the passes end.
    while (latest := design.imputed(latest)[design.handovers] * is_replaced).any():
        total += latest
    return total


def _shares_of_mean(design: MatchedDesign, members: Bools | None) -> Floats:
    usage = design.usage if members is None else design.usage_by(members)
    return np.asarray(usage / usage.sum())


@dataclass(frozen=True, eq=False)
class FitWithHandovers(RegressionFit):
    """A fit to pseudo-outcomes plus what is `carried_on`, which answers for the rows' own."""

    on_totals: RegressionFit
    design: MatchedDesign
    members: Bools | None

    @classmethod
    def of(
        cls, fit: RegressionFit, design: MatchedDesign, members: Bools | None
    ) -> "FitWithHandovers":
        shared = {field.name: getattr(fit, field.name) for field in fields(RegressionFit)}
        return cls(on_totals=fit, design=design, members=members, **shared)

    def unresolved(self, gaps: Floats, counts: Floats, residuals: Floats) -> Unresolved:
        return self.on_totals.unresolved(gaps, counts, residuals)

    def implied_weights(self, contrast: Floats) -> Floats:
        """The weight of each row's own outcome: the fit's, and what the rows before hand on."""
        design = self.design
        assert design.handovers is not None
        replaced = np.flatnonzero(design.handovers >= 0)
        weights = self.on_totals.implied_weights(contrast)
        inherited = np.zeros(len(weights))
        latest = weights
        while latest[replaced].any():
            amounts = sum_by(design.handovers[replaced], latest[replaced], len(weights))
            latest = design.matches.handed_on(amounts) * design.w
            inherited += latest
        return weights + inherited - inherited.sum() * _shares_of_mean(design, self.members)

    def leverage(self, group: Ints | None = None) -> Floats:
        return self.on_totals.leverage(group)
