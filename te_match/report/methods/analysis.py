"""The clauses and sentences on the bias adjustment, the inference and the result."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from te_match.common.words import counted
from te_match.data.roles import EACH_ROW
from te_match.data.sample import Clusters
from te_match.estimation.arms import ArmComparison
from te_match.estimation.estimate import Estimate
from te_match.inference.analytic.abadie_imbens import AbadieImbens
from te_match.inference.analytic.sandwich import Sandwich
from te_match.inference.analytic.two_samples import TwoSamples
from te_match.inference.base import Findings, method_caveat, profile_of, unproven_method
from te_match.matching.specification import ARM_NOUNS
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.design import has_nearest_neighbours
from te_match.report.methods.words import pvalue_clause, rounding, term_names
from te_match.report.tables import SIDES, confidence, format_pvalue

# The subject of the clause on inference, by the kind of null hypothesis.
_TARGETS = {
    "population": "inference for the population",
    "sample": "inference for the effect in this sample, given its covariates,",
}
# What a test assumes, by the kind of null hypothesis.
_ASSUMPTIONS = {
    "sharp": "The test assumes that treatment shifts every outcome by the same amount.",
    "symmetric": "The test assumes the same effect at every covariate value, and symmetric errors.",
}


def adjustment_clause(estimate: Estimate, labels: Manuscript) -> str:
    """The methods paragraph's clause on the regression that corrected the matching's bias.

    It names the kind of regression, its terms and the units that it was fitted to, or says that
    there was none. ``labels`` gives the user's names for variables and records what is cited.
    Abadie and Imbens (2011) cover only nearest-neighbour matching, so they are cited only for that.
    """
    adjustment = estimate.adjustment
    if adjustment is None:
        return "no regression adjustment was made"
    regression = adjustment.regression
    terms = term_names(adjustment.terms, labels)
    are_matched_on = adjustment.terms.names == estimate.sample.covariates.names
    if are_matched_on and len(set(adjustment.terms.terms)) > 2:
        terms = "the same covariates"
    arms = [f"{ARM_NOUNS[units]}s" for units in estimate.spec.reservoir_arms]
    units = arms[0] if len(arms) == 1 else "units of each arm"
    both = "fitted to both arms"
    if isinstance(estimate, ArmComparison):
        both = "fitted for each arm to its matches and to the units that they serve"
    fitted_to = {
        "matched": f"fitted to the matched {units}",
        "all": f"fitted to all the {units}",
        "both": both,
    }[adjustment.sample]
    model = f"a linear regression on {terms}, {fitted_to}"
    if regression.is_cross_fitted:
        model = f"predicting the outcome from {terms} with {regression.title}"
    elif not regression.is_least_squares:
        model = f"a flexible regression on {terms}, {fitted_to}"
    citation = ""
    if has_nearest_neighbours(estimate.design):
        citation = f" {labels.cite('Abadie and Imbens 2011')}"
    return f"we adjusted for remaining differences{citation} by {model}"


def inference_clause(estimate: Estimate, findings: Sequence[Findings], labels: Manuscript) -> str:
    """The methods paragraph's clause on where the intervals came from: "inference came from ...".

    ``findings`` are one method's, for one or more estimates or imputations, and ``estimate`` is the
    first of those. The numbers of draws and of clusters are given only if they all agree on them.
    ``labels`` gives the user's names for variables and records what is cited.
    """
    first = findings[0]
    method = _method_in_words(estimate, first, labels)
    if n_draws := _common_value(None if row.draws is None else len(row.draws) for row in findings):
        if all(row.draws_are_exhaustive for row in findings):
            method += f", with all {n_draws:,} arrangements"
        else:
            method += f", with {n_draws:,} draws"
    if first.is_clustered and first.clusters is not None:
        method += f", and allowed for {_clustering_in_words(first.clusters, labels)}"
        n_clusters = _common_value(row.tuning.get("n_clusters") for row in findings)
        if n_clusters and first.clusters.strata is None:
            method += f" ({counted(n_clusters, 'cluster')})"
    return f"{_TARGETS.get(first.target, 'inference')} came from {method}"


def _common_value(counts: Iterable[int | None]) -> int | None:
    """The value that all the counts share; None if they differ."""
    distinct = set(counts)
    return distinct.pop() if len(distinct) == 1 else None


def _method_in_words(estimate: Estimate, findings: Findings, labels: Manuscript) -> str:
    """The inference method as a paper names it, with its citation; or else its summary's label."""
    if isinstance(findings.method, AbadieImbens):
        return _abadie_imbens_in_words(estimate, findings, findings.method, labels)
    if estimate.spec.is_crude and isinstance(findings.method, Sandwich):
        if TwoSamples(estimate, findings.clusters).is_welch:
            return "Welch's t test"
        if findings.degrees_of_freedom is None:
            return "a sandwich variance and the normal distribution"
    description = profile_of(findings.method).description
    if description is None:
        return findings.label
    return description.with_citation(labels.cite_in_text)


def inference_remarks(findings: Sequence[Findings], labels: Manuscript) -> Iterator[str]:
    """The sentences on what one method's test assumes, and on any caveat about its findings."""
    target = findings[0].target
    if target in _ASSUMPTIONS:
        yield _ASSUMPTIONS[target]
    if caveat := method_caveat(findings):
        yield caveat.with_citation(labels.cite)


def _clustering_in_words(clusters: Clusters, labels: Manuscript) -> str:
    """The phrase for the clusters, or the survey's design, that the inference allowed for.

    It is "clustering by school", or with a survey's strata "the sampling of clusters (school)
    within strata (region)". ``labels`` gives the user's names for the variables.
    """
    # The name of a variable that was given as values is in angle brackets.
    name = "group" if clusters.name.startswith("<") else labels.of_factor(clusters.name)
    if clusters.strata is None:
        return f"clustering by {name}"
    sampled = "single units" if clusters.name == EACH_ROW else f"clusters ({name})"
    strata = clusters.strata.name
    within = "strata" if strata.startswith("<") else f"strata ({labels.of_factor(strata)})"
    return f"the sampling of {sampled} within {within}"


def _abadie_imbens_in_words(
    estimate: Estimate, findings: Findings, method: AbadieImbens, labels: Manuscript
) -> str:
    """The phrase for the kind of standard error that the method "ai" gave for this design.

    Without replacement it is clustered on the matched set, unless it is conditional on the
    covariates. Otherwise the phrase says how outcome variances were estimated, or that an estimated
    propensity score was allowed for. Abadie and Imbens are cited, through ``labels``, only for
    nearest-neighbour matching, which is what their papers cover.
    """
    if not estimate.spec.replace and not method.conditional:
        return "a standard error clustered on the matched set"
    if findings.accounts_for_score:
        return (
            f"the standard error of {labels.cite_in_text('Abadie and Imbens 2016')}, which allows "
            "for the estimation of the propensity score"
        )
    variances = "one outcome variance for all units"
    if not method.homoskedastic:
        neighbours = counted(findings.tuning["variance_neighbors"], "neighbour")
        variances = f"each unit's outcome variance estimated from {neighbours} in its own arm"
    if has_nearest_neighbours(estimate.design):
        source = labels.cite_in_text("Abadie and Imbens 2006")
        return f"the standard error of {source}, with {variances}"
    return f"a standard error built from the matching weights, with {variances}"


def effect_sentence(
    name: str, value: float, findings: Findings, alpha: float, is_ratio: bool
) -> str:
    """The sentence that gives an estimate with its standard error, interval and p-value.

    ``name`` is what was estimated, and the interval has the level 1 - ``alpha``. With ``is_ratio``,
    ``value`` and ``findings`` are on the log scale: the sentence then gives the ratio and its
    limits, and no standard error. The null is named only if it is not "no effect".
    """
    lower, upper = findings.interval(alpha)
    # The decimals show three digits of the standard error. Failing that, they follow a quarter of
    # the interval's length, which is about one standard error, or else a tenth of the estimate.
    rounded = rounding([findings.std_error, (upper - lower) / 4, value / 10])
    details = []
    null = f"an effect of {findings.null:g}"
    if is_ratio:
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp([value, lower, upper])
        if lower == 0:
            lower = -np.inf  # a ratio's lower limit of 0 is no limit
        null = f"a ratio of {np.exp(findings.null):.3g}"
        rounded = rounding([value])
    elif np.isfinite(findings.std_error):
        details.append(f"standard error {rounded(findings.std_error)}")
    details.append(_interval_in_words(lower, upper, alpha, rounded))
    if pvalue := format_pvalue(findings):
        clause = f"{pvalue_clause(pvalue)} for {null}" if findings.null else pvalue_clause(pvalue)
        details.append(clause + SIDES[findings.alternative])
    return f"The estimated {name} was {rounded(value)} ({'; '.join(details)})."


def _interval_in_words(
    lower: float, upper: float, alpha: float, rounded: Callable[[float], str]
) -> str:
    """The phrase for a 1 - ``alpha`` confidence interval, which names only its finite limits."""
    level = confidence(alpha)
    if np.isfinite([lower, upper]).all():
        return f"{level} confidence interval {rounded(lower)} to {rounded(upper)}"
    if np.isfinite(lower):
        return f"lower {level} confidence limit {rounded(lower)}"
    if np.isfinite(upper):
        return f"upper {level} confidence limit {rounded(upper)}"
    return f"no finite {level} confidence interval"


def unproven_parts(estimate: Estimate, findings: Findings) -> Iterator[str]:
    """A phrase for each step of the analysis that simulations support but no theorem covers.

    The steps are the bias regression, unless it is least squares, and the inference method.
    """
    regression = estimate.adjustment and estimate.adjustment.regression
    if regression and regression.is_cross_fitted:
        yield "this use of a regressor"
    elif regression and not regression.is_least_squares:
        yield "the flexible regression"
    if method := unproven_method(estimate, findings):
        yield "this method of inference" if estimate.spec.is_crude else method
