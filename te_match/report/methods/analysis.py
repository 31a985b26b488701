"""The clauses and sentences on the bias adjustment, the inference and the result."""

from collections.abc import Iterator, Sequence

import numpy as np

from te_match.common.words import counted
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Clusters
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.abadie_imbens import AbadieImbens
from te_match.inference.base import Findings
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.design import has_nearest_neighbours
from te_match.report.methods.words import pvalue_clause, rounding, term_names
from te_match.report.tables import SIDES, confidence, format_pvalue

_DE_LUNA = "de Luna, Johansson and Sjöstedt-de Luna 2010"
# What each method's interval came from, and the source that fills the gap. The words for "ai"
# depend on the design.
_METHODS = {
    "sandwich": ("a sandwich variance and Student's t", None),
    "wild": ("the wild bootstrap of {}", "Otsu and Rai 2017"),
    "weighted": ("the weighted bootstrap of {}, with multinomial weights", "Otsu and Rai 2017"),
    "bayesian": ("the weighted bootstrap of {}, with Dirichlet weights", "Otsu and Rai 2017"),
    "wild-component": (
        "a wild bootstrap that gave one random sign to each component, or set of units linked "
        "by shared matches",
        None,
    ),
    "wild-treated": (
        "a wild bootstrap that gave one random sign to each unit's matched difference",
        None,
    ),
    "m-out-of-n": ("the M-out-of-N bootstrap of {}", "Walsh, Jentsch and Hossain 2021"),
    "subsampling": ("subsampling, with the matching repeated in each subsample", None),
    "efron": ("the ordinary bootstrap, with the matching repeated in each resample", None),
    "block": ("the block bootstrap of {}", _DE_LUNA),
    "block-difference": ("the block-difference bootstrap of {}", _DE_LUNA),
    "permutation": ("inverting the permutation test of {}", "Ferman 2021"),
    "permutation-t": (
        "inverting a permutation test, studentised as in {}",
        "Chung and Romano 2013",
    ),
    "sign-change": ("inverting the sign-change test of {}", "Ferman 2021"),
    "rothe": ("the method of {}, adapted to matching", "Rothe 2017"),
    "lipschitz": (
        "the method of {}, which allows for the worst bias under a bound that we set on the "
        "outcome's slopes",
        "Armstrong and Kolesár 2021",
    ),
}
_TARGETS = {
    "population": "inference for the population",
    "sample": "inference for the effect in this sample, given its covariates,",
}
_ASSUMPTIONS = {
    "sharp": "The test assumes that treatment shifts every outcome by the same amount.",
    "symmetric": "The test assumes the same effect at every covariate value, and symmetric errors.",
}


def adjustment_clause(estimate: Estimate, labels: Manuscript) -> str:
    """How the estimate was adjusted for the differences that matching left."""
    adjustment = estimate.adjustment
    if adjustment is None:
        return "no regression adjustment was made"
    regression = adjustment.regression
    terms = term_names(adjustment.terms, labels)
    are_matched_on = adjustment.terms.names == estimate.sample.covariates.names
    if are_matched_on and len(set(adjustment.terms.terms)) > 2:
        terms = "the same covariates"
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
    source = ""
    if has_nearest_neighbours(estimate.design):
        source = f" {labels.cite('Abadie and Imbens 2011')}"
    return f"we adjusted for remaining differences{source} by {model}"


def inference_clause(estimate: Estimate, findings: Sequence[Findings], labels: Manuscript) -> str:
    """Where the intervals came from, for ``findings`` that were all made by one method."""
    found = findings[0]
    if isinstance(found.method, AbadieImbens):
        source = _analytic_variance(estimate, found, found.method, labels)
    else:
        words, key = _METHODS.get(found.name, (found.label, None))
        source = words if key is None else words.format(labels.cite_in_text(key))
    draws = {None if own.draws is None else len(own.draws) for own in findings}
    if len(draws) == 1 and (n_draws := draws.pop()):
        is_exhaustive = all(own.draws_are_exhaustive for own in findings)
        source += (
            f", with all {n_draws:,} arrangements" if is_exhaustive else f", with {n_draws:,} draws"
        )
    if found.is_clustered and found.clusters is not None:
        source += f", and allowed for {_dependence(found.clusters, labels)}"
        sizes = {own.tuning.get("n_clusters") for own in findings}
        if len(sizes) == 1 and (n_clusters := sizes.pop()) and found.clusters.strata is None:
            source += f" ({counted(n_clusters, 'cluster')})"
    return f"{_TARGETS.get(found.target, 'inference')} came from {source}"


def inference_remarks(findings: Sequence[Findings], labels: Manuscript) -> Iterator[str]:
    """What a reader must know of that method besides."""
    found = findings[0]
    if found.target in _ASSUMPTIONS:
        yield _ASSUMPTIONS[found.target]
    if found.name == "efron" and found.is_invalid:
        source = labels.cite("Abadie and Imbens 2008")
        yield f"That bootstrap is not valid for nearest-neighbour matching {source}."
    if found.name == "sandwich" and any(own.allowance for own in findings):
        yield "The standard error allows for leftover bias."


def _dependence(clusters: Clusters, labels: Manuscript) -> str:
    # The name of a variable that was given as values is in angle brackets.
    name = "group" if clusters.name.startswith("<") else labels.of_factor(clusters.name)
    if clusters.strata is None:
        return f"clustering by {name}"
    sampled = "single units" if clusters.name == EACH_ROW else f"clusters ({name})"
    strata = clusters.strata.name
    within = "strata" if strata.startswith("<") else f"strata ({labels.of_factor(strata)})"
    return f"the sampling of {sampled} within {within}"


def _analytic_variance(
    estimate: Estimate, found: Findings, method: AbadieImbens, labels: Manuscript
) -> str:
    if not estimate.spec.replace and not method.conditional:
        return "a standard error clustered on the matched set"
    is_theirs = has_nearest_neighbours(estimate.design)
    if found.accounts_for_score and is_theirs:
        return (
            f"the standard error of {labels.cite_in_text('Abadie and Imbens 2016')}, which allows "
            "for the estimation of the propensity score"
        )
    variances = "one outcome variance for all units"
    if not method.homoskedastic:
        neighbours = counted(found.tuning["variance_neighbors"], "neighbour")
        variances = f"each unit's outcome variance estimated from {neighbours} in its own arm"
    if found.accounts_for_score:
        variances += ", and a correction for the estimation of the propensity score"
    if is_theirs:
        source = labels.cite_in_text("Abadie and Imbens 2006")
        return f"the standard error of {source}, with {variances}"
    return f"a standard error built from the matching weights, with {variances}"


def effect_sentence(name: str, value: float, found: Findings, alpha: float, is_ratio: bool) -> str:
    """The result. With ``is_ratio``, the estimate is the log of the ratio that has this name."""
    lower, upper = found.interval(alpha)
    number = rounding([found.std_error, (upper - lower) / 4, value / 10])
    details = []
    null = f"an effect of {found.null:g}"
    if is_ratio:
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp([value, lower, upper])
        lower = lower or -np.inf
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
    """The parts of the analysis that no theorem covers."""
    regression = estimate.adjustment and estimate.adjustment.regression
    if regression and regression.is_cross_fitted:
        yield "this use of a regressor"
    elif regression and not regression.is_least_squares:
        yield "the flexible regression"
    if found.name == "sandwich":
        yield "the sandwich variance"
    elif found.name == "wild-component":
        yield "this bootstrap"
    elif found.name == "permutation-t" and found.target == "population":
        yield "this test of an average effect"
    elif found.name == "ai" and estimate.spec.replace and estimate.spec.n_neighbors is None:
        yield "this standard error"
