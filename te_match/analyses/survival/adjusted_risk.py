"""The one curve of each arm's risk that is behind the figure, `curves` and the table.

Bias adjustment gives the units further weights, which sum to 0. Those of a linear regression are
the same for every outcome, so one pass gives the adjusted risk at every time. Any other regression
would be tuned afresh for each time, and the curve would jump about. It is therefore fitted once,
to the curve's mean height, and its weights serve for all times.

Some weights may be negative, so last of all the risk is kept from falling, or from passing 1.
"""

from dataclasses import replace

import numpy as np

from te_match.analyses.survival.arms import incidences
from te_match.analyses.survival.incidence import Incidence, pseudo_outcomes
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, dot
from te_match.common.cache import Cache
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.estimation.imbalance import imbalance
from te_match.matching.design import MatchedDesign

# Each arm's risk at each of the sample's distinct times.
Risks = dict[bool, Floats]

# The mean height is taken until an arm has only this share of its greatest weight at risk.
_WELL_FOLLOWED = 0.15


def adjusted_risks(
    design: MatchedDesign,
    times: EventTimes,
    adjustment: Adjustment | None,
    members: Bools | None = None,
) -> Risks:
    """Each arm's risk at each of the sample's distinct times, after any bias adjustment.

    The bias regression is fitted once, to the pseudo-outcomes of the curves' mean height over the
    event times. (A row's pseudo-outcome is its arm's mean height plus the row's influence on that.)
    The weights that the regression implies then adjust the risk at every time, so the curve does
    not jump about as it would with a regression for each time. ``members`` marks the rows of a
    subgroup; by default the curves are for all the focal units (those that look for matches).
    """
    curves = incidences(design if members is None else design.among(members), times)
    if adjustment is None:
        return {arm: curve.risk for arm, curve in curves.items()}
    heights = pseudo_outcomes(curves, design.sample.treated, _shares_of_events(curves))
    outcome = Outcome("height", heights, statistic="curves' mean height")
    estimate = estimate_effect(design, outcome, adjustment, members)
    return risks_adjusted_by(estimate if members is None else estimate.among(members), curves)


def risks_adjusted_by(estimate: Estimate, curves: dict[bool, Incidence]) -> Risks:
    """Each arm's risk over time, adjusted by the weights that the estimate's regressions imply.

    ``curves`` are the arms' unadjusted curves, and ``estimate.fits`` has the bias regressions by
    arm. An arm without a bias regression keeps its curve. Some weights may be negative, so an
    adjusted risk is clipped to lie between 0 and 1, and kept from falling.
    """
    risks = {arm: curve.risk for arm, curve in curves.items()}
    for arm in estimate.fits:
        risk = risks[arm] + curves[arm].change(_further_weights(estimate, arm))
        risk[risks[arm] == 1] = 1  # nobody is left to reweight, whatever rounding says
        risks[arm] = np.maximum.accumulate(np.clip(risk, 0, 1))
    return risks


def shifted_to_figures(
    estimate: Estimate, figures: dict[bool, float], members: Bools | None = None
) -> Estimate:
    """A copy of the estimate, shifted so that each bias-adjusted arm's mean is its given figure.

    ``figures`` has each arm's statistic, such as its risk or median, as read from the adjusted
    curve, for all the focal units (those that look for matches) or for the subgroup that
    ``members`` marks. For each arm with a bias regression, one constant is added to the predictions
    for the focal units that take their matches from that arm. The residuals and unit-level effects
    change with the predictions, so that inference is centred on the curve.
    """
    design = estimate.design
    focal = design.is_focal if members is None else design.is_focal & members
    residuals = dict(estimate.residuals)
    effects = estimate.effects.copy()
    for arm in estimate.fits:
        served = focal & (design.sample.treated != arm)
        if not served.any():
            continue
        gap = figures[arm] - estimate.sum_of_means({arm: 1.0, not arm: 0.0}, members)
        shift = served * gap * design.mass[focal].sum() / design.mass[served].sum()
        residuals[arm] = residuals[arm] - shift
        effects += shift[design.focal_rows] if arm else -shift[design.focal_rows]
    value = figures[True] - figures[False]
    if members is not None:
        value = dot(design.mass[design.focal_rows], effects) / design.n_focal
    return replace(estimate, residuals=residuals, effects=effects, value=value, cache=Cache())


def _shares_of_events(curves: dict[bool, Incidence]) -> Floats:
    """Each distinct time's share of the weighted events, while both arms are well followed.

    These shares weight the times in a curve's mean height. An arm counts as well followed until the
    last time at which its weight at risk is at least `_WELL_FOLLOWED` times its peak. Later times
    get 0, since the curves are noisy there, but the first event always counts.
    """
    events = np.add(*(curve.at_risk * curve.cause_hazard for curve in curves.values()))
    last_well_followed = min(
        np.flatnonzero(curve.at_risk >= _WELL_FOLLOWED * curve.at_risk.max())[-1]
        for curve in curves.values()
    )
    events[max(last_well_followed, np.argmax(events > 0)) + 1 :] = 0
    return np.asarray(events / events.sum())


def _further_weights(estimate: Estimate, arm: bool) -> Floats:
    """The weight that bias adjustment adds to each row of the arm, in total over the row's units.

    These weights let one regression adjust the whole curve. A linear regression's adjustment is a
    weighted sum of the arm's outcomes, with weights that follow from the imbalance that matching
    left. A machine-learning regression need not be such a sum, so the implied weights may not
    reproduce the arm's adjusted mean. Any remainder is made up by tilting the matching weights in
    proportion to the centred outcome, unless the outcome is constant. ``n_focal``, the number of
    matched units that looked for matches, is each arm's total weight.
    """
    design = estimate.design
    counts = design.sample.counts
    further = counts * estimate.fits[arm].implied_weights(counts * imbalance(estimate, arm))
    matching_weights = design.unit_weights * counts * (design.sample.treated == arm)
    values = estimate.outcome.values
    unexplained = design.n_focal * estimate.arm_means[arm] - dot(matching_weights + further, values)
    centred = values - dot(matching_weights, values) / design.n_focal
    sum_of_squares = dot(matching_weights, centred**2)
    if sum_of_squares <= design.n_focal * estimate.rounding**2:
        return further
    return further + unexplained * matching_weights * centred / sum_of_squares
