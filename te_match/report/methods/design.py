"""The sentences on the aim of a study, and on the rules by which it was matched."""

from collections.abc import Iterator

from te_match.common.words import joined
from te_match.matching.arms import ArmSpecification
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
    """The opening sentence of a methods paragraph: which effect was estimated, and by what design.

    ``subject`` is the outcome in words. ``labels`` names the variables and records the citations.
    """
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
    """The sentences on the design, in the order of its steps: scores, matching and restrictions."""
    for sentences in (_score_sentences, _matching_sentences, _restriction_sentences):
        yield from sentences(design, labels)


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
    """The citation of the paper that introduced this kind of matching; None if no one paper did."""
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


def _score_sentences(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
    """A methods paragraph's sentences on how any propensity or prognostic score was obtained."""
    sample = design.sample
    spec = design.spec
    terms = term_names(terms_of(sample), labels)
    if spec.uses_propensity:
        source = f"was estimated by a {spec.link} regression of the treatment on {terms}"
        if spec.fits_hazard:
            source = (
                f"was the linear predictor of a Cox model of the start of treatment on {terms} "
                f"{labels.cite('Lu 2005')}"
            )
        if sample.description.score is not None:
            source = f"was supplied as {labels.of_factor(sample.description.score)}"
        yield f"The propensity score {labels.cite('Rosenbaum and Rubin 1983')} {source}."
    if spec.metric.score == PROGNOSTIC:
        yield (
            f"The prognostic score {labels.cite('Hansen 2008')} was fitted among the controls, "
            f"by a linear regression on {terms}."
        )


def _matching_sentences(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
    """A methods paragraph's sentences on how each unit's matches were chosen.

    The design is full matching, a comparison with every eligible unit (in a stratum, within a
    caliper or under a kernel), or a fixed number of nearest neighbours.
    """
    spec = design.spec
    if spec.is_full:
        yield (
            "Units were divided into sets, each with a single unit from one arm and one or more "
            f"from the other, so as to minimise the total distance within sets, "
            f"as measured by {_distance_in_words(design, labels)}."
        )
    # Without a distance, all the units in a stratum are tied, so keeping ties takes them all.
    elif spec.n_neighbors is None or (spec.keeps_ties and not _has_distance(design)):
        yield _all_eligible_sentence(design)
    else:
        yield from _neighbour_sentences(design, spec.n_neighbors, labels)


def _match_nouns(spec: Specification) -> tuple[str, str]:
    """What a unit that serves as a match is called, in the singular and in the plural."""
    if isinstance(spec, ArmSpecification):
        return "unit of each other arm", "units of each other arm"
    if spec.estimand == "ATE":
        return "unit of the other arm", "units of the other arm"
    noun = ARM_NOUNS[spec.reservoir_arms[0]]
    return noun, f"{noun}s"


def _all_eligible_sentence(design: MatchedDesign) -> str:
    """The sentence for a design that uses every match in a stratum, a caliper or a kernel."""
    spec = design.spec
    _, plural = _match_nouns(spec)
    is_whole_stratum = spec.takes_whole_strata or not (_has_distance(design) or spec.has_caliper)
    if spec.kernel is not None:
        matches = f"a weighted mean of the {plural}"
    elif is_whole_stratum and design.sample.strata is None and design.sample.spells is not None:
        matches = "everyone who was then at risk and untreated, whatever their covariates"
    elif is_whole_stratum:
        matches = f"all the {plural} in its stratum"
    else:
        matches = f"all the {plural} within its caliper"
    if spec.min_neighbors > 1:
        matches += f", and needed at least {spec.min_neighbors}"
    return f"Each {spec.focal_noun} was compared with {matches}."


def _neighbour_sentences(
    design: MatchedDesign, n_neighbors: int, labels: Manuscript
) -> Iterator[str]:
    """The sentences on matching to a fixed number of neighbours: the distance, ties and reuse."""
    spec = design.spec
    singular, plural = _match_nouns(spec)
    rule = f"by {_distance_in_words(design, labels)}, {_TIES[spec.ties]}"
    if spec.tie_tolerance:
        rule += f" to within {spec.tie_tolerance:g} in squared distance"
    if spec.replace:
        matches = f"nearest {singular}" if n_neighbors == 1 else f"{n_neighbors} nearest {plural}"
        yield f"Each {spec.focal_noun} was matched, with replacement, to its {matches} {rule}."
    else:
        matches = f"one {singular}" if n_neighbors == 1 else f"{n_neighbors} {plural}"
        yield f"Each {spec.focal_noun} was matched, without replacement, to {matches} {rule}."
        yield _assignment_sentence(spec, is_by_date=design.sample.spells is not None)
    if spec.min_neighbors < n_neighbors:
        yield f"One that found fewer was kept if it had at least {spec.min_neighbors}."


def _has_distance(design: MatchedDesign) -> bool:
    """Whether there is a score or a covariate to measure distances by, and not just strata."""
    return bool(design.spec.metric.score or design.sample.covariates.names)


def _assignment_sentence(spec: Specification, is_by_date: bool) -> str:
    """The sentence on how matches without replacement were assigned: optimally or greedily."""
    if spec.assignment == "optimal":
        return "The matches were chosen together, to minimise the total distance."
    by_date = "date by date and, within a date, " if is_by_date else ""
    text = f"The matches were made greedily, {by_date}{_TURNS[spec.order]}"
    if spec.assignment == "rounds" and spec.n_neighbors != 1:
        text += ", and every unit got one match before any got another"
    return f"{text}."


def _distance_in_words(design: MatchedDesign, labels: Manuscript) -> str:
    """The distance that units were matched by, as in "the Mahalanobis distance in age and sex"."""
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
    if score == PROPENSITY and spec.score_scale == "linear" and not spec.fits_hazard:
        return f"the {spec.link} of the {score} score"
    return f"the {score} score"


def _restriction_sentences(design: MatchedDesign, labels: Manuscript) -> Iterator[str]:
    """A methods paragraph's sentences on which matches were allowed, and on any kernel's weights.

    They cover exact matching, coarsened strata, calipers and forbidden pairs.
    """
    sample = design.sample
    spec = design.spec
    if sample.exact:
        # The library adds a mark to a column that it holds twice, which is no part of its name.
        names = (labels.of_factor(name.removesuffix(" (exact)")) for name in sample.exact)
        yield f"Matching was exact on {joined(names)}."
    if spec.coarsening is not None:
        yield f"Matches stayed within strata defined by {_bins_in_words(design, labels)}."
    widths = _caliper_widths(design, labels)
    if spec.kernel is not None:
        # The caliper on the kernel's variable is its bandwidth.
        bandwidth = widths.pop(spec.kernel_variable)
        kernel = f"the {spec.kernel.title} kernel"
        yield f"The weights came from {kernel}, with a bandwidth of {bandwidth}."
    if widths:
        yield f"A caliper allowed a difference of at most {joined(widths.values())}."
    if sample.forbidden is not None:
        name = labels.of_factor(sample.forbidden.name)
        yield f"Units with the same {name} were never matched to each other."


def _bins_in_words(design: MatchedDesign, labels: Manuscript) -> str:
    """The variables and bins of coarsened matching, as words to follow "strata defined by".

    The words are for the methods paragraph, with the user's names from ``labels``. Covariates with
    the same bins share a phrase. Then come any bins of the propensity score, and last the variables
    that are not cut: factors, and those with two values.
    """
    rule = design.spec.coarsening
    columns = [labels.of_factor(name) for name in design.sample.covariates.names]
    assert rule is not None
    by_bins: dict[str, list[str]] = {}
    for column, bins in rule.columns.items():
        by_bins.setdefault(str(bins), []).append(columns[column])
    phrases = [
        f"{joined(names)} (each {text})" if len(names) > 1 else f"{names[0]} ({text})"
        for text, names in by_bins.items()
    ]
    if rule.propensity is not None:
        phrases.append(f"{_score_name(design.spec, PROPENSITY)} ({rule.propensity})")
    if uncut := [*(columns[c] for c in rule.two_valued), *map(labels.of_factor, rule.factors)]:
        phrases.append(f"the values of {joined(uncut)}")
    *earlier, last = phrases
    return f"{', by '.join(earlier)} and by {last}" if earlier else last


def _caliper_widths(design: MatchedDesign, labels: Manuscript) -> dict[str | int, str]:
    """A phrase for each caliper, such as "0.2 standard deviations in the propensity score".

    The phrases are for the methods paragraph, in the user's words from ``labels``. The keys are a
    score's name or a covariate's position. Covariates with equal widths all get the same phrase,
    which names them together.
    """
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
