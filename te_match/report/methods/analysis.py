"""The sentences on the bias adjustment, the inference and the result."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from te_match.common.notes import counted
from te_match.data.formula import bare_name
from te_match.data.outcome import LOG_HAZARD_RATIO
from te_match.data.sample import Columns
from te_match.estimation.adjustment import adjustment_from
from te_match.estimation.estimate import Estimate, estimate_effect
from te_match.estimation.regression import Shapes
from te_match.inference import AbadieImbens
from te_match.inference.base import Findings
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.survival import hazard_ratio_sentence
from te_match.report.methods.words import joined, term_names
from te_match.report.tables import format_pvalue

_DE_LUNA = "de Luna, Johansson and Sjöstedt-de Luna (2010)"
# What each method's interval came from. That of "ai" depends on the design.
_METHODS = {
    "sandwich": (
        "Student's t and a sandwich variance, built from each outcome's residual and its weight in "
        "the estimate"
    ),
    "wild": "the wild bootstrap of Otsu and Rai (2017)",
    "weighted": "the weighted bootstrap of Otsu and Rai (2017), with multinomial weights",
    "bayesian": "the weighted bootstrap of Otsu and Rai (2017), with Dirichlet weights",
    "wild-component": (
        "a wild bootstrap that gave one random sign to each component, or set of units linked "
        "by shared matches"
    ),
    "wild-treated": "a wild bootstrap that gave one random sign to each unit's matched difference",
    "m-out-of-n": "the M-out-of-N bootstrap of Walsh, Jentsch and Hossain (2021)",
    "subsampling": "subsampling, with the matching repeated in each subsample",
    "efron": "the ordinary bootstrap, with the matching repeated in each resample",
    "block": f"the block bootstrap of {_DE_LUNA}",
    "block-difference": f"the block-difference bootstrap of {_DE_LUNA}",
    "permutation": "inverting the permutation test of Ferman (2018)",
    "sign-change": "inverting the sign-change test of Ferman (2018)",
    "rothe": "the method of Rothe (2017), as Ferman (2018) applies it to matching",
    "lipschitz": (
        "the method of Armstrong and Kolesár (2021), which allows for the worst bias under a "
        "bound that we set on the outcome's slopes"
    ),
}
_TARGETS = {
    "population": "Inference is for the population from which the units were drawn.",
    "sample": "Inference is for the effect in this sample, conditional on its covariates.",
    "sharp": "The test assumes that treatment shifts every outcome by the same amount.",
    "symmetric": "The test assumes the same effect at every covariate value, and symmetric errors.",
}
_NARROWED_TARGETS = {
    "population": "Inference is for the population of units like those that were matched.",
    "sample": "Inference is for the units that were matched, conditional on their covariates.",
}
_SIDES = {
    "two-sided": "",
    "greater": ", against a greater effect",
    "less": ", against a lesser effect",
}


class Result(NamedTuple):
    """The figures that the paragraph reports. The p-value is already text."""

    value: float
    std_error: float
    interval: tuple[float, float]
    pvalue: str


def adjustment_sentences(estimate: Estimate) -> Iterator[str]:
    adjustment, spec = estimate.adjustment, estimate.spec
    if adjustment is None:
        yield "No regression adjusted for the differences that remained within matches."
        return
    regression, terms = adjustment.regression, term_names(adjustment.terms)
    if (
        adjustment.terms.names == estimate.sample.covariates.names
        and len(adjustment.terms.names) > 2
    ):
        terms = "the same covariates"
    arm = "units of each arm" if spec.estimand == "ATE" else f"{ARM_NOUNS[spec.reservoir_arms[0]]}s"
    fitted = {
        "matched": f"fitted to the matched {arm}",
        "all": f"fitted to all the {arm}",
        "both": "which learned from both arms",
    }[adjustment.sample]
    form = "linear" if regression.is_least_squares else "flexible"
    model = f"a {form} regression of the outcome on {terms}, {fitted}"
    if regression.is_cross_fitted:
        model = f"predicting the outcome from {terms} with {regression.title}"
    yield (
        "We adjusted for the differences that remained within matches (Abadie and Imbens 2011) "
        f"by {model}."
    )
    if any(fit.shapes is not None for fit in estimate.fits.values()):
        yield (
            "It adds curves, interactions and jumps to the linear terms, with penalties that the "
            "data choose."
        )
    for served_by, fit in estimate.fits.items():
        if fit.shapes is not None:
            whose = f"For the {ARM_NOUNS[served_by]}s, the" if len(estimate.fits) > 1 else "The"
            yield f"{whose} {_shapes(fit.shapes, adjustment.terms)}."


def _shapes(shapes: Shapes, terms: Columns) -> str:
    """Which terms a flexible regression bent, crossed or cut."""
    names, found = [bare_name(term) for term in terms.terms], []
    if shapes.bent:
        found.append(f"curves in {joined(names[column] for column in shapes.bent)}")
    products = (sorted({names[c] for c in columns}, key=names.index) for columns in shapes.crossed)
    if crossed := [" by ".join(factors) for factors in products if len(factors) > 1]:
        found.append(
            f"{'interactions' if len(crossed) > 1 else 'the interaction'} of {joined(crossed, 8)}"
        )
    if shapes.cut:
        found.append(f"jumps in {joined(names[column] for column in shapes.cut)}")
    if shapes.slopes_vary_by_stratum:
        found.append("slopes that differ between strata")
    if not found:
        return "regression found no clear curve, interaction or jump"
    return f"regression found {'; '.join(found[:-1])}{'; and ' * (len(found) > 1)}{found[-1]}"


def inference_sentences(estimate: Estimate, found: Findings) -> Iterator[str]:
    method = found.method
    source, facts = _METHODS.get(found.name, found.label), list(found.facts)
    if isinstance(method, AbadieImbens):
        source, facts = _analytic_variance(estimate, found, method), []
    if found.draws is not None:
        drawn = counted(len(found.draws), "arrangement" if found.draws_are_exhaustive else "draw")
        facts.insert(0, "all " * found.draws_are_exhaustive + drawn)
    if found.degrees_of_freedom is not None:
        facts.append(f"{found.degrees_of_freedom:,.1f} degrees of freedom")
    details = f", with {joined(facts)}" if source.endswith(")") else f" ({'; '.join(facts)})"
    yield f"The confidence interval came from {source}{details * bool(facts)}."
    if found.is_clustered and found.clusters is not None:
        name = found.clusters.name
        yield f"It allowed for clustering by {'group' if name.startswith('<') else name}."
    if found.allowance and found.name == "sandwich":
        yield "The standard error includes an allowance for bias that the regression may have left."
    is_narrowed = estimate.design.n_unmatched or estimate.design.n_trimmed
    yield (_TARGETS | _NARROWED_TARGETS if is_narrowed else _TARGETS)[found.target]
    if found.name == "efron" and found.is_invalid:
        yield "That bootstrap is not valid for nearest-neighbour matching (Abadie and Imbens 2008)."


def _analytic_variance(estimate: Estimate, found: Findings, method: AbadieImbens) -> str:
    if not estimate.spec.replace and not method.conditional:
        return "a standard error clustered on the matched set"
    if found.accounts_for_score:
        return (
            "the standard error of Abadie and Imbens (2016), which allows for the estimation of "
            "the propensity score"
        )
    variances = "one outcome variance for all units"
    if not method.homoskedastic:
        neighbours = counted(found.tuning["variance_neighbors"], "neighbour")
        variances = f"each unit's outcome variance estimated from {neighbours} in its own arm"
    if estimate.spec.metric.score:
        variances += ", and the score taken as known"
    return f"the standard error of Abadie and Imbens (2006), with {variances}"


def result_sentences(estimate: Estimate, found: Findings, alpha: float) -> Iterator[str]:
    result = Result(estimate.value, found.std_error, found.interval(alpha), format_pvalue(found))
    return effect_sentences(result, [estimate], found, alpha)


def effect_sentences(
    result: Result, estimates: Sequence[Estimate], found: Findings, alpha: float
) -> Iterator[str]:
    """``estimates`` are one fit's, or those of the imputations that the result pools."""
    estimate, (lower, upper) = estimates[0], result.interval
    number = _rounding([result.std_error, (upper - lower) / 4, result.value / 10])
    level, details = f"{100 * (1 - alpha):.4g}%", []
    if np.isfinite(result.std_error):
        details.append(f"standard error {number(result.std_error)}")
    if np.isfinite([lower, upper]).all():
        details.append(f"{level} confidence interval {number(lower)} to {number(upper)}")
    elif np.isfinite(lower) or np.isfinite(upper):
        side, end = ("lower", lower) if np.isfinite(lower) else ("upper", upper)
        details.append(f"{side} {level} confidence limit {number(end)}")
    else:
        details.append(f"no finite {level} confidence interval")
    if pvalue := result.pvalue:
        null = f" for an effect of {found.null:g}" * bool(found.null)
        relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
        details.append(f"p {relation}{null}{_SIDES[found.alternative]}")
    effect = "difference in proportions" if estimate.outcome.two_values == (0, 1) else "effect"
    if estimate.outcome.kind is not None and estimate.outcome.statistic is not None:
        effect = estimate.outcome.statistic.removeprefix("the ")
    yield f"The estimated {effect} was {number(result.value)} ({'; '.join(details)})."
    adjustment = estimate.adjustment
    if adjustment is not None and not adjustment.regression.is_least_squares:
        beside = float(np.mean([_with_linear_adjustment(each) for each in estimates]))
        yield f"With a linear adjustment fitted to the same matches it was {number(beside)}."
    if estimate.outcome.kind == LOG_HAZARD_RATIO:
        yield hazard_ratio_sentence(result.value, result.interval, level)


def _with_linear_adjustment(estimate: Estimate) -> float:
    if estimate.adjustment is None:
        return estimate.value
    linear = adjustment_from(estimate.sample, estimate.adjustment.terms, True, "linear", "matched")
    return estimate_effect(estimate.design, estimate.outcome, linear).value


def evidence_sentences(estimate: Estimate, found: Findings) -> Iterator[str]:
    """What no theorem covers."""
    regression = estimate.adjustment and estimate.adjustment.regression
    own = []
    if regression and not regression.is_least_squares:
        own.append(
            "this use of a regressor" if regression.is_cross_fitted else "the flexible regression"
        )
    if found.name in ("sandwich", "wild-component"):
        own.append("the sandwich variance" if found.name == "sandwich" else "this bootstrap")
    if own:
        yield (
            f"The evidence for {' and '.join(own)} comes from the software's own simulations, "
            "not from a theorem, so the interval's coverage is not guaranteed."
        )


def _rounding(scales: list[float]) -> Callable[[float], str]:
    """To three digits of the first of these sizes that is usable, as a paper would print."""
    scale = next((abs(value) for value in scales if 0 < abs(value) < np.inf), 1.0)
    decimals = max(2 - int(np.floor(np.log10(scale))), 0)
    spec = f"z,.{decimals}f" if decimals <= 10 and scale < 1e12 else ".4e"
    return lambda value: format(value, spec)
