"""Fitted models of statsmodels, pyfixest and linearmodels, read into one kind of record.

A result is known by the names of its classes, so none of those packages is imported.
"""

from typing import Any, NamedTuple

import numpy as np

from te_match.common.arrays import Floats
from te_match.exceptions import OptionError

# The link of a model whose coefficients are on a scale that cannot be told.
UNKNOWN_LINK = "Unknown"

_LINEAR = ""
# The link of each of statsmodels' classes that has no attribute for it, and of its subclasses.
_LINKS = {
    **dict.fromkeys(["RegressionModel", "RLM", "MixedLM", "IV2SLS", "LinearIVGMM"], _LINEAR),
    "ConditionalLogit": "Logit",
    "ConditionalPoisson": "Log",
    "Poisson": "Log",
    "NegativeBinomial": "Log",
    "NegativeBinomialP": "Log",
    "GeneralizedPoisson": "Log",
    "TruncatedLFGeneric": "Log (before truncation)",
    "GenericZeroInflated": "Log (count part)",
    "HurdleCountModel": "Log (count part)",
}
_ORDERED_LINKS = {"logistic": "Ordered logit", "norm": "Ordered probit"}
_FIXEST_LINKS = {
    "Fepois": "Log",
    "Felogit": "Logit",
    "Feprobit": "Probit",
    "Fegaussian": _LINEAR,
    "Feglm": UNKNOWN_LINK,
    "Feols": _LINEAR,
}
# The table's words for the packages' names of covariance estimators, which are in lower case.
_COVARIANCES = {
    **dict.fromkeys(["nonrobust", "fixed scale", "naive", "iid"], "Conventional"),
    **dict.fromkeys(["unadjusted", "homoskedastic"], "Conventional"),
    **dict.fromkeys(["cluster", "clustered", "crv1", "crv1 (gmm)"], "Clustered"),
    **dict.fromkeys(["robust", "bias_reduced", "hetero", "heteroskedastic"], "Robust"),
    "crv3": "Clustered (jackknife)",
    "nw": "Newey-West",
    "dk": "Driscoll-Kraay",
    "driscoll-kraay": "Driscoll-Kraay",
    "fama-macbeth standard cov": "Fama-MacBeth",
    "fama-macbeth kernel cov": "Fama-MacBeth (kernel)",
}
# By the ``effect_group`` of statsmodels' TreatmentEffect.
_ESTIMANDS = {"all": "ATE", 1: "ATET", 0: "ATC"}


class Regression(NamedTuple):
    """What a table can show of another package's fitted model."""

    # The coefficients' names, and for each a row: its value, standard error, p-value and limits.
    names: list[str]
    figures: Floats
    outcome: str
    n_observations: float | None
    # The kind of standard error, in words.
    errors: str
    # Each coefficient's link function, in words; empty if it is on the outcome's own scale.
    links: list[str]
    # The name of the ratio whose logs the coefficients are, if a table is to show that ratio.
    ratio: str | None = None
    # What the coefficients are effects on, if not the mean, such as "Quantile 0.5".
    statistic: str = ""
    # Whether its only figure is an average effect of the treatment, and over whom if that is known.
    is_one_effect: bool = False
    estimand: str = ""


def read_regression(heading: Any, result: Any, alpha: float) -> Regression:
    """The record of another package's ``result``, with intervals at significance level ``alpha``.

    Anything else raises `OptionError`, in which ``heading`` names the table's column.
    """
    classes = _class_names(result)
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    has_one_equation = np.ndim(getattr(result, "params", 0)) == 1
    if "TreatmentEffectResults" in classes:
        return _treatment_effect(result, alpha)
    if "pyfixest" in packages and "Feols" in classes:
        return _pyfixest(result, alpha)
    if "pyfixest" in packages and "LPDID" in classes:
        return _local_projections(heading, result, alpha)
    if "linearmodels" in packages and has_one_equation:
        return _linearmodels(result, alpha)
    if has_one_equation and hasattr(getattr(result, "model", None), "exog_names"):
        if not hasattr(result, "bse"):
            raise OptionError(f"{heading!r} has no standard errors, which a table needs.")
        return _statsmodels(result, alpha)
    advice = {
        "FixestMulti": "It holds several models, so give a column to each of its to_list().",
        "TreatmentEffect": "Call one of its estimators first, such as ipw() or aipw().",
    }.get(classes[0], "If it is a model, call fit() first.")
    raise OptionError(
        f"{heading!r} is a {classes[0]}. A column takes a result of te_match, or one equation from "
        f"statsmodels, pyfixest or linearmodels. {advice}"
    )


def _statsmodels(result: Any, alpha: float) -> Regression:
    """The record of a result from statsmodels, with intervals at significance level ``alpha``."""
    # The model of a result that is pooled by MICE is the imputer, which holds the fitted ones.
    model = result.model
    fitted = model.results_list[0].model if "MICE" in _class_names(model) else model
    classes = _class_names(fitted)
    names = list(model.exog_names)
    columns = [result.params, result.bse, result.pvalues, result.conf_int(alpha)]
    errors = _in_words(getattr(result, "cov_type", None) or "nonrobust")
    if hasattr(result, "frac_miss_info"):
        errors = "Rubin's rules"
    elif "PHReg" in classes:
        errors = "Conventional" if fitted.groups is None else "Clustered"
    elif "QuantReg" in classes:
        errors = "Kernel density"
    n_observations = len(fitted.endog) if hasattr(fitted, "endog") else None
    if "_ConditionalModel" in classes:
        # Groups whose outcome does not vary are not used.
        n_observations = fitted.nobs
    return Regression(
        names,
        np.column_stack(columns),
        str(model.endog_names),
        n_observations,
        errors,
        links=[_LINEAR if "PHReg" in classes else _link(fitted, name) for name in names],
        ratio="hazard ratio" if "PHReg" in classes else None,
        statistic=f"Quantile {result.q:g}" if hasattr(result, "q") else "",
    )


def _link(model: Any, coefficient: str) -> str:
    """The link function, in words, of one coefficient of a model from statsmodels."""
    classes = _class_names(model)
    if "GenericZeroInflated" in classes and coefficient.startswith("inflate_"):
        return f"{model.inflation.capitalize()} (excess zeros)"
    if "HurdleCountModel" in classes and coefficient.startswith("zm_"):
        return "Log (zero part)"
    if "CountModel" in classes and coefficient == "alpha":
        return _LINEAR  # It is the dispersion itself.
    if "OrderedModel" in classes:
        return _ORDERED_LINKS.get(getattr(model.distr, "name", ""), UNKNOWN_LINK)
    link = getattr(model, "link", None) or getattr(getattr(model, "family", None), "link", None)
    if "BetaModel" in classes and coefficient.startswith("precision"):
        link = model.link_precision
    if link is not None:
        name = type(link).__name__.capitalize()
        return _LINEAR if name == "Identity" else name
    return next((_LINKS[name] for name in classes if name in _LINKS), UNKNOWN_LINK)


def _treatment_effect(result: Any, alpha: float) -> Regression:
    """The record of the effect, and not the arms' means, from statsmodels' TreatmentEffect."""
    columns = [result.effect, result.sd, result.pvalue, result.conf_int(alpha)]
    return Regression(
        ["effect"],
        np.column_stack(columns)[:1],
        str(result.teff.model_pool.endog_names),
        result.teff.nobs,
        "Robust (GMM)",
        [_LINEAR],
        is_one_effect=True,
        # Statsmodels calls the effect "ATE" whichever units it is averaged over.
        estimand=_ESTIMANDS.get(result.effect_group, ""),
    )


def _pyfixest(result: Any, alpha: float) -> Regression:
    """The record of one model from pyfixest, with intervals at significance level ``alpha``.

    Only the figures are public there. What a later version may rename is left blank without it.
    """
    names = list(map(str, result.coef().index))
    columns = [result.coef(), result.se(), result.pvalue(), result.confint(alpha=alpha)]
    outcome = getattr(result, "_depvar", "")
    if getattr(result, "_method", "") == "did2s":
        # The second stage is fitted to a column of residuals.
        outcome = outcome.removesuffix("_hat")
    link = next(_FIXEST_LINKS[name] for name in _class_names(result) if name in _FIXEST_LINKS)
    quantile = getattr(result, "_quantile", None)
    return Regression(
        names,
        np.column_stack(columns),
        outcome,
        getattr(result, "_N", None),
        _in_words(getattr(result, "_vcov_type_detail", "")),
        [link] * len(names),
        statistic="" if quantile is None else f"Quantile {quantile:g}",
    )


def _local_projections(heading: Any, result: Any, alpha: float) -> Regression:
    """The record of pyfixest's ``lpdid``, which keeps only a table with 95% intervals."""
    if alpha != 0.05:
        raise OptionError(f"{heading!r} has only 95% intervals, so leave out alpha.")
    frame = result.tidy()
    covariance = getattr(result, "_vcov", "")
    return Regression(
        list(map(str, frame.index)),
        frame[["Estimate", "Std. Error", "Pr(>|t|)", "2.5%", "97.5%"]].to_numpy(float),
        getattr(result, "_yname", ""),
        # Each lead is a regression of its own, on its own rows.
        frame["N"].iloc[0] if frame["N"].nunique() == 1 else None,
        _in_words(next(iter(covariance)) if isinstance(covariance, dict) else covariance),
        [_LINEAR] * len(frame),
    )


def _linearmodels(result: Any, alpha: float) -> Regression:
    """The record of a result from linearmodels, with intervals at significance level ``alpha``."""
    names = list(map(str, result.params.index))
    columns = [result.params, result.std_errors, result.pvalues, result.conf_int(level=1 - alpha)]
    # Its panel models and its other models name their variables in different attributes.
    dependent = getattr(result.model, "dependent", None)
    [outcome] = getattr(dependent, "vars", None) or getattr(dependent, "cols", [""])
    errors = _in_words(getattr(result, "_cov_type", ""))
    links = [_LINEAR] * len(names)
    return Regression(names, np.column_stack(columns), str(outcome), result.nobs, errors, links)


def _in_words(covariance: str) -> str:
    """The table's words for a package's name of a covariance estimator; empty without a name."""
    return _COVARIANCES.get(covariance.lower(), covariance and f"Robust ({covariance})")


def _class_names(instance: Any) -> list[str]:
    """The names of an object's class and of those that it derives from, the nearest first."""
    return [kind.__name__ for kind in type(instance).__mro__]
