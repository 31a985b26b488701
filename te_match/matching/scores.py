"""Propensity and prognostic scores."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from te_match.arrays import Floats, Ints, typical
from te_match.data.sample import Sample
from te_match.exceptions import DataError
from te_match.matching.moments import Standardised, linear_fit, standardise

# On standardised terms, only a likelihood without a maximum is this flat.
_DIVERGENT_VARIANCE = 1e6
_INDEX_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Score:
    """A fitted score. Its coefficients are for a constant and the standardised ``columns``."""

    values: Floats
    rounding: Floats
    columns: list[int]
    coefficients: Floats
    # The derivative of the score in its linear index.
    density: Floats
    covariance: Floats | None = None

    def take(self, rows: Ints) -> "Score":
        return replace(
            self, values=self.values[rows], rounding=self.rounding[rows], density=self.density[rows]
        )


def propensity_score(sample: Sample, covariates: Standardised, link: str) -> Score:
    columns = covariates.independent_columns()
    names = [sample.description.covariates[column] for column in columns]
    design = score_design(covariates, columns)
    _refuse_separating_term(design[:, 1:], sample, names)
    model = binary_model(sample.treated.astype(float), design, sample, link)
    coefficients, covariance, converged = np.zeros(design.shape[1]), None, False
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fitted = model.fit(coefficients, method="newton", maxiter=50, disp=False)
            coefficients, covariance = fitted.params, fitted.cov_params()
            # Nearly collinear terms have large variances too, but their index does not.
            correlation = covariates.correlation[np.ix_(columns, columns)]
            index_variance = float(np.sum(covariance[1:, 1:] * correlation))
            converged = fitted.mle_retvals["converged"] and 0 < index_variance < _DIVERGENT_VARIANCE
        except (np.linalg.LinAlgError, ValueError):
            pass
    if not converged:
        sizes = np.nan_to_num(np.abs(coefficients[1:]))
        suspects = [n for n, size in zip(names, sizes, strict=True) if size >= sizes.max() / 3]
        raise DataError(_separation_message("a combination of " + ", ".join(map(repr, suspects))))
    index = np.einsum("ij,j->i", design, coefficients)
    if link == "logit":
        values = special.expit(index)
        density = values * special.expit(-index)
    else:
        values, density = special.ndtr(index), np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    rounding = density * _index_rounding(covariates, columns, coefficients)
    return Score(values, rounding, columns, coefficients, density, covariance)


def prognostic_score(sample: Sample, covariates: Standardised) -> Score:
    """The outcome predicted by a linear fit on the controls."""
    columns = covariates.independent_columns()
    design = score_design(covariates, columns)
    level = float(typical(sample.outcome))
    intercept, slopes, span = linear_fit(
        design[:, 1:], sample.outcome - level, sample.counts * ~sample.treated
    )
    if len(span) < len(columns):
        unexplained = np.argmin((span**2).sum(axis=0))
        raise DataError(
            "The prognostic score is not identified: among the controls, "
            f"{sample.description.covariates[columns[unexplained]]!r} is constant or collinear. "
            "Drop that term, or use another metric."
        )
    coefficients = np.r_[intercept + level, slopes]
    ones = np.ones(len(sample))
    rounding = ones * _index_rounding(covariates, columns, np.r_[0, slopes])
    return Score(np.einsum("ij,j->i", design, coefficients), rounding, columns, coefficients, ones)


def score_design(covariates: Standardised, columns: list[int]) -> Floats:
    design = np.ones((len(covariates.values), len(columns) + 1), order="F")
    design[:, 1:] = covariates.values[:, columns]
    return design


def binary_model(treatment: Any, design: Any, sample: Sample, link: str) -> Any:
    """Statsmodels' logit or probit; its GLM when rows have counts, which only that accepts."""
    if sample.weighted:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        family = families.Binomial(getattr(families.links, link.title())())
        return GLM(treatment, design, family, freq_weights=sample.counts)
    from statsmodels.discrete.discrete_model import Logit, Probit

    model = Logit if link == "logit" else Probit
    return model(treatment, design, check_rank=False, hasconst=True)


def _index_rounding(covariates: Standardised, columns: list[int], coefficients: Floats) -> float:
    sizes = np.abs(coefficients)
    return float(_INDEX_ROUNDING * sizes.sum() + sizes[1:] @ covariates.storage_error[columns])


def _refuse_separating_term(terms: Floats, sample: Sample, names: list[str]) -> None:
    treated_rows, control_rows = np.flatnonzero(sample.treated), np.flatnonzero(~sample.treated)
    for name, term in zip(names, terms.T, strict=True):
        treated, controls = term[treated_rows], term[control_rows]
        if treated.min() >= controls.max() or treated.max() <= controls.min():
            raise DataError(_separation_message(repr(name)))


def _separation_message(culprit: str) -> str:
    return (
        f"The propensity model has no solution (separation): {culprit} predicts the treatment "
        "perfectly for some units. Drop or coarsen the term, move it to exact=, or use "
        "metric='mahalanobis'."
    )


def log_odds(sample: Sample) -> tuple[Floats, bool]:
    """A logit's index for diagnostics, and whether separation called for a ridge penalty."""
    covariates = standardise(sample.covariates, sample.counts)
    columns = covariates.independent_columns()
    design = score_design(covariates, columns)
    try:
        return design @ propensity_score(sample, covariates, "logit").coefficients, False
    except DataError:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        model = GLM(sample.treated * 1.0, design, families.Binomial(), freq_weights=sample.counts)
        # A standard normal prior on each standardised slope.
        penalty = np.r_[0, np.ones(len(columns))] / len(sample)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return design @ model.fit_regularized(alpha=penalty, L1_wt=0).params, True
