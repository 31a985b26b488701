"""A model's options, defined once: their types, their defaults and their documentation."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Annotated, Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from te_match.common.checks import Default
from te_match.common.parallel import Seed

Function = TypeVar("Function", bound=Callable[..., Any])
# A column's name, a value for each row, or a list of those.
Variable: TypeAlias = Any


class Regressor(Protocol):
    """A regression with scikit-learn's interface."""

    def fit(self, X: Any, y: Any, /) -> Any: ...

    def predict(self, X: Any, /) -> Any: ...


class BiasOptions(TypedDict, total=False):
    """The options that may differ between the outcomes of one design."""

    bias_adjust: Annotated[bool | str | Variable, False]
    bias_model: Annotated[Literal["linear", "flexible"] | Regressor, "linear"]
    bias_sample: Annotated[Literal["matched", "all", "both"], "matched"]


class ModelOptions(BiasOptions, total=False):
    """The options of every model, each annotated with its type and its default.

    Parameters
    ----------
    preset : {"recommended", "matchit", "psmatch2", "matching"}, optional
        Named defaults, which any option that you give overrides. "recommended" is the
        best-tested analysis, and may improve between releases. The others are those programs'.
    n_neighbors : int or "all"
        Matches for each unit; "all" takes every unit within the caliper or coarsened stratum.
    min_neighbors : int, optional
        A unit with at least this many eligible matches stays. By default ``n_neighbors``.
    metric : str or matrix
        "mahalanobis", "pooled-mahalanobis", "inverse-variance", "euclidean", "propensity",
        "prognostic", "genetic" (covariate weights searched for the best balance), or a matrix A
        for the squared distance (a - b)'A(a - b) on the raw covariates.
    score : str or array_like, optional
        A propensity score of your own, which is matched on unless ``metric`` is given.
    score_terms : str or array_like, optional
        The terms of a fitted score, such as ``"age + I(age**2)"``, if not the covariates.
    link : {"logit", "probit"}
        The propensity score's model.
    score_scale : {"probability", "linear"}
        Match, and measure calipers, on the propensity or on its logit or probit index.
    exact : str, list of str or array_like, optional
        Columns that define strata; matches stay within a stratum.
    coarsen : True or dict, optional
        Cut covariates into bins that become strata: all of them, or ``{name: bins}`` with a
        number of bins, a list of edges, or quantiles as in "q4". "propensity" may be a name.
    forbid : str or array_like, optional
        Units that share a value of this column, such as a household, are never matched.
    caliper : float or dict, optional
        The largest difference allowed: one number for every covariate (or for the metric's
        score), or ``{name: number}``, where "propensity" may be a name under any metric. For
        dates the width may be a duration such as ``pd.Timedelta(days=30)``, under any units.
    caliper_units : {"sd", "raw"}
        Standard deviations of the whole sample, or the variable's own units.
    kernel : {"epanechnikov", "normal", "biweight", "tricube", "uniform"}, optional
        With ``n_neighbors="all"``, weight the matches by distance. The caliper is the bandwidth.
    trim : "common" or (float, float), optional
        Keep the propensity scores inside both arms' ranges, or between these probabilities.
    replace : bool
        Whether a unit may serve as a match more than once.
    assignment : {"optimal", "greedy", "rounds", "full"}
        Without replacement: minimise the total distance, serve each unit in turn, or give every
        unit a first match before any gets a second. "full" puts every unit of both arms in a set.
    order : {"nearest", "largest", "smallest", "data", "random"}
        Who is served first: the unit with the nearest match, by score, by row, or by lot.
    ties : {"all", "random", "first"}, optional
        Keep all units tied with the last match, or choose by lot or by row order. By default
        "all" with replacement and "random" without.
    tie_tolerance : float
        Squared distances within this of the last match's tie with it. Rounding error always ties.
    rng : int or Generator
        Seeds the lottery. A unit's random priority depends only on this and its index label.
    bias_adjust : bool, str or array_like
        Regression-adjust for the covariates (True), or for other terms such as
        ``"age + I(age**2)"``.
    bias_model : "linear", "flexible" or a regressor
        That regression's form. "flexible" adds curves and interactions and needs no tuning; an
        object with scikit-learn's ``fit`` and ``predict`` is cross-fitted. Either turns it on.
    bias_sample : {"matched", "all", "both"}
        Fit that regression on the matches, weighted by use, or on their whole arm. With "both",
        the flexible regression learns from the other arm too.
    freq_weights : str or array_like, optional
        Counts; the same as repeating the rows.
    sampling_weights : str or array_like, optional
        Survey weights, on any scale. They weight the estimate, but do not change the matches.
    cluster : str or array_like, optional
        Groups of units that share shocks or treatment, such as clinics. Standard errors, the
        checks and cross-fitting all allow for them.
    survey_strata : str or array_like, optional
        The strata within which a survey sampled the clusters, or the rows if there are no
        clusters. A cluster's code counts within its stratum. Matches may cross these strata.
    treated : optional
        The treatment's level that marks the treated.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column in use.
    """

    preset: Annotated[Literal["recommended", "matchit", "psmatch2", "matching"] | None, None]
    n_neighbors: Annotated[int | Literal["all"], 1]
    min_neighbors: Annotated[int | None, None]
    metric: Annotated[
        Literal[
            "mahalanobis",
            "pooled-mahalanobis",
            "inverse-variance",
            "euclidean",
            "propensity",
            "prognostic",
            "genetic",
        ]
        | ArrayLike,
        Default("mahalanobis"),
    ]
    score: Annotated[Variable, None]
    score_terms: Annotated[str | Variable, None]
    link: Annotated[Literal["logit", "probit"], "logit"]
    score_scale: Annotated[Literal["probability", "linear"], "probability"]
    exact: Annotated[Variable, None]
    coarsen: Annotated[bool | Mapping[str, int | str | Sequence[float]] | None, None]
    forbid: Annotated[Variable, None]
    caliper: Annotated[float | Mapping[str, float | timedelta | np.timedelta64] | None, None]
    caliper_units: Annotated[Literal["sd", "raw"], "sd"]
    kernel: Annotated[
        Literal["epanechnikov", "normal", "biweight", "tricube", "uniform"] | None, None
    ]
    trim: Annotated[Literal["common"] | tuple[float, float] | None, None]
    replace: Annotated[bool, True]
    assignment: Annotated[Literal["optimal", "greedy", "rounds", "full"], "optimal"]
    order: Annotated[Literal["nearest", "largest", "smallest", "data", "random"], "nearest"]
    ties: Annotated[Literal["all", "random", "first"] | None, None]
    tie_tolerance: Annotated[float, 0]
    rng: Annotated[Seed, 0]
    freq_weights: Annotated[Variable, None]
    sampling_weights: Annotated[Variable, None]
    cluster: Annotated[Variable, None]
    survey_strata: Annotated[Variable, None]
    treated: Annotated[Any, None]
    missing: Annotated[Literal["drop", "raise"], "drop"]


BIAS_OPTIONS = tuple(BiasOptions.__annotations__)
_IN_ORDER = sorted(ModelOptions.__annotations__, key=lambda name: name in BIAS_OPTIONS)
DEFAULTS: dict[str, Any] = {
    name: get_args(ModelOptions.__annotations__[name])[1] for name in _IN_ORDER
}


def spelling_out_options(function: Function) -> Function:
    """The function, with its ``**options`` listed one by one in its signature and docstring.

    This decorator serves ``help`` and notebooks. The function still receives only the options that
    were typed, so a preset knows which to give way to.
    """
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
    ]
    function.__signature__ = signature.replace(parameters=[*named, *options])  # type: ignore[attr-defined]
    function.__doc__ = with_option_entries(function.__doc__)
    return function


def with_option_entries(docstring: str | None) -> str:
    """The docstring, with every option's entry in place of the line ``**options``."""
    entries = inspect.cleandoc(ModelOptions.__doc__ or "").partition("----------\n")[2]
    return inspect.cleandoc(docstring or "").replace("**options\n", f"{entries}\n")
