"""A cohort's propensity score: the log relative hazard of starting treatment (Lu 2005).

It is the linear predictor of a Cox model whose event is the start of treatment, with Breslow's rule
for ties. Those at risk on a date are its candidates and its treated. Every sum over them is a
running total, so no step takes the rows times the dates, as statsmodels' PHReg does.
"""

from dataclasses import replace

import numpy as np

from te_match.common.arrays import Bools, Floats, dot, sum_by
from te_match.common.progress import slow_step
from te_match.common.span import Standardised
from te_match.data.sample import Sample, Spells
from te_match.exceptions import DataError
from te_match.matching.scores import (
    PROPENSITY,
    Score,
    index_rounding,
    refuse_constant_terms,
    terms_of,
)

# Newton's method settles in about six steps. A coefficient with no finite best value grows by
# about 1 in each, until the information about it falls below this share of the largest.
_MOST_STEPS = 50
_NO_INFORMATION = 1e-9
_CONVERGED = 1e-9
# No step moves a row's log hazard by more than this, so that it cannot overshoot far.
_LONGEST_STEP = 5.0


def hazard_score(sample: Sample, scaled: Standardised) -> Score:
    """Each row's log hazard of starting treatment, relative to a row with the mean of the terms.

    ``sample`` has each of the user's rows once, and those in which treatment starts are its
    treated. ``scaled`` holds the score's standardised terms, and its ``span`` leaves out any that
    are collinear.
    """
    assert sample.spells is not None
    refuse_constant_terms(scaled, PROPENSITY)
    terms = terms_of(sample)
    design = scaled.span.design(terms.values)[:, 1:]
    # A treated row is no candidate on its own date, but it belongs to that date's risk set.
    at_risk = replace(sample.spells, stop=sample.spells.stop + sample.treated)
    slopes = _cox_slopes(design, at_risk, sample.treated)
    values = np.einsum("ij,j->i", design, slopes)
    # Scores that differ by less than their rounding error are tied.
    rounding = index_rounding(terms.values, scaled.span, np.r_[0, slopes])
    notes = scaled.span.notes(terms.names, "The propensity model")
    return Score(PROPENSITY, values, measured=values, rounding=rounding, notes=tuple(notes))


@slow_step("Fitting the propensity score")
def _cox_slopes(design: Floats, at_risk: Spells, has_event: Bools) -> Floats:
    """The coefficients that maximise the partial likelihood, by Newton's method.

    A row that ``has_event`` has it on the last date on which it is ``at_risk``.
    """
    events = sum_by(at_risk.stop[has_event] - 1, np.ones(has_event.sum()), len(at_risk.dates))
    is_used = at_risk.start < at_risk.stop
    observed = design[has_event].sum(axis=0)
    slopes = np.zeros(design.shape[1])
    for _ in range(_MOST_STEPS):
        index = np.where(is_used, design @ slopes, -np.inf)
        hazards = np.exp(index - index.max())
        totals = at_risk.total_by_date(hazards)
        if not (totals > 0).all():
            break
        means = np.array([at_risk.total_by_date(hazards * x) / totals for x in design.T])
        expected = hazards * at_risk.total_by_row(events / totals)
        gradient = observed - np.array([dot(expected, x) for x in design.T])
        information = (design.T * expected) @ design - (means * events) @ means.T
        if np.linalg.eigvalsh(information)[0] < _NO_INFORMATION * events.sum():
            break
        step = np.linalg.solve(information, gradient)
        length = np.ptp((design @ step)[is_used])
        slopes += step * min(1, _LONGEST_STEP / (length or 1))
        if np.abs(step).max() < _CONVERGED:
            return slopes
    raise DataError(
        "The Cox model of the start of treatment has no solution: some term rules treatment in or "
        "out, as a level with no treated unit does, or is the same for all who are at risk on a "
        "date. Drop or coarsen that term, move it to exact=, or use metric='mahalanobis'."
    )
