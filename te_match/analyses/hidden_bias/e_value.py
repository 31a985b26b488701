"""VanderWeele and Ding's (2017) E-value. Each statistic says how it becomes a risk ratio."""

import math
from collections.abc import Callable
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from te_match.analyses.contrasts import contrasts
from te_match.analyses.hidden_bias import explained
from te_match.common.statements import quietly
from te_match.data.outcome import Outcome
from te_match.exceptions import NotApplicableError
from te_match.inference.base import apply_method
from te_match.report.tables import confidence
from te_match.results.fits import Fits, FitSet
from te_match.results.statistic import Conversion, Mean, RiskRow
from te_match.results.study import Fit


class RiskRatio(NamedTuple):
    """A finding as a risk ratio, which is all that an E-value needs."""

    estimate: float
    # The estimate, or the limit of its interval that is nearer to 1; 1 if the interval holds 1.
    judged: float
    # The rule that converted the finding, in words; empty if it was a risk ratio already.
    approximation: str = ""


class EValue(explained.Explained):
    """The risk ratio that a hidden confounder must have with treatment and outcome, as a float."""


def explained_e_value(fits: FitSet, alpha: float | None) -> EValue:
    """The E-value of a fit's one estimate, as a float that prints with a table and its meaning.

    It is the least risk ratio that a hidden confounder must have with both treatment and outcome
    to bring the estimate to the null. With ``alpha``, it need only bring the nearer limit of the
    1 - ``alpha`` interval there.
    """
    ratio = _risk_ratio(fits, alpha)
    value = e_value(ratio.judged)  # of the estimate or, with alpha, of the nearer limit
    ratios = {"Estimate": ratio.estimate}
    if alpha is not None:
        ratios[f"Nearest to 1 in the {confidence(alpha)} interval"] = ratio.judged
    rows = [
        ["", "approximate risk ratio" if ratio.approximation else "risk ratio", "E-value"],
        *([name, f"{shown:.2f}", f"{e_value(shown):.2f}"] for name, shown in ratios.items()),
    ]
    meaning = (
        f"To {explained.goal(fits, alpha)}, a hidden confounder must be associated with both the "
        f"treatment and the outcome by a risk ratio of {value:.2f}, beyond the covariates "
        "(VanderWeele and Ding 2017)."
    )
    sentences = [meaning if value > 1 else explained.nothing_to_lose(fits, alpha)]
    if ratio.approximation:
        sentences.append(f"The risk ratio is their approximation {ratio.approximation}.")
    title = f"E-value for {explained.subject(fits, alpha)}: {value:.2f}"
    return EValue.explaining(value, fits, title, rows, sentences)


def e_value(ratio: float) -> float:
    """The E-value r + √(r (r - 1)), with r the risk ratio or its inverse, whichever is above 1."""
    larger = max(ratio, 1 / ratio) if ratio else math.inf
    return larger + math.sqrt(larger * (larger - 1))


def _risk_ratio(fits: FitSet, alpha: float | None) -> RiskRatio:
    """A fit's one estimate as a risk ratio, with the ratio that a confounder must bring to 1.

    The ratio to be brought to 1 is the estimate again or, with ``alpha``, the point of its interval
    nearest to the null. The statistic supplies the rule: either its contrasts have a risk ratio
    already (a `RiskRow`), or an effect's distance from the null is turned into an approximate one
    (a `Conversion`), as a standardised difference is. A null other than 0 is refused, unless the
    conversion can take any null.
    """
    [imputations] = fits.by_label
    [null] = fits.nulls
    effect = fits.values[0] - null
    estimates = [fit.estimate for fit in imputations]
    rule = imputations[0].study.statistic.risk_ratio_rule(estimates, effect)
    if null and not (isinstance(rule, Conversion) and rule.takes_any_null):
        raise NotApplicableError(
            f"The E-value of a risk ratio is for no effect, but this fit has null={null:g}. "
            "Fit again without it."
        )
    if isinstance(rule, RiskRow):
        return _ratio_of_risks(fits, rule, alpha)
    judged_effect = math.copysign(explained.distance_from_null(fits, alpha), effect)
    with np.errstate(over="ignore"):
        return RiskRatio(
            float(rule.to_ratio(effect)), float(rule.to_ratio(judged_effect)), rule.words
        )


def _ratio_of_risks(fits: FitSet, rule: RiskRow, alpha: float | None) -> RiskRatio:
    """The ratio of the treated arm's risk to the controls', with the ratio that an E-value judges.

    The ratio that is judged is the estimate itself or, with ``alpha``, the point of its interval
    that is nearest to 1. Over imputations the ratio is a geometric mean. The ``rule`` says how an
    arm's estimate, such as its survival, becomes a risk, which row of the contrasts has the
    interval, and whether the outcome must first be recoded as 0 and 1. It is an error if either
    arm's risk is not above 0.
    """
    if rule.recode is not None:
        fits = FitSet(tuple(_recoded(fit, rule.recode, alpha) for fit in fits.by_label[0]))
    ratios = []
    for fit in fits.by_label[0]:
        treated, control = map(rule.risk, fit.arm_figures)
        if min(treated, control) <= fit.estimate.rounding:
            raise NotApplicableError(
                f"The E-value needs a risk ratio, but the risks are {treated:.3g} and "
                f"{control:.3g}. Use robustness_value()."
            )
        ratios.append(treated / control)
    ratio = geometric_mean(ratios)  # as contrasts() pools it
    if alpha is None:
        return RiskRatio(ratio, ratio)
    try:
        with quietly():  # a doubt about the odds ratio does not concern the E-value
            row = contrasts(fits, alpha).loc[rule.name]
    except NotApplicableError as refusal:
        raise NotApplicableError(
            f"With alpha, the E-value needs the risk ratio's interval from contrasts(). {refusal}"
        ) from None
    return RiskRatio(ratio, explained.nearest_to(1.0, row["ci_lower"], row["ci_upper"]))


def _recoded(fit: Fit, recode: Callable[[Outcome], Outcome], alpha: float | None) -> Fits:
    """The fit for the mean of the recoded outcome, with the same matches.

    Without ``alpha`` no interval is needed, so the method of inference is not run again.
    """
    study = fit.study.estimating(Mean(recode(fit.estimate.outcome)))
    findings = fit.found if alpha is None else apply_method(fit.found.method, study.estimate)
    return Fits.single(Fit(study, findings))
