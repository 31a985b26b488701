"""Cox's weighted regression on a treatment with several levels, with Breslow's rule for ties.

With n the arms' weights at risk, an event falls on arm a with the chance p_a ∝ n_a exp(β_a). All
the hazard ratios come from this one model, so they do not depend on which level is the reference.
"""

import numpy as np

from te_match.analyses.survival import risk_sets
from te_match.analyses.survival.arms import matched_arms
from te_match.analyses.survival.times import EventTimes
from te_match.common.arrays import Bools, Floats, ratio
from te_match.data.outcome import Outcome
from te_match.estimation.adjustment import Adjustment
from te_match.estimation.arms import ArmEstimates, LevelMean
from te_match.estimation.estimate import estimate_effect
from te_match.exceptions import OptionError
from te_match.matching.arms import ArmsDesign

_MOST_STEPS = 200
_LEAST_STEP = 1e-13


def log_hazards(
    times: EventTimes, until: float | None, design: ArmsDesign, adjustment: Adjustment | None
) -> ArmEstimates:
    """Each arm's log hazard less the arms' mean, as a sum of a mean under every level.

    As with two arms, the level's own units have the pseudo-outcome β + N ∂β/∂w, and the others have
    -N ∂β/∂w, whose means are subtracted. N is the total weight of an arm. Events count up to the
    time ``until``, if there is one, which must lie within every arm's follow-up.

    No level serves as the baseline. A flexible bias regression is not linear in its outcome, so
    the ratios would then depend on which level that was.
    """
    limit = np.inf if until is None else times.as_stored(until)
    for number, view in enumerate(design.levels if until is not None else ()):
        if limit > (last := times.time[matched_arms(view)[True]].max()):
            raise OptionError(
                f"The time {times.clock.text(limit)} is beyond follow-up, which in the arm "
                f"{design.arms.in_words(number)} ends at {times.clock.text(last)}. Choose an "
                "earlier time."
            )
    coefficients, derivatives = _fit(times, times.is_cause & (times.time <= limit), design)
    figures: list[tuple[LevelMean, ...]] = []
    for level, influence in enumerate(design.n_focal * derivatives):
        values = np.where(design.arms.codes == level, coefficients[level] + influence, -influence)
        outcome = Outcome("log hazard ratio", values, statistic="log hazard ratio")
        means = (
            LevelMean(
                number, 1 if number == level else -1, estimate_effect(of, outcome, adjustment)
            )
            for number, of in enumerate(design.levels)
        )
        figures.append(tuple(means))
    return ArmEstimates(design, tuple(figures), are_relative=True)


def _fit(times: EventTimes, has_event: Bools, design: ArmsDesign) -> tuple[Floats, Floats]:
    """The coefficients β, which sum to 0; and for each of them, every row's ∂β/∂w.

    Newton's method finds β, in steps of at most 1. The derivatives, or dfbetas, are the score
    residuals times the inverse of the information. ``has_event`` marks the events that count.
    """
    in_arms = [level.sample.treated for level in design.levels]
    weights = design.unit_weights * design.sample.counts
    at_risk = np.array([risk_sets.at_risk(times, weights * rows) for rows in in_arms])
    events = risk_sets.leaving(times, weights * has_event)
    observed = design.arms.totals(weights * has_event)
    coefficients = np.zeros(len(in_arms))
    for _ in range(_MOST_STEPS):
        total_risk = np.exp(coefficients) @ at_risk
        shares = at_risk * np.exp(coefficients)[:, None] / np.where(total_risk > 0, total_risk, 1)
        information = (np.diag(shares @ events) - (shares * events) @ shares.T)[1:, 1:]
        step = np.linalg.solve(information, (observed - shares @ events)[1:])
        if np.abs(step).max() < _LEAST_STEP:
            break
        coefficients[1:] += step / max(np.abs(step).max(), 1)
    residuals = np.zeros((len(in_arms) - 1, len(weights)))
    for level, rows in enumerate(in_arms):
        hazard = ratio(events, total_risk) * np.exp(coefficients[level])
        for other, of_other in enumerate(residuals, 1):
            centred = ((other == level) - shares[other]) * (total_risk > 0)
            of_other[rows] = risk_sets.residual_sums(times, has_event, hazard, centred)[rows]
    derivatives = np.vstack([np.zeros(len(weights)), np.linalg.solve(information, residuals)])
    return coefficients - coefficients.mean(), derivatives - derivatives.mean(axis=0)
