"""The sentences on the sample, the matching and the balance that it achieved."""

from collections.abc import Iterator

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.notes import counted
from te_match.data.formula import bare_name
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, terms_of
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.balance import STAGES, measure_balance
from te_match.report.balance_table import yardstick_name
from te_match.report.methods.words import deviations, joined, term_names
from te_match.report.variable_labels import Labels

_DISTANCES = {
    "mahalanobis": "the Mahalanobis distance in {}",
    "pooled-mahalanobis": "the Mahalanobis distance in {}, with the pooled within-arm covariance",
    "inverse-variance": "the Euclidean distance in {}, each divided by its standard deviation",
    "euclidean": "the Euclidean distance in {}, in their own units",
    "matrix": "a quadratic distance in {}, with a weight matrix that we supplied",
    "genetic": (
        "a distance in {}, with weights that an evolutionary search chose for the best balance "
        "(after Diamond and Sekhon 2013)"
    ),
}
_TURNS = {
    "nearest": "the closest pairs first",
    "largest": "the largest score first",
    "smallest": "the smallest score first",
    "data": "in the order of the data",
    "random": "in random order",
}
_TIES = {
    "all": "Units tied with the last match were all kept",
    "random": "Ties were broken at random",
    "first": "Ties were broken by the order of the data",
}
# The usual threshold for a standardised difference that is worth a reader's attention.
_NOTABLE_GAP = 0.1


def design_sentences(design: MatchedDesign) -> Iterator[str]:
    """Each step of the design, in the order in which it was taken."""
    for part in (_scores, _trimming, _matching, _restrictions, _counts, _balance):
        yield from part(design)


def method_with_source(design: MatchedDesign) -> str:
    spec, name = design.spec, design.spec.method_name
    if not (_has_distance(design) or design.geometry.scores):
        return "exact matching"
    if spec.is_full:
        return f"{name} (Rosenbaum 1991)"
    if spec.kernel is not None:
        return f"{name} (Heckman, Ichimura and Todd 1998)"
    if spec.coarsening is not None and spec.coarsening.has_covariates:
        return f"{name} (Iacus, King and Porro 2012)"
    if spec.n_neighbors is not None and spec.replace and spec.metric.name != "genetic":
        return f"{name} (Abadie and Imbens 2006)"
    return name


def sample_sentences(design: MatchedDesign) -> Iterator[str]:
    sample, names = design.sample, design.sample.description
    arms = joined(counted(sample.arm_size(arm), noun) for arm, noun in ARM_NOUNS.items())
    if names.freq_weights:
        arms += f", with each row counted as often as its frequency weight ({names.freq_weights})"
    if names.n_dropped:
        gaps = joined(f"{number:,} in {name}" for name, number in names.missing_by_column)
        dropped = counted(names.n_dropped, "row")
        yield f"After we dropped {dropped} with missing values ({gaps}), the sample held {arms}."
    else:
        yield f"The sample held {arms}."


def _scores(design: MatchedDesign) -> Iterator[str]:
    sample, spec = design.sample, design.spec
    terms = term_names(terms_of(sample))
    if spec.uses_propensity:
        source = f"was estimated by a {spec.link} regression of the treatment on {terms}"
        if sample.given_score is not None:
            source = f"was supplied as {sample.description.score}, and is taken as known"
        yield f"The propensity score (Rosenbaum and Rubin 1983) {source}."
    if spec.metric.score == PROGNOSTIC:
        yield (
            "The prognostic score (Hansen 2008) was fitted among the controls, by a linear "
            f"regression on {terms}."
        )


def _trimming(design: MatchedDesign) -> Iterator[str]:
    sample, trim = design.sample, design.spec.trim
    if trim is None:
        return
    kept = "the range of propensity scores that both arms share"
    if isinstance(trim, tuple):
        kept = f"propensity scores from {trim[0]:g} to {trim[1]:g}"
    removed = joined(
        counted(sample.counts[design.geometry.trimmed & (sample.treated == arm)].sum(), noun)
        for arm, noun in ARM_NOUNS.items()
    )
    yield f"Trimming to {kept} removed {removed}."


def _matching(design: MatchedDesign) -> Iterator[str]:
    spec = design.spec
    each, other = f"Each {spec.focal_noun} was", ARM_NOUNS[spec.reservoir_arms[0]]
    one, several = other, f"{other}s"
    if spec.estimand == "ATE":
        one, several = "unit of the other arm", "units of the other arm"
    has_distance = _has_distance(design)
    if spec.is_full:
        yield (
            "Units were divided into sets, each with a single unit from one arm and one or more "
            f"from the other, so as to minimise the total distance within sets, "
            f"as measured by {_distance(design)}."
        )
    elif spec.n_neighbors is None or (spec.keeps_ties and not has_distance):
        is_whole = spec.takes_whole_strata or not (has_distance or spec.has_caliper)
        whom = f"all the {several} " + ("in its stratum" if is_whole else "within its caliper")
        if spec.kernel is not None:
            whom = f"a weighted mean of the {several}"
        needed = f", and needed at least {spec.min_neighbors}" * (spec.min_neighbors > 1)
        yield f"{each} compared with {whom}{needed}."
    else:
        number = f"{spec.n_neighbors} " * (spec.n_neighbors > 1)
        noun = several if number else one
        by = f"by {_distance(design)}"
        if spec.replace:
            yield f"{each} matched, with replacement, to its {number}nearest {noun} {by}."
        else:
            yield f"{each} matched, without replacement, to {number or 'one '}{noun} {by}."
            yield _assignment(spec)
        if spec.min_neighbors < spec.n_neighbors:
            yield f"One that found fewer was kept if it had at least {spec.min_neighbors}."
        within = f", to within {spec.tie_tolerance:g} in squared distance" * bool(
            spec.tie_tolerance
        )
        yield f"{_TIES[spec.ties]}{within}."


def _has_distance(design: MatchedDesign) -> bool:
    return bool(design.spec.metric.score or design.sample.covariates.names)


def _assignment(spec: Specification) -> str:
    if spec.assignment == "optimal":
        return "The matches were chosen together, to minimise the total distance."
    is_in_rounds = spec.assignment == "rounds" and spec.n_neighbors != 1
    rounds = ", and every unit got one match before any got another" * is_in_rounds
    return f"The matches were made greedily, {_TURNS[spec.order]}{rounds}."


def _distance(design: MatchedDesign) -> str:
    metric, covariates = design.spec.metric, design.sample.covariates
    if metric.score:
        return f"the difference in {_score_name(design.spec, metric.score)}"
    if not covariates.names:
        return "stratum alone"
    if len(covariates.names) == 1:
        return f"the difference in {term_names(covariates)}"
    return _DISTANCES[metric.name].format(term_names(covariates))


def _score_name(spec: Specification, score: str) -> str:
    is_linear = score == PROPENSITY and spec.score_scale == "linear"
    return f"the {spec.link} of " * is_linear + f"the {score} score"


def _restrictions(design: MatchedDesign) -> Iterator[str]:
    sample, spec = design.sample, design.spec
    if sample.exact:
        yield f"Matching was exact on {joined(sample.exact)}."
    if spec.coarsening is not None:
        yield f"Matches stayed within strata defined by {_bins(design)}."
    widths = _caliper_widths(design)
    if spec.kernel is not None:
        bandwidth = widths.pop(spec.kernel_variable)
        kernel = f"the {spec.kernel.title} kernel"
        yield f"The weights came from {kernel}, with a bandwidth of {bandwidth}."
    if widths:
        yield f"A caliper allowed a difference of at most {joined(widths.values())}."
    if sample.forbidden is not None:
        yield f"Units with the same {sample.forbidden.name} were never matched to each other."


def _bins(design: MatchedDesign) -> str:
    rule, covariates = design.spec.coarsening, design.sample.covariates
    assert rule is not None
    by_bins: dict[str, list[str]] = {}
    for column, bins in rule.columns.items():
        by_bins.setdefault(str(bins), []).append(covariates.names[column])
    parts = []
    for text, names in by_bins.items():
        parts.append(f"{joined(names)} ({'each ' * (len(names) > 1)}{text})")
    if rule.propensity is not None:
        parts.append(f"{_score_name(design.spec, PROPENSITY)} ({rule.propensity})")
    if whole := [*(covariates.names[c] for c in rule.two_valued), *map(bare_name, rule.factors)]:
        parts.append(f"the values of {joined(whole)}")
    return ", by ".join(parts[:-1]) + " and by " * (len(parts) > 1) + parts[-1]


def _caliper_widths(design: MatchedDesign) -> dict[str | int, str]:
    """In words, by a score's name or a covariate's position. Equal widths share a phrase."""
    spec, covariates = design.spec, design.sample.covariates
    is_raw = spec.caliper_units == "raw"
    phrases: dict[str | int, str] = {}
    for score, width in spec.score_calipers.items():
        size = f"{deviations(width)} ({width * design.geometry.scales.scores[score]:.3g})"
        phrases[score] = f"{f'{width:g}' if is_raw else size} in {_score_name(spec, score)}"
    calipers = spec.covariate_calipers
    for column, width in calipers.items():
        alike = [bare_name(covariates.terms[c]) for c in calipers if calipers[c] == width]
        names = "each covariate" if 1 < len(alike) == len(covariates.names) else joined(alike)
        phrases[column] = f"{f'{width:g}' if is_raw else deviations(width)} in {names}"
    return phrases


def _counts(design: MatchedDesign) -> Iterator[str]:
    sample, spec, weights = design.sample, design.spec, design.unit_weights
    sought = design.n_focal + design.n_unmatched
    matched = f"All {counted(sought, 'remaining ' * bool(design.n_trimmed) + spec.focal_noun)}"
    if design.n_unmatched:
        matched = f"Of the{matched.removeprefix('All')}, {design.n_focal:,}"
    elif sought == 1:
        matched = f"The {spec.focal_noun}"
    matched += " was matched" if design.n_focal == 1 else " were matched"
    sizes = {
        arm: effective_size(weights * (sample.treated == arm), sample.counts) for arm in ARM_NOUNS
    }
    if spec.estimand == "ATE":
        worth = joined(counted(round(sizes[arm]), noun) for arm, noun in ARM_NOUNS.items())
        yield f"{matched}, and the effective sample sizes were {worth}."
    else:
        [arm] = spec.reservoir_arms
        n_used = round(sample.counts[design.usage > 0].sum())
        worth = f" (an effective sample size of {sizes[arm]:,.0f})" * (round(sizes[arm]) < n_used)
        used = counted(n_used, "distinct " * spec.replace + ARM_NOUNS[arm])
        yield f"{matched}, to {used}{worth}."
    if sample.sampling_weights is not None:
        yield (
            f"Survey weights ({sample.description.sampling_weights}) weighted the estimate and "
            "the balance, but did not affect who was matched."
        )


def _balance(design: MatchedDesign) -> Iterator[str]:
    balance, labels = measure_balance(design), Labels()
    rows = [
        row for row in labels.shown_rows(balance.variables) if not balance.variables[row].is_score
    ]
    before, after = np.abs(balance.frame[[(s, "std_diff") for s in STAGES]].to_numpy()[rows]).T
    if not (terms_of(design.sample).names and np.isfinite(after).any()):
        return
    worst = labels.of(balance.variables[rows[np.nanargmax(after)]])
    n_notable = int(np.sum(after > _NOTABLE_GAP))
    where = f" (in {worst})" * bool(np.nanmax(after) >= 0.005 and len(rows) > 1)
    yield (
        "The largest absolute standardised difference in a covariate's means (their gap over "
        f"{yardstick_name(design.spec)}) was {np.nanmax(before):.2f} before matching. After "
        f"matching, the largest was {np.nanmax(after):.2f}{where}."
    )
    if n_notable > 1:
        yield f"Of the {len(rows)} differences, {n_notable} still exceeded {_NOTABLE_GAP}."
