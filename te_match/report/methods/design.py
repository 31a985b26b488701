"""The sentences on the aim of a study, and on the rules by which it was matched."""

from collections.abc import Iterator

from te_match.common.words import joined
from te_match.matching.design import MatchedDesign
from te_match.matching.scores import PROGNOSTIC, PROPENSITY, terms_of
from te_match.matching.specification import ARM_NOUNS, Specification
from te_match.report.design_summary import POPULATIONS
from te_match.report.methods.citations import Manuscript
from te_match.report.methods.words import deviations, term_names

_DISTANCES = {
    "mahalanobis": "the Mahalanobis distance in {}",
    "pooled-mahalanobis": "the Mahalanobis distance in {}, with the pooled within-arm covariance",
    "inverse-variance": "the Euclidean distance in {}, each divided by its standard deviation",
    "euclidean": "the Euclidean distance in {}, in their own units",
    "matrix": "a quadratic distance in {}, with a weight matrix that we supplied",
    "genetic": "a distance in {}, with weights that an evolutionary search chose for balance",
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


def aim_sentences(design: MatchedDesign, subject: str, labels: Manuscript) -> Iterator[str]:
    estimand = design.spec.estimand
    names = design.sample.description
    treatment = labels.of_factor(names.treatment)
    if names.treated_level is not None:
        treatment += f" ({names.treated_level})"
    yield (
        f"We estimated the effect of {treatment} on {subject} {POPULATIONS[estimand]} "
        f"({estimand}) by {method_with_source(design, labels)}."
    )


def design_sentences(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
    """Each step of the design, in the order in which it was taken."""
    for part in (_scores, _matching, _restrictions):
        yield from part(design, labels)


def has_nearest_neighbours(design: MatchedDesign) -> bool:
    """Whether it is the matching that Abadie and Imbens study: a fixed number, with replacement."""
    spec = design.spec
    is_fixed = spec.n_neighbors is not None and spec.replace and not spec.is_full
    return is_fixed and _has_distance(design)


def method_with_source(design: MatchedDesign, labels: Manuscript) -> str:
    """The design's usual name, and a citation if one paper introduced it."""
    source = _source_of(design)
    return design.method_name if source is None else f"{design.method_name} {labels.cite(source)}"


def _source_of(design: MatchedDesign) -> str | None:
    spec = design.spec
    if design.has_only_strata:
        return None
    if spec.is_full:
        return "Rosenbaum 1991"
    if spec.kernel is not None:
        return "Heckman, Ichimura and Todd 1998"
    if spec.coarsening is not None and spec.coarsening.has_covariates:
        return "Iacus, King and Porro 2012"
    if has_nearest_neighbours(design) and spec.metric.name != "genetic":
        return "Abadie and Imbens 2006"
    return None


def _scores(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
    sample = design.sample
    spec = design.spec
    terms = term_names(terms_of(sample), labels)
    if spec.uses_propensity:
        source = f"was estimated by a {spec.link} regression of the treatment on {terms}"
        if sample.description.score is not None:
            source = f"was supplied as {labels.of_factor(sample.description.score)}"
        yield f"The propensity score {labels.cite('Rosenbaum and Rubin 1983')} {source}."
    if spec.metric.score == PROGNOSTIC:
        yield (
            f"The prognostic score {labels.cite('Hansen 2008')} was fitted among the controls, "
            f"by a linear regression on {terms}."
        )


def _matching(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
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


def _distance(design: MatchedDesign, labels: Manuscript) -> str:
    metric = design.spec.metric
    covariates = design.sample.covariates
    if metric.score:
        return f"the difference in {_score_name(design.spec, metric.score)}"
    if not covariates.names:
        return "stratum alone"
    if len(covariates.names) == 1:
        return f"the difference in {term_names(covariates, labels)}"
    distance = _DISTANCES[metric.name].format(term_names(covariates, labels))
    if metric.name == "genetic":
        distance += f", after {labels.cite_in_text('Diamond and Sekhon 2013')}"
    return distance


def _score_name(spec: Specification, score: str) -> str:
    if score == PROPENSITY and spec.score_scale == "linear":
        return f"the {spec.link} of the {score} score"
    return f"the {score} score"


def _restrictions(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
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


def _bins(design: MatchedDesign, labels: Manuscript) -> str:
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


def _caliper_widths(design: MatchedDesign, labels: Manuscript) -> dict[str | int, str]:
    """In words, by a score's name or a covariate's position. Equal widths share a phrase."""
    spec = design.spec
    covariates = design.sample.covariates
    is_raw = spec.caliper_units == "raw"
    phrases: dict[str | int, str] = {}
    for score, width in spec.score_calipers.items():
        size = f"{width:g}" if is_raw else deviations(width)
        phrases[score] = f"{size} in {_score_name(spec, score)}"
    sizes = {}
    for column, width in spec.covariate_calipers.items():
        if column in spec.calipers_in_days:
            sizes[column] = "1 day" if width == 1 else f"{width:g} days"
        else:
            sizes[column] = f"{width:g}" if is_raw else deviations(width)
    for column, size in sizes.items():
        alike = [labels.of_factor(covariates.terms[c]) for c in sizes if sizes[c] == size]
        names = "each covariate" if 1 < len(alike) == len(covariates.names) else joined(alike)
        phrases[column] = f"{size} in {names}"
    return phrases
