"""The sentences on the bias adjustment, the inference and the result."""

from collections.abc import Iterator

import numpy as np

from te_match.common.words import counted, joined
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Clusters, Columns
from te_match.estimation.estimate import Estimate
from te_match.estimation.regression import Shapes
from te_match.inference.analytic.abadie_imbens import AbadieImbens
from te_match.inference.base import Findings
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.design import has_nearest_neighbours
from te_match.report.methods.words import pvalue_clause, rounding, term_names
from te_match.report.tables import SIDES, confidence, format_pvalue
from te_match.report.variable_labels import Labels

_DE_LUNA = "de Luna, Johansson and Sjöstedt-de Luna (2010)"
# What each method's interval came from. That of "ai" depends on the design.
_METHODS = {
    "sandwich": "a sandwich variance and Student's t",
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
    "permutation": "inverting the permutation test of Ferman (2021)",
    "sign-change": "inverting the sign-change test of Ferman (2021)",
    "rothe": "the method of Rothe (2017), adapted to matching",
    "lipschitz": (
        "the method of Armstrong and Kolesár (2021), which allows for the worst bias under a "
        "bound that we set on the outcome's slopes"
    ),
}
_TARGETS = {
    "population": "Inference for the population",
    "sample": "Inference for the effect in this sample, given its covariates,",
}
_ASSUMPTIONS = {
    "sharp": "The test assumes that treatment shifts every outcome by the same amount.",
    "symmetric": "The test assumes the same effect at every covariate value, and symmetric errors.",
}


def adjustment_sentence(estimate: Estimate, labels: Labels) -> str:
    adjustment = estimate.adjustment
    if adjustment is None:
        return "No regression adjustment was made."
    regression = adjustment.regression
    terms = term_names(adjustment.terms, labels)
    if adjustment.terms.names == estimate.sample.covariates.names:
        terms = "the same covariates" if len(set(adjustment.terms.terms)) > 2 else terms
    arms = [f"{ARM_NOUNS[arm]}s" for arm in estimate.spec.reservoir_arms]
    arm = arms[0] if len(arms) == 1 else "units of each arm"
    fitted = {
        "matched": f"fitted to the matched {arm}",
        "all": f"fitted to all the {arm}",
        "both": "fitted to both arms",
    }[adjustment.sample]
    model = f"a linear regression on {terms}, {fitted}"
    if regression.is_cross_fitted:
        model = f"predicting the outcome from {terms} with {regression.title}"
    elif not regression.is_least_squares:
        model = f"a flexible regression on {terms}, {fitted}"
    source = " (Abadie and Imbens 2011)" if has_nearest_neighbours(estimate.design) else ""
    return f"We adjusted for remaining differences{source} by {model}."


def shape_sentences(estimate: Estimate, labels: Labels) -> Iterator[str]:
    """Which terms a flexible regression bent, crossed or cut."""
    adjustment = estimate.adjustment
    found = {
        arm: _shapes(fit.shapes, adjustment.terms, labels)
        for arm, fit in estimate.fits.items()
        if fit.shapes is not None and adjustment is not None
    }
    if len(set(found.values())) == 1:
        yield f"It found {joined(found.values())}."
    else:
        yield from (f"For the {ARM_NOUNS[arm]}s it found {text}." for arm, text in found.items())


def _shapes(shapes: Shapes, terms: Columns, labels: Labels) -> str:
    names = [labels.of_factor(term) for term in terms.terms]
    # A factor or a 0/1 term has no curve or jump of its own. It can only take part in one.
    is_measured = [len(np.unique(column)) > 2 for column in terms.values.T]
    found = []
    if bent := [names[column] for column in shapes.bent if is_measured[column]]:
        found.append(f"curves in {joined(bent, 4)}")
    products = (sorted({names[c] for c in columns}, key=names.index) for columns in shapes.crossed)
    crossed = list(dict.fromkeys(" by ".join(own) for own in products if len(own) > 1))
    if crossed:
        found.append(
            f"{'interactions' if len(crossed) > 1 else 'the interaction'} of {joined(crossed, 2)}"
        )
    if cut := [names[column] for column in shapes.cut if is_measured[column]]:
        found.append(f"jumps in {joined(cut, 4)}")
    if shapes.slopes_vary_by_stratum:
        found.append("slopes that differ between strata")
    if not found and (shapes.bent or shapes.cut):
        return "that the effects of the categorical terms do not simply add"
    if not found:
        return "no clear curve, interaction or jump"
    return "; and ".join(filter(None, ["; ".join(found[:-1]), found[-1]]))


def inference_sentences(
    estimate: Estimate, found: Findings, labels: Labels, facts: list[str]
) -> Iterator[str]:
    """``facts`` are the method's figures to quote, such as its number of draws."""
    source = _METHODS.get(found.name, found.label)
    if isinstance(found.method, AbadieImbens):
        source = _analytic_variance(estimate, found, found.method)
        facts = []
    if facts:
        source += f", with {joined(facts)}" if source.endswith(")") else f" ({'; '.join(facts)})"
    if found.is_clustered and found.clusters is not None:
        source += f", and allowed for {_dependence(found.clusters, labels)}"
    yield f"{_TARGETS.get(found.target, 'Inference')} came from {source}."
    if found.target in _ASSUMPTIONS:
        yield _ASSUMPTIONS[found.target]
    if found.name == "efron" and found.is_invalid:
        yield "That bootstrap is not valid for nearest-neighbour matching (Abadie and Imbens 2008)."


def _dependence(clusters: Clusters, labels: Labels) -> str:
    # The name of a variable that was given as values is in angle brackets.
    name = "group" if clusters.name.startswith("<") else labels.of_factor(clusters.name)
    if clusters.strata is None:
        return f"clustering by {name}"
    sampled = "single units" if clusters.name == EACH_ROW else f"clusters ({name})"
    strata = clusters.strata.name
    within = "strata" if strata.startswith("<") else f"strata ({labels.of_factor(strata)})"
    return f"the sampling of {sampled} within {within}"


def _analytic_variance(estimate: Estimate, found: Findings, method: AbadieImbens) -> str:
    if not estimate.spec.replace and not method.conditional:
        return "a standard error clustered on the matched set"
    is_theirs = has_nearest_neighbours(estimate.design)
    if found.accounts_for_score and is_theirs:
        return (
            "the standard error of Abadie and Imbens (2016), which allows for the estimation of "
            "the propensity score"
        )
    variances = "one outcome variance for all units"
    if not method.homoskedastic:
        neighbours = counted(found.tuning["variance_neighbors"], "neighbour")
        variances = f"each unit's outcome variance estimated from {neighbours} in its own arm"
    if found.accounts_for_score:
        variances += ", and a correction for the estimation of the propensity score"
    if is_theirs:
        return f"the standard error of Abadie and Imbens (2006), with {variances}"
    return f"a standard error built from the matching weights, with {variances}"


def effect_sentence(
    name: str, value: float, found: Findings, alpha: float, ratio_name: str | None = None
) -> str:
    """If the estimate is the log of a ratio with this name, the ratio is what is reported."""
    lower, upper = found.interval(alpha)
    number = rounding([found.std_error, (upper - lower) / 4, value / 10])
    details = []
    null = f"an effect of {found.null:g}"
    if ratio_name is not None:
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp([value, lower, upper])
        lower = lower or -np.inf
        name = name.replace(f"log {ratio_name}", ratio_name)
        null = f"a ratio of {np.exp(found.null):.3g}"
        number = rounding([value])
    elif np.isfinite(found.std_error):
        details.append(f"standard error {number(found.std_error)}")
    level = confidence(alpha)
    if np.isfinite([lower, upper]).all():
        details.append(f"{level} confidence interval {number(lower)} to {number(upper)}")
    elif np.isfinite(lower):
        details.append(f"lower {level} confidence limit {number(lower)}")
    elif np.isfinite(upper):
        details.append(f"upper {level} confidence limit {number(upper)}")
    else:
        details.append(f"no finite {level} confidence interval")
    if shown := format_pvalue(found):
        clause = f"{pvalue_clause(shown)} for {null}" if found.null else pvalue_clause(shown)
        details.append(clause + SIDES[found.alternative])
    return f"The estimated {name} was {number(value)} ({'; '.join(details)})."


def unproven_parts(estimate: Estimate, found: Findings) -> Iterator[str]:
    """What no theorem covers."""
    regression = estimate.adjustment and estimate.adjustment.regression
    if regression and regression.is_cross_fitted:
        yield "this use of a regressor"
    elif regression and not regression.is_least_squares:
        yield "the flexible regression"
    if found.name == "sandwich":
        yield "the sandwich variance"
    elif found.name == "wild-component":
        yield "this bootstrap"
    elif found.name == "ai" and estimate.spec.replace and estimate.spec.n_neighbors is None:
        yield "this standard error"
