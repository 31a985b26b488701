"""The choices behind a design or an adjustment, as values that can be compared.

Each is keyed by the option that sets it. None depends on the values in the data, so imputations of
one frame have equal choices if they were analysed alike.
"""

from te_match.estimation.adjustment import Adjustment
from te_match.matching.design import MatchedDesign

Choices = dict[str, object]


def design_choices(design: MatchedDesign) -> Choices:
    """What a design matched on and how, as a dict keyed by the option that sets each choice.

    The dict serves to check that two designs, such as those of two imputations, were specified
    alike: their dicts are then equal. So covariates are given by name and without order, and the
    seed of any random tie-breaking is left out.
    """
    sample = design.sample
    spec = design.spec
    names = sample.description
    covariates = sample.covariates
    calipers = {
        covariates.terms[column]: width for column, width in spec.covariate_calipers.items()
    }
    bins = None
    if spec.coarsening is not None:
        cuts_by_term = {
            covariates.terms[column]: cuts for column, cuts in spec.coarsening.columns.items()
        }
        bins = (cuts_by_term, spec.coarsening.propensity)
    return {
        "the estimand": spec.estimand,
        "the treatment": (names.treatment, names.treated_level),
        "the covariates": set(covariates.terms),
        "metric": spec.metric.name,
        "score": names.score,
        "score_terms": None if sample.score_terms is None else set(sample.score_terms.terms),
        "link": spec.link,
        "score_scale": spec.score_scale,
        "exact": set(sample.exact),
        "coarsen": bins,
        "forbid": None if sample.forbidden is None else sample.forbidden.name,
        "caliper": (calipers, dict(spec.score_calipers), spec.caliper_units),
        "trim": spec.trim,
        "n_neighbors": spec.n_neighbors,
        # min_neighbors defaults to n_neighbors. It is recorded as False while they are equal, so
        # that a change in n_neighbors alone is not reported as two differences.
        "min_neighbors": spec.n_neighbors != spec.min_neighbors and spec.min_neighbors,
        "kernel": None if spec.kernel is None else spec.kernel.name,
        "replace": spec.replace,
        "assignment": spec.assignment,
        "order": spec.order,
        "ties": (spec.ties, spec.tie_tolerance),
        "freq_weights": names.freq_weights,
        "sampling_weights": names.sampling_weights,
        "cluster": None if sample.clusters is None else sample.clusters.name,
    }


def adjustment_choices(adjustment: Adjustment | None) -> Choices:
    """The terms, form and sample of a bias regression."""
    if adjustment is None:
        return {"bias_adjust": None}
    return {
        "bias_adjust": set(adjustment.terms.terms),
        "bias_model": adjustment.regression.title,
        "bias_sample": adjustment.sample,
    }


def differences(one: Choices, other: Choices) -> tuple[str, ...]:
    """The options that both have, and in which they differ."""
    return tuple(name for name in one if name in other and one[name] != other[name])
