"""The sentences on the aim, the sample, the matching and the balance that it achieved."""

from collections.abc import Iterator

import numpy as np

from te_match.common.arrays import effective_size
from te_match.common.words import counted, joined
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, terms_of
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.balance import STAGES, measure_balance
from te_match.report.design_summary import POPULATIONS
from te_match.report.methods.words import deviations, term_names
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
    "all": "keeping ties",
    "random": "with ties broken at random",
    "first": "with ties broken by the order of the data",
}
# The usual threshold for a standardised difference that is worth a reader's attention.
_NOTABLE_GAP = 0.1


def aim_sentences(design: MatchedDesign, subject: str, labels: Labels) -> Iterator[str]:
    estimand = design.spec.estimand
    names = design.sample.description
    treatment = labels.of_factor(names.treatment)
    if names.treated_level is not None:
        treatment += f" ({names.treated_level})"
    yield (
        f"We estimated the effect of {treatment} on {subject} {POPULATIONS[estimand]} "
        f"({estimand}) by {method_with_source(design)}."
    )


def design_sentences(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    """Each step of the design, in the order in which it was taken."""
    for part in (_scores, _trimming, _matching, _restrictions, _counts, _balance):
        yield from part(design, labels)


def has_nearest_neighbours(design: MatchedDesign) -> bool:
    """Whether it is the matching that Abadie and Imbens study: a fixed number, with replacement."""
    spec = design.spec
    is_fixed = spec.n_neighbors is not None and spec.replace and not spec.is_full
    return is_fixed and _has_distance(design)


def method_with_source(design: MatchedDesign) -> str:
    spec = design.spec
    name = design.method_name
    if design.has_only_strata:
        return name
    if spec.is_full:
        return f"{name} (Rosenbaum 1991)"
    if spec.kernel is not None:
        return f"{name} (Heckman, Ichimura and Todd 1998)"
    if spec.coarsening is not None and spec.coarsening.has_covariates:
        return f"{name} (Iacus, King and Porro 2012)"
    if has_nearest_neighbours(design) and spec.metric.name != "genetic":
        return f"{name} (Abadie and Imbens 2006)"
    return name


def sample_sentences(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    sample = design.sample
    names = sample.description
    arms = joined(counted(sample.arm_size(arm), noun) for arm, noun in ARM_NOUNS.items())
    if names.freq_weights:
        weight = labels.of_factor(names.freq_weights)
        arms += f", with each row counted as often as its frequency weight ({weight})"
    dropped = []
    if names.n_dropped:
        gaps = joined(f"{n:,} in {labels.of_factor(name)}" for name, n in names.missing_by_column)
        dropped.append(f"{counted(names.n_dropped, 'row')} with missing values ({gaps})")
    if n_weightless := sum(names.n_weightless):
        dropped.append(f"{counted(n_weightless, 'unit')} with a weight of zero")
    if dropped:
        yield f"After we dropped {joined(dropped)}, the sample held {arms}."
    else:
        yield f"The sample held {arms}."


def _scores(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    sample = design.sample
    spec = design.spec
    terms = term_names(terms_of(sample), labels)
    if spec.uses_propensity:
        source = f"was estimated by a {spec.link} regression of the treatment on {terms}"
        if sample.description.score is not None:
            source = f"was supplied as {labels.of_factor(sample.description.score)}"
        yield f"The propensity score (Rosenbaum and Rubin 1983) {source}."
    if spec.metric.score == PROGNOSTIC:
        yield (
            "The prognostic score (Hansen 2008) was fitted among the controls, by a linear "
            f"regression on {terms}."
        )


def _trimming(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    sample = design.sample
    if (trim := design.spec.trim) is None:
        return
    kept = "the range of propensity scores that both arms share"
    if isinstance(trim, tuple):
        kept = f"propensity scores from {trim[0]:g} to {trim[1]:g}"
    removed = joined(
        counted(sample.counts[design.geometry.trimmed & (sample.treated == arm)].sum(), noun)
        for arm, noun in ARM_NOUNS.items()
    )
    yield f"Trimming to {kept} removed {removed}."


def _matching(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    spec = design.spec
    each = f"Each {spec.focal_noun} was"
    one = ARM_NOUNS[spec.reservoir_arms[0]]
    several = f"{one}s"
    if spec.estimand == "ATE":
        one = "unit of the other arm"
        several = "units of the other arm"
    if spec.is_full:
        yield (
            "Units were divided into sets, each with a single unit from one arm and one or more "
            f"from the other, so as to minimise the total distance within sets, "
            f"as measured by {_distance(design, labels)}."
        )
    elif spec.n_neighbors is None or (spec.keeps_ties and not _has_distance(design)):
        is_whole = spec.takes_whole_strata or not (_has_distance(design) or spec.has_caliper)
        whom = f"all the {several} " + ("in its stratum" if is_whole else "within its caliper")
        if spec.kernel is not None:
            whom = f"a weighted mean of the {several}"
        if spec.min_neighbors > 1:
            whom += f", and needed at least {spec.min_neighbors}"
        yield f"{each} compared with {whom}."
    else:
        by = f"by {_distance(design, labels)}, {_TIES[spec.ties]}"
        if spec.tie_tolerance:
            by += f" to within {spec.tie_tolerance:g} in squared distance"
        is_one = spec.n_neighbors == 1
        if spec.replace:
            whom = f"nearest {one}" if is_one else f"{spec.n_neighbors} nearest {several}"
            yield f"{each} matched, with replacement, to its {whom} {by}."
        else:
            whom = f"one {one}" if is_one else f"{spec.n_neighbors} {several}"
            yield f"{each} matched, without replacement, to {whom} {by}."
            yield _assignment(spec)
        if spec.min_neighbors < spec.n_neighbors:
            yield f"One that found fewer was kept if it had at least {spec.min_neighbors}."


def _has_distance(design: MatchedDesign) -> bool:
    return bool(design.spec.metric.score or design.sample.covariates.names)


def _assignment(spec: Specification) -> str:
    if spec.assignment == "optimal":
        return "The matches were chosen together, to minimise the total distance."
    text = f"The matches were made greedily, {_TURNS[spec.order]}"
    if spec.assignment == "rounds" and spec.n_neighbors != 1:
        text += ", and every unit got one match before any got another"
    return f"{text}."


def _distance(design: MatchedDesign, labels: Labels) -> str:
    metric = design.spec.metric
    covariates = design.sample.covariates
    if metric.score:
        return f"the difference in {_score_name(design.spec, metric.score)}"
    if not covariates.names:
        return "stratum alone"
    if len(covariates.names) == 1:
        return f"the difference in {term_names(covariates, labels)}"
    return _DISTANCES[metric.name].format(term_names(covariates, labels))


def _score_name(spec: Specification, score: str) -> str:
    if score == PROPENSITY and spec.score_scale == "linear":
        return f"the {spec.link} of the {score} score"
    return f"the {score} score"


def _restrictions(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    sample = design.sample
    spec = design.spec
    if sample.exact:
        # The library adds a mark to a column that it holds twice, which is no part of its name.
        names = (labels.of_factor(name.removesuffix(" (exact)")) for name in sample.exact)
        yield f"Matching was exact on {joined(names)}."
    if spec.coarsening is not None:
        yield f"Matches stayed within strata defined by {_bins(design, labels)}."
    widths = _caliper_widths(design, labels)
    if spec.kernel is not None:
        bandwidth = widths.pop(spec.kernel_variable)
        kernel = f"the {spec.kernel.title} kernel"
        yield f"The weights came from {kernel}, with a bandwidth of {bandwidth}."
    if widths:
        yield f"A caliper allowed a difference of at most {joined(widths.values())}."
    if sample.forbidden is not None:
        name = labels.of_factor(sample.forbidden.name)
        yield f"Units with the same {name} were never matched to each other."


def _bins(design: MatchedDesign, labels: Labels) -> str:
    rule = design.spec.coarsening
    columns = [labels.of_factor(name) for name in design.sample.covariates.names]
    assert rule is not None
    by_bins: dict[str, list[str]] = {}
    for column, bins in rule.columns.items():
        by_bins.setdefault(str(bins), []).append(columns[column])
    parts = [
        f"{joined(names)} (each {text})" if len(names) > 1 else f"{names[0]} ({text})"
        for text, names in by_bins.items()
    ]
    if rule.propensity is not None:
        parts.append(f"{_score_name(design.spec, PROPENSITY)} ({rule.propensity})")
    if whole := [*(columns[c] for c in rule.two_valued), *map(labels.of_factor, rule.factors)]:
        parts.append(f"the values of {joined(whole)}")
    return " and by ".join(filter(None, [", by ".join(parts[:-1]), parts[-1]]))


def _caliper_widths(design: MatchedDesign, labels: Labels) -> dict[str | int, str]:
    """In words, by a score's name or a covariate's position. Equal widths share a phrase."""
    spec = design.spec
    covariates = design.sample.covariates
    is_raw = spec.caliper_units == "raw"
    phrases: dict[str | int, str] = {}
    for score, width in spec.score_calipers.items():
        size = f"{deviations(width)} ({width * design.geometry.scales.scores[score]:.3g})"
        phrases[score] = f"{f'{width:g}' if is_raw else size} in {_score_name(spec, score)}"
    calipers = spec.covariate_calipers
    for column, width in calipers.items():
        alike = [labels.of_factor(covariates.terms[c]) for c in calipers if calipers[c] == width]
        names = "each covariate" if 1 < len(alike) == len(covariates.names) else joined(alike)
        phrases[column] = f"{f'{width:g}' if is_raw else deviations(width)} in {names}"
    return phrases


def _counts(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    sample = design.sample
    spec = design.spec
    if design.n_unmatched:
        sought = counted(design.n_focal + design.n_unmatched, spec.focal_noun)
        left = " left" if design.n_trimmed else ""
        verb = "was" if design.n_focal == 1 else "were"
        yield f"Of the {sought}{left}, {design.n_focal:,} {verb} matched."
    if design.n_unmatched or design.n_trimmed:
        kept = counted(design.n_focal, spec.focal_noun)
        yield f"The estimand is therefore the effect among the remaining {kept}."
    sizes = {
        arm: effective_size(design.unit_weights * (sample.treated == arm), sample.counts)
        for arm in ARM_NOUNS
    }
    if spec.estimand == "ATE":
        worth = joined(counted(round(sizes[arm]), noun) for arm, noun in ARM_NOUNS.items())
        yield f"The effective sample sizes were {worth}."
    else:
        [arm] = spec.reservoir_arms
        n_used = round(sample.counts[design.usage > 0].sum())
        worth = f" (effective sample size {sizes[arm]:,.0f})" if round(sizes[arm]) < n_used else ""
        yield f"The matches used {counted(n_used, ARM_NOUNS[arm])}{worth}."
    if (survey := sample.description.sampling_weights) is not None:
        yield (
            f"Survey weights ({labels.of_factor(survey)}) weighted the estimate and the balance, "
            "but did not affect who was matched."
        )


def _balance(design: MatchedDesign, labels: Labels) -> Iterator[str]:
    balance = measure_balance(design)
    rows = [
        row for row in labels.shown_rows(balance.variables) if not balance.variables[row].is_score
    ]
    before, after = np.abs(balance.frame[[(s, "std_diff") for s in STAGES]].to_numpy()[rows]).T
    if not (terms_of(design.sample).names and np.isfinite(after).any()):
        return
    text = (
        f"The largest absolute standardised difference in means was {np.nanmax(before):.2f} "
        f"before matching and {np.nanmax(after):.2f} after"
    )
    if np.nanmax(after) >= 0.005 and len(rows) > 1:
        worst = balance.variables[rows[np.nanargmax(after)]]
        text += f" (in {labels.of(worst) if worst.level is None else labels.of_factor(worst.term)})"
    if (n_notable := int(np.sum(after > _NOTABLE_GAP))) > 1:
        text += f", and {n_notable} of the {len(rows)} still exceeded {_NOTABLE_GAP}"
    yield f"{text}."
