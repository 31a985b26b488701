"""What statsmodels' users and its tables look for on a model or a result."""

from dataclasses import dataclass

_NO_PREDICTIONS = (
    "matching estimates an average effect, and fits no model of the outcome to predict from. A "
    "fit's .effects has each matched unit's effect, and a model's .scores has any fitted score"
)
_NO_RESIDUALS = (
    "matching fits no model of the outcome whose residuals would check it. Use .balance() for "
    "the matches, and a fit's .effects for each matched unit's effect"
)
_NO_LIKELIHOOD = (
    "matching has no likelihood or measure of fit. Judge a design by .balance(); a model's "
    ".score_model has the statsmodels results of any fitted score"
)
_NO_STORAGE = (
    "there is no format for storing models or results. Store .summary_frame() or .matched_data() "
    "with pandas, and the call that .describe() prints. pickle works within one release"
)
_NO_OTHER_COVARIANCE = (
    "the method of inference is chosen in fit(), as in fit('sandwich', cluster=...), and a "
    "result's .compare() shows several side by side"
)
_ABSENT = {
    **dict.fromkeys(["predict", "get_prediction", "fittedvalues"], _NO_PREDICTIONS),
    **dict.fromkeys(["resid", "resid_pearson", "get_influence", "outlier_test"], _NO_RESIDUALS),
    **dict.fromkeys(["llf", "aic", "bic", "rsquared", "rsquared_adj", "prsquared"], _NO_LIKELIHOOD),
    **dict.fromkeys(["loglike", "llnull", "llr", "llr_pvalue"], _NO_LIKELIHOOD),
    **dict.fromkeys(["save", "load", "remove_data"], _NO_STORAGE),
    **dict.fromkeys(["get_robustcov_results", "HC0_se", "HC1_se"], _NO_OTHER_COVARIANCE),
    **dict.fromkeys(["HC2_se", "HC3_se"], _NO_OTHER_COVARIANCE),
    **dict.fromkeys(["fvalue", "f_pvalue"], "a result's .f_test() tests several effects together"),
    "summary2": "use .summary(), or a result's .summary_frame() for its numbers",
    "get_margeff": "the estimate is an average effect already. A fit's .contrasts() has ratios",
}


@dataclass(frozen=True)
class EstimateNames:
    """The names that statsmodels' ``summary_col`` reads from a result's ``model``.

    It stands in for the model of a result with several estimates, which may come from several.
    """

    endog_names: str
    exog_names: list[str]


def absent_attribute(owner: object, name: str) -> AttributeError | None:
    """The error that says what to use for one of statsmodels' names; None for any other name."""
    if name not in _ABSENT:
        return None
    return AttributeError(f"{type(owner).__name__} has no {name!r}: {_ABSENT[name]}.")
