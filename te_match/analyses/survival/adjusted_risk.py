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
    """Each arm's curve after any bias adjustment, for all the focal rows or for ``members``."""
    arms = incidences(design if members is None else design.among(members), times)
    if adjustment is None:
        return {arm: own.risk for arm, own in arms.items()}
    heights = pseudo_outcomes(arms, design.sample.treated, _shares_of_events(arms))
    outcome = Outcome("height", heights, statistic="the curves' mean height")
    estimate = estimate_effect(design, outcome, adjustment)
    return with_weights_of(estimate if members is None else estimate.among(members), arms)


def with_weights_of(estimate: Estimate, arms: dict[bool, Incidence]) -> Risks:
    """The curves, adjusted by the weights that this estimate's regressions imply."""
    risks = {arm: own.risk for arm, own in arms.items()}
    for arm in estimate.fits:
        risk = risks[arm] + arms[arm].change(_further_weights(estimate, arm))
        risk[risks[arm] == 1] = 1  # nobody is left to reweight, whatever rounding says
        risks[arm] = np.maximum.accumulate(np.clip(risk, 0, 1))
    return risks


def moved_to(
    estimate: Estimate, figures: dict[bool, float], members: Bools | None = None
) -> Estimate:
    """The estimate whose regressions predict so much more that the arms have these figures.

    The figures are those of all the focal rows, or of the ``members`` among them.
    """
    design = estimate.design
    rows = design.is_focal if members is None else design.is_focal & members
    residuals = dict(estimate.residuals)
    effects = estimate.effects.copy()
    for arm in estimate.fits:
        served = rows & (design.sample.treated != arm)
        if not served.any():
            continue
        gap = figures[arm] - estimate.sum_of_means({arm: 1.0, not arm: 0.0}, members)
        more = served * gap * design.mass[rows].sum() / design.mass[served].sum()
        residuals[arm] = residuals[arm] - more
        effects += more[design.focal_rows] if arm else -more[design.focal_rows]
    value = figures[True] - figures[False]
    if members is not None:
        value = dot(design.mass[design.focal_rows], effects) / design.n_focal
    return replace(estimate, residuals=residuals, effects=effects, value=value, cache=Cache())


def _shares_of_events(arms: dict[bool, Incidence]) -> Floats:
    """Each time's share of the events that happen while both arms are well followed."""
    events = np.add(*(own.at_risk * own.cause_hazard for own in arms.values()))
    last = min(
        np.flatnonzero(own.at_risk >= _WELL_FOLLOWED * own.at_risk.max())[-1]
        for own in arms.values()
    )
    events[max(last, np.argmax(events > 0)) + 1 :] = 0
    return np.asarray(events / events.sum())


def _further_weights(estimate: Estimate, arm: bool) -> Floats:
    """The weight that the regression adds to each row of the arm, in all its units."""
    design = estimate.design
    counts = design.sample.counts
    further = counts * estimate.fits[arm].implied_weights(counts * imbalance(estimate, arm))
    weights = design.unit_weights * counts * (design.sample.treated == arm)
    values = estimate.outcome.values
    # A learner has no weights to show. Whatever part of the adjustment they leave unexplained is
    # spread over time as this outcome predicts the curve.
    unexplained = design.n_focal * estimate.arm_means[arm] - dot(weights + further, values)
    centred = values - dot(weights, values) / design.n_focal
    spread = dot(weights, centred**2)
    if spread <= design.n_focal * estimate.rounding**2:
        return further
    return further + unexplained * weights * centred / spread
